"""A digest of the source that a kernel is compiled from, as this process has imported it.

A kernel takes in helpers and constants from other modules, and nothing tries to find out which:
the digest covers every file that they could come from. Files can be edited, or the package
upgraded, under a running process. Its code may then be a mixture of old and new, and has no digest.
"""

import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_PACKAGE = Path(__file__).parents[2]
_PHYSICS = f"{_PACKAGE / 'physics'}{os.sep}"


class _Stamp(NamedTuple):
    """What changes whenever a file is written or replaced."""

    size: int
    modified: float
    changed: float


def _stamp(path: str) -> _Stamp | None:
    try:
        found = Path(path).stat()
    except OSError:
        return None
    return _Stamp(found.st_size, found.st_mtime, found.st_ctime)


def _imported() -> Iterator[str]:
    """The files of those modules of the package that this process has imported."""
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] == "ensemble" and (path := getattr(module, "__file__", None)):
            yield str(Path(path))


def _first_stamps() -> dict[str, _Stamp | None]:
    """The stamp of each source file, or None if it may differ from what was imported.

    Some modules are imported before this one. They count only if they are older than the process.
    """
    stamps = {path: _stamp(path) for path in sorted(map(str, _PACKAGE.rglob("*.py")))}
    try:
        started = psutil.Process().create_time()
    except (psutil.Error, OSError):
        started = 0.0
    for path in _imported():
        # A time far in the future comes from another machine's clock, and is no sign of an edit.
        if (stamp := stamps.get(path)) and started < stamp.modified < time.time() + 60:
            stamps[path] = None
    return stamps


_STAMPS = _first_stamps()


def _is_open_to_physics(path: str) -> bool:
    """Whether `physics/` may import a file. It imports none from the package's other folders."""
    return path.startswith(_PHYSICS) or os.sep not in path[len(str(_PACKAGE)) + 1 :]


def _is_unchanged(path: str) -> bool:
    return _STAMPS.get(path) is not None and _stamp(path) == _STAMPS[path]


@functools.cache
def _contents(path: str) -> bytes:
    """A hash of a file's name and contents, which is empty if the file cannot be read.

    It is empty too if the file has changed since its first stamp. Whatever is compiled without
    importing that file does not depend on it, and `digest` refuses all else.
    """
    try:
        contents = Path(path).read_bytes()
    except OSError:
        return b""
    name = os.fsencode(path.removeprefix(str(_PACKAGE)))
    return hashlib.sha256(name + b"\0" + contents).digest() if _is_unchanged(path) else b""


def digest(module: str) -> str | None:
    """The digest for a kernel that is defined in the named module, or None if none can be given."""
    home = str(Path(getattr(sys.modules.get(module), "__file__", None) or ""))

    def matters(path: str) -> bool:
        return _is_open_to_physics(path) or not home.startswith(_PHYSICS)

    used = [home, *filter(matters, _imported())]
    if not all(_is_unchanged(path) and _contents(path) for path in used):
        return None
    return hashlib.sha256(b"".join(map(_contents, filter(matters, _STAMPS)))).hexdigest()

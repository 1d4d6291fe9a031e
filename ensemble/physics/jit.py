"""How kernels are compiled, and where the machine code is kept between runs.

numba's own cache fails without a writable folder, misses edits to helpers in other files, and
shares one index between processes that compile at once. Here each compiled function is one
file, written atomically and named after everything that its code depends on.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core import caching, serialize

_IMPORT = re.compile(r"^from (ensemble[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[2]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if (folder := _cache_folder()) and not numba.config.DISABLE_JIT:
        compiled._cache = _cache(function, folder)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def tight(function: Callable[..., Any]) -> Any:
    """As `inline`, for inner loops: it counts no references, so it cannot make arrays."""
    return numba.njit(forceinline=True, _nrt=False, **_INTERNAL)(function)


def tight_call(function: Callable[..., Any]) -> Any:
    """As `tight`, for a function too long to be worth copying into each caller."""
    return numba.njit(forceinline=False, _nrt=False, **_INTERNAL)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """As `tight`, for a long function with one caller, so that its code is optimised only once."""
    return numba.njit(inline="always", _nrt=False, **_INTERNAL)(function)


def helper(function: Callable[..., Any]) -> Any:
    """As `inline`, for a function too long to be worth copying into each caller."""
    return numba.njit(**_INTERNAL)(function)


def by_type(choose: Callable[[Any], Any]) -> Any:
    """One name for several `tight` functions, of which a kernel compiles only the one it needs.

    `choose` is given the numba type of the first argument, and returns the function.
    """

    def chosen(*arguments: Any) -> Any:
        raise TypeError("only a kernel can call this")

    @numba.extending.overload(
        chosen, strict=False, jit_options={"forceinline": True, "_nrt": False}
    )
    def _(*arguments: Any) -> Any:
        function = choose(arguments[0])
        return lambda *arguments: function(*arguments)

    return chosen


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ensemble"
    with contextlib.suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ensemble"
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()) / f"ensemble-cache-{_user()}"


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable folder that is the user's own, since its files are run as code."""
    for folder in _candidate_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if folder.lstat().st_uid == _user():
                return folder
    return None


@functools.cache
def _source_digest(start: Path) -> str:
    """A hash of a module and of every module of this package that it imports."""
    sources: dict[Path, str] = {}
    waiting = [start]
    while waiting:
        path = waiting.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_text(encoding="utf-8")
        for module, names in _IMPORT.findall(sources[path]):
            parent = _ROOT.joinpath(*module.split("."))
            waiting.append(parent.with_suffix(".py"))
            waiting += [parent / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()


class _Files:
    """Stands in for numba's index. A file that cannot be read or written costs a compilation."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self.function, self.folder = function, folder

    def _path(self, key: Any) -> Path:
        source = _source_digest(Path(inspect.getfile(self.function)))
        identity = repr((key, source, numba.__version__, sys.version, self.function.__module__))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:32]
        return self.folder / f"{self.function.__name__}-{digest}"

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError):
            content = self._path(key).read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                return pickle.loads(content[32:])
        return None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with contextlib.suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(file.name).replace(self._path(key))

    def flush(self) -> None:
        """Nothing goes stale: changed code has another file name."""


def _cache(function: Callable[..., Any], folder: Path) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        cache = caching.FunctionCache(function)
    except RuntimeError:
        return caching.NullCache()
    finally:
        numba.config.CACHE_DIR = before
    cache._cache_file = _Files(function, folder)
    return cache

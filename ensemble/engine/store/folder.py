"""A place for files: on disk, on S3 or in a zip file. Each is written whole or not at all."""

import contextlib
import errno
import functools
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn, Protocol, TypeVar

from ensemble.errors import InputError, RunError, report

Result = TypeVar("Result")

PRIVATE = "_ensemble"
"""The folder of a store that holds all but the results. It is made first, and marks the store."""
_SHARING_SECONDS = 20.0 if os.name == "nt" else 0.0
_ABSENT = (FileNotFoundError, NotADirectoryError)
"""The errors which mean that there is no such file. After any other, there may well be one."""


class Folder(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, content: bytes, sync: bool = True) -> None: ...

    def delete(self, key: str) -> None: ...

    def stamp(self, key: str) -> str | None:
        """Text that changes whenever the file is replaced, or None if there is no such file."""

    def entries(self) -> list[str]:
        """The names at the top of the folder, which are none if it does not exist."""

    def keys(self, prefix: str) -> Iterator[str]:
        """Every file below a folder."""

    def exclusive(self) -> contextlib.AbstractContextManager[bool]:
        """Hold the system's lock, where it has one, and say whether it has.

        On some network file systems that lock holds on one machine only.
        """

    def fence(self) -> None:
        """Make all later writes of an earlier run fail with `Overtaken`. It needs `exclusive`."""


class Overtaken(RunError):
    def __init__(self, folder: Any) -> None:
        super().__init__(f"another run has taken over {folder}, so this one stops")


@contextlib.contextmanager
def failing_as(what: str, kind: type[Exception] = RunError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "; make room and run the same command to go on" if is_full else ""
        message = f"cannot {what}: {error.strerror or error}{advice}"
        raise (RunError if is_full else kind)(message) from None


def _stamp(path: Path) -> str | None:
    try:
        found = path.stat()
    except _ABSENT:
        return None
    return f"{found.st_size} {found.st_mtime_ns}"


def _patiently(action: Callable[[], Result]) -> Result:
    """Retry an action that Windows refuses while another process reads or replaces the file."""
    deadline = time.monotonic() + _SHARING_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


class Directory:
    """Every change passes through a scratch folder that is this object's own.

    A later run takes that folder away, which stops this one even in the middle of a write.
    """

    def __init__(self, path: str) -> None:
        self.name, self.path = path, Path(path).expanduser().absolute()
        self.scratch = self.path / PRIVATE / "scratch" / uuid.uuid4().hex

    def __str__(self) -> str:
        return self.name

    def get(self, key: str) -> bytes | None:
        with failing_as(f"read {self}/{key}"):
            try:
                return _patiently((self.path / key).read_bytes)
            except _ABSENT:
                return None

    @contextlib.contextmanager
    def _draft(self, what: str) -> Iterator[Path]:
        draft = self.scratch / uuid.uuid4().hex
        with failing_as(what):
            try:
                yield draft
            except OSError:
                if self.scratch.parent.is_dir() and not self.scratch.is_dir():
                    raise Overtaken(self) from None
                raise
            finally:
                with contextlib.suppress(OSError):
                    draft.unlink()

    def put(self, key: str, content: bytes, sync: bool = True) -> None:
        with self._draft(f"write to {self}") as draft:
            with draft.open("wb") as file:
                file.write(content)
                if sync:
                    # Without a sync, a power cut could leave an empty file in place of the chunk.
                    file.flush()
                    os.fsync(file.fileno())
            (self.path / key).parent.mkdir(parents=True, exist_ok=True)
            _patiently(lambda: draft.replace(self.path / key))

    def delete(self, key: str) -> None:
        with self._draft(f"delete {self}/{key}") as draft:
            if (self.path / key).exists():
                _patiently(lambda: (self.path / key).replace(draft))

    def stamp(self, key: str) -> str | None:
        with failing_as(f"read {self}/{key}"):
            return _stamp(self.path / key)

    def entries(self) -> list[str]:
        with failing_as(f"use {self} as a store", InputError):
            try:
                return [entry.name for entry in self.path.iterdir()]
            except FileNotFoundError:
                return []

    def keys(self, prefix: str) -> Iterator[str]:
        def fail(error: OSError) -> None:
            # A chunk that was left out of the list would be taken for empty, and overwritten.
            if not isinstance(error, _ABSENT):
                with failing_as(f"list {error.filename}"):
                    raise error

        for parent, _, names in os.walk(self.path / prefix, onerror=fail):
            relative = Path(parent).relative_to(self.path).as_posix()
            yield from (f"{relative}/{name}" for name in names)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[bool]:
        with contextlib.ExitStack() as stack:
            with failing_as(f"write a store at {self}", InputError):
                self.scratch.mkdir(parents=True, exist_ok=True)
                stack.callback(shutil.rmtree, self.scratch, ignore_errors=True)
                file = stack.enter_context((self.path / PRIVATE / "lock").open("ab"))
            yield self._lock(file)

    def fence(self) -> None:
        """Each run drafts its files in a folder of its own, so the others' are taken away."""
        for other in [path for path in self.scratch.parent.iterdir() if path != self.scratch]:
            try:
                # Renaming takes a folder away at once, whatever is being written in it.
                taken = other.rename(self.scratch / other.name)
            except FileNotFoundError:
                continue
            except OSError as error:
                report(
                    f"cannot remove {other}: {error.strerror}; make sure that the run which made"
                    " it has ended, since it could still write to the store"
                )
            else:
                shutil.rmtree(taken, ignore_errors=True)

    def _lock(self, file: Any) -> bool:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy(self) from None
        except (ImportError, OSError):
            return False
        return True


def busy(folder: Folder, owner: str = "") -> InputError:
    return InputError(
        f"{folder} is locked: another run{owner} is writing to it; wait for that run or stop it"
    )


class Zip:
    """A store in a zip file, at its top or in one folder there. It can only be read."""

    def __init__(self, path: str) -> None:
        self.name, self.path = path, Path(path).expanduser().absolute()
        names = [n for n in self._archive().namelist() if not n.startswith("__MACOSX/")]
        roots = [n for n in names if n.rpartition("/")[2] in ("zarr.json", ".zgroup")]
        folder = min(roots, key=lambda name: name.count("/"), default="").rpartition("/")[0]
        self.prefix = folder and f"{folder}/"
        self.names = {name.removeprefix(self.prefix) for name in names if not name.endswith("/")}

    def __str__(self) -> str:
        return self.name

    def _archive(self) -> zipfile.ZipFile:
        return _opened(self.path, _stamp(self.path))

    def get(self, key: str) -> bytes | None:
        with failing_as(f"read {self}"):
            try:
                return self._archive().read(self.prefix + key)
            except KeyError:
                return None
            except (zipfile.BadZipFile, zlib.error) as error:
                raise RunError(f"{self} is damaged: {error}") from None

    def stamp(self, key: str) -> str | None:
        with failing_as(f"read {self}"):
            return _stamp(self.path) if key in self.names else None

    def entries(self) -> list[str]:
        return list({name.partition("/")[0] for name in self.names})

    def keys(self, prefix: str) -> Iterator[str]:
        return (name for name in self.names if name.startswith(f"{prefix}/"))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"{self} is a zip file, which can be read but not added to; unpack it")

    put = delete = exclusive = fence = _refuse


@functools.lru_cache(maxsize=4)
def _opened(path: Path, stamp: str | None) -> zipfile.ZipFile:
    """The zip file, which is kept open because reading its table of contents is slow."""
    return zipfile.ZipFile(path)

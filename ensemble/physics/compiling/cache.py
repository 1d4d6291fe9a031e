"""Where the machine code of kernels is kept between runs.

numba's own cache fails without a writable folder, misses edits to helpers in other files, and
shares one index between processes that compile at once. Here each compiled function is one
file, written atomically and named after everything that its code depends on. The first process
that lacks one compiles it, and the others wait for that.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy

from ensemble.physics.compiling import sources

_LONGEST_WAIT = 120.0
"""After this many seconds, the process that compiles is taken to be suspended."""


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
def cache_folder() -> Path | None:
    """The first writable folder that is the user's own, since its files are run as code."""
    for folder in _candidate_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if folder.lstat().st_uid == _user():
                return folder
    return None


def _toolchain() -> tuple[Any, ...]:
    """All that shapes machine code, apart from the source, the signature and the processor.

    That includes every setting of numba but those on threads and on its cache, which differ
    between a driver and its workers.
    """
    settings = {
        name: value
        for name, value in vars(numba.config).items()
        if name.isupper() and "THREAD" not in name and "CACHE" not in name
    }
    versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
    return sys.version, sys.flags.optimize, versions, sorted(settings.items())


class Files:
    """Stands in for numba's index. A file that cannot be read or written costs a compilation.

    `on_miss` is called before a compilation, or the wait for one. `release` must follow each load.
    """

    def __init__(
        self, function: Callable[..., Any], folder: Path, on_miss: Callable[[], None]
    ) -> None:
        self.function, self.folder, self.on_miss = function, folder, on_miss
        self._lock: Any = None

    def _path(self, key: Any) -> Path | None:
        """The file for numba's key, or None if the source of this process's code is not known."""
        function, code = self.function, self.function.__code__
        if (source := sources.digest(function.__module__)) is None:
            return None
        place = function.__module__, function.__qualname__, code.co_firstlineno
        digest = hashlib.sha256(repr((key, source, place, _toolchain())).encode()).hexdigest()
        return self.folder / f"{function.__name__}-{digest[:32]}"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        if path and (found := _read(path)):
            return found
        self.on_miss()
        if not path:
            return None
        self._wait_for_turn(path)
        return _read(path)

    def _wait_for_turn(self, path: Path) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            self._lock = path.with_name(f".{path.name}.lock").open("ab")
            while time.monotonic() < deadline and not _read(path):
                with contextlib.suppress(BlockingIOError):
                    return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                time.sleep(0.05)

    def release(self) -> None:
        if self._lock:
            self._lock.close()

    def save(self, key: Any, data: Any) -> None:
        import cloudpickle

        if not (path := self._path(key)):
            return
        content = cloudpickle.dumps(data)
        with contextlib.suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(file.name).replace(path)

    def flush(self) -> None:
        """Do nothing.

        numba calls this to drop stale code, but changed code has another file name.
        """


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return pickle.loads(content[32:])
    return None


def attach(
    compiled: Any, function: Callable[..., Any], on_miss: Callable[[], None]
) -> Files | None:
    """Give a compiled function this cache. If that cannot be done, it has none."""
    if not (folder := cache_folder()):
        return None
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        from numba.core.caching import FunctionCache

        cache = FunctionCache(function)
    except (ImportError, RuntimeError, TypeError):
        return None
    finally:
        numba.config.CACHE_DIR = before
    if not (hasattr(compiled, "_cache") and hasattr(cache, "_cache_file")):
        return None
    compiled._cache, cache._cache_file = cache, Files(function, folder, on_miss)
    return cache._cache_file

"""A place for files: on disk, on S3 or in a zip file. Each is written whole or not at all."""

import contextlib
import errno
import functools
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn, Protocol

from ensemble.errors import InputError, RunError

Location = str | os.PathLike[str]

PRIVATE = "_ensemble"
"""The folder of a store that holds all but the results. It is made first, and marks the store."""


class Folder(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, content: bytes, sync: bool = True) -> None: ...

    def delete(self, key: str) -> None: ...

    def stamp(self, key: str) -> str | None:
        """Text that changes whenever the file is replaced; None if there is no such file."""

    def entries(self) -> list[str]:
        """The names at the top; none if there is no such folder."""

    def keys(self, prefix: str) -> Iterator[str]:
        """Every file below a folder."""

    def exclusive(self) -> contextlib.AbstractContextManager[bool]:
        """Hold the system's lock, where it has one, and say whether it has."""


def folder_at(location: Location) -> Folder:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if text.startswith("s3://"):
        return Bucket(text)
    if "://" in text or not text:
        raise InputError(f"a store is a path or starts with s3://, and {location!r} is neither")
    # A path that cannot be looked at is reported where it is first used.
    is_zip = os.path.isfile(path := Path(text).expanduser()) and zipfile.is_zipfile(path)  # noqa: PTH113
    return Zip(text) if is_zip else Directory(text)


@contextlib.contextmanager
def _failing_as(what: str, kind: type[Exception] = RunError) -> Iterator[None]:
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
    except OSError:
        return None
    return f"{found.st_size} {found.st_mtime_ns}"


class Directory:
    def __init__(self, path: str) -> None:
        self.name, self.path = path, Path(path).expanduser().absolute()
        self.scratch = self.path / PRIVATE / "scratch"

    def __str__(self) -> str:
        return self.name

    def get(self, key: str) -> bytes | None:
        with _failing_as(f"read {self}/{key}"):
            try:
                return (self.path / key).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None

    def put(self, key: str, content: bytes, sync: bool = True) -> None:
        draft, target = self.scratch / uuid.uuid4().hex, self.path / key
        with _failing_as(f"write to {self}"):
            try:
                with draft.open("wb") as file:
                    file.write(content)
                    if sync:
                        # Without it, a power cut could replace a chunk's older cells by nothing.
                        file.flush()
                        os.fsync(file.fileno())
                target.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(target)
            except BaseException:
                draft.unlink(missing_ok=True)
                raise

    def delete(self, key: str) -> None:
        with _failing_as(f"delete {self}/{key}"):
            (self.path / key).unlink(missing_ok=True)

    def stamp(self, key: str) -> str | None:
        return _stamp(self.path / key)

    def entries(self) -> list[str]:
        with _failing_as(f"use {self} as a store", InputError):
            try:
                return [entry.name for entry in self.path.iterdir()]
            except FileNotFoundError:
                return []

    def keys(self, prefix: str) -> Iterator[str]:
        for parent, _, names in os.walk(self.path / prefix):
            relative = Path(parent).relative_to(self.path).as_posix()
            yield from (f"{relative}/{name}" for name in names)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[bool]:
        with _failing_as(f"write a store at {self}", InputError):
            self.scratch.mkdir(parents=True, exist_ok=True)
            file = (self.path / PRIVATE / "lock").open("ab")
        with file:
            is_locked = self._lock(file)
            if is_locked and any(self.scratch.iterdir()):
                shutil.rmtree(self.scratch, ignore_errors=True)
                self.scratch.mkdir(exist_ok=True)
            yield is_locked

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


class Bucket:
    """A prefix on S3, reached with the credentials and endpoint that the AWS tools would use."""

    def __init__(self, url: str) -> None:
        try:
            import s3fs
        except ImportError:
            raise InputError("stores on S3 need the s3 extra: pip install '.[s3]'") from None
        self.url = url.rstrip("/")
        self.root = self.url.removeprefix("s3://")
        self.files = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)

    def __str__(self) -> str:
        return self.url

    @contextlib.contextmanager
    def _request(self, what: str, kind: type[Exception] = RunError) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError

        try:
            with _failing_as(f"{what} {self}", kind):
                yield
        except BotoCoreError as error:
            raise RunError(f"cannot {what} {self}: {error}") from None

    def get(self, key: str) -> bytes | None:
        with self._request("read"), contextlib.suppress(FileNotFoundError):
            return self.files.cat_file(f"{self.root}/{key}")
        return None

    def put(self, key: str, content: bytes, sync: bool = True) -> None:
        with self._request("write to"):
            self.files.pipe_file(f"{self.root}/{key}", content)

    def delete(self, key: str) -> None:
        with self._request("delete from"), contextlib.suppress(FileNotFoundError):
            self.files.rm_file(f"{self.root}/{key}")

    def stamp(self, key: str) -> str | None:
        with self._request("read"), contextlib.suppress(FileNotFoundError):
            found = self.files.info(f"{self.root}/{key}")
            return f"{found.get('ETag')} {found.get('LastModified')}"
        return None

    def entries(self) -> list[str]:
        bucket, _, prefix = self.root.partition("/")
        with self._request("use the bucket of", InputError):
            listing = self.files.call_s3(
                "list_objects_v2", Bucket=bucket, Prefix=prefix and f"{prefix}/", Delimiter="/"
            )
        found = [item["Key"] for item in listing.get("Contents", ())]
        found += [item["Prefix"] for item in listing.get("CommonPrefixes", ())]
        return [name for key in found if (name := key.removeprefix(prefix).strip("/"))]

    def keys(self, prefix: str) -> Iterator[str]:
        with self._request("list"):
            found = self.files.find(f"{self.root}/{prefix}")
        return (key.removeprefix(f"{self.root}/") for key in found)

    def exclusive(self) -> contextlib.AbstractContextManager[bool]:
        return contextlib.nullcontext(False)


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
        with _failing_as(f"read {self}"):
            try:
                return self._archive().read(self.prefix + key)
            except KeyError:
                return None
            except (zipfile.BadZipFile, zlib.error) as error:
                raise RunError(f"{self} is damaged: {error}") from None

    def stamp(self, key: str) -> str | None:
        return _stamp(self.path) if key in self.names else None

    def entries(self) -> list[str]:
        return list({name.partition("/")[0] for name in self.names})

    def keys(self, prefix: str) -> Iterator[str]:
        return (name for name in self.names if name.startswith(f"{prefix}/"))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"{self} is a zip file, which can be read but not added to; unpack it")

    put = delete = exclusive = _refuse


@functools.lru_cache(maxsize=4)
def _opened(path: Path, stamp: str | None) -> zipfile.ZipFile:
    """Kept open, since finding a zip file's contents takes as long as it has files."""
    return zipfile.ZipFile(path)

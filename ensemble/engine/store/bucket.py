"""A store on S3.

A run writes a file only on the condition that it is still as that run last saw it. So a driver
that was suspended, and has lost its lease meanwhile, cannot overwrite its successor's cells.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from ensemble.engine.store.folder import Overtaken, failing_as
from ensemble.errors import InputError, RunError

_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


def _code(error: BaseException) -> str:
    """S3's own name for an error that s3fs has translated."""
    return getattr(error.__cause__, "response", {}).get("Error", {}).get("Code", "")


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
        self._tags: dict[str, str] | None = None

    def __str__(self) -> str:
        return self.url

    @contextlib.contextmanager
    def _request(self, what: str, kind: type[Exception] = RunError) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError

        try:
            with failing_as(f"{what} {self}", kind):
                yield
        except BotoCoreError as error:
            raise RunError(f"cannot {what} {self}: {error}") from None

    def get(self, key: str) -> bytes | None:
        with self._request("read"), contextlib.suppress(FileNotFoundError):
            if (tags := self._tags) is not None:
                # The tag is asked for first, so that it is never newer than the content.
                tags.pop(key, None)
                tags[key] = self.files.call_s3("head_object", **self._object(key))["ETag"]
            return self.files.cat_file(f"{self.root}/{key}")
        return None

    def put(self, key: str, content: bytes, sync: bool = True) -> None:
        with self._request("write to"):
            tags, request = self._tags, self._object(key) | {"Body": content}
            try:
                answer = self.files.call_s3("put_object", **request, **self._condition(key))
            except OSError as error:
                if _code(error) in _CONFLICTS:
                    raise Overtaken(self) from None
                if _code(error) != "NotImplemented" or tags is None:
                    raise
                # A server without conditional writes leaves the lease as the only guard.
                answer, self._tags = self.files.call_s3("put_object", **request), None
            if tags is not None:
                tags[key] = answer["ETag"]

    def _object(self, key: str) -> dict[str, Any]:
        bucket, _, name = f"{self.root}/{key}".partition("/")
        return {"Bucket": bucket, "Key": name}

    def _condition(self, key: str) -> dict[str, str]:
        if self._tags is None:
            return {}
        return {"IfMatch": self._tags[key]} if key in self._tags else {"IfNoneMatch": "*"}

    def delete(self, key: str) -> None:
        with self._request("delete from"), contextlib.suppress(FileNotFoundError):
            (self._tags or {}).pop(key, None)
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

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[bool]:
        self._tags = {}
        try:
            yield False
        finally:
            self._tags = None

    def fence(self) -> None:
        """Nothing is to be done here, since the condition on each write keeps earlier runs out."""

"""A store on S3.

A run writes a file only on the condition that it is still as that run last saw it. So a driver
that was suspended, and has lost its lease meanwhile, cannot overwrite its successor's cells.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from ensemble.engine.store.folder import Overtaken, failing_as
from ensemble.errors import InputError, RunError, report

_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")
_TRIES = 6
"""How often a write is sent while the server refuses it although its condition holds."""


def _code(error: BaseException) -> str:
    """S3's own name for an error that s3fs has translated."""
    return getattr(error.__cause__, "response", {}).get("Error", {}).get("Code", "")


def _condition(tag: str | None, is_bare: bool) -> dict[str, str]:
    if tag is None:
        return {"IfNoneMatch": "*"}
    bare = tag.strip('"')
    return {"IfMatch": bare if is_bare else f'"{bare}"'}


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
        self._has_bare_tags = False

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
        with self._request("read"):
            if (tags := self._tags) is None:
                return self._content(key)
            tag, content = self._look(key)
            if tag is None:
                tags.pop(key, None)
            else:
                tags[key] = tag
            return content

    def _content(self, key: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self.files.cat_file(f"{self.root}/{key}")
        return None

    def _look(self, key: str) -> tuple[str | None, bytes | None]:
        """A file's ETag and its content. The tag is read first, so that it is never the newer."""
        try:
            tag = self.files.call_s3("head_object", **self._object(key))["ETag"]
        except FileNotFoundError:
            return None, None
        content = self._content(key)
        return (None, None) if content is None else (tag, content)

    def put(self, key: str, content: bytes, sync: bool = True) -> None:
        with self._request("write to"):
            if (tags := self._tags) is not None:
                try:
                    tags[key] = self._replace(key, content, tags.get(key))
                    return
                except OSError as error:
                    if _code(error) != "NotImplemented":
                        raise
                self._tags = None
                report(
                    f"the server of {self} has no conditional writes, so do not start another run"
                    " on this store while this one is suspended or cut off"
                )
            self._send(key, content)

    def _replace(self, key: str, content: bytes, seen: str | None) -> str:
        """Write a file that still has the tag `seen`, or is still absent, and return its new tag.

        A refusal does not prove that there is another run, so the file itself is looked at. A
        request whose answer was lost is sent again by botocore, and then conflicts with itself.
        And Ceph refuses a tag in the quotes that HTTP prescribes, so both forms are tried in turn.
        """
        is_bare = self._has_bare_tags
        for attempt in range(_TRIES):
            try:
                written = self._send(key, content, **_condition(seen, is_bare))
            except OSError as error:
                if _code(error) not in _CONFLICTS:
                    raise
                refusal = _code(error)
            else:
                self._has_bare_tags = is_bare
                return written
            tag, found = self._look(key)
            if tag is not None and found == content:
                return tag
            if tag != seen:
                raise Overtaken(self)
            is_bare ^= seen is not None and refusal == "PreconditionFailed"
            time.sleep(0.1 * attempt)
        raise RunError(
            f"cannot write to {self}: the server answers {refusal} to a conditional write of {key},"
            " although no other run has changed that file"
        )

    def _send(self, key: str, content: bytes, **condition: str) -> str:
        answer = self.files.call_s3("put_object", **self._object(key), Body=content, **condition)
        return answer["ETag"]

    def _object(self, key: str) -> dict[str, Any]:
        bucket, _, name = f"{self.root}/{key}".partition("/")
        return {"Bucket": bucket, "Key": name}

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
        with self._request("use the bucket of", InputError):
            return [name for key in self._list("", Delimiter="/") if (name := key.strip("/"))]

    def keys(self, prefix: str) -> Iterator[str]:
        with self._request("list"):
            return iter([key for key in self._list(f"{prefix}/") if not key.endswith("/")])

    def _list(self, prefix: str, **options: str) -> Iterator[str]:
        """The names in the store that start with a prefix.

        They come in pages, and a page that is short or even empty need not be the last.
        """
        bucket, _, top = f"{self.root}/".partition("/")
        while True:
            page = self.files.call_s3(
                "list_objects_v2", Bucket=bucket, Prefix=top + prefix, **options
            )
            found = [item["Key"] for item in page.get("Contents", ())]
            found += [item["Prefix"] for item in page.get("CommonPrefixes", ())]
            yield from (key.removeprefix(top) for key in found)
            if not page.get("IsTruncated"):
                return
            token = page.get("NextContinuationToken")
            if not token or token == options.get("ContinuationToken"):
                raise RunError(f"cannot list {self}: the server gives only a part of the list")
            options["ContinuationToken"] = token

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[bool]:
        self._tags = {}
        try:
            yield False
        finally:
            self._tags = None

    def fence(self) -> None:
        """Nothing is to be done here, since the condition on each write keeps earlier runs out."""

"""Which kind of folder a path or a URL names."""

import os
import zipfile
from pathlib import Path

from ensemble.engine.store.bucket import Bucket
from ensemble.engine.store.folder import Directory, Folder, Zip
from ensemble.errors import InputError

Location = str | os.PathLike[str]


def folder_at(location: Location) -> Folder:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if text.startswith("s3://"):
        return Bucket(text)
    if "://" in text or not text:
        raise InputError(f"a store is a path or starts with s3://, and {location!r} is neither")
    # A path that cannot be looked at is reported where it is first used.
    is_zip = os.path.isfile(path := Path(text).expanduser()) and zipfile.is_zipfile(path)  # noqa: PTH113
    return Zip(text) if is_zip else Directory(text)

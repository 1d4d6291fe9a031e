"""A rate that is given as { file = ..., column = ... }: finding the file, and reading it."""

import os
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming, suggestion, warn
from ensemble.study.formulas.supplied_rates import RateArray
from ensemble.study.rate_files import columns, npy, text
from ensemble.study.rate_files.reading import Reading
from ensemble.study.schema import files, limits
from ensemble.unwrapping import plain

_LISTED_VALUES = 10_000
"""Up to this many values also stand in a store's attributes, and so travel with its copies."""
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"MATLAB 5")


class RateFile(RateArray):
    """A file of rates, which is read once, when the study is made."""

    account = ""
    """A sentence on what was read, by which a user can check it."""

    def __init__(self, file: Any, column: Any = None) -> None:
        path, self.column = located(file), columns.reference(column)
        # The path is kept as text, since a pickled Path does not open on every version of Python.
        self.path, self.name, raw = str(path), path.name, content(path)
        with naming(self.name):
            is_numpy = raw.startswith(np.lib.format.MAGIC_PREFIX)
            reading = (npy.read if is_numpy else _from_text)(raw, self.column)
        for doubt in reading.doubts:
            warn(f"{self.name}: {doubt}")
        reading.values.flags.writeable = False
        super().__init__(reading.values)
        self.account = reading.account(self.name)

    def table(self) -> dict[str, Any]:
        """The table by which a study names this file."""
        return {"file": self.path} | ({} if self.column is None else {"column": self.column})

    def describe(self) -> Any:
        if not self.is_random and len(self.values) <= _LISTED_VALUES:
            return tuple(self.values.tolist())
        return {"file": self.name} | super().describe()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RateFile) and np.array_equal(self.values, other.values)

    def __repr__(self) -> str:
        return repr(self.table())


def anchor(tables: Mapping[str, Any], folder: Path, if_missing: bool = False) -> None:
    """Take the rate files in a study's tables as relative to `folder`, in place.

    With `if_missing`, that is done only for those which are not found as they stand.
    """
    for entry in _entries(tables):
        for key, file in entry.items():
            if str(key).lower() in ("file", "sequences") and isinstance(file, str | os.PathLike):
                here, there = Path(file).expanduser(), folder / Path(file).expanduser()
                if not if_missing or (there.is_file() and not here.is_file()):
                    entry[key] = str(there)


def _entries(tables: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The tables that may name a file: those within a section, and within its ends in [rules]."""
    for section, table in tables.items():
        for key, entry in table.items() if isinstance(table, dict) else ():
            if not isinstance(entry, dict):
                continue
            if str(section).lower() == "rules" and str(key).lower() in ("left", "right"):
                yield from (inner for inner in entry.values() if isinstance(inner, dict))
            else:
                yield entry


def located(file: Any, key: str = "file") -> Path:
    """The absolute path of the file that a study gives under `key`."""
    if not isinstance(file := plain(file), str | os.PathLike):
        raise InputError(f"{key} must be a path, not {file!r}")
    return Path(file).expanduser().absolute()


def content(path: Path) -> bytes:
    if not os.path.lexists(path):
        if path.name in files.example_data():
            raise InputError(
                f"there is no file {path}; for the example of that name, run"
                f" ensemble examples {path.name} > {shlex.quote(str(path))}"
            )
        near = [other.name for other in path.parent.glob("*") if other.is_file()]
        hint = suggestion(path.name, near)
        raise InputError(f"there is no file {path}" + f"; {hint}" * hint.startswith("did"))
    return files.read_bytes(path, limits.RATE_FILE_BYTES)


def as_text(raw: bytes, remedy: str = "the rates as CSV or as .npy") -> str:
    """The text of a table. `remedy` says what to save in place of a file that is no text."""
    if raw.startswith(_ARCHIVES):
        raise InputError(f"it is a workbook or an archive; save {remedy}")
    decoded = files.decoded(raw, fallback="cp1252")
    if "\0" in decoded:
        raise InputError(f"it has zero bytes in it, as text does not; save {remedy}")
    return decoded


def _from_text(raw: bytes, column: str | int | None) -> Reading:
    return text.read_column(as_text(raw), column)

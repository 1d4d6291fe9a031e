"""All averages as one CSV table, with every digit."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
import xarray as xr

from ensemble.analysis.samples import Values
from ensemble.analysis.tables.rows import Columns, Tables, labels_of
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED

_FORMULA = re.compile(r"""[\s"]*[-=+@＝＋－＠]""")
_HARMLESS = re.compile(r"\s*[-+](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)?\s*")
"""A number with a sign, or a sign alone, which a spreadsheet does not run."""
_ROWS_AT_A_TIME = 2**15


def write_csv(source: xr.Dataset | Tables, file: TextIO) -> None:
    """Write all averages as one table, in which each set of dimensions has rows of its own."""
    tables = source if isinstance(source, Tables) else Tables(source)
    labels = (name for dims in tables.groups for name in labels_of(tables.dataset, dims))
    header = list(dict.fromkeys(labels))
    for name in tables.names:
        parts = ("_re", "_im") if tables.is_complex(name) else ("",)
        header += [*(name + part for part in parts), f"{name}_err"]
    header += [UNRELAXED] * (UNRELAXED in tables.averages.coords) + ["count"]
    file.write(",".join(_field(str(name)) for name in header) + "\n")
    for dims, names in tables.groups.items():
        for block in tables.blocks(dims):
            for name in filter(tables.is_complex, names):
                values = block.pop(name)
                block |= {f"{name}_re": values.real, f"{name}_im": values.imag}
            _write_rows(block, header, file)


def _write_rows(block: Columns, header: list[str], file: TextIO) -> None:
    for start in range(0, len(block["count"]), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        fields = [_fields(block[n][rows]) if n in block else itertools.repeat("") for n in header]
        file.write("\n".join(map(",".join, zip(*fields, strict=False))) + "\n")


def _fields(values: Values) -> Iterable[str]:
    """A whole column as text. Labels and counts repeat, so each of them is formatted once."""
    if values.dtype.kind != "f":
        return map(functools.cache(_field), values.tolist())
    fields = list(map(repr, values.tolist()))
    for k in np.flatnonzero(np.isnan(values)).tolist():
        fields[k] = ""
    return fields


def _field(value: Any) -> str:
    """All digits of a number, an empty field for NaN, and a label in quotes if it needs them."""
    if not isinstance(value, str):
        return repr(value) if value == value else ""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow([_as_text(value), ""])
    return line.getvalue().removesuffix(",\n")


def _as_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would run as a formula.

    Some spreadsheets start a new cell at a semicolon or a tab, so what follows one is guarded too.
    The writer of CSV does not quote a carriage return, which therefore becomes a newline.
    """
    parts = re.split(r"(?<=[;\t\n])", re.sub(r"\r\n?", "\n", label))
    guarded = [
        "'" + part if _FORMULA.match(part) and not _HARMLESS.fullmatch(part.rstrip(";")) else part
        for part in parts
    ]
    is_hidden = guarded != parts and not parts[0].strip()
    return "'" * is_hidden + "".join(guarded)

"""Averages as rows: aligned for reading, or as CSV."""

import csv
import math
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
import xarray as xr

from ensemble.study.record.recorded import with_role

_FORMULA = re.compile(r"""[\s"]*[-=+@＝＋－＠]""")
_HARMLESS = re.compile(r"\s*[-+](([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)?\s*")
"""A number with a sign, or a sign alone, which a spreadsheet does not run."""


def measured(averages: xr.Dataset) -> list[str]:
    """The names of the variables that have errors, leaving out the checks behind the warnings."""
    names = [str(name) for name in averages if f"{name}_err" in averages]
    return [name for name in names if name not in with_role(averages.attrs, "check")] or names


def _by_dimensions(averages: xr.Dataset) -> dict[tuple[Any, ...], list[str]]:
    tables: dict[tuple[Any, ...], list[str]] = {}
    for name in sorted(measured(averages), key=lambda name: averages[name].ndim):
        tables.setdefault(averages[name].dims, []).append(name)
    return tables


def _rows(averages: xr.Dataset, names: list[str], flat: Any) -> Iterator[dict[Any, Any]]:
    first = averages[names[0]]
    labels = [averages[dim].values for dim in first.dims]
    columns = {key: averages[key].values for name in names for key in (name, f"{name}_err")}
    count = averages["count"].max([dim for dim in averages["count"].dims if dim not in first.dims])
    columns["count"] = count.broadcast_like(first).transpose(*first.dims).values
    for k in flat:
        index = np.unravel_index(k, first.shape)
        row = {dim: values[i] for dim, values, i in zip(first.dims, labels, index, strict=True)}
        yield row | {key: values[index] for key, values in columns.items()}


def with_error(value: complex, error: float) -> str:
    """The text "value ± error", rounded to two digits of the error."""
    if np.isnan(value):
        return "-"
    value = complex(value) if np.iscomplexobj(value) else float(np.real(value))
    if not (np.isfinite(value) and 1e-13 * abs(value) < error < math.inf):
        return f"{value:.10g}" + (" ± inf" if error == math.inf else "")
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 10:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    digits = math.floor(math.log10(max(abs(value), error))) + decimals
    return f"{value:.{digits}e} ± {error:.1e}"


def text(averages: xr.Dataset, most_rows: int) -> str:
    """A table for each set of dimensions. A long one shows rows at even intervals."""
    tables, diagnostics = [], with_role(averages.attrs, "diagnostic")
    for dims, names in _by_dimensions(averages).items():
        # The drift shows as a warning when it matters.
        names = [name for name in names if name != "density_drift"] or names
        size = averages[names[0]].size
        shown = np.linspace(0, size - 1, min(size, most_rows)).round().astype(int)
        lines = [[*dims, *names, "count"]] + [
            [
                *(row[dim] if isinstance(row[dim], str) else f"{row[dim]:.8g}" for dim in dims),
                *(_cell(name, row, name in diagnostics) for name in names),
                str(row["count"]),
            ]
            for row in _rows(averages, names, shown)
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        if size > most_rows:
            table.append(f"({most_rows} of {size:,} rows; ensemble summary --csv gives all)")
        tables.append("\n".join(table))
    return "\n\n".join(tables)


def _cell(name: str, row: dict[Any, Any], is_rough: bool) -> str:
    if is_rough and not np.isnan(row[name]):
        return f"{float(f'{row[name]:.2g}'):g}"
    return with_error(row[name], row[f"{name}_err"])


def write_csv(averages: xr.Dataset, file: TextIO) -> None:
    """Write all averages as one table, in which each set of dimensions has rows of its own."""
    tables = _by_dimensions(averages)
    header = list(dict.fromkeys(dim for dims in tables for dim in dims))
    for name in measured(averages):
        parts = ("_re", "_im") if averages[name].dtype.kind == "c" else ("",)
        header += [*(name + part for part in parts), f"{name}_err"]
    writer = csv.DictWriter(file, [*header, "count"], lineterminator="\n")
    writer.writerow({name: _as_text(str(name)) for name in writer.fieldnames})
    for names in tables.values():
        for row in _rows(averages, names, range(averages[names[0]].size)):
            for name in [name for name in names if np.iscomplexobj(row[name])]:
                value = row.pop(name)
                row |= {f"{name}_re": value.real, f"{name}_im": value.imag}
            writer.writerow({key: _field(value) for key, value in row.items()})


def _field(value: Any) -> str:
    """All digits of a number, and an empty field for NaN."""
    if isinstance(value, str):
        return _as_text(value)
    return "" if np.isnan(value) else repr(value.item())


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

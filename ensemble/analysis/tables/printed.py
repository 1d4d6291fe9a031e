"""Tables for reading. One that is too long is cut or summarized, and says how to see the rest."""

import dataclasses
import math
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.samples import Values
from ensemble.analysis.selection import has_genes
from ensemble.analysis.tables.rows import Columns, Tables, columns
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import dimensions_in, with_role

ROWS_AFTER_A_RUN, ROWS_IN_A_SUMMARY, ROWS_OF_A_SELECTION = 41, 2000, 40_000

_MOST_GENES, _EXTREME_GENES, _MOST_POINTS = 200, 5, 3
_QUANTILES = {"lowest": 0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_QUANTILES |= {"highest": 1}


@dataclasses.dataclass(frozen=True)
class Command:
    """The `ensemble summary` that gives the same results. `select` has the values as typed."""

    store: str = "STORE"
    select: Mapping[str, str] = dataclasses.field(default_factory=dict)
    reduce_variance: bool = False

    def showing(self, names: list[str], rows: int, where: Mapping[Any, Any]) -> str:
        """The command for so many `rows` of these variables, as CSV if they are too many."""
        select = {**self.select, **{dim: _label(value) for dim, value in where.items()}}
        words = ["ensemble", "summary", self.store, "--variable", ",".join(names)]
        words += [word for dim, value in select.items() for word in ("--select", f"{dim}={value}")]
        words += ["--reduce-variance"] * self.reduce_variance
        is_long = rows > (ROWS_OF_A_SELECTION if select else ROWS_IN_A_SUMMARY)
        return shlex.join(words + ["--csv"] * is_long)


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


def text(source: xr.Dataset | Tables, most_rows: int, command: Command | None = None) -> str:
    """A table for each set of dimensions, each of at most so many rows."""
    tables = source if isinstance(source, Tables) else Tables(source)
    each = (_Table(tables, dims, command or Command()) for dims in tables.groups)
    return "\n\n".join("\n".join(table.lines(most_rows)) for table in each)


def _label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.8g}"


def _place(where: Mapping[Any, Any]) -> str:
    return ", ".join(f"{dim} = {_label(value)}" for dim, value in where.items())


def _aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in lines]


def _ranking(values: Values) -> Values:
    """The rows that have a value, from the lowest real part to the highest."""
    return np.argsort(values.real, kind="stable")[: np.count_nonzero(~np.isnan(values.real))]


class _Table:
    """The variables that have these dimensions."""

    def __init__(self, tables: Tables, dims: tuple[Any, ...], command: Command) -> None:
        self.tables, self.dims, self.command = tables, dims, command
        names, attrs = tables.groups[dims], tables.dataset.attrs
        # The drift shows as a warning when it matters.
        self.names = [name for name in names if name != "density_drift"] or names
        self.rough = with_role(attrs, "diagnostic")
        self.results = [name for name in self.names if name not in self.rough] or self.names
        self.sizes = [tables.dataset.sizes[dim] for dim in dims]
        self.length = tables.length(dims)
        self.genes = tables.dataset.sizes[GENE] if has_genes(tables.dataset) and GENE in dims else 0
        self.own = [dim for dim in dims if dim in dimensions_in(attrs) and dim != "species"]

    def lines(self, most_rows: int) -> list[str]:
        has_profiles = any(self.tables.dataset.sizes[dim] > 1 for dim in self.own)
        if self.genes > min(most_rows, _MOST_GENES) and not has_profiles:
            return self._over_genes()
        if not self.length:
            return [f"{', '.join(self.names)}: the selection lies beyond the end of every gene"]
        if self.length <= most_rows:
            return _aligned(self._cells(self._columns({})))
        if self.genes > 1 and has_profiles:
            return self._unprinted()
        if self.sizes[-1] <= most_rows and max(self.sizes[:-1]) > 1 and self.sizes[-1] > 1:
            return self._slices(most_rows)
        return self._unprinted() if self.tables.is_unread(self.names) else self._extremes()

    def _columns(self, where: Mapping[Any, slice]) -> Columns:
        return columns(self.tables.part(self.names, where), self.names)

    def _labels(self, where: Mapping[Any, Any]) -> dict[Any, Any]:
        return {dim: self.tables.dataset[dim].values[k] for dim, k in where.items()}

    def _cells(self, found: Columns, rows: Iterable[int] | None = None) -> list[list[str]]:
        """The heading, and these rows or else all."""
        keys = [key for key in found if key not in [f"{name}_err" for name in self.names]]
        rows = range(len(found["count"])) if rows is None else rows
        return [keys] + [[self._cell(found, key, k) for key in keys] for k in rows]

    def _cell(self, found: Columns, key: str, row: int) -> str:
        value = found[key][row]
        if key not in self.names:
            return str(value) if key == "count" else _label(value)
        if np.isnan(value) and UNRELAXED in found and found[UNRELAXED][row]:
            return "NaN"
        if key in self.rough and not np.isnan(value):
            return f"{float(f'{value:.2g}'):g}"
        return with_error(value, found[f"{key}_err"][row])

    def _all_rows(self, is_csv: bool = False) -> str:
        rows = max(self.length, is_csv * (ROWS_OF_A_SELECTION + 1))
        return f"  all {self.length:,} rows: {self.command.showing(self.names, rows, {})}"

    def _slices(self, most_rows: int) -> list[str]:
        """The first slices that fit, each of which is whole along the last dimensions."""
        axis = next(k for k in range(len(self.dims)) if math.prod(self.sizes[k + 1 :]) <= most_rows)
        count = most_rows // math.prod(self.sizes[axis + 1 :])
        where = dict.fromkeys(self.dims[:axis], slice(1)) | {self.dims[axis]: slice(count)}
        cells = self._cells(self._columns(where))
        at = f" at {_place(self._labels(dict.fromkeys(self.dims[:axis], 0)))}" * (axis > 0)
        remark = f"This shows {count} of the {self.sizes[axis]:,} values of {self.dims[axis]}{at}."
        return [*_aligned(cells), remark, self._all_rows()]

    def _extremes(self) -> list[str]:
        """The rows in which each result is lowest and highest."""
        found, tags, rows = self._columns({}), [""], []
        for name in self.results:
            if (order := _ranking(found[name])).size:
                tags += [f"lowest {name}", f"highest {name}"]
                rows += [order[0], order[-1]]
        lines = [[tag, *cells] for tag, cells in zip(tags, self._cells(found, rows), strict=True)]
        return [*_aligned(lines), self._all_rows()]

    def _unprinted(self) -> list[str]:
        """Only the commands that print one profile, and all of them."""
        along = ", ".join(map(str, self.dims))
        lines = [f"Too long to print here: {', '.join(self.names)}, over {along}."]
        sizes = dict(zip(self.dims, self.sizes, strict=True))
        if where := {dim: 0 for dim in self.dims if dim not in self.own and sizes[dim] > 1}:
            rows = math.prod(sizes[dim] for dim in self.own)
            lines += [f"  the first: {self.command.showing(self.names, rows, self._labels(where))}"]
        return [*lines, self._all_rows(is_csv=self.genes > _MOST_GENES)]

    def _over_genes(self) -> list[str]:
        """How the results are distributed over the genes, at the first few points of the sweep."""
        others = {d: size for d, size in zip(self.dims, self.sizes, strict=True) if d != GENE}
        points, lines = math.prod(others.values()), []
        for k in range(points if points <= _MOST_POINTS else 1):
            where = dict(zip(others, np.unravel_index(k, [*others.values()]), strict=True))
            found = self._columns({dim: slice(i, i + 1) for dim, i in where.items()})
            lines += [""] * (k > 0) + self._distribution(found, _place(self._labels(where)))
        if points > _MOST_POINTS:
            lines.append(f"This is the first of {points:,} points; --select chooses another.")
        return [*lines, self._all_rows(is_csv=self.genes > _MOST_GENES)]

    def _distribution(self, found: Columns, place: str) -> list[str]:
        order = _ranking(found[self.results[0]])
        count = f"{len(order):,} of " * (len(order) < self.genes) + f"{self.genes:,} genes"
        heading = count + f" at {place}" * bool(place)
        if not order.size:
            return [f"{heading} have a result"]
        lines = [[heading, *_QUANTILES]]
        for name in ["sites"] * ("sites" in found) + self.results:
            # Each quantile is the value of a gene, so that an infinite one spoils no other.
            ranked = found[name].real[order if name == "sites" else _ranking(found[name])]
            if ranked.size:
                values = np.quantile(ranked, [*_QUANTILES.values()], method="nearest")
                lines.append([name, *(f"{v:.{8 if name == 'sites' else 4}g}" for v in values)])
        rows = list(dict.fromkeys([*order[:_EXTREME_GENES], *order[-_EXTREME_GENES:]]))
        cells = self._cells(found, rows)
        if len(rows) < len(order):
            cells.insert(1 + _EXTREME_GENES, ["..."] * len(cells[0]))
        title = f"The genes with the lowest and the highest {self.results[0]}:"
        return [*_aligned(lines), "", title, *_aligned(cells)]

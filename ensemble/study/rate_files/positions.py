"""Columns of positions beside the rates: finding them, and checking that they count the rows.

The rates are always taken in the order of the file. Rows that are out of order are refused and
not sorted, since someone may have shuffled or reversed them on purpose.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.study.rate_files import cells, columns, labels
from ensemble.study.rate_files.layout import Layout

Place = Callable[[int], str]
"""Says where the row with an index stands in the file, as "line 7"."""

_NUMBERED = re.compile(r"(\D+)[0-9]+")


def may_count(k: int, column: int, names: Sequence[str]) -> bool:
    """Whether column `k` may hold the positions of the rates in `column`.

    One that has another name and stands after the rates is more likely their rank, or a count.
    """
    name = cells.at(names, k)
    return k != column and (k < column or not name or labels.names_positions(name))


def counting(layout: Layout, column: int, names: Sequence[str]) -> dict[int, str]:
    """The columns that may hold positions, each with the text before its numbers, as in 'site7'."""
    found = {}
    for k in (k for k in range(layout.width) if may_count(k, column, names)):
        given = layout.cells_in(k)
        if layout.holds_numbers(k):
            found[k] = ""
        elif first := _NUMBERED.fullmatch(given[len(given) // 2]):
            numbered = sum(math.isfinite(number(first[1], cell)) for cell in given)
            found |= {k: first[1]} if numbered > 0.7 * len(given) else {}
    return found


def number(prefix: str, cell: str) -> float:
    """The position that follows the `prefix` in a cell, or NaN if there is none."""
    cell = cell.strip()
    rest = cell.removeprefix(prefix)
    value = cells.value_of(rest) if cell.startswith(prefix) and cells.is_number(rest) else math.nan
    return value if math.isfinite(value) else math.nan


def chosen(found: Mapping[int, Floats], names: Sequence[str]) -> int | None:
    """The column that holds the positions, if any does.

    A name such as 'position' counts most, and the unnamed index of pandas or R least. Among equals,
    one that is in order shows that the rows are.
    """
    named = [k for k in found if labels.names_positions(cells.at(names, k))]
    named = [k for k in named if _could_be_positions(found[k])]
    likely = named or [k for k, values in found.items() if _look_like_positions(values)]
    likely = [k for k in likely if cells.at(names, k)] or likely
    return min(likely, key=lambda k: _first_break(found[k]) is not None, default=None)


def _could_be_positions(values: Floats) -> bool:
    """Whether they are whole, rising or evenly spaced, as rates under '# bond rates' are not."""
    values = values[np.isfinite(values)]
    is_rising = np.count_nonzero(np.diff(values) > 0) > 0.8 * len(values) - 1
    is_even = len(distinct := np.unique(values)) > 2 and _first_break(distinct) is None
    return len(values) > 0 and (not (values % 1).any() or bool(is_rising) or is_even)


def _look_like_positions(values: Floats) -> bool:
    """Whether they are whole numbers that mostly rise in equal steps, or nearly fill a range."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or (values % 1).any() or values.min() < 0:
        return False
    distinct, steps = np.unique(values), np.diff(values)
    if len(distinct) < 3:
        return False
    # Codons may be counted in nucleotides.
    rises = max(int(np.count_nonzero(steps == step)) for step in (1, 3))
    span = distinct[-1] - distinct[0] + 1
    is_rising = 2 * rises >= len(steps) and (rises > 1 or span <= 4)
    return is_rising or (len(distinct) >= 0.9 * len(values) and span <= 1.25 * len(distinct))


def _usual_step(values: Floats) -> float:
    steps = np.diff(values)
    rising = steps[steps > 0]
    return float(np.quantile(rising, 0.5, method="lower")) if len(rising) else 1.0


def _first_break(values: Floats) -> int | None:
    """The index of the first position that goes back, or else of the first after an uneven step."""
    steps, usual = np.diff(values), _usual_step(values)
    # The margin allows for positions that are rounded, such as 0.33, 0.67 and 1.
    for is_wrong in (steps <= 0, abs(steps - usual) > 0.3 * usual):
        if is_wrong.any():
            return int(is_wrong.argmax()) + 1
    return None


def fault(values: Floats, column: int, names: Sequence[str], place: Place) -> str:
    """What is wrong with the order of the positions and how to mend it, or "" if nothing is."""
    if (k := _first_break(values)) is None:
        return ""
    now, before = values[k], values[k - 1]
    start = (
        f"{place(k)} has the position {now:.12g} after {before:.12g}, in"
        f" {columns.shown(column, names)}"
    )
    if now > before:
        return f"{start}; add any rows that are missing, and remove any that are no rates"
    if now not in values[:k]:
        return f"{start}; sort the rows by that column"
    if now == values[0] != before:
        return f"{start}, so that the count starts again; keep one chain in each file"
    return f"{start}, and {place(int(np.argmax(values == now)))} has it too; keep one row for each"


def remark(values: Floats) -> str:
    """The range of positions that were found to be in order."""
    known, step = values[np.isfinite(values)], _usual_step(values)
    steps = f" in steps of {step:.6g}" * (step != 1)
    return f"the positions run from {known[0]:.12g} to {known[-1]:.12g}{steps}"

"""Last rows that are a sum, mean, median or spread of the rates above them.

They are found by their values, to the digits printed, so that the language does not matter. A true
rate can equal such a statistic too. The chance of that is estimated, and weighed against how much
the row's labels look like those of the other rows.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.study.rate_files import cells, labels
from ensemble.study.rate_files.labels import Likeness

ROWS_NEEDED = 70
"""The last rows of a file that are looked at: a summary, and the rows that it is compared with."""

_MOST_ROWS = 10
_MOST_UNMARKED_ROWS = 4
"""A summary may have this many rows if it has no labels that set it apart."""

_UNLIKELY = 0.05
"""Rows are refused if the chance that true rates match as well as they do is below this."""
_FAR_FETCHED = 1e-4
"""The same for rows that are labelled like the others, or of which only some match."""

_NAME = re.compile(
    r"((grand|sub) ?)?(totals?|sum|mean|average|avg|median|st\.? ?dev\.?|std)\s*[:=]?", re.I
)
_WEAK = ("minimum", "maximum", "range", "count")
"""These often stand in a summary, but a true rate equals one of them too easily to prove it."""


class Summary(NamedTuple):
    """The last `size` rows, of which the one at `offset` is suspect for a `reason`."""

    size: int
    offset: int
    reason: str
    is_likely: bool


class _Match(NamedTuple):
    statistic: str
    chance: float
    share: float
    """The share of the rates above that have this same value."""


def is_named(label: str) -> bool:
    return _NAME.fullmatch(label) is not None


def find(
    values: Floats, rows: Sequence[list[str]], column: int, labelled: Sequence[int]
) -> Summary | None:
    """The summary that the values may end in.

    `rows` are the last rows of the file, with the values in `column` and labels in `labelled`.
    """
    with np.errstate(all="ignore"):
        sizes = range(min(_MOST_ROWS, len(values) - 2), 0, -1)
        found = [_judge(values, rows, size, column, labelled) for size in sizes]
    for size in range(min(_MOST_ROWS, len(rows)), 0, -1):
        names = filter(is_named, rows[-size])
        found += [Summary(size, 0, f"is called '{name}'", True) for name in names]
    return max(filter(None, found), key=lambda summary: summary.is_likely, default=None)


def _judge(
    values: Floats, rows: Sequence[list[str]], size: int, column: int, labelled: Sequence[int]
) -> Summary | None:
    """Judge whether just the last `size` rows are a summary."""
    sorts = {labels.likeness(row, rows[:-size], labelled) for row in rows[-size:]}
    is_odd = sorts == {Likeness.ODD}
    if not is_odd and (size > _MOST_UNMARKED_ROWS or len(values) < size + 3 or _is_smooth(values)):
        return None
    rates = _Rates(values[:-size], [row[column] for row in rows[:-size]])
    matches = [rates.match(row[column], is_odd) for row in rows[-size:]]
    telling = {k: m for k, m in enumerate(matches) if m and m.statistic not in _WEAK}
    if not telling or not (is_odd or matches[0]):
        return None
    offset, first = next(iter(telling.items()))
    reason = f"equals the {first.statistic} of the {len(rates.values):,} rates before it"
    if is_odd:
        return Summary(size, offset, reason, any(m.share < 0.5 for m in telling.values()))
    # Several rows can be matched with the statistics in many ways.
    chance = math.prod({m.statistic: m.chance for m in telling.values()}.values()) * 5 ** (size - 1)
    if sorts == {Likeness.ALIKE} or not all(matches):
        is_refused, is_doubted = chance < _FAR_FETCHED, chance < 10 * _FAR_FETCHED
        return Summary(size, offset, reason, is_refused) if is_doubted and not first.share else None
    is_refused, is_doubted = chance < _UNLIKELY, size == 1 and first.share < 0.1
    return Summary(size, offset, reason, is_refused) if is_refused or is_doubted else None


def _is_smooth(values: Floats) -> bool:
    """Whether the last value continues a smooth curve, as a sine does that ends at its mean."""
    if len(values) < 10:
        return False
    *bends, last = abs(np.diff(values[-12:], 2))
    return bool(last <= 2 * max(bends) <= 1.6 * abs(np.diff(values[-12:-1])).max())


class _Rates:
    """The rates above a possible summary, of which the last are `printed` so in the file."""

    def __init__(self, values: Floats, printed: list[str]) -> None:
        self.values, count = values, len(values)
        self.digit = float(np.median([cells.last_digit(cell) for cell in printed]))
        self.span, variance = float(np.ptp(values)), values.var()
        unbiased = variance * count / (count - 1)
        self.statistics = [
            ("sum", values.sum()),
            ("mean", values.mean()),
            ("median", np.median(values)),
            *(("standard deviation", np.sqrt(square)) for square in (unbiased, variance)),
            *(("standard error", np.sqrt(square / count)) for square in (unbiased, variance)),
            *(("variance", square) for square in (unbiased, variance)),
            *zip(_WEAK, (values.min(), values.max(), self.span, count), strict=True),
        ]

    def match(self, cell: str, is_odd: bool) -> _Match | None:
        """The first statistic that a number equals to its printed digits."""
        value, digit, count = cells.value_of(cell), cells.last_digit(cell), len(self.values)
        if not (is_odd or value):
            return None
        if not is_odd and float(f"{value:.1e}") == value:
            # A round number such as 1 is taken to be exact, and not a mean of 0.97 that is rounded.
            digit = min(digit, self.digit)
        digit = max(digit, 1e-7 * abs(value))
        for name, statistic in self.statistics:
            # The statistic may be that of the rates before they were rounded for printing.
            rounding = self.digit * count ** (0.5 if name == "sum" else -0.5)
            if abs(value - statistic) <= 0.501 * digit + min(rounding, 0.002 * abs(value)):
                twins = int(np.count_nonzero(abs(self.values - value) <= 1e-9 * abs(value)))
                chance = 1.0 if twins > 1 else self._chance(name, value, digit)
                return _Match(name, chance, twins / count)
        return None

    def _chance(self, statistic: str, value: float, digit: float) -> float:
        """Roughly the chance that a true rate, printed to this digit, equals the statistic."""
        if statistic == "sum" and value:
            # A true rate is seldom so large, except where someone has set it beside equal ones.
            return max(digit / abs(value) / len(self.values) ** 4, 0.0 if self.span else 0.01)
        scale = min(self.span, abs(value))
        return min(digit / scale, 1.0) if scale else 1.0

"""Swept values that differ by rounding alone are one point."""

import math
from collections.abc import Sequence

import numpy as np

_RELATIVE = 4e-15
_OF_SCALE = 1e-13
"""The rounding error of a grid near zero, as a fraction of its largest value."""
_ISOLATION = 1e5
"""A gap within rounding makes two values one only if all others lie this many times further off."""
_DECIMALS = 8
"""Near zero, a value may stand for a decimal with this many places, at the grid's scale."""


def _short(value: float) -> float:
    return float(f"{value:.12g}")


def distinct(values: Sequence[float]) -> tuple[float, ...]:
    """Each point once, and as the short decimal that it stands for, if there is one."""
    line = _Line([*values, 0.0])

    decimals = _DECIMALS - math.floor(math.log10(max(map(abs, values)) or 1))

    def tidied(value: float) -> float:
        short, round_, tolerance = _short(value), round(value, decimals), line.tolerance(value)
        if abs(value - short) <= 2e-15 * abs(value) and (value == short or abs(value) > tolerance):
            return short
        if abs(value) <= tolerance:
            return 0.0
        return round_ if abs(value - round_) <= min(tolerance, 1e-11 * abs(value)) else value

    return tuple(dict.fromkeys(matched([tidied(value) for value in values], ())))


def matched(values: Sequence[float], known: Sequence[float]) -> list[float]:
    """The values, each replaced by a `known` or an earlier one that equals it to rounding."""
    line, exact = _Line([*known, *values, 0.0]), set(known)
    first: dict[int, float] = {}
    for value in (*known, *values):
        first.setdefault(line.point(value), value)
    return [value if value in exact else first[line.point(value)] for value in values]


class _Line:
    """Values in order, and which of them are the same point."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = np.unique(values)
        gaps, self.noise = np.diff(self.values), _OF_SCALE * np.abs(self.values).max()
        # Neighbours within the noise form a cluster, which counts if it stands well apart.
        is_edge = gaps > self.noise
        around = np.concatenate([[np.inf], gaps[is_edge], [np.inf]])
        cluster = np.append(0, np.cumsum(is_edge))
        is_apart = np.minimum(around[:-1], around[1:])[cluster] > _ISOLATION * self.noise
        self.tolerances = np.where(is_apart, self.noise, _RELATIVE * np.abs(self.values))
        is_typed = np.array([value == _short(value) for value in self.values])
        is_new = (gaps > self.tolerances[1:]) | (is_typed[1:] & is_typed[:-1])
        self.points = np.append(0, np.cumsum(is_new))

    def point(self, value: float) -> int:
        return int(self.points[np.searchsorted(self.values, value)])

    def tolerance(self, value: float) -> float:
        return float(self.tolerances[np.searchsorted(self.values, value)])

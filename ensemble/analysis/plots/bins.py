"""The bins of a histogram, which fit whole numbers and other discrete values."""

import math
from collections.abc import Iterable

import numpy as np

from ensemble.analysis.samples import Values

_MOST_BINS = 151
_FEW_VALUES = 12
_MOST_STEPS = 40
"""Evenly spaced values have a bin each, if that makes no more than this."""
_MOST_DISTINCT = 2000
_ROUNDING = 1e-9


def edges_for(blocks: Iterable[Values], histograms: int) -> Values | None:
    """The edges that so many histograms of these finite values share, or None without values."""
    low, high, count, is_whole, distinct = math.inf, -math.inf, 0, True, np.zeros(0)
    for values in blocks:
        low, high = values.min(initial=low), values.max(initial=high)
        count += values.size
        is_whole = is_whole and not (values % 1).any()
        if distinct.size <= _MOST_DISTINCT:
            distinct = np.union1d(distinct, values)
    if not count:
        return None
    bins = min(2 * round((count / histograms) ** (1 / 3)) + 1, _MOST_BINS)
    size = max(abs(low), abs(high))
    is_whole = is_whole and size < 1 / _ROUNDING
    if distinct.size > _MOST_DISTINCT:
        step = float(is_whole)
    else:
        distinct = distinct[np.diff(distinct, prepend=-math.inf) > _ROUNDING * size]
        repeats = distinct.size > 1 and count >= 2 * distinct.size
        step = (_step(distinct) if repeats else 0) or float(is_whole)
        gap = np.diff(distinct).min(initial=math.inf)
        is_few = repeats and distinct.size <= _FEW_VALUES and gap > (high - low) / _MOST_BINS
        if is_few and not high - low <= step * _MOST_STEPS:
            width = min(0.9 * gap, (high - low) / _FEW_VALUES)
            return np.add.outer(distinct, [-width / 2, width / 2]).ravel()
    if step:
        places = round((high - low) / step) + 1
        each = 1 if places <= _MOST_STEPS else -(-places // bins)
        return low + step * (each * np.arange(-(-places // each) + 1) - 0.5)
    margin = max(0.005 * (high - low), 1e-6 * abs(high)) or 1e-12
    return np.linspace(low - margin, high + margin, bins + 1)


def _step(distinct: Values) -> float:
    """The spacing of the lattice on which the values lie, such as 1/L, or 0 if there is none."""
    gap = np.diff(distinct).min()
    steps = (distinct - distinct[0]) / gap
    return gap if abs(steps - steps.round()).max() < 1e-4 and steps[-1] < 1e6 else 0

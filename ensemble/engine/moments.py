"""Means and standard errors in one pass, with groups of realizations as the independent units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]

_LARGEST_SHARE = 0.3


def _square(values: Values) -> Values:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def has_enough_groups(largest: Any, total: Any) -> Any:
    """Whether the scatter of the groups gives a sound error, judged by the size of the largest.

    The mean follows a group that has much of the weight, which hides that group's deviation.
    """
    return (largest <= 1) | (largest <= _LARGEST_SHARE * total)


class Grouping:
    """The group of each realization, numbered from 0, and the place at which each group ends."""

    def __init__(self, labels: Values) -> None:
        _, from_end, self.of = np.unique(labels[::-1], return_index=True, return_inverse=True)
        self.of, self.ends = self.of[::-1], len(labels) - from_end


class Moments:
    """Running sums for each element. NaN is left out; infinite values are counted apart.

    With sums S_g over n_g values in group g, and N in all, the square error of the mean m is
    sum((S_g - n_g m)^2) / (N^2 - sum(n_g^2)). For groups of one that is the usual s^2/N.
    """

    def __init__(self, grouping: Grouping | None = None) -> None:
        self._grouping, self._added = grouping, 0
        self._unfinished: dict[int, tuple[Values, Values]] = {}
        # Sums are of differences from a first value, which keeps them free of cancellation.
        self._origin: Any = np.nan
        self._n: Any = 0
        self._sum = self._squares = self._group_squares = self._cross = self._n_squares = self._n
        self._above = self._below = self._largest = self._n

    def add(self, values: Values) -> None:
        """Add the next realizations, which lie along the last axis."""
        finite = np.isfinite(values)
        first = np.take_along_axis(values, finite.argmax(axis=-1)[..., None], axis=-1)[..., 0]
        self._origin = np.where(np.isfinite(self._origin), self._origin, first)
        shifted = np.zeros(values.shape, np.result_type(values, float))
        np.subtract(values, self._origin[..., None], out=shifted, where=finite)
        self._n = self._n + finite.sum(axis=-1, dtype=float)
        self._sum = self._sum + shifted.sum(axis=-1)
        self._squares = self._squares + _square(shifted).sum(axis=-1)
        if not finite.all():
            self._above = self._above + (values == np.inf).sum(axis=-1)
            self._below = self._below + (values == -np.inf).sum(axis=-1)
        if self._grouping:
            sums, counts = self._finished_groups(self._grouping, shifted, finite)
            self._n_squares = self._n_squares + (counts * counts).sum(axis=-1)
            self._cross = self._cross + (counts * sums).sum(axis=-1)
            self._group_squares = self._group_squares + _square(sums).sum(axis=-1)
            self._largest = np.maximum(self._largest, counts.max(axis=-1, initial=0))

    def _finished_groups(
        self, grouping: Grouping, values: Values, finite: Values
    ) -> tuple[Values, Values]:
        """The sums and counts of the groups that end among these values.

        The others are carried on.
        """
        of = grouping.of[self._added : self._added + values.shape[-1]]
        self._added += len(of)
        order = np.argsort(of, kind="stable")
        groups, starts = np.unique(of[order], return_index=True)
        sums = np.add.reduceat(values[..., order], starts, axis=-1)
        counts = np.add.reduceat(finite[..., order], starts, axis=-1, dtype=float)
        has_ended = grouping.ends[groups] <= self._added
        for k in np.flatnonzero(~has_ended | np.isin(groups, list(self._unfinished))):
            before = self._unfinished.pop(groups[k], (0, 0))
            sums[..., k] += before[0]
            counts[..., k] += before[1]
            if not has_ended[k]:
                self._unfinished[groups[k]] = sums[..., k].copy(), counts[..., k].copy()
        return sums[..., has_ended], counts[..., has_ended]

    @property
    def count(self) -> Values:
        return np.asarray(self._n + self._above + self._below, np.int64)

    @property
    def mean(self) -> Values:
        with np.errstate(invalid="ignore", divide="ignore"):
            infinite = np.where(self._above, np.inf, 0) - np.where(self._below, np.inf, 0)
            return np.where(infinite == 0, self._origin + self._sum / self._n, infinite)

    def error(self, as_if_independent: bool = False) -> Values:
        """The standard error of the mean, or NaN for one realization or too few groups."""
        with np.errstate(invalid="ignore", divide="ignore"):
            n, m = self._n, self._sum / self._n
            variance = (self._squares - n * _square(m)) / (n * (n - 1))
            if self._grouping and not as_if_independent:
                spread = self._group_squares - 2 * np.real(np.conj(m) * self._cross)
                variance = (spread + _square(m) * self._n_squares) / (n * n - self._n_squares)
                variance = np.where(has_enough_groups(self._largest, n), variance, np.nan)
        infinite = np.maximum(self._above, self._below)
        variance = np.where(infinite, np.where(infinite == self.count, 0.0, np.inf), variance)
        return np.where(self.count > 1, np.sqrt(np.maximum(variance, 0.0)), np.nan)

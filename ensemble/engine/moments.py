"""Means and standard errors in one pass, with groups of realizations as the independent units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.powers import Powers, Values, for_rare_samples, square

_LARGEST_SHARE = 0.3
_RELIEF = 0.25
"""The share of the square error of independent samples that is taken off a widened one.

With less, under a fifth of the results of six uncorrelated groups lie beyond one error. With more,
over 1% lie beyond three where sharing clocks multiplies the square error by about five.
"""


def has_enough_groups(largest: Any, total: Any) -> Any:
    """Whether the scatter of the groups gives a sound error, judged by the size of the largest.

    The mean follows a group that has much of the weight, which hides that group's deviation.
    """
    return (largest <= 1) | (largest <= _LARGEST_SHARE * total)


def at_each(function: Callable[[Values], Values], arguments: Any) -> Values:
    """Evaluate a slow function, such as a quantile, only once for each distinct argument."""
    distinct, places = np.unique(arguments, return_inverse=True)
    return function(distinct)[places].reshape(np.shape(arguments))


def widening(freedom: Any) -> Values:
    """The factor that gives an error with these degrees of freedom nearly Gaussian tails.

    It leaves 0.5% of Student's t beyond three errors, unless that would leave under 21% beyond one.
    It is 1.44 for six groups, and 1 from 36 groups on.
    """
    from scipy.special import stdtrit

    def factor(nu: Values) -> Values:
        return np.fmax(1, np.minimum(stdtrit(nu, 0.9975) / 3, stdtrit(nu, 0.895)))

    return at_each(factor, freedom)


def freedom_of(total: Any, squares: Any, cubes: Any) -> Any:
    """The degrees of freedom of an error, from the sums of the powers of its groups' sizes.

    For equal groups it is one less than their number. Small groups count for little beside large
    ones, whose scatter may make up most of the error, as in an older store that has grown.
    """
    return total * squares / np.maximum(cubes, 1) - 1


def with_sharing(own: Values, grouped: Values, factor: Any) -> Values:
    """Combine the error that ignores shared clocks with the one from the scatter of the groups.

    The second is widened by the `factor`. A few groups may still happen to agree well, but sharing
    clocks never truly lowers an error, so the first is a floor. With f the factor, the square error
    is max(own², f² grouped² - min(1/4, f² - 1) own²).
    """
    wide, relief = factor * grouped, own * np.sqrt(np.minimum(_RELIEF, factor**2 - 1))
    with np.errstate(invalid="ignore"):
        # The errors are not squared, since the squares may under- or overflow.
        relieved = np.sqrt(np.maximum(wide - relief, 0)) * np.sqrt(wide + relief)
        return np.where(np.isinf(own) & ~np.isnan(wide), own, np.maximum(own, relieved))


class Grouping:
    """The group of each realization, numbered from 0, and the place at which each group ends."""

    def __init__(self, labels: Values) -> None:
        _, from_end, self.of = np.unique(labels[::-1], return_index=True, return_inverse=True)
        self.of, self.ends = self.of[::-1], len(labels) - from_end


class Dependence(NamedTuple):
    """Which samples are `repeats` of one realization, and which may share their `clocks`."""

    repeats: Grouping | None = None
    clocks: Grouping | None = None


INDEPENDENT = Dependence()
_ALL = np.ones(1, bool)


class _GroupSums:
    """Running sums over whole groups, for each element.

    With sums S_g over n_g values in group g, and N in all, the square error of the mean m is
    sum((S_g - n_g m)^2) / (N^2 - sum(n_g^2)). For groups of one that is the usual s^2/N.
    """

    def __init__(self, grouping: Grouping) -> None:
        self._grouping, self._added = grouping, 0
        self._unfinished: dict[int, tuple[Values, Values]] = {}
        self.n_squares: Any = 0
        self.n_cubes: Any = 0
        self._squares: Any = 0
        self._cross: Any = 0
        self._largest: Any = 0

    def shrink(self, factor: Values) -> None:
        """Multiply all values so far by a factor, because their unit has grown."""
        self._cross, self._squares = self._cross * factor, self._squares * factor**2
        self._unfinished = {g: (sums * factor, n) for g, (sums, n) in self._unfinished.items()}

    def add(self, values: Values, finite: Values, is_member: Any = True) -> None:
        """Add the next values. One that is no member of its group is a group of its own."""
        if not np.all(is_member) and (is_alone := finite & ~is_member).any():
            self._add_groups(np.where(is_alone, values, 0), 1.0 * is_alone)
            values, finite = np.where(is_alone, 0, values), finite & is_member
        self._add_groups(*self._finished(values, finite))

    def _add_groups(self, sums: Values, counts: Values) -> None:
        self.n_squares = self.n_squares + (counts * counts).sum(axis=-1)
        self.n_cubes = self.n_cubes + (counts * counts * counts).sum(axis=-1)
        self._cross = self._cross + (counts * sums).sum(axis=-1)
        self._squares = self._squares + square(sums).sum(axis=-1)
        self._largest = np.maximum(self._largest, counts.max(axis=-1, initial=0))

    def _finished(self, values: Values, finite: Values) -> tuple[Values, Values]:
        """The sums and counts of the groups that end among these values.

        The others are carried on.
        """
        of = self._grouping.of[self._added : self._added + values.shape[-1]]
        self._added += len(of)
        order = np.argsort(of, kind="stable")
        groups, starts = np.unique(of[order], return_index=True)
        sums = np.add.reduceat(values[..., order], starts, axis=-1)
        counts = np.add.reduceat(finite[..., order], starts, axis=-1, dtype=float)
        has_ended = self._grouping.ends[groups] <= self._added
        for k in np.flatnonzero(~has_ended | np.isin(groups, list(self._unfinished))):
            before = self._unfinished.pop(groups[k], (0, 0))
            sums[..., k] += before[0]
            counts[..., k] += before[1]
            if not has_ended[k]:
                self._unfinished[groups[k]] = sums[..., k].copy(), counts[..., k].copy()
        return sums[..., has_ended], counts[..., has_ended]

    def squared_error(self, n: Values, mean: Values) -> Values:
        spread = self._squares - 2 * np.real(np.conj(mean) * self._cross)
        variance = (spread + square(mean) * self.n_squares) / (n * n - self.n_squares)
        return np.where(has_enough_groups(self._largest, n), variance, np.nan)


class Moments:
    """Running sums for each element. NaN is left out; infinite values are counted apart."""

    def __init__(self, dependence: Dependence = INDEPENDENT) -> None:
        self._repeats, self._clocks = (_GroupSums(g) if g else None for g in dependence)
        self._has_shared: Any = False
        # Sums are of differences from a first value, which keeps them free of cancellation.
        self._origin: Any = np.nan
        self._n: Any = 0
        self._above = self._below = self._n
        self._powers = Powers()

    def add(self, values: Values, shares: Values = _ALL) -> None:
        """Add the next realizations, which lie along the last axis.

        `shares` says which cells share their group's clocks. It has the first axes and the last.
        """
        finite = np.isfinite(values)
        first = np.take_along_axis(values, finite.argmax(axis=-1)[..., None], axis=-1)[..., 0]
        self._origin = np.where(np.isfinite(self._origin), self._origin, first)
        shifted = np.zeros(values.shape, np.result_type(values, float))
        np.subtract(values, self._origin[..., None], out=shifted, where=finite)
        self._n = self._n + finite.sum(axis=-1, dtype=float)
        earlier_unit = self._powers.unit
        self._powers.add(shifted)
        if not finite.all():
            self._above = self._above + (values == np.inf).sum(axis=-1)
            self._below = self._below + (values == -np.inf).sum(axis=-1)
        for sums in filter(None, (self._repeats, self._clocks)):
            sums.shrink(earlier_unit / self._powers.unit)
        if self._repeats:
            self._repeats.add(shifted, finite)
        if self._clocks:
            shares = np.expand_dims(shares, tuple(range(shares.ndim - values.ndim - 1, -1)))
            self._has_shared = self._has_shared | (finite & shares).any(axis=-1)
            # The copies of a repeated realization are never alone, so they stay in their group.
            self._clocks.add(shifted, finite, shares | bool(self._repeats))

    @property
    def count(self) -> Values:
        return np.asarray(self._n + self._above + self._below, np.int64)

    @property
    def distinct(self) -> Values:
        """The number of finite values, in which a realization that is repeated counts once."""
        return self._units(self._repeats)

    @property
    def groups(self) -> Values:
        """The number of equal groups that would be worth as much as those that share clocks."""
        return self._units(self._clocks or self._repeats)

    def _units(self, sums: _GroupSums | None) -> Values:
        return self._n**2 / np.maximum(sums.n_squares, 1) if sums else self._n

    @property
    def mean(self) -> Values:
        with np.errstate(invalid="ignore", divide="ignore"):
            infinite = np.where(self._above, np.inf, 0) - np.where(self._below, np.inf, 0)
            shift = self._powers.total / self._n * self._powers.unit
            return np.where(infinite == 0, self._origin + shift, infinite)

    @property
    def deviation(self) -> Values:
        """The root mean square deviation of the finite values from their mean."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return (
                np.sqrt(np.maximum(self._powers.second(self._n), 0) / self._n) * self._powers.unit
            )

    def own_error(self) -> Values:
        """The standard error of the mean if no clocks are shared, or NaN for one realization."""
        return self._error(self._repeats)

    def group_error(self) -> Values:
        """The standard error from the scatter of the groups alone, or NaN if they are too few."""
        return self._error(self._clocks or self._repeats)

    def error(self, is_widened: bool = True) -> Values:
        """The standard error of the mean, which allows for shared clocks and for few groups."""
        own = self.own_error()
        if not (self._clocks and np.any(self._has_shared)):
            return own
        freedom = freedom_of(self._n, self._clocks.n_squares, self._clocks.n_cubes)
        factor = widening(freedom) if is_widened else 1.0
        return np.where(self._has_shared, with_sharing(own, self.group_error(), factor), own)

    def with_rare_samples(self, error: Values) -> Values:
        """An error of the mean, widened where a few samples make up most of the scatter."""
        with np.errstate(invalid="ignore", divide="ignore"):
            concentration = self._powers.concentration(self._n) * self._n / self.distinct
        return np.hypot(error, for_rare_samples(self.own_error(), concentration, self.distinct))

    def _error(self, sums: _GroupSums | None) -> Values:
        n, powers = self._n, self._powers
        with np.errstate(invalid="ignore", divide="ignore"):
            if sums:
                variance = sums.squared_error(n, powers.total / n)
            else:
                variance = powers.second(n) / (n * (n - 1))
        infinite = np.maximum(self._above, self._below)
        variance = np.where(infinite, np.where(infinite == self.count, 0.0, np.inf), variance)
        return np.where(self.count > 1, np.sqrt(np.maximum(variance, 0.0)) * powers.unit, np.nan)

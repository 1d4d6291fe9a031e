"""The skewness over realizations, less its bias, and its error."""

import numpy as np

from ensemble.analysis.samples import Values
from ensemble.engine.moments import Dependence, Grouping, has_enough_groups, widening, with_sharing

_BLOCKS = 128
_FEWEST = 4
"""The jackknife leaves one sample out, and a skewness needs three."""
_ROUNDING = 1e-13
"""Values of order 1 that scatter by less than this differ only by rounding."""
_CANCELLED = 1e-9
"""A variance that is this small a part of the whole is lost when a block is subtracted."""
_PRIOR_SAMPLES = 1000
"""A gamma distribution's tails count as much as those that are measured on this many samples."""


def skewness(values: Values, dependence: Dependence) -> tuple[Values, Values]:
    """The skewness along the last axis and its error, for values of order 1. NaN is left out."""
    is_given = ~np.isnan(values)
    x = np.where(is_given, values - np.nanmean(values, axis=-1, keepdims=True), 0)
    powers = [1.0 * is_given, x, x * x, x * x * x]
    found, error, _ = _jackknifed(powers, dependence.repeats)
    count = _distinct(powers[0], dependence.repeats)
    error = _with_unseen_tails(found, error, count)
    if dependence.clocks:
        of_groups, group_error, groups = _jackknifed(powers, dependence.clocks)
        found = np.where(np.isnan(group_error), found, of_groups)
        error = with_sharing(error, group_error, widening(groups - 1))
    is_defined = (count > _FEWEST - 0.5) & (np.nanstd(values, axis=-1) > _ROUNDING)
    return np.where(is_defined, found, np.nan), np.where(is_defined, error, np.nan)


def _sums(values: Values, labels: Values) -> Values:
    """The sum along the last axis for each label."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.add.reduceat(values[..., order], starts, axis=-1)


def _distinct(is_given: Values, repeats: Grouping | None) -> Values:
    """The number of samples, in which a realization that is repeated counts once."""
    return np.count_nonzero(_sums(is_given, repeats.of) if repeats else is_given, axis=-1) + 0.0


def _central(n: Values, first: Values, second: Values, third: Values) -> tuple[Values, Values]:
    """The second and the third central moment, from the sums of the powers of n values."""
    mean = first / n
    return second / n - mean**2, third / n - 3 * mean * second / n + 2 * mean**3


def _jackknifed(powers: list[Values], grouping: Grouping | None) -> tuple[Values, Values, Values]:
    """The skewness, its error and the effective number of blocks, each made of whole groups.

    The skewness of a sample is too near to 0, by an amount that falls as one over its size. How it
    changes when a block is left out shows that bias, which is taken off.
    """
    blocks = (grouping.of if grouping else np.arange(powers[0].shape[-1])) % _BLOCKS
    sums = [_sums(power, blocks) for power in powers]
    totals = [part.sum(axis=-1, keepdims=True) for part in sums]
    variance, third = _central(*totals)
    whole, share = third / variance**1.5, sums[0] / totals[0]
    rest, third = _central(*(total - part for total, part in zip(totals, sums, strict=True)))
    change = (1 - share) * (np.where(rest > _CANCELLED * variance, third / rest**1.5, 0) - whole)
    concentration = (share**2).sum(axis=-1)
    bias = change.sum(axis=-1)
    error = np.sqrt(((change - share * bias[..., None]) ** 2).sum(axis=-1) / (1 - concentration))
    is_sound = has_enough_groups(sums[0].max(axis=-1), totals[0][..., 0])
    return whole[..., 0] - bias, np.where(is_sound, error, np.nan), 1 / concentration


def _with_unseen_tails(found: Values, error: Values, count: Values) -> Values:
    """Raise the jackknife's error towards that for a gamma distribution of this skewness.

    Samples that happen to lack their tail have too low a skewness, and far too low an error. So the
    gamma distribution is given a skewness that is one error greater than the one that was found.
    """
    square = (abs(found) + error) ** 2
    prior = 6 * (1 + square / 4) * (1 + 5 * square / 4) / count
    # That formula is for many samples, and far overstates the error of a few very skewed ones.
    prior = np.minimum(prior, (1 + abs(found) / 2) ** 2)
    drawn = (count * error**2 + _PRIOR_SAMPLES * prior) / (count + _PRIOR_SAMPLES)
    return np.maximum(error, np.sqrt(drawn))

"""The error of a mean: its scatter, and what else is known of a simulated variable.

Averages and targets both take their errors from here, so a run that stops has met its target.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.engine.moments import Moments, at_each
from ensemble.engine.powers import Values
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.measuring.noise import error_name

_PLAUSIBLE = 0.9
"""The confidence of the upper bound that the scatter sets on a thermal error."""
_UNSEEN = 3
"""So many empty and so many occupied samples are added to those seen, for an occupation's error."""


def needed_for(names: Iterable[Any]) -> list[str]:
    """These variables, and the others on which their errors depend if a store has them."""
    names = list(names)
    return list(dict.fromkeys([*names, *map(error_name, names)]))


def error_of(
    name: str,
    declared: Variable,
    moments: Mapping[str, Moments],
    depth: int,
    is_random: Any,
    is_one_sample: bool,
) -> Values:
    """The standard error of the mean of one of the variables whose `moments` are given.

    The first `depth` axes are those of the points. `is_random` is false for the elements of
    an occupation that the initial state fixes. The mean `is_one_sample`'s if there is no disorder
    to average over. Only then does a single run have an error, which is its thermal one.
    """
    sums = moments[name]
    # The warnings apply Student's t themselves, so the errors that they use are not widened.
    own, error = sums.own_error(), sums.error(is_widened=declared.role == "result")
    inner = tuple(range(depth, own.ndim))
    widened = sums.with_rare_samples(error) if declared.role == "result" else error
    if declared.is_angle and np.iscomplexobj(sums.mean):
        # A mean that may be at the centre of the circle has no direction.
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(2 * widened > abs(sums.mean), np.pi, widened / abs(sums.mean))
    if declared.error == "occupation":
        least = _least_for_occupation(sums, _inflation(error, own, sums.distinct, inner))
        return np.where(_is_binary(sums), np.maximum(error, np.where(is_random, least, 0)), widened)
    thermal = moments.get(error_name(name)) if declared.error == "thermal" else None
    if thermal and thermal.mean.shape == error.shape:
        least = _least_for_noise(sums, thermal.mean)
        return np.where(
            (sums.count == 1) & is_one_sample,
            thermal.mean,
            np.where(least > widened, least, widened),
        )
    return widened


def _least_for_noise(sums: Moments, thermal_error: Values) -> Values:
    """The error that thermal noise alone would give, however well the samples happen to agree.

    A time series can overstate its noise, as that of a current does if its batches are
    anticorrelated. So it is believed only as far as the scatter of the samples allows.
    """
    from scipy.special import chdtri

    with np.errstate(invalid="ignore", divide="ignore"):
        allowed = at_each(lambda nu: np.sqrt(nu / chdtri(nu, _PLAUSIBLE)), sums.distinct - 1)
        return np.minimum(thermal_error / np.sqrt(sums.distinct), allowed * sums.own_error())


def _inflation(error: Values, own: Values, count: Values, inner: tuple[int, ...]) -> Values:
    """The factor by which shared clocks multiply the square error of an occupation.

    Where nearly all samples agree, they cannot show whether their groups move in step. Such an
    element takes the factor of the other sites and times of its point, which lie along `inner`.
    """
    with np.errstate(all="ignore"):
        with_clocks, without = (np.nansum(e**2, inner, keepdims=True) for e in (error, own))
        overall, weight = np.fmax(with_clocks / without, 1), _UNSEEN / count**2
        return (error**2 + overall * weight) / (own**2 + weight)


def _is_binary(sums: Moments) -> Values:
    """Whether the values are 0s and 1s, and not changed by the user, as by a mean over sites."""
    mean = sums.mean.real
    with np.errstate(all="ignore"):
        expected = np.sqrt(mean * (1 - mean))
        return abs(sums.deviation - expected) <= 1e-6 * expected


def _least_for_occupation(sums: Moments, inflation: Values) -> Values:
    """The binomial error of a mean of 0s and 1s, with the chance moved towards one half.

    The scatter itself is too small whenever the rarer state has come up less often than it should.
    """
    mean, count = sums.mean.real, sums.distinct
    with np.errstate(all="ignore"):
        unseen = _UNSEEN + (inflation - 1) / 2
        chance = (mean * count + unseen) / (count + 2 * unseen)
        # The last factor allows for the coarse steps in which the mean of a few samples moves.
        return np.sqrt(inflation * chance * (1 - chance) / count * (1 + 3 / count))

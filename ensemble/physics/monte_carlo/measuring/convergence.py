"""From the checks of many trajectories to the reasons for distrusting their averages."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ensemble.errors import Doubt
from ensemble.physics.chain import Floats
from ensemble.physics.monte_carlo.measuring.checks import (
    ABSORBED,
    CEILING,
    PASSAGES,
    STUCK,
    TIME,
    UNRELAXED,
    drifts,
)
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, Window

# These lengths are counted in correlation times.
_BURN_IN = 10
_MEASURABLE = 10
"""A series shorter than this many of its apparent correlation times gives only a lower bound."""
_DURATION, _DURATION_ALONE = 20, 50
"""The shortest duration that is trusted.

A single realization needs a longer one, because its error bar is its thermal error.
"""

_FEWEST_PASSAGES = 10

_AUTO = "leave burn_in and duration out, so that a pilot run chooses them, or "

_FEW_ABSORBED = 0.02
"""This share of absorbed runs hardly shows in the other checks, which still judge the rest."""
_FEW_SITES = 1e-3
"""The share of unrelaxed sites that is let pass where the density has no error to judge by."""
_FALSE_ALARMS = 1e-3
"""The chance that noise alone passes for a drift, anywhere in a study."""
_LEAST_DRIFT = 0.03
"""A sample's own error bar is itself an estimate, which can bias its drift by about this much."""


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Means over realizations and their errors, at each point of a sweep.

    `count` realizations went into them, in at least `groups` independent groups. A run
    `is_piloted` if both of its times were "auto".
    """

    mean: Mapping[str, Floats]
    error: Mapping[str, Floats]
    count: Floats
    groups: Floats
    is_piloted: bool = dataclasses.field(default=False, kw_only=True)

    def get(self, name: str) -> Floats:
        return self.mean.get(name, np.full(self.count.shape, np.nan))


def most_telling(mean: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Of the species along the last axis, the mean that is largest in size, and its error."""
    chosen = np.nan_to_num(abs(mean)).argmax(axis=-1)[..., None]
    mean, error = (np.take_along_axis(values, chosen, -1)[..., 0] for values in (mean, error))
    return mean, error


def review(window: Window, found: Evidence, functions: Iterable[str] = ()) -> Iterator[Doubt]:
    """The doubts about each point, at which the user's `functions` were measured too.

    A point gets only its first warning, because a longer run mends the rest too. One with more
    than a few absorbed runs gets no other, because a longer run would only have more of them.
    """
    if (absorbed := _absorbed(found)).applies.any():
        yield absorbed
    share = found.get(UNRELAXED)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The mean ceiling counts 0 for the cells that have not met it. Older cells have 1 for it.
        ceiling = found.get(CEILING) / share
    ceiling = np.where(ceiling == 1, np.maximum(*window), ceiling)
    if (too_slow := unrelaxed(share, ceiling)).applies.any():
        yield too_slow
    is_free: Any = (found.count > 0) & (absorbed.severity <= _FEW_ABSORBED) & ~too_slow.applies
    # Times that were chosen by a pilot run can only be raised by hand.
    advice = "" if found.is_piloted else _AUTO
    drifting = functools.partial(_drifting, drifts(functions))
    checks = _stuck, _too_slow_to_measure, _short_burn_in, drifting, _slow_sites, _short_duration
    for check in checks:
        with np.errstate(invalid="ignore", divide="ignore"):
            doubt = check(window, found, is_free)
        if doubt.applies.any():
            yield Doubt(doubt.severity, doubt.text.replace("; raise", f"; {advice}raise", 1))
        is_free = is_free & ~doubt.applies
    if (doubt := _few_passages(window, found, is_free)).applies.any():
        yield doubt


def _largest(values: Floats, where: Any) -> float:
    """The largest of the chosen values, to two digits."""
    return float(f"{np.max(values, where=where, initial=0.0):.2g}")


def _among(values: Any, where: Any) -> str:
    """The value of an option at the chosen points, in words: one number, or a range."""
    chosen = np.broadcast_to(values, np.shape(where))[where]
    ends = (chosen.min(), chosen.max()) if chosen.size else ()
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))


def _correlation_time(window: Window, found: Evidence) -> Floats:
    """The longest correlation time that is seen.

    The looks show slow modes, and the samples of the density also those between two looks.
    """
    seen = np.where(found.get(TIME) > window.watched / LOOKS, found.get(TIME), 0.0)
    return np.fmax(seen, found.get("autocorrelation_time"))


def _benefit_of_doubt(found: Evidence) -> Any:
    """The factor on a correlation time that only one run has measured.

    If a pilot has chosen the times, that has mostly measured it better. The run is then there to
    show a pilot that was far off.
    """
    return np.where((found.count == 1) & found.is_piloted, 0.4, 1.0)


def _absorbed(found: Evidence) -> Doubt:
    share = found.get(ABSORBED)
    where = share > 0
    which, rest = "every run was", ""
    if (where & (share < 1)).any():
        which = f"a share of {_among(np.round(share, 6), where)} of the runs were"
        rest = ", and mix it with runs that are still active, so they need not be steady"
    return Doubt(
        np.where(where, share, 0.0),
        f"{which} absorbed, in a state that no move leaves. The averages count the time spent"
        f" in that state{rest}; density_t shows the decay towards it",
    )


def unrelaxed(share: Floats, ceiling: Any) -> Doubt:
    """The points at which a `share` of the cells has not relaxed. The `ceiling` may be 0."""
    share = np.nan_to_num(share)
    where = share > 0
    longest = _largest(np.nan_to_num(np.broadcast_to(ceiling, where.shape)), where)
    which = "" if (share[where] == 1).all() else f" in up to {share.max():.0%} of the realizations"
    how_far = f" to {10 * longest:g} or more" * bool(longest)
    return Doubt(
        share,
        f"there is no steady value, so NaN is given: the run has not relaxed{which} by the ceiling"
        f" on its times; raise max_time{how_far} and run again, or take a shorter chain",
    )


def _stuck(window: Window, found: Evidence, where: Any) -> Doubt:
    where = where & (found.get(STUCK) >= 0.5)
    return Doubt(
        where,
        f"next to nothing has moved in a time of {_among(window.watched, where)}, so the averages"
        " and their errors mean little; raise burn_in and duration, which are in the units of"
        " 1/rate",
    )


def _too_slow_to_measure(window: Window, found: Evidence, where: Any) -> Doubt:
    time = _correlation_time(window, found)
    # Cells that lack this check were watched during the window alone.
    watched = np.where(np.isnan(found.get(TIME)), window.duration, window.watched)
    # The fewer the samples, the more often their times come out short by chance.
    needed = _MEASURABLE * (1 + 0.5 / np.sqrt(found.count)) * _benefit_of_doubt(found)
    where = where & (needed * time > watched)
    longest = _largest(time, where)
    return Doubt(
        where * time,
        f"the run may not have relaxed: its correlation time is at least {longest:g}, which is"
        " only a lower bound, since the run is too short to measure it; raise burn_in to"
        f" {100 * longest:g} or more, and run again",
    )


def _short_burn_in(window: Window, found: Evidence, where: Any) -> Doubt:
    time = _correlation_time(window, found)
    where = where & (window.burn_in < _BURN_IN * time * _benefit_of_doubt(found))
    longest = _largest(time, where)
    return Doubt(
        where * time,
        f"burn_in = {_among(window.burn_in, where)} is short against the correlation time, of up"
        f" to {longest:g}; raise burn_in to {20 * longest:g}",
    )


def _drifting(drifts: dict[str, str], window: Window, found: Evidence, where: Any) -> Doubt:
    # In a steady state, density_drift scatters by sqrt(8 + 2) thermal errors.
    units = dict.fromkeys(drifts, np.float64(1)) | {
        "density_drift": 10**0.5 * found.get("thermal_error") + 1e-13
    }
    excess = {
        name: np.where(where, _excess(found, name, unit, len(units)), 0.0)
        for name, unit in units.items()
        if name in found.mean
    }
    names = dict.fromkeys(drifts.get(n, "density") for n in excess if (excess[n] > 1).any())
    worst = np.fmax.reduce([np.zeros(found.count.shape), *excess.values()])
    where = worst > 1
    return Doubt(
        np.where(where, worst, 0.0),
        f"the run has not relaxed after burn_in = {_among(window.burn_in, where)}: there is still"
        f" a drift in the {', the '.join(names)}; raise burn_in tenfold, and run again",
    )


def _excess(found: Evidence, name: str, unit: Any, checks: int) -> Floats:
    """The mean drift over the most that noise would give if one sample scatters by `unit`."""
    from scipy.special import ndtri, stdtrit

    level = 1 - _FALSE_ALARMS / (2 * checks * found.count.size)
    # The mean scatters at most as if each group were one sample, and at least as if all were apart.
    at_most = ndtri(level) / np.sqrt(found.groups)
    error = np.maximum(found.error[name] / unit, 1 / np.sqrt(found.count))
    limit = np.fmin(at_most, stdtrit(found.groups - 1, level) * error)
    return np.abs(found.mean[name] / unit) / np.maximum(limit, _LEAST_DRIFT)


def _slow_sites(window: Window, found: Evidence, where: Any) -> Doubt:
    """Doubt a point with many sites that never changed: they shift the density by their share."""
    error = found.error.get("density", np.nan)
    where = where & (found.get(STUCK) > np.where(error > 1e-12, error, _FEW_SITES))
    return Doubt(
        np.where(where, found.get(STUCK), 0.0),
        f"a share of up to {_largest(found.get(STUCK), where):g} of the sites lies between bonds"
        f" so slow that it keeps its initial state beyond burn_in ="
        f" {_among(window.burn_in, where)}; raise burn_in to several times 1/rate of those bonds",
    )


def _few_passages(window: Window, found: Evidence, where: Any) -> Doubt:
    """A passage time is a ratio, whose bias does not fall as realizations are added.

    Older cells, which lack its noise, are not corrected for that. With n passages in each of R
    realizations, their bias is at most about sqrt(R / n) errors of the mean.
    """
    passed, is_older = found.get(PASSAGES), np.isnan(found.get(NOISE + "passage_time"))
    needed = np.maximum(found.count * is_older, _FEWEST_PASSAGES)
    where = where & (passed > 0) & (passed < needed)
    factor = np.where(where, needed / np.where(where, passed, 1), 0.0)
    return Doubt(
        factor,
        "so few particles pass in each realization that passage_time may be biased by as much as"
        f" its error; raise duration to {_largest(2 * factor * window.duration, where):g}",
    )


def _short_duration(window: Window, found: Evidence, where: Any) -> Doubt:
    time = found.get("autocorrelation_time")
    needed = np.where(found.count > 1, _DURATION, _DURATION_ALONE) * _benefit_of_doubt(found)
    where = where & (window.duration < needed * time)
    longest = _largest(time, where)
    return Doubt(
        np.where(where, time, 0.0),
        f"duration = {_among(window.duration, where)} is short against the density's"
        f" autocorrelation time of at least {longest:g}. That time and thermal_error are only lower"
        " bounds, though errors over several realizations hold; raise duration to"
        f" {4 * _DURATION_ALONE * longest:g}",
    )

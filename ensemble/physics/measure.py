"""The observables of one chain, by simulation or exactly, with no study or cluster."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError, naming, warn
from ensemble.physics import exact
from ensemble.physics.chain import Chain
from ensemble.physics.model.initial import BOTH_GIVEN, Filling, Independent, Initial
from ensemble.physics.model.observables import (
    DEFAULT_DISTANCES,
    Measurement,
    idle_options,
    implied_observables,
)
from ensemble.physics.monte_carlo import cell_noise
from ensemble.physics.monte_carlo.group import simulate_group
from ensemble.physics.monte_carlo.measuring import convergence
from ensemble.physics.monte_carlo.measuring.checks import CHECKS
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS
from ensemble.physics.monte_carlo.measuring.schedule import Protocol, Window
from ensemble.physics.monte_carlo.methods import RECORD
from ensemble.unwrapping import number, plain, unmasked, whole

_BURN_IN, _DURATION = 100.0, 1000.0


def _count(name: str, value: Any) -> int | None:
    with naming(name):
        return None if value is None else whole(value, -math.inf, math.inf)


def _measurement(
    chain: Chain,
    observables: Iterable[str] | None,
    times: ArrayLike,
    lags: ArrayLike,
    max_distance: int | None,
    **is_given: bool,
) -> Measurement:
    """What is to be measured. `is_given` tells which other options are not at their defaults."""
    at_times, at_lags = (
        tuple(np.ravel(np.asarray(unmasked(values), float)).tolist()) for values in (times, lags)
    )
    observables, max_distance = plain(observables), _count("max_distance", max_distance)
    is_given.update(times=bool(at_times), lags=bool(at_lags), max_distance=max_distance is not None)
    if observables is None:
        observables = implied_observables([option for option in is_given if is_given[option]])
    names = (observables,) if isinstance(observables, str) else tuple(map(plain, observables))
    distances = min(DEFAULT_DISTANCES, chain.sites - 1) if max_distance is None else max_distance
    measurement = Measurement(names, at_times, at_lags, distances)
    for text in idle_options([option for option in is_given if is_given[option]], names):
        warn(text)
    return measurement


def _start(initial: Independent | None, filling: ArrayLike | None) -> Initial:
    if filling is None:
        return "empty" if initial is None else plain(initial)
    if initial is not None:
        raise InputError(BOTH_GIVEN)
    with naming("filling"):
        shares = plain(filling)
        shares = tuple(map(number, shares)) if np.ndim(shares) else number(shares)
    return Filling(shares)


def solve(
    chain: Chain,
    observables: Iterable[str] | None = None,
    *,
    initial: Independent | None = None,
    filling: ArrayLike | None = None,
    times: ArrayLike = (),
    lags: ArrayLike = (),
    max_distance: int | None = None,
) -> dict[str, Any]:
    """Compute the observables of one chain exactly, as the kind `exact` does.

    Args:
        chain: A `Chain` with free-fermion rates, or any that can reach at most 2^18 states.
        observables: Some of "density", "current", "profile", "pair", "autocorrelation",
            "density_t", "profile_t" and "transport_t". The default is the first two, and those
            that the other arguments are given for.
        initial: "empty" (the default), "full", "alternating", or the chance of being occupied, for
            all sites or for each.
        filling: In place of `initial`, the share of the sites that get a particle, at random.
            With several species it is a list, with a share for each.
        times: The times of the observables that end in `_t`.
        lags: The lags of `autocorrelation`.
        max_distance: The largest distance of `pair`.

    Returns:
        A dict with a number or an array for each observable. If the chain has several species,
        they make the first axis.

    Example:
        >>> ends = ensemble.Boundary(left_in=0.3, right_out=0.7)
        >>> tasep = ensemble.Chain(1, 0, 0, 0, sites=8, boundary=ends)
        >>> print(f"{ensemble.solve(tasep)['current']:.6f}")
        0.210000
    """
    measurement = _measurement(chain, observables, times, lags, max_distance)
    results = exact.solve(chain, measurement, _start(initial, filling))
    return {name: values[()] for name, values in results.items()}


def simulate(
    chain: Chain,
    observables: Iterable[str] | None = None,
    *,
    burn_in: float = _BURN_IN,
    duration: float = _DURATION,
    initial: Independent | None = None,
    filling: ArrayLike | None = None,
    times: ArrayLike = (),
    lags: ArrayLike = (),
    max_distance: int | None = None,
    seed: int | None = None,
    runs: int | None = None,
) -> dict[str, Any]:
    """Measure the observables of one chain by Monte Carlo, as the kind `simulation` does.

    A run that has not relaxed gives an `AccuracyWarning`.

    Args:
        chain: Any `Chain`.
        observables: Some of "density", "current", "profile", "pair", "autocorrelation",
            "density_t", "profile_t" and "transport_t". The default is the first two, and those
            that the other arguments are given for.
        burn_in: The time before the averages start.
        duration: The time that they cover.
        initial: "empty" (the default), "full", "alternating", or the chance of being occupied, for
            all sites or for each.
        filling: In place of `initial`, the share of the sites that get a particle, at random.
            With several species it is a list, with a share for each.
        times: The times of the observables that end in `_t`.
        lags: The lags of `autocorrelation`.
        max_distance: The largest distance of `pair`.
        seed: The seed of the thermal noise. Without one, each call inside a study's function gets
            noise of its own, from the study's seed and the cell. Elsewhere it is then 0.
        runs: A number of independent trajectories, which then make the first axis of each result.

    Returns:
        A dict with a number or an array for each observable. With the density come its
        `thermal_error`, `autocorrelation_time` and `density_drift`, and with the current its
        `current_thermal_error`. If the chain has several species, they make the axis after `runs`.

    Example:
        >>> ends = ensemble.Boundary(left_in=0.3, right_out=0.7)
        >>> tasep = ensemble.Chain(1, 0, 0, 0, sites=8, boundary=ends)
        >>> print(f"{ensemble.simulate(tasep, duration=100_000)['current']:.2f}")
        0.21
    """
    burn_in, duration, runs = plain(burn_in), plain(duration), _count("runs", runs)
    if runs is not None and runs < 1:
        raise InputError("runs must be at least 1")
    window = {"burn_in": burn_in != _BURN_IN, "duration": duration != _DURATION}
    measurement = _measurement(chain, observables, times, lags, max_distance, **window)
    protocol = Protocol(measurement, burn_in, duration, _start(initial, filling))
    seed = cell_noise.seed_for(_count("seed", seed))
    _, results = simulate_group(lambda _: chain, None, range(runs or 1), protocol, seed)
    for doubt in convergence.review(Window(burn_in, duration), _evidence(results, runs or 1)):
        warn(doubt.text)
    return {name: v if runs else v[0] for name, v in results.items() if name not in CHECKS | RECORD}


def _evidence(results: dict[str, Any], runs: int) -> convergence.Evidence:
    mean, error = {}, {}
    for name in results.keys() & {"density", *DIAGNOSTICS, *CHECKS}:
        values = results[name].reshape(runs, -1)
        # The root of a sum of squares is taken by hypot, since the squares may under- or overflow.
        root = np.hypot.reduce(abs(values - values.mean(axis=0)), axis=0)
        scatter = root / (runs * max(runs - 1, 1)) ** 0.5
        mean[name], error[name] = convergence.most_telling(values.mean(axis=0), scatter)
    return convergence.Evidence(mean, error, np.array(runs), np.array(runs))

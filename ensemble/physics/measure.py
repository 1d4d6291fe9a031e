"""The observables of one chain, by simulation or exactly, with no study or cluster."""

import dataclasses
import math
import secrets
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError, naming, warn
from ensemble.physics import exact
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.derived_observables import derive, formulas_for, to_measure
from ensemble.physics.model.initial import (
    BOTH_GIVEN,
    Filling,
    Independent,
    Initial,
    check_default_start,
    check_start,
)
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.observables import (
    DEFAULT_DISTANCES,
    TIMED,
    Measurement,
    idle_options,
    implied_observables,
    middle_bond,
    refuse_exact_only,
    refuse_unclear_motion,
)
from ensemble.physics.model.users_observables import UsersObservable, name_of
from ensemble.physics.monte_carlo import cell_noise
from ensemble.physics.monte_carlo.auto.wish import AUTO, Wish, is_auto
from ensemble.physics.monte_carlo.cells import Cell, Point
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.groups import SHARES
from ensemble.physics.monte_carlo.measuring import checks, convergence
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS, OF_CURRENT
from ensemble.physics.monte_carlo.measuring.schedule import Protocol, Window
from ensemble.physics.monte_carlo.results import results_of
from ensemble.physics.monte_carlo.starts import typical_states
from ensemble.unwrapping import number, plain, unmasked, whole

Observables: TypeAlias = Iterable[str | Callable[[Any], Any]] | Callable[[Any], Any]

_COMES_WITH = {"density": DIAGNOSTICS, "current": OF_CURRENT}


def _count(name: str, value: Any) -> int | None:
    with naming(name):
        return None if value is None else whole(value, -math.inf, math.inf)


def _numbers(values: ArrayLike) -> tuple[float, ...]:
    return tuple(np.ravel(np.asarray(unmasked(values), float)).tolist())


def _measurement(
    chain: Chain, observables: Any, start: Initial, **options: Any
) -> tuple[list[str], Measurement]:
    """The built-in observables that are wanted, and all that is to be measured.

    Of the `options`, those that are not None or empty were given.
    """
    options |= {name: _numbers(options.get(name, ())) for name in ("times", "lags", "tilts")}
    options |= {name: _count(name, options[name]) for name in ("max_distance", "bond")}
    given = {name: value for name, value in options.items() if value not in (None, ())}
    rules = [*chain.other_rules]
    observables = implied_observables(given, rules) if observables is None else plain(observables)
    listed = [observables] if isinstance(observables, str) or callable(observables) else observables
    names, functions = [], []
    for wanted in map(plain, listed):
        functions += [UsersObservable(name_of(wanted), wanted)] if callable(wanted) else []
        names += [] if callable(wanted) else [wanted]
    measurement = Measurement(
        to_measure(names, (function.name for function in functions)),
        options["times"],
        options["lags"],
        given.get("max_distance", min(DEFAULT_DISTANCES, chain.sites - 1)),
        given.get("bond", middle_bond(chain.sites)),
        options["tilts"],
        tuple(functions),
        chain.moves if "firings" in names else (),
    )
    refuse_unclear_motion(names, rules)
    for function in functions:
        check_start(start, Shape.of(chain))
        function.shape_on(typical_states(Shape.of(chain), start))
    warn(*idle_options(given, [*names, *(function.name for function in functions)]))
    return names, measurement


def _as_wanted(results: Arrays, wanted: list[str], measurement: Measurement) -> Arrays:
    """The results in the order of `wanted`, less those that only served to derive others."""
    bases = {*measurement.observables} - {*wanted}
    unwanted = bases.union(*(_COMES_WITH.get(name, ()) for name in bases))
    unwanted -= {function.name for function in measurement.functions}
    return {name: results[name] for name in (*wanted, *results) if name not in unwanted}


def _start(chain: Chain, initial: Independent | None, filling: ArrayLike | None) -> Initial:
    if filling is None and initial is None:
        check_default_start([chain])
        return "empty"
    if filling is None:
        return plain(initial)
    if initial is not None:
        raise InputError(BOTH_GIVEN)
    with naming("filling"):
        shares = plain(filling)
        shares = tuple(map(number, shares)) if np.ndim(shares) else number(shares)
    return Filling(shares)


def solve(
    chain: Chain,
    observables: Observables | None = None,
    *,
    initial: Independent | None = None,
    filling: ArrayLike | None = None,
    times: ArrayLike = (),
    lags: ArrayLike = (),
    max_distance: int | None = None,
    bond: int | None = None,
    tilts: ArrayLike = (),
) -> dict[str, Any]:
    """Compute the observables of one chain exactly, as the kind `exact` does.

    Args:
        chain: A `Chain` with free-fermion rates, or any that can reach at most 2^18 states.
        observables: Some of "density", "current", "profile", "coverage", "passage_time",
            "bond_current", "firings", "pair", "autocorrelation", "density_t", "profile_t",
            "transport_t", "crossings_t", "scgf" and "current_variance", and functions of n over
            (snapshot, site). The default is the first two, and those that the other arguments are
            given for.
        initial: "empty" (the default), "full", "alternating", or the chance of being occupied, for
            all sites or for each.
        filling: In place of `initial`, the share of the sites that get a particle, at random.
            With several species it is a list, with a share for each.
        times: The times of the observables that end in `_t`.
        lags: The lags of `autocorrelation`.
        max_distance: The largest distance of `pair`.
        bond: The bond of `crossings_t`, from that site to the next. By default it is in the middle.
        tilts: The arguments of `scgf`.

    Returns:
        A dict with a number or an array for each observable. If the chain has several species,
        they make the first axis. `firings` follows the order of `chain.moves`.

    Example:
        >>> ends = ensemble.Boundary(left_in=0.3, right_out=0.7)
        >>> tasep = ensemble.Chain(1, 0, 0, 0, sites=8, boundary=ends)
        >>> print(f"{ensemble.solve(tasep)['current']:.6f}")
        0.210000
    """
    start = _start(chain, initial, filling)
    options = {"times": times, "lags": lags, "max_distance": max_distance, "bond": bond}
    wanted, measurement = _measurement(chain, observables, start, **options, tilts=tilts)
    formulas = formulas_for(wanted, chain)
    results = exact.solve(chain, measurement, start)
    results = _as_wanted(results | derive(formulas, results), wanted, measurement)
    return {name: values[()] for name, values in results.items()}


def simulate(
    chain: Chain,
    observables: Observables | None = None,
    *,
    burn_in: float | str = AUTO,
    duration: float | str = AUTO,
    max_time: float | None = None,
    initial: Independent | None = None,
    filling: ArrayLike | None = None,
    times: ArrayLike = (),
    lags: ArrayLike = (),
    max_distance: int | None = None,
    bond: int | None = None,
    seed: int | None = None,
    runs: int | None = None,
) -> dict[str, Any]:
    """Measure the observables of one chain by Monte Carlo, as the kind `simulation` does.

    If a run has not relaxed by `max_time`, its steady observables are NaN. That, and given times
    that are too short, give an `AccuracyWarning`.

    Args:
        chain: Any `Chain`.
        observables: Some of "density", "current", "profile", "coverage", "passage_time",
            "bond_current", "firings", "pair", "autocorrelation", "density_t", "profile_t",
            "transport_t" and "crossings_t", and functions of n over (snapshot, site). The default
            is the first two, and those that the other arguments are given for.
        burn_in: The time before the averages start. By default a pilot run chooses it.
        duration: The time that they cover, which by default is chosen too.
        max_time: The ceiling on a time that is "auto". By default it is a few minutes' work.
        initial: "empty" (the default), "full", "alternating", or the chance of being occupied, for
            all sites or for each.
        filling: In place of `initial`, the share of the sites that get a particle, at random.
            With several species it is a list, with a share for each.
        times: The times of the observables that end in `_t`.
        lags: The lags of `autocorrelation`.
        max_distance: The largest distance of `pair`.
        bond: The bond of `crossings_t`, from that site to the next. By default it is in the middle.
        seed: The seed of the thermal noise. Without one, each call inside a study's function gets
            noise of its own, from the study's seed and the cell. Elsewhere a fresh one is taken.
        runs: A number of independent trajectories, which then make the first axis of each result.

    Returns:
        A dict with a number or an array for each observable. With the density come its
        `thermal_error`, `autocorrelation_time` and `density_drift`, and with the current its
        `current_thermal_error`, as with a function. With "auto" come the `burn_in` and the
        `duration`, and a fresh seed comes as `seed`. If the chain has several species, they make
        the axis after `runs`. `firings` follows the order of `chain.moves`.

    Example:
        >>> ends = ensemble.Boundary(left_in=0.3, right_out=0.7)
        >>> tasep = ensemble.Chain(1, 0, 0, 0, sites=8, boundary=ends)
        >>> print(f"{ensemble.simulate(tasep, duration=100_000, seed=1)['current']:.2f}")
        0.21
    """
    runs, start = _count("runs", runs), _start(chain, initial, filling)
    if runs is not None and runs < 1:
        raise InputError("runs must be at least 1")
    wish, window = _wish(plain(burn_in), plain(duration), max_time)
    options = {"times": times, "lags": lags, "max_distance": max_distance, "bond": bond}
    options |= {name: True for name in Window._fields if not getattr(wish, name)}
    wanted, measurement = _measurement(chain, observables, start, **options)
    refuse_exact_only(measurement.observables)
    point, protocol = Point(lambda _: chain, start, is_random=False), Protocol(measurement, *window)
    known = cell_noise.seed_for(_count("seed", seed))
    # A fresh seed is short enough to keep all its digits as a float.
    seed = secrets.randbits(48) if known is None else known
    cells = [Cell(point, run, protocol, seed) for run in range(runs or 1)]
    results = _simulated(chain, wanted, cells, wish)
    results = {name: values if runs else values[0] for name, values in results.items()}
    return results | ({"seed": seed} if known is None else {})


def _wish(burn_in: Any, duration: Any, max_time: Any) -> tuple[Wish, Window]:
    """Which times are to be chosen, and the others. Those to be chosen stand there as 1."""
    for name, value in ("burn_in", burn_in), ("duration", duration):
        if isinstance(value, str) and not is_auto(value):
            raise InputError(f'{name} is a number or "auto", not "{value}"')
    with naming("max_time"):
        ceiling = None if max_time is None else number(max_time)
        wish = Wish(is_auto(burn_in), is_auto(duration), ceiling)
    warn(*wish.idle())
    return wish, Window(*(1.0 if is_auto(time) else time for time in (burn_in, duration)))


def _simulated(chain: Chain, wanted: list[str], runs: list[Cell], wish: Wish) -> Arrays:
    """The results of some runs. Their checks are turned into warnings."""
    formulas_for(wanted, chain)
    protocol, results = runs[0].protocol, results_of(runs, [wish] * len(runs), wanted, Checkpoint())
    results = _as_wanted(results, wanted, protocol.measurement)
    functions = [function.name for function in protocol.measurement.functions]
    hidden = {*checks.CHECKS, *checks.drifts(functions), checks.PASSAGES, SHARES}
    hidden |= {checks.CEILING, checks.UNRELAXED, *(n for n in results if n.startswith(NOISE))}
    window = Window(*(np.mean(results.get(n, getattr(protocol, n))) for n in Window._fields))
    evidence = _evidence(results, {"density", *DIAGNOSTICS, *hidden}, len(runs))
    evidence = dataclasses.replace(evidence, is_piloted=wish.burn_in and wish.duration)
    warn(*(doubt.text for doubt in convergence.review(window, evidence, functions)))
    if evidence.get(checks.UNRELAXED) > 0:
        results |= {name: np.nan * results[name] for name in {*wanted, *functions} - {*TIMED}}
    return {name: values for name, values in results.items() if name not in hidden}


def _evidence(results: Arrays, names: set[str], runs: int) -> convergence.Evidence:
    mean, error = {}, {}
    for name in results.keys() & names:
        values = results[name].reshape(runs, -1)
        # The root of a sum of squares is taken by hypot, since the squares may under- or overflow.
        root = np.hypot.reduce(abs(values - values.mean(axis=0)), axis=0)
        scatter = root / (runs * max(runs - 1, 1)) ** 0.5
        mean[name], error[name] = convergence.most_telling(values.mean(axis=0), scatter)
    return convergence.Evidence(mean, error, np.array(runs), np.array(runs))

"""The choice between the free-fermion solution and the master equation."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions import costs, scgf
from ensemble.physics.exact.fermions import observables as fermions
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.model.initial import Filling, Initial, check_start
from ensemble.physics.model.moves import MoveList, Shape, moves_of
from ensemble.physics.model.observables import EXACT_ONLY, OBSERVABLES, Measurement

_LARGEST_EXPONENT = 690
"""The exponential of this is a little below the largest double."""


class _Plan(NamedTuple):
    """The part of a measurement that each method takes, if any."""

    fermions: Measurement | None
    master: Measurement | None


def _plan(chain: Chain, measurement: Measurement, initial: Initial) -> _Plan:
    if not chain.is_free_fermion or _lacks_wicks_theorem(chain, measurement, initial):
        return _Plan(None, measurement)
    wanted = measurement.observables
    # On a ring of two sites, the spins on either side of a bond are one and the same.
    beyond = {*EXACT_ONLY} if chain.is_ring and chain.sites == 2 else set()
    if "scgf" in wanted and not scgf.applies(chain, initial):
        beyond.add("scgf")
    own = tuple(name for name in wanted if name not in beyond)
    rest = tuple(name for name in wanted if name in beyond)
    return _Plan(
        dataclasses.replace(measurement, observables=own, functions=()) if own else None,
        dataclasses.replace(measurement, observables=rest)
        if rest or measurement.functions
        else None,
    )


def _lacks_wicks_theorem(chain: Chain, measurement: Measurement, initial: Initial) -> bool:
    """Whether Wick's theorem is needed and fails.

    After a start with a fixed number of particles, it holds only once that has been forgotten.
    """
    wanted = measurement.observables
    is_needed = "autocorrelation" in wanted or ("pair" in wanted and measurement.max_distance > 1)
    return isinstance(initial, Filling) and is_needed and Spins.of(chain).remembers


def check(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> None:
    """Raise the refusals that can be known without solving."""
    _checked_plan(chain, measurement, initial)


def _checked_plan(chain: Chain, measurement: Measurement, initial: Initial) -> _Plan:
    measurement.check_fits(Shape.of(chain))
    check_start(initial, Shape.of(chain))
    if "scgf" in measurement.observables:
        _check_tilts(moves_of(chain), measurement.tilts)
    plan = _plan(chain, measurement, initial)
    if plan.fermions:
        fermions.check(chain, plan.fermions)
    if plan.master and (too_many := _too_many_states(chain, initial)):
        raise InputError(_refusal(chain, plan.master, initial, too_many))
    return plan


def _check_tilts(model: MoveList, tilts: tuple[float, ...]) -> None:
    species = range(1, model.shape.species + 1)
    reach = max((abs(move.rule.displacement(k)) for move in model for k in species), default=0)
    total = sum(float(move.rate.max()) * len(move.places) for move in model)
    largest = (_LARGEST_EXPONENT - math.log(max(total, 1))) / max(reach, 1)
    if abs(tilt := max(tilts, key=abs)) > largest:
        raise InputError(
            f"the tilt {tilt:g} is too large: rates weighted by exp(tilt) would overflow. With"
            f" these rates, tilts must lie within ±{max(int(largest), 0)}"
        )


def _too_many_states(chain: Chain, initial: Initial) -> str:
    """A clause that says so if the master equation is too large, and otherwise nothing."""
    # Importing scipy takes longer than most solves, which never come here.
    from ensemble.physics.exact.master import states

    try:
        states.count(moves_of(chain), initial)
    except states.TooMany as many:
        return str(many)
    return ""


def _refusal(chain: Chain, measurement: Measurement, initial: Initial, too_many: str) -> str:
    simulation = "" if {*EXACT_ONLY} & {*measurement.observables} else ", or kind 'simulation'"
    needed = (
        f"the master equation is needed, and on {chain} {too_many}; use fewer sites{simulation}"
    )
    try:
        chain.require_free_fermion()
    except InputError as broken:
        return f"{broken}. So {needed}"
    if measurement.functions:
        return f"the observable {measurement.functions[0].name} is a Python function. So {needed}"
    if _lacks_wicks_theorem(chain, measurement, initial):
        return (
            "this chain falls into pieces that remember how filling shared the particles among"
            f" them. Then pair and autocorrelation need the master equation, and {too_many}; use"
            f" initial in place of filling{simulation}"
        )
    return (
        "free fermions give scgf only if the chain is sure to reach every state of its parity,"
        f" and with these rates of 0 it may not. So {needed}, or make all rates positive"
    )


def solve(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> dict[str, Floats]:
    """The observables of one sample, each within 1e-10, or a RunError that says why not.

    The steady state is the long-time limit from `initial`.
    """
    plan, results = _checked_plan(chain, measurement, initial), dict[str, Floats]()
    if plan.master:
        results |= _by_master(chain, plan.master, initial)
    if plan.fermions:
        results |= fermions.solve(chain, plan.fermions, initial)
        if "scgf" in plan.fermions.observables:
            results["scgf"] = _scgf_of_fermions(chain, measurement.tilts, initial)
    wanted = {name: np.asarray(results[name]) for name in measurement.observables}
    for name, value in wanted.items():
        # Rounding can carry a probability just past 0 or 1.
        if OBSERVABLES[name].bounds != (None, None):
            np.clip(value, *OBSERVABLES[name].bounds, out=value)
    return wanted | {f.name: np.asarray(results[f.name]) for f in measurement.functions}


def _by_master(chain: Chain, measurement: Measurement, initial: Initial) -> dict[str, Floats]:
    from ensemble.physics.exact.master import observables as master

    return master.solve(moves_of(chain), measurement, initial)


def _scgf_of_fermions(chain: Chain, tilts: tuple[float, ...], initial: Initial) -> Floats:
    """The master equation takes over if the modes cannot vouch for their sum, and it fits."""
    try:
        return scgf.scgf(chain, tilts, initial)
    except OutOfReach as reason:
        if _too_many_states(chain, initial):
            raise RunError(
                f"cannot find the scgf of {chain}: {reason}. Use smaller tilts, or at most 18 sites"
            ) from None
    return _by_master(chain, Measurement(("scgf",), tilts=tilts), initial)["scgf"]


def cost(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> tuple[float, int]:
    """The core-seconds and peak bytes of one solve, roughly."""
    plan, parts = _plan(chain, measurement, initial), []
    if plan.fermions:
        parts.append(costs.of_fermions(chain, plan.fermions))
    if plan.master:
        from ensemble.physics.exact.master import observables as master

        parts.append(master.cost(moves_of(chain), plan.master, initial))
    return sum(seconds for seconds, _ in parts), max(size for _, size in parts)

"""The choice between the free-fermion solution and the master equation."""

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions import costs
from ensemble.physics.exact.fermions import observables as fermions
from ensemble.physics.exact.fermions.spins import Spins
from ensemble.physics.model.initial import Filling, Initial, check_start
from ensemble.physics.model.moves import Shape, moves_of
from ensemble.physics.model.observables import OBSERVABLES, Measurement


def check(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> None:
    """Raise the refusals that can be known without solving."""
    measurement.check_fits(Shape.of(chain))
    check_start(initial, Shape.of(chain))
    if _by_fermions(chain, measurement, initial):
        return
    # Importing scipy takes longer than most solves, which never come here.
    from ensemble.physics.exact.master import states

    try:
        states.count(moves_of(chain), initial)
    except states.TooMany as many:
        raise InputError(_refusal(chain, str(many))) from None


def _refusal(chain: Chain, too_many: str) -> str:
    try:
        chain.require_free_fermion()
    except InputError as broken:
        return (
            f"{broken}. So the master equation is needed, and on {chain} {too_many}; use fewer"
            " sites, or kind 'simulation'"
        )
    return (
        "this chain falls into pieces that remember how filling shared the particles among them."
        f" Then pair and autocorrelation need the master equation, and {too_many}; use initial in"
        " place of filling, or kind 'simulation'"
    )


def _lacks_wicks_theorem(chain: Chain, measurement: Measurement, initial: Initial) -> bool:
    """Whether Wick's theorem is needed and fails.

    After a start with a fixed number of particles, it holds only once that has been forgotten.
    """
    wanted = measurement.observables
    is_needed = "autocorrelation" in wanted or ("pair" in wanted and measurement.max_distance > 1)
    return isinstance(initial, Filling) and is_needed and Spins.of(chain).remembers


def _by_fermions(chain: Chain, measurement: Measurement, initial: Initial) -> bool:
    return chain.is_free_fermion and not _lacks_wicks_theorem(chain, measurement, initial)


def solve(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> dict[str, Floats]:
    """The observables of one sample, each within 1e-10, or a RunError that says why not.

    The steady state is the long-time limit from `initial`.
    """
    check(chain, measurement, initial)
    if _by_fermions(chain, measurement, initial):
        results = fermions.solve(chain, measurement, initial)
    else:
        from ensemble.physics.exact.master import observables as master

        results = master.solve(moves_of(chain), measurement, initial)
    wanted = {name: np.asarray(results[name]) for name in measurement.observables}
    for name, value in wanted.items():
        # Rounding can carry a probability just past 0 or 1.
        if OBSERVABLES[name].bounds != (None, None):
            np.clip(value, *OBSERVABLES[name].bounds, out=value)
    return wanted


def cost(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> tuple[float, int]:
    """The core-seconds and peak bytes of one solve, roughly."""
    if _by_fermions(chain, measurement, initial):
        return costs.of_fermions(chain, measurement)
    from ensemble.physics.exact.master import observables as master

    return master.cost(moves_of(chain), measurement, initial)

"""The choice between the free-fermion solution and the master equation."""

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Floats, Initial, occupation_probabilities
from ensemble.physics.exact import costs, fermions
from ensemble.physics.observables import OBSERVABLES, Measurement

MASTER_SITES = 18
"""The longest chain whose master equation is solved."""


def check(chain: Chain, measurement: Measurement) -> None:
    """Raise the refusals that can be known without solving."""
    measurement.check_fits(chain.sites)
    if chain.sites > MASTER_SITES:
        try:
            chain.require_free_fermion()
        except InputError as broken:
            raise InputError(
                f"{broken}. Such rates can be solved exactly up to {MASTER_SITES} sites, and this"
                f" is {chain}; use kind 'simulation'"
            ) from None


def solve(chain: Chain, measurement: Measurement, initial: Initial = "empty") -> dict[str, Floats]:
    """The observables of one sample, each within 1e-10, or a RunError that says why not.

    The steady state is the long-time limit from `initial`.
    """
    check(chain, measurement)
    chances = occupation_probabilities(initial, chain.sites)
    if chain.sites > MASTER_SITES or chain.is_free_fermion:
        results = fermions.solve(chain, measurement, chances)
    else:
        # Importing scipy takes longer than most solves, which never come here.
        from ensemble.physics.exact import master

        results = master.solve(chain, measurement, chances)
    wanted = {name: np.asarray(results[name]) for name in measurement.observables}
    for name, value in wanted.items():
        # Rounding can carry a probability just past 0 or 1.
        if OBSERVABLES[name].bounds != (None, None):
            np.clip(value, *OBSERVABLES[name].bounds, out=value)
    return wanted


def cost(chain: Chain, measurement: Measurement) -> tuple[float, int]:
    """The core-seconds and peak bytes of one solve, roughly."""
    if chain.sites > MASTER_SITES or chain.is_free_fermion:
        return costs.of_fermions(chain, measurement)
    return costs.of_master_equation(chain, measurement)

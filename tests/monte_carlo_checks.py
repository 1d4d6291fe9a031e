"""Simulations set against exact answers, in units of their standard errors."""

import numpy as np

from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts.clocks import Clocks
from ensemble.physics.monte_carlo.group import simulate_group
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.passage import plan

OF_THE_WHOLE_CHAIN = (
    *("density", "current", "profile", "pair", "autocorrelation"),
    *("density_t", "profile_t", "transport_t"),
)
"""The observables that leave a kernel on its usual inner loop, as those of single bonds do not."""


def force(monkeypatch, method):
    """Have chains run by this kernel, whether or not it is the quickest for them."""
    monkeypatch.setattr(plan, "is_quicker", lambda *_: method is Method.PASSAGE)
    if method is not Method.PASSAGE:
        monkeypatch.setattr(Clocks, "cheapest", lambda self, may_share: method)


def one_group(chain, protocol, number, lanes=LANES, seed=1):
    members = range(number * lanes, (number + 1) * lanes)
    return simulate_group(lambda _: chain, lambda _: members, members, protocol, seed)[1]


def group_means(chain, protocol, groups, lanes=LANES):
    """Each observable as (group, ...). Groups are independent."""
    results = [one_group(chain, protocol, k, lanes) for k in range(groups)]
    return {name: np.array([r[name].mean(axis=0) for r in results]) for name in results[0]}


def inflation(chain, protocol, groups):
    """For the density and the current: a group mean's variance, over that of independent lanes."""
    results = [one_group(chain, protocol, k) for k in range(groups)]
    cells = (np.array([r[name] for r in results]) for name in ("density", "current"))
    return np.array([LANES * x.mean(axis=1).var(ddof=1) / x.var() for x in cells])


def in_instalments(*arguments):
    """Check that a run which pauses whenever it can has the bits of one that never does."""
    pauses, (finished, state) = 0, (False, None)
    while not finished:
        finished, state = simulate_group(*arguments, state, lambda: True)
        pauses += 1
    assert pauses > 2
    for name, values in simulate_group(*arguments)[1].items():
        assert np.array_equal(values, state[name]), name


def everything(chain, duration=300, initial="alternating", burn_in=40):
    measurement = Measurement(OF_THE_WHOLE_CHAIN, (0, 0.3, 2), (0, 0.5, 3), min(2, chain.sites - 1))
    return Protocol(measurement, burn_in, duration, initial)


def standard_error(means):
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def worst_deviation(means, expected, least_error=1e-9):
    """A NaN anywhere is an error: as a deviation, it would pass or fail by its place."""
    errors = {name: standard_error(means[name]) + least_error for name in expected}
    deviations = np.hstack(
        [
            np.ravel(abs(means[name].mean(axis=0) - value) / errors[name])
            for name, value in expected.items()
        ]
    )
    assert not np.isnan(deviations).any(), "a result or an expected value is NaN"
    return deviations.max()

"""Simulations set against exact answers, in units of their standard errors."""

import numpy as np

from ensemble.physics.monte_carlo.counting import LANES
from ensemble.physics.monte_carlo.group import simulate_group


def one_group(chain, protocol, number, lanes=LANES, seed=1):
    members = range(number * lanes, (number + 1) * lanes)
    return simulate_group(lambda _: chain, members, members, protocol, seed)[1]


def group_means(chain, protocol, groups, lanes=LANES):
    """Each observable as (group, ...). Groups are independent."""
    results = [one_group(chain, protocol, k, lanes) for k in range(groups)]
    return {name: np.array([r[name].mean(axis=0) for r in results]) for name in results[0]}


def standard_error(means):
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def worst_deviation(means, expected):
    """A NaN anywhere is an error: as a deviation, it would pass or fail by its place."""
    deviations = np.hstack(
        [
            np.ravel(abs(means[name].mean(axis=0) - value) / (standard_error(means[name]) + 1e-9))
            for name, value in expected.items()
        ]
    )
    assert not np.isnan(deviations).any(), "a result or an expected value is NaN"
    return deviations.max()

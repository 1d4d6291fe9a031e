"""Particles that cover several sites and hop one way: a plain master equation, and the kernel."""

import numpy as np

from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.passage.sampler import Passage
from tests.monte_carlo_checks import (
    Run,
    simulated,
)


def _transitions(chain, places):
    """Each state that follows the particles' `places`, with its rate and its net hops."""
    last, ends = chain.sites - 1, chain.boundary
    for x in places:
        if x < chain.bonds:
            yield places - {x} | {(x + 1) % chain.sites}, chain.p[x], 1
        if x > 0 or chain.is_ring:
            yield places - {x} | {(x - 1) % chain.sites}, chain.q[x - 1], -1
    for x, fills, empties in (
        [(0, ends.left_in, ends.left_out), (last, ends.right_in, ends.right_out)] if ends else []
    ):
        yield places ^ {x}, empties if x in places else fills, 0


def _has_room(chain, before, after, hops):
    order = sorted(after)
    gaps = np.diff(order + [x + chain.sites for x in order[:1] if chain.is_ring])
    return (gaps >= chain.particle_size).all() and (not hops or len(after) == len(before))


def steady_state(chain, start):
    states, rates = [frozenset(np.flatnonzero(start).tolist())], []
    for i, places in enumerate(states):
        for after, rate, hops in _transitions(chain, places):
            if rate and _has_room(chain, places, after, hops):
                states += [after] * (after not in states)
                rates.append((i, states.index(after), rate, hops))
    generator, flow = np.zeros((len(states), len(states))), np.zeros(len(states))
    for i, j, rate, hops in rates:
        generator[j, i] += rate
        generator[i, i] -= rate
        flow[i] += rate * hops
    generator[0] = 1
    chances = np.linalg.solve(generator, np.arange(len(states)) == 0)
    profile = chances @ [[x in places for x in range(chain.sites)] for places in states]
    return {"density": profile.mean(), "profile": profile, "current": chances @ flow / chain.bonds}


def by_passage(chain, start, duration, burn_in=500, seed=0):
    """The results of 64 independent runs."""
    protocol = Run(Measurement(("density", "profile", "current")), burn_in, duration, start)
    return simulated(chain, protocol, range(64), seed, by=Passage)

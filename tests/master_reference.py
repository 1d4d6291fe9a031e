"""The master equation of a few sites, dense and plain, sharing no code with the solvers.

Site i of state number `s` is bit i of `s`. Rates should lie within a few decades of each other.
"""

import numpy as np
import scipy.linalg

from ensemble.physics.model.initial import Filling, occupation_probabilities


def occupations(sites):
    """n[state, site]."""
    return (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1


def events(chain):
    """Every (state, next state, rate)."""
    for state, n in enumerate(occupations(chain.sites)):
        for l in range(chain.bonds):
            right = (l + 1) % chain.sites
            rates = {
                (1, 0): chain.p,
                (0, 1): chain.q,
                (0, 0): chain.deposition,
                (1, 1): chain.evaporation,
            }
            yield state, state ^ (1 << l) ^ (1 << right), rates[n[l], n[right]][l]
        if ends := chain.boundary:
            yield state, state ^ 1, ends.left_out if n[0] else ends.left_in
            yield state, state ^ (1 << chain.sites - 1), ends.right_out if n[-1] else ends.right_in
        for i in range(chain.sites):
            yield state, state ^ (1 << i), (chain.desorption if n[i] else chain.adsorption)[i]


def generator(chain):
    """W, where dP/dt = W P."""
    w = np.zeros((2**chain.sites, 2**chain.sites))
    for state, target, rate in events(chain):
        w[target, state] += rate
        w[state, state] -= rate
    return w


def propagator(w, time):
    """exp(W t) by squaring. Keeping each column's sum at 1 makes that safe for any t."""
    squarings = int(np.ceil(np.log2(max(1.0, time * np.abs(w).max()))))
    step = np.maximum(scipy.linalg.expm(w * (time / 2.0**squarings)), 0)
    # Rounding must not open a path between states that no events connect.
    connected = (w != 0) | np.eye(len(w), dtype=bool)
    for _ in range(len(w).bit_length()):
        connected = connected.astype(float) @ connected > 0
    step *= connected
    for _ in range(squarings):
        step = step @ step
        step /= step.sum(axis=0)
    return step


def start(chain, initial):
    """The probability of each state at time 0."""
    if isinstance(initial, Filling):
        fits = occupations(chain.sites).sum(axis=1) == round(initial.share * chain.sites)
        return fits / fits.sum()
    chances = occupation_probabilities(initial, chain.sites)
    return np.where(occupations(chain.sites), chances, 1 - chances).prod(axis=1)


def steady_observables(chain, steady, max_distance):
    """The equal-time observables of a distribution over states."""
    n = occupations(chain.sites)
    here, right = n[:, : chain.bonds], np.roll(n, -1, axis=1)[:, : chain.bonds]
    hops = chain.p * here * (1 - right) - chain.q * (1 - here) * right
    pair = []
    for distance in range(1, max_distance + 1):
        count = chain.sites if chain.is_ring else chain.sites - distance
        pair.append((steady @ (n * np.roll(n, -distance, axis=1)))[:count].mean())
    return {
        "density": (steady @ n).mean(),
        "current": (steady @ hops).mean(),
        "profile": steady @ n,
        "pair": pair,
    }


def transport(chain, w, first, time):
    """The mean net hops per bond, as one more variable that grows at the rate of the current."""
    n = occupations(chain.sites)
    here, right = n[:, : chain.bonds], np.roll(n, -1, axis=1)[:, : chain.bonds]
    row = (chain.p * here * (1 - right) - chain.q * (1 - here) * right).mean(axis=1)
    doublings = int(np.ceil(np.log2(max(1.0, time * np.abs(w).max()))))
    larger = np.block([[w, np.zeros((len(w), 1))], [row, 0]])
    whole = scipy.linalg.expm(larger * (time / 2.0**doublings))
    step, row = propagator(w, time / 2.0**doublings), whole[-1, :-1]
    for _ in range(doublings):
        step, row = step @ step, row + row @ step
        step /= step.sum(axis=0)
    return row @ first


def measure(chain, measurement, initial="empty"):
    """The requested observables; the steady state is the long-time limit from `initial`."""
    w, n, first = generator(chain), occupations(chain.sites), start(chain, initial)
    steady = propagator(w, 1e18 / (np.abs(w).max() or 1)) @ first
    found = steady_observables(chain, steady, min(measurement.max_distance, chain.sites - 1))
    found["autocorrelation"] = [
        (n * (propagator(w, lag) @ (n * steady[:, None]))).sum() / chain.sites
        for lag in measurement.lags
    ]
    found["profile_t"] = [propagator(w, time) @ first @ n for time in measurement.times]
    found["density_t"] = [profile.mean() for profile in found["profile_t"]]
    found["transport_t"] = [transport(chain, w, first, time) for time in measurement.times]
    return {name: np.asarray(found[name]) for name in measurement.observables}

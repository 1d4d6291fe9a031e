"""The master equation of a few sites, dense and plain, sharing no code with the solvers.

States are in the order of the numbers that have site i as digit i. Rates should lie within a few
decades of each other.
"""

import itertools

import numpy as np
import scipy.linalg

from ensemble.engine.blas import one_thread
from ensemble.physics.model.initial import Filling, occupation_probabilities


def occupations(sites):
    """n[state, site], for one species of small particles."""
    return (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1


def _has_room(chain, state):
    places = [i for i, s in enumerate(state) if s]
    places += [i + chain.sites for i in places[:1] if chain.is_ring]
    return all(b - a >= chain.particle_size for a, b in itertools.pairwise(places))


def states(chain):
    every = (s[::-1] for s in itertools.product(range(chain.species + 1), repeat=chain.sites))
    return [state for state in every if _has_room(chain, state)]


def _rules(chain):
    """Every (first site, before, after, rate)."""
    named = {"10 -> 01": chain.p, "01 -> 10": chain.q, "0 -> 1": chain.adsorption}
    named |= {"00 -> 11": chain.deposition, "11 -> 00": chain.evaporation}
    rules = named | {"1 -> 0": chain.desorption} | chain.rules
    left, right = rules.pop("left", {}), rules.pop("right", {})
    if ends := chain.boundary:
        left = left | {"0 -> 1": [ends.left_in], "1 -> 0": [ends.left_out]}
        right = right | {"0 -> 1": [ends.right_in], "1 -> 0": [ends.right_out]}
    for table in rules, left, right:
        for text, rates in table.items():
            before, after = text.split(" -> ")
            for first, rate in enumerate(rates, (chain.sites - len(before)) * (table is right)):
                if rate:
                    yield first, before, after, rate


def events(chain):
    """Every (state, next state, rate, net hops to the right over (species, bond))."""
    numbers = {state: k for k, state in enumerate(states(chain))}
    for first, before, after, rate in _rules(chain):
        sites = [(first + k) % chain.sites for k in range(len(before))]
        moved = np.zeros((chain.species, chain.bonds))
        origins, goals = ([k for k, s in enumerate(p) if s in "123"] for p in (before, after))
        if sorted(before) == sorted(after):
            # Each particle goes to a site of its own species.
            origins.sort(key=before.__getitem__)
            goals.sort(key=after.__getitem__)
        for origin, goal in zip(origins, goals, strict=False) if len(origins) == len(goals) else ():
            for k in range(min(origin, goal), max(origin, goal)):
                moved[int(before[origin]) - 1, sites[k]] += np.sign(goal - origin)
        for state, number in numbers.items():
            if all(s in (".", str(state[i])) for i, s in zip(sites, before, strict=True)):
                new = {i: int(s) for i, s in zip(sites, after, strict=True) if s != "."}
                target = tuple(new.get(i, s) for i, s in enumerate(state))
                # A particle may go wherever that leaves all of them far enough apart.
                if target in numbers and not (moved.any() and _is_jammed(chain)):
                    yield number, numbers[target], rate, moved


def _is_jammed(chain):
    """A single particle that covers a whole ring is in its own way."""
    return chain.is_ring and chain.particle_size == chain.sites


def generator(chain):
    """W, where dP/dt = W P."""
    w = np.zeros((len(states(chain)),) * 2)
    for state, target, rate, _ in events(chain):
        w[target, state] += rate
        w[state, state] -= rate
    return w


def bond_currents(chain):
    """The net hops per unit of time, over (species, bond, state)."""
    flow = np.zeros((chain.species, chain.bonds, len(states(chain))))
    for state, _, rate, moved in events(chain):
        flow[..., state] += rate * moved
    return flow


def currents(chain):
    """The net displacement per bond and unit of time, over (species, state)."""
    return bond_currents(chain).mean(axis=1)


def _weighted(chain, species, weight):
    """The rates between states, each multiplied by a function of the displacement it causes."""
    w = np.zeros((len(states(chain)),) * 2)
    for state, target, rate, moved in events(chain):
        w[target, state] += rate * weight(moved[species - 1].sum())
    return w


def _groups(w, first):
    """The sets of states that communicate and can be reached, and whether each is closed."""
    leads = (w != 0) | np.eye(len(w), dtype=bool)
    for _ in range(len(w).bit_length()):
        leads = leads.astype(float) @ leads > 0
    for group in np.unique((leads & leads.T)[leads @ (first > 0)], axis=0):
        yield np.flatnonzero(group), not leads[~group][:, group].any()


def scgf(chain, first, tilt, species=1):
    w = generator(chain)
    tilted = w + _weighted(chain, species, lambda step: np.expm1(tilt * step))
    blocks = (tilted[np.ix_(group, group)] for group, _ in _groups(w, first))
    return max(np.linalg.eigvals(block).real.max() for block in blocks)


def current_variance(chain, first, steady, species=1):
    """Second-order perturbation theory in each closed group. It is infinite if currents differ."""
    w, means, total = generator(chain), [], 0
    slope, curvature = (_weighted(chain, species, lambda step, k=k: step**k) for k in (1, 2))
    for group in (group for group, is_closed in _groups(w, first) if is_closed):
        block, ones = np.ix_(group, group), np.ones(len(group))
        chances = np.linalg.solve(w[block] - 1, -ones)
        means.append(ones @ slope[block] @ chances)
        change = np.linalg.solve(w[block] - 1, means[-1] * chances - slope[block] @ chances)
        own = ones @ (curvature[block] @ chances + 2 * slope[block] @ change)
        total += steady[group].sum() * own
    return total / chain.bonds**2 if np.ptp(means) < 1e-11 else np.inf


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
    s = np.array(states(chain))
    if isinstance(initial, Filling):
        numbers = enumerate(np.round(np.ravel(initial.share) * chain.sites), 1)
        fits = np.all([(s == species).sum(axis=1) == count for species, count in numbers], axis=0)
        return fits / fits.sum()
    chances = occupation_probabilities(initial, chain.sites)
    return np.where(s, chances * (s == 1), 1 - chances).prod(axis=1)


def steady_observables(chain, steady, max_distance, species=1):
    """The equal-time observables of a distribution over states."""
    n, pair = np.array(states(chain)) == species, []
    for distance in range(1, max_distance + 1):
        count = chain.sites if chain.is_ring else chain.sites - distance
        pair.append((steady @ (n * np.roll(n, -distance, axis=1)))[:count].mean())
    return {
        "density": (steady @ n).mean(),
        "current": steady @ currents(chain)[species - 1],
        "profile": steady @ n,
        "pair": pair,
    }


def transport(row, w, first, time):
    """The mean net hops per bond, as one more variable that grows at the rates in the `row`."""
    doublings = int(np.ceil(np.log2(max(1.0, time * np.abs(w).max()))))
    larger = np.block([[w, np.zeros((len(w), 1))], [row, 0]])
    whole = scipy.linalg.expm(larger * (time / 2.0**doublings))
    step, row = propagator(w, time / 2.0**doublings), whole[-1, :-1]
    for _ in range(doublings):
        step, row = step @ step, row + row @ step
        step /= step.sum(axis=0)
    return row @ first


# Threads only slow down such small products, and by far if another test runs beside this one.
@one_thread()
def measure(chain, measurement, initial="empty"):
    """The requested observables; the steady state is the long-time limit from `initial`."""
    w, first, results = generator(chain), start(chain, initial), []
    steady = propagator(w, 1e18 / (np.abs(w).max() or 1)) @ first
    distance = min(measurement.max_distance, chain.sites - 1)
    after = {time: propagator(w, time) for time in (*measurement.lags, *measurement.times)}
    for species, rows in enumerate(bond_currents(chain), 1):
        row = rows.mean(axis=0)
        n = np.array(states(chain)) == species
        found = steady_observables(chain, steady, distance, species)
        found["autocorrelation"] = [
            (n * (after[lag] @ (n * steady[:, None]))).sum() / chain.sites
            for lag in measurement.lags
        ]
        found["profile_t"] = [after[time] @ first @ n for time in measurement.times]
        found["density_t"] = [profile.mean() for profile in found["profile_t"]]
        found["transport_t"] = [transport(row, w, first, time) for time in measurement.times]
        found["bond_current"] = rows @ steady
        if "crossings_t" in measurement.observables:
            own = rows[measurement.bond]
            found["crossings_t"] = [transport(own, w, first, time) for time in measurement.times]
        if "scgf" in measurement.observables:
            found["scgf"] = [scgf(chain, first, tilt, species) for tilt in measurement.tilts]
        if "current_variance" in measurement.observables:
            found["current_variance"] = current_variance(chain, first, steady, species)
        results.append(found)
    chosen = slice(None) if chain.species > 1 else 0
    return {name: np.array([r[name] for r in results])[chosen] for name in measurement.observables}

"""The observables of a short chain with any rates, from its master equation."""

import functools

import numpy as np
from scipy.sparse import csgraph

from ensemble.errors import RunError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.exact.master.markov import Process
from ensemble.physics.exact.master.states import transition_rates
from ensemble.physics.model.initial import Filling, Initial, occupation_probabilities
from ensemble.physics.model.observables import Measurement


def solve(chain: Chain, measurement: Measurement, initial: Initial) -> dict[str, Floats]:
    """The observables that were asked for, and perhaps others that come with them."""
    wanted, equation = (
        set(measurement.observables),
        _Equation(chain, _distribution(initial, chain.sites)),
    )
    results: dict[str, Floats] = {}
    try:
        if measurement.is_steady:
            results |= equation.equal_time(measurement.max_distance if "pair" in wanted else 0)
        if "autocorrelation" in wanted:
            results["autocorrelation"] = equation.autocorrelation(measurement.lags)
        if wanted & {"density_t", "profile_t"}:
            results["profile_t"] = equation.profiles(measurement.times)
            results["density_t"] = results["profile_t"].mean(axis=1)
        if "transport_t" in wanted:
            results["transport_t"] = equation.transport(measurement.times)
    except OutOfReach as reason:
        raise RunError(
            f"cannot solve the master equation of {chain}: {reason}. Use kind 'simulation', or"
            " fewer sites: up to 12 are solved directly"
        ) from None
    return results


def _distribution(initial: Initial, sites: int) -> Floats:
    """The initial probability of each state."""
    if isinstance(initial, Filling):
        is_allowed = np.bitwise_count(np.arange(2**sites)) == initial.particles(sites)
        return is_allowed / is_allowed.sum()
    start = np.ones(1)
    for chance in occupation_probabilities(initial, sites):
        start = np.concatenate([start * (1 - chance), start * chance])
    return start


class _Equation:
    """The master equation among the states that can be reached."""

    def __init__(self, chain: Chain, start: Floats) -> None:
        rates, states = transition_rates(chain), np.flatnonzero(start)
        if len(states) < len(start):
            hops = csgraph.dijkstra(rates.T, indices=states, unweighted=True, min_only=True)
            states = np.flatnonzero(np.isfinite(hops))
            rates = rates[states][:, states]
        self.chain, self.process, self.start = chain, Process(rates), start[states]
        self.n = (states >> np.arange(chain.sites)[:, None] & 1).astype(np.float64)

    @functools.cached_property
    def steady(self) -> Floats:
        return self.process.limit(self.start)

    @functools.cached_property
    def _currents(self) -> Floats:
        """In each state, the net rate of hops to the right, per bond."""
        chain, total = self.chain, np.zeros(len(self.start))
        for l in range(chain.bonds):
            here, right = self.n[l], self.n[(l + 1) % chain.sites]
            total += chain.p[l] * here * (1 - right) - chain.q[l] * right * (1 - here)
        return total / chain.bonds

    def transport(self, times: tuple[float, ...]) -> Floats:
        return np.array(times) * self.process.evolve(
            self.start[:, None],
            lambda: self.steady[:, None],
            times,
            lambda column: (self._currents * column[:, 0]).sum(),
            averaged=True,
        )

    def equal_time(self, max_distance: int) -> dict[str, Floats]:
        chain, weighted = self.chain, self.n * self.steady
        profile = weighted.sum(axis=1)

        def together(distance: int) -> Floats:
            firsts = range(chain.sites if chain.is_ring else chain.sites - distance)
            return np.array(
                [(weighted[i] * self.n[i + distance - chain.sites]).sum() for i in firsts]
            )

        return {
            "profile": profile,
            "density": np.asarray(profile.mean()),
            "current": np.asarray((self._currents * self.steady).sum()),
            "pair": np.array([together(d).mean() for d in range(1, max_distance + 1)]),
        }

    def profiles(self, times: tuple[float, ...]) -> Floats:
        return self.process.evolve(
            self.start[:, None],
            lambda: self.steady[:, None],
            times,
            lambda column: np.einsum("is,s->i", self.n, column[:, 0]),
        )

    def autocorrelation(self, lags: tuple[float, ...]) -> Floats:
        n = np.ascontiguousarray(self.n.T)
        occupied = n * self.steady[:, None]
        return self.process.evolve(
            occupied,
            lambda: self.process.limit_within_groups(occupied, self.steady),
            lags,
            lambda columns: np.einsum("si,si", n, columns) / self.chain.sites,
        )

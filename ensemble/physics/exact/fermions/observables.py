"""The observables of a free-fermion chain, from its spin correlations."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ensemble.errors import RunError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.lightcone import LightCone
from ensemble.physics.exact.fermions.quadrature import SteadyLine
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.exact.fermions.starts import FixedNumber, start_of
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.observables import Measurement

DENSE_SITES = 2000
"""The longest chain whose dense propagator is used."""

Results = dict[str, Floats]


def solve(chain: Chain, measurement: Measurement, initial: Initial) -> Results:
    """The observables that were asked for, and perhaps others that come with them."""
    problem = Problem(chain, measurement, initial)
    results: Results = {}
    if {"density_t", "profile_t"} & set(measurement.observables):
        results |= _either(chain, problem.local_relaxation, problem.dense_relaxation)
    if "transport_t" in measurement.observables:
        results |= _either(chain, problem.local_transport, problem.dense_transport)
    # The steady state comes last, since the dense method goes on from the latest time.
    if measurement.is_steady:
        advice = ", or ask only for observables at given times, such as observables = ['density_t']"
        results |= _either(chain, problem.local_steady, problem.dense_steady, advice)
    return results


def _either(
    chain: Chain, local: Callable[[], Results], dense: Callable[[], Results], advice: str = ""
) -> Results:
    failure = f"cannot solve {'the steady state of ' * bool(advice)}{chain} exactly"
    advice = advice or ", or ask for earlier times"
    try:
        return local()
    except OutOfReach as reason:
        if chain.sites > DENSE_SITES:
            raise RunError(
                f"{failure}: {reason}. Such chains can be solved up to {DENSE_SITES} sites; use"
                f" that many or kind 'simulation'{advice}"
            ) from None
    try:
        return dense()
    except OutOfReach as reason:
        raise RunError(
            f"{failure}: {reason}. Use fewer sites or less extreme rates{advice}"
        ) from None


def farthest(chain: Chain, measurement: Measurement) -> int:
    """The largest distance between two sites whose steady covariance is needed."""
    if "pair" in measurement.observables:
        return min(measurement.max_distance, chain.sites // 2 if chain.is_ring else chain.sites)
    return int("current" in measurement.observables)


def work_limit(sites: int) -> float:
    """The most work for each site that the light cone is allowed.

    Beyond it the dense method is quicker or, on a chain too long for that, the run would not end.
    """
    return max(2e4, 3.0 * sites**2) if sites <= DENSE_SITES else max(1e6, 5e11 / sites)


class Problem:
    """The solution of one chain.

    The local methods take time linear in its length, and the dense ones apply to any rates.
    """

    def __init__(self, chain: Chain, measurement: Measurement, initial: Initial) -> None:
        self.chain, self.measurement = chain, measurement
        self.spins, self.start = Spins.of(chain), start_of(initial, chain.sites)
        self.width = farthest(chain, measurement) + 1
        self.has_lags = "autocorrelation" in measurement.observables

    @functools.cached_property
    def _cone(self) -> LightCone:
        return LightCone(self.spins, work_limit(self.chain.sites))

    @functools.cached_property
    def _sectors(self) -> list[Any]:
        # Importing scipy takes longer than most solves, which never come here.
        from ensemble.physics.exact.fermions.doubling import sectors

        return list(sectors(self.spins, self.start))

    def local_steady(self) -> Results:
        if isinstance(self.start, FixedNumber) and self.spins.remembers:
            raise OutOfReach("its pieces remember how filling shared the particles among them")
        line = SteadyLine(self.spins, self.start.signs)
        results = self._equal_time(line.bands(self.width))
        if self.has_lags:
            covariance = self._cone.covariance(line, self.spins.scaled(self.measurement.lags))
            results["autocorrelation"] = covariance + np.mean(results["profile"] ** 2)
        return results

    def dense_steady(self) -> Results:
        total: Results = {}
        for chance, sector in self._sectors:
            steady = sector.steady()
            results = self._equal_time([sector.band(steady, self.width)])
            if self.has_lags:
                covariance = sector.covariance(steady, self.spins.scaled(self.measurement.lags))
                results["autocorrelation"] = covariance + np.mean(results["profile"] ** 2)
            total = {name: total.get(name, 0) + chance * value for name, value in results.items()}
        return total

    def local_relaxation(self) -> Results:
        times = self.spins.scaled(self.measurement.times)
        return self._relaxation(self._cone.profiles(self.start, times))

    def dense_relaxation(self) -> Results:
        times = self.spins.scaled(self.measurement.times)
        parts = [w * sector.profiles(times) for w, sector in self._sectors]
        return self._relaxation([np.sum(parts, axis=0)])

    def local_transport(self) -> Results:
        times = self.spins.scaled(self.measurement.times)
        return self._transport(self._cone.mean_pairs(self.start, times))

    def dense_transport(self) -> Results:
        times = self.spins.scaled(self.measurement.times)
        bands: Any = sum(
            chance * np.array([*sector.mean_bands(times)]) for chance, sector in self._sectors
        )
        return self._transport([np.moveaxis(bands, -1, 0)[1:]])

    def _transport(self, stretches: Iterable[Floats]) -> Results:
        """The integrated current.

        Neighbouring sites share a spin, so it is linear in pairs of spins.
        """
        chain, total, start = self.chain, np.zeros(len(self.measurement.times)), 0
        for near, far in stretches:
            count = min(near.shape[1] - 1, chain.bonds - start)
            p, q = chain.p[start : start + count], chain.q[start : start + count]
            step, unlike = near[:, 1 : count + 1] - near[:, :count], 1 - far[:, :count]
            total += ((p - q) * unlike + (p + q) * step).sum(axis=1) / 4
            start += count
        return {"transport_t": total * np.array(self.measurement.times) / chain.bonds}

    def _relaxation(self, stretches: Iterable[Floats]) -> Results:
        times, sites = len(self.measurement.times), self.chain.sites
        results, start = {"density_t": np.zeros(times)}, 0
        if "profile_t" in self.measurement.observables:
            results["profile_t"] = np.empty((times, sites))
        for stretch in stretches:
            results["density_t"] += stretch.sum(axis=1) / sites
            if "profile_t" in results:
                results["profile_t"][:, start : start + stretch.shape[1]] = stretch
            start += stretch.shape[1]
        return results

    def _equal_time(self, bands: Iterable[Floats]) -> Results:
        """The observables of a Gaussian state, from the bands of successive stretches."""
        sites = self.chain.sites
        profile, neighbours = np.empty(sites), np.empty(sites)
        covariances, start = np.zeros(self.width - 1), 0
        for band in bands:
            stop = start + len(band) - 1
            profile[start:stop] = (1 - band[:-1, 1]) / 2
            if self.width > 1:
                # Wick's theorem, for the spins i, i + 1, i + d and i + d + 1.
                wick = (band[:-1, 2:] * band[1:, :-2] - band[:-1, 1:-1] * band[1:, 1:-1]) / 4
                if not self.chain.is_ring and stop + self.width > sites:
                    wick[np.arange(start, stop)[:, None] + np.arange(1, self.width) >= sites] = 0
                neighbours[start:stop] = wick[:, 0]
                covariances += wick.sum(axis=0)
            start = stop
        results = {"profile": profile, "density": np.asarray(profile.mean())}
        if "current" in self.measurement.observables:
            results["current"] = self._current(profile, neighbours)
        if "pair" in self.measurement.observables:
            results["pair"] = self._pair(profile, covariances)
        return results

    def _current(self, profile: Floats, covariance: Floats) -> Floats:
        bonds = self.chain.bonds
        here, right = profile[:bonds], np.roll(profile, -1)[:bonds]
        both = here * right + covariance[:bonds]
        return np.asarray(np.mean(self.chain.p * (here - both) - self.chain.q * (right - both)))

    def _pair(self, profile: Floats, covariances: Floats) -> Floats:
        sites = self.chain.sites
        distance = np.arange(1, self.measurement.max_distance + 1)
        beyond = profile if self.chain.is_ring else np.zeros(sites)
        longer = np.concatenate([profile, beyond[: self.width]])
        sums = covariances + [(profile * longer[d : d + sites]).sum() for d in range(1, self.width)]
        if self.chain.is_ring:
            return sums[np.minimum(distance, sites - distance) - 1] / sites
        return sums / (sites - distance)

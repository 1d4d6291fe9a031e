"""The observables of a free-fermion chain, from its spin correlations."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.lightcone import LightCone
from ensemble.physics.exact.fermions.quadrature import SteadyLine
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.exact.fermions.starts import FixedNumber, start_of
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.observables import EXACT_ONLY, TIMED, Measurement

DENSE_SITES = 2000
"""The longest chain whose dense propagator is used."""

Results = dict[str, Floats]

_OF_NEIGHBOURS = {"current", "bond_current", "firings"}


def check(chain: Chain, measurement: Measurement) -> None:
    if "current_variance" in measurement.observables and chain.sites > DENSE_SITES:
        raise InputError(
            f"current_variance can be found for up to {DENSE_SITES} sites, but there are"
            f" {chain.sites}; use fewer, or take the curvature of scgf at small tilts"
        )


def needs_correlations(measurement: Measurement) -> bool:
    """Whether any observable is read from the steady correlations of the spins."""
    return bool({*measurement.observables} - {*TIMED, *EXACT_ONLY})


def solve(chain: Chain, measurement: Measurement, initial: Initial) -> Results:
    """The observables that were asked for, but for `scgf`, and perhaps others that come too."""
    problem = Problem(chain, measurement, initial)
    results: Results = {}
    if {"density_t", "profile_t"} & set(measurement.observables):
        results |= _either(chain, problem.local_relaxation, problem.dense_relaxation)
    if {"transport_t", "crossings_t"} & set(measurement.observables):
        results |= _either(chain, problem.local_transport, problem.dense_transport)
    # The steady state comes last, since the dense method goes on from the latest time.
    if needs_correlations(measurement):
        advice = ", or ask only for observables at given times, such as observables = ['density_t']"
        results |= _either(chain, problem.local_steady, problem.dense_steady, advice)
    if "current_variance" in measurement.observables:
        results["current_variance"] = _variance(chain, initial)
    return results


def _variance(chain: Chain, initial: Initial) -> Floats:
    # Importing scipy takes longer than most solves, which never come here.
    from ensemble.physics.exact.fermions.variance import current_variance

    try:
        return current_variance(chain, initial)
    except OutOfReach as reason:
        raise RunError(
            f"cannot find the current_variance of {chain}: {reason}. Use fewer sites or less"
            " extreme rates"
        ) from None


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
    return int(bool(_OF_NEIGHBOURS & {*measurement.observables}))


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
        """The integrated current, as a mean over all bonds and over the measured one.

        Neighbouring sites share a spin, so it is linear in pairs of spins.
        """
        chain, total, start = self.chain, np.zeros(len(self.measurement.times)), 0
        own, bond = np.zeros_like(total), self.measurement.bond
        for near, far in stretches:
            count = min(near.shape[1] - 1, chain.bonds - start)
            p, q = chain.p[start : start + count], chain.q[start : start + count]
            step, unlike = near[:, 1 : count + 1] - near[:, :count], 1 - far[:, :count]
            currents = ((p - q) * unlike + (p + q) * step) / 4
            total += currents.sum(axis=1)
            if start <= bond < start + count:
                own = currents[:, bond - start]
            start += count
        times = np.array(self.measurement.times)
        return {"transport_t": total * times / chain.bonds, "crossings_t": own * times}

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
        if _OF_NEIGHBOURS & {*self.measurement.observables}:
            flow = self._flows(profile, neighbours)
            results["bond_current"] = flow("p") - flow("q")
            results["current"] = np.asarray(results["bond_current"].mean())
            if "firings" in self.measurement.observables:
                results["firings"] = np.array([flow(name).sum() for name in self.measurement.moves])
        if "pair" in self.measurement.observables:
            results["pair"] = self._pair(profile, covariances)
        return results

    def _flows(self, profile: Floats, covariance: Floats) -> Callable[[str], Floats]:
        """A function that gives how often the move of a name is made, at each of its places."""
        chain, bonds = self.chain, self.chain.bonds
        here, right = profile[:bonds], np.roll(profile, -1)[:bonds]
        both = here * right + covariance[:bonds]
        fits: dict[str, Callable[[], Floats]] = {
            "p": lambda: here - both,
            "q": lambda: right - both,
            "deposition": lambda: 1 - here - right + both,
            "evaporation": lambda: both,
            "left_in": lambda: 1 - profile[:1],
            "left_out": lambda: profile[:1],
            "right_in": lambda: 1 - profile[-1:],
            "right_out": lambda: profile[-1:],
        }
        # Any other move of a free-fermion chain has the rate 0.
        return lambda name: chain.named_rate(name) * fits[name]() if name in fits else np.zeros(1)

    def _pair(self, profile: Floats, covariances: Floats) -> Floats:
        sites = self.chain.sites
        distance = np.arange(1, self.measurement.max_distance + 1)
        beyond = profile if self.chain.is_ring else np.zeros(sites)
        longer = np.concatenate([profile, beyond[: self.width]])
        sums = covariances + [(profile * longer[d : d + sites]).sum() for d in range(1, self.width)]
        if self.chain.is_ring:
            return sums[np.minimum(distance, sites - distance) - 1] / sites
        return sums / (sites - distance)

"""Rough core-seconds and peak bytes of a solve, for planning. Most constants are fitted timings."""

import math

import numpy as np

from ensemble.physics.chain import Chain
from ensemble.physics.exact.evolution import most_steps
from ensemble.physics.exact.fermions.observables import (
    DENSE_SITES,
    farthest,
    needs_correlations,
    work_limit,
)
from ensemble.physics.exact.fermions.spins import Spins
from ensemble.physics.model.observables import Measurement

Cost = tuple[float, float]


def of_fermions(chain: Chain, measurement: Measurement) -> tuple[float, int]:
    model, wanted, parts = _Typical(chain), measurement.observables, []
    if needs_correlations(measurement):
        parts.append(model.steady(farthest(chain, measurement) + 1))
    if "autocorrelation" in wanted:
        parts.append(model.evolution(measurement.lags, is_steady=True))
    if "density_t" in wanted or "profile_t" in wanted:
        parts.append(model.evolution(measurement.times, is_steady=False))
    if "transport_t" in wanted or "crossings_t" in wanted:
        parts.append(model.evolution(measurement.times, is_steady=False))
    if "current_variance" in wanted:
        parts.append(model.dense(math.inf, products=6))
    if "scgf" in wanted:
        # Each tilt takes some hundreds of factorizations of a banded matrix.
        parts.append((len(measurement.tilts) * (0.02 + 5e-4 * chain.sites), 2000 * chain.sites))
    kept = 8 * chain.sites * (14 + len(measurement.times) * ("profile_t" in wanted))
    return sum(part[0] for part in parts), int(kept + max(part[1] for part in parts))


class _Typical:
    """Typical figures of a chain, found as if each spin sat in a pure chain of its own rates."""

    def __init__(self, chain: Chain) -> None:
        self.spins, self.sites = Spins.of(chain), chain.sites
        lower, upper, loss = self.spins.rows[:, :: 1 + chain.sites // 4096]
        diagonal = np.abs(lower) + np.abs(upper) + loss + 1e-100
        a, b = lower / diagonal, upper / diagonal
        passed = np.maximum(abs(a), abs(b)) * 2 / (1 + np.sqrt(np.maximum(1 - 4 * a * b, 0)))
        self.range = 32 / max(1e-9, -np.log(np.clip(passed, 1e-14, 1)).mean())
        self.rate = 1.25 * max(0.5, diagonal.max())
        self.gap = max(
            (diagonal - np.abs(lower + upper)).mean() / self.rate, (30 / self.range) ** 2 / 30
        )
        self.drift = abs((np.abs(upper) - np.abs(lower)).mean()) / self.rate

    def dense(self, steps: float, products: float = 0) -> Cost:
        if self.sites > DENSE_SITES:
            return 1.0, 0
        n, levels = self.sites, math.log2(2 + min(steps, 30 / self.gap, 30.0 * self.sites**2))
        one_product = 6e-11 * n**3 + 5e-9 * n**2 + 2e-5
        return 2e-3 + 8e-7 * n**2 + (6 + products) * levels * one_product, 200 * n**2

    def steady(self, width: float) -> Cost:
        reach = min(self.range, self.sites)
        if self.spins.is_ring and 2 * reach + width > self.sites:
            return self.dense(math.inf)
        nodes = min(20.0, max(1.0, reach / 40) ** 0.7)
        stretch = min(self.sites, max(4096, 8 * reach))
        seconds = 2e-4 + nodes * self.sites * (5e-7 + 8e-8 * width)
        return seconds, 600 * (stretch + 2 * reach) + 40 * min(stretch * width, 2**23)

    def evolution(self, times: tuple[float, ...], is_steady: bool) -> Cost:
        mean = self.rate * self.spins.scaled(times).max()
        steps = min(most_steps(mean), 70 / self.gap)
        width = 16 + min(2 * steps, 11 * math.sqrt(steps) + self.drift * steps, 2 * self.sites)
        if (self.spins.is_ring and width > self.sites) or steps * width > work_limit(self.sites):
            return self.dense(mean, len(times))
        seconds = 5e-4 + (self.sites + width) * steps * (width + len(times)) * 1.5e-9
        memory = 2**20 + 20 * (min(self.sites, 2048) + width) * (width + len(times))
        return seconds + is_steady * self.steady(width / 2)[0], memory

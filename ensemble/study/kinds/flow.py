"""The ten coefficients of the equations of motion, iteration by iteration."""

import functools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ensemble.errors import Doubt
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.variables import Variable
from ensemble.physics.scaling.flow import (
    COEFFICIENTS,
    LOWEST,
    MOVED,
    flow_of,
    iterations,
)
from ensemble.physics.scaling.rings import check_ring, largest_rate
from ensemble.study.kinds.base import Averages, ChainOf, Cost, Kind, Labels, Step, stacked


class Flow(Kind):
    has_frequency: ClassVar[bool] = True
    uses_blas: ClassVar[bool] = False

    def variables(self) -> dict[str, Variable]:
        dims = "coefficient", "iteration"
        return {
            "log_magnitude": Variable("natural log of the coefficient's magnitude", dims),
            "phase": Variable("phase of the coefficient", dims, bounds=(-np.pi, np.pi)),
        }

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        names = np.array(COEFFICIENTS, object)
        return {
            "coefficient": Labels("coefficient in the equations of motion", names),
            "iteration": Labels("decimations", np.arange(iterations(sites) + 1)),
        }

    def check(self, chain: Chain) -> None:
        check_ring(chain)
        chain.require_free_fermion()

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        return Cost(1e-4 + 1e-8 * chain.sites, 3e-5 + 5e-9 * chain.sites, 120 * chain.sites)

    def compute(self, step: Step) -> Arrays:
        flows = (flow_of(chain, step.omega) for chain in step.chains())
        return stacked({"log_magnitude": logs, "phase": phase} for logs, phase, _ in flows)

    def review(self, averages: Averages) -> Iterator[Doubt]:
        is_near = np.zeros(averages.count.shape, bool)
        largest = functools.lru_cache(1)(largest_rate)
        for index in np.ndindex(is_near.shape):
            chain, omega = averages.sample(index)
            is_near[index] = abs(omega) < LOWEST * (largest(chain) if chain else 1.0)
        yield Doubt(is_near, MOVED)

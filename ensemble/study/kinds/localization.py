"""Inverse localization lengths against frequency."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import PlainValidator

from ensemble.errors import Doubt
from ensemble.physics.chain import Chain
from ensemble.physics.scaling.channel import check_ring
from ensemble.physics.scaling.localization import METHODS, inverse_lengths_of
from ensemble.physics.variables import Variable
from ensemble.study import fields
from ensemble.study.kinds.base import Arrays, Averages, Block, ChainOf, Cost, Kind

_SAFE_LENGTHS = 10
"""A ring this many localization lengths long stands for an endless chain."""


class Localization(Kind):
    method: Annotated[str, PlainValidator(lambda name: fields.choice(name, METHODS))] = "transfer"

    has_frequency: ClassVar[bool] = True
    reviewed: ClassVar[tuple[str, ...]] = ("inv_xi_p", "inv_xi_q")

    def variables(self) -> dict[str, Variable]:
        return {f"inv_xi_{r}": Variable(f"inverse localization length 1/ξ_{r}") for r in "pq"}

    def check(self, chain: Chain) -> None:
        check_ring(chain)
        chain.require_free_fermion()

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        setup, per_site = (3e-9, 1e-10) if self.method == "transfer" else (1.5e-8, 1.5e-9)
        memory = 4 * 10**7 + 56 * chain.sites
        return Cost(6e-5 + setup * chain.sites, 7e-7 + per_site * chain.sites, memory)

    def compute(self, block: Block) -> Arrays:
        count = len(block.realizations)
        both = inverse_lengths_of(block.chains(), count, block.sites, block.omega, self.method)
        return dict(zip(self.variables(), both, strict=True))

    def review(self, averages: Averages) -> Iterator[Doubt]:
        # The bias drops out of the sum, which leaves the rate at which a sample forgets its start.
        with np.errstate(invalid="ignore"):
            forgetting = np.abs(averages.get("inv_xi_p") + averages.get("inv_xi_q")) / 2
        unsafe = (forgetting * averages.sites < _SAFE_LENGTHS) & (forgetting > 1e-12)
        yield Doubt(
            unsafe,
            f"ξ (without the bias) is over 1/{_SAFE_LENGTHS} of the ring, so 1/ξ depends on its"
            " length; raise sites",
        )

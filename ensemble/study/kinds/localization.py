"""Inverse localization lengths, and the integrated density of states, against frequency."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import PlainValidator

from ensemble.errors import Doubt, InputError
from ensemble.physics.chain import Arrays, Chain, Complexes
from ensemble.physics.model.variables import Variable
from ensemble.physics.scaling.localization import LENGTHS, METHODS, localization_of
from ensemble.physics.scaling.rings import Rings, check_ring
from ensemble.study.kinds.base import Averages, ChainOf, Cost, Kind, Step
from ensemble.study.schema import fields

_SAFE_LENGTHS = 10
"""A ring this many localization lengths long stands for an endless chain."""


_VARIABLES = {
    "inv_xi_p": Variable("inverse localization length 1/ξ_p"),
    "inv_xi_q": Variable("inverse localization length 1/ξ_q"),
    "states": Variable("integrated density of states", bounds=(0.0, 1.0)),
}


class Localization(Kind):
    method: Annotated[str, PlainValidator(lambda name: fields.choice(name, METHODS))] = "transfer"
    observables: Annotated[tuple[str, ...], fields.some_of(_VARIABLES)] = LENGTHS

    has_frequency: ClassVar[bool] = True
    uses_blas: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = tuple(_VARIABLES)

    @property
    def reviewed(self) -> tuple[str, ...]:
        return LENGTHS

    def variables(self) -> dict[str, Variable]:
        return {name: _VARIABLES[name] for name in self.observables}

    def check(self, chain: Chain) -> None:
        check_ring(chain)
        chain.require_free_fermion()

    def check_frequencies(self, chain: Chain, omega: Complexes) -> None:
        if "states" in self.observables and (omega.imag.any() or (chain.p != chain.q).any()):
            localization_of(Rings.of([chain]), omega, self.method, ["states"])

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        setup, per_site = (1.5e-9, 1e-10) if self.method == "transfer" else (1.5e-8, 1.5e-9)
        per_site += 1e-10 * ("states" in self.observables)
        memory = 4 * 10**7 + 56 * chain.sites + 120 * min(chain.sites, 2**20)
        return Cost(1e-5 + setup * chain.sites, 7e-7 + per_site * chain.sites, memory)

    def compute(self, step: Step) -> Arrays:
        def computed(some: range) -> Arrays:
            rings = Rings(step.chain_of, some, step.sites, step.recipe_of(some))
            return localization_of(rings, step.omega, self.method, self.observables)

        try:
            return computed(step.realizations)
        except InputError:
            # Taken one at a time, the first ring to be refused is the one that the message names.
            for k in range(len(step.realizations)):
                computed(step.realizations[k : k + 1])
            raise

    def review(self, averages: Averages) -> Iterator[Doubt]:
        # The bias drops out of the sum, which leaves the rate at which a sample forgets its start.
        with np.errstate(invalid="ignore"):
            both = [averages.mean[name] for name in LENGTHS if name in averages.mean]
            forgetting = np.abs(sum(both) / len(both) if both else averages.get(LENGTHS[0]))
        unsafe = (forgetting * averages.sites < _SAFE_LENGTHS) & (forgetting > 1e-12)
        yield Doubt(
            unsafe,
            f"ξ (without the bias) is over 1/{_SAFE_LENGTHS} of the ring, so 1/ξ depends on its"
            " length; raise sites",
        )

"""What `simulation` estimates, without the sampling noise."""

import dataclasses
from typing import ClassVar

from ensemble.physics import exact
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.derived_observables import derive, formulas_for
from ensemble.physics.model.observables import WINDOW
from ensemble.physics.model.variables import Variable
from ensemble.study.kinds.base import ChainOf, Cost, Step, stacked
from ensemble.study.kinds.measured import Measured


class Exact(Measured):
    incidental: ClassVar[tuple[str, ...]] = ("checkpoint_seconds", *WINDOW)

    def variables(self) -> dict[str, Variable]:
        declared = super().variables()
        return {name: dataclasses.replace(v, error="scatter") for name, v in declared.items()}

    def check(self, chain: Chain) -> None:
        super().check(chain)
        exact.check(chain, self.measurement(chain.sites), self.start)

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        seconds, memory = exact.cost(chain, self.measurement(chain.sites), self.start)
        return Cost(seconds + 1e-4, 0.0, memory)

    def compute(self, step: Step) -> Arrays:
        measurement = self.measurement(step.sites, step.value_of)

        def solved(chain: Chain) -> Arrays:
            formulas = formulas_for(self.wanted, chain)
            results = exact.solve(chain, measurement, self.start)
            return results | derive(formulas, results)

        return self._as_declared(stacked(map(solved, step.chains())), step.sites)

"""The eigenvalues of each sample's spin matrix, its gap, and the shapes of its modes."""

from typing import Annotated, Any, ClassVar

import numpy as np

from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.variables import Variable
from ensemble.physics.spectra import eigenvalues as spectrum
from ensemble.physics.spectra import gap as bisection
from ensemble.physics.spectra import modes
from ensemble.study.kinds.base import ChainOf, Cost, Kind, Labels, Step, stacked
from ensemble.study.schema import fields

_VARIABLES = {
    "eigenvalues": Variable("eigenvalue of the spin matrix", ("mode",), "complex128"),
    "gap": Variable("spectral gap", bounds=(0.0, None)),
    "participation": Variable("participation number of the mode, in sites", ("mode",)),
    "modes": Variable("weight |v|² of the mode", ("mode", "site"), bounds=(0.0, 1.0)),
}


class Spectrum(Kind):
    observables: Annotated[tuple[str, ...], fields.some_of(_VARIABLES)] = ("eigenvalues", "gap")

    offered: ClassVar[tuple[str, ...]] = tuple(_VARIABLES)

    def variables(self) -> dict[str, Variable]:
        return {name: _VARIABLES[name] for name in self.observables}

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        names = {"mode": "mode, by real part", "site": "position of the spin"}
        dims = [dim for variable in self.variables().values() for dim in variable.dims]
        return {dim: Labels(names[dim], np.arange(sites + (not is_ring))) for dim in dims}

    @property
    def _has_vectors(self) -> bool:
        return "participation" in self.observables or "modes" in self.observables

    def check(self, chain: Chain) -> None:
        if self.observables != ("gap",):
            spectrum.check(chain.sites)
        chain.require_free_fermion()

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        if self.observables == ("gap",) and bisection.is_linear(chain):
            return Cost(1e-3 + 5e-7 * chain.sites, 0.0, 150 * chain.sites)
        seconds, memory = spectrum.cost(chain.sites, chain.is_ring)
        if self._has_vectors:
            seconds, memory = 2 * seconds + 3e-7 * chain.sites**2, memory + 50 * chain.sites**2
        return Cost(seconds, 0.0, memory)

    def compute(self, step: Step) -> Arrays:
        return stacked(map(self._of, step.chains()))

    def _of(self, chain: Chain) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if "eigenvalues" in self.observables:
            found["eigenvalues"] = values = spectrum.eigenvalues(chain)
            found["gap"] = max(values[0].real, 0.0)
        elif "gap" in self.observables:
            found["gap"] = bisection.gap(chain)
        if self._has_vectors:
            found["modes"] = modes.weights(chain)
            found["participation"] = modes.participation(found["modes"])
        return {name: found[name] for name in self.observables}

"""The eigenvalues of each sample's spin matrix, and its gap."""

import numpy as np

from ensemble.physics import spectrum
from ensemble.physics.chain import Chain
from ensemble.physics.variables import Variable
from ensemble.study.kinds.base import Arrays, Block, ChainOf, Cost, Kind, Labels


class Spectrum(Kind):
    def variables(self) -> dict[str, Variable]:
        return {
            "eigenvalues": Variable("eigenvalue of the spin matrix", ("mode",), "complex128"),
            "gap": Variable("spectral gap", bounds=(0.0, None)),
        }

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        return {"mode": Labels("mode, by real part", np.arange(sites + (not is_ring)))}

    def check(self, chain: Chain) -> None:
        spectrum.check(chain.sites)
        chain.require_free_fermion()

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        seconds, memory = spectrum.cost(chain.sites, chain.is_ring)
        return Cost(seconds, 0.0, memory)

    def compute(self, block: Block) -> Arrays:
        values = np.array([spectrum.eigenvalues(chain) for chain in block.chains()])
        return {"eigenvalues": values, "gap": np.maximum(values[:, 0].real, 0.0)}

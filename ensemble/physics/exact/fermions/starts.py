"""The initial state of a free-fermion chain, as correlations of its spins.

The product of two spins is that of 1 - 2n over the sites between them. The equations for these
pairs close whatever the initial state is; only Wick's theorem needs independent sites.
"""

import abc

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.initial import Filling, Initial, occupation_probabilities


class Start(abc.ABC):
    signs: Floats
    """The means of 1 - 2n, in a state of independent sites that has the same parity."""

    @abc.abstractmethod
    def band(self, start: int, stop: int, width: int) -> Floats:
        """<s_i s_(i+r)> over (r, i), for r below `width`, on a chain unrolled as a ring."""

    @abc.abstractmethod
    def inside(self, spins: int) -> Floats:
        """<s_i s_j> for i < j < `spins`. Other entries have no meaning."""

    @abc.abstractmethod
    def outside(self) -> Floats:
        """As `inside` for a ring, from the product over the sites that lie the other way round."""


def start_of(initial: Initial, sites: int) -> Start:
    if isinstance(initial, Filling):
        return FixedNumber(initial.particles(sites), sites)
    return IndependentSites(1 - 2 * occupation_probabilities(initial, sites))


class IndependentSites(Start):
    def __init__(self, signs: Floats) -> None:
        self.signs = signs

    def band(self, start: int, stop: int, width: int) -> Floats:
        local = self.signs.take(np.arange(start, stop), mode="wrap")
        band = np.zeros((width, stop - start))
        band[0] = 1
        for r in range(1, width):
            np.multiply(band[r - 1, :-r], local[r - 1 : -1], out=band[r, :-r])
        return band

    def inside(self, spins: int) -> Floats:
        shifted = np.r_[1.0, self.signs[: spins - 1]]
        return np.cumprod(np.where(np.tri(spins, dtype=bool), 1.0, shifted), axis=1, dtype=float)

    def outside(self) -> Floats:
        signs = self.signs
        return np.outer(np.cumprod(np.r_[1.0, signs[:-1]]), np.cumprod(signs[::-1])[::-1])


class FixedNumber(Start):
    def __init__(self, particles: int, sites: int) -> None:
        self.particles, self.sites = particles, sites
        self.signs = np.where(np.arange(sites) < particles, -1.0, 1.0)

    def _products(self, count: int) -> Floats:
        """The mean product of 1 - 2n over 0, 1, ... sites: a ratio of Krawtchouk polynomials.

        Their recurrence is stable up to half of the chain, and the other half is its mirror image.
        """
        sites, means = self.sites, np.zeros(count)
        means[0] = 1
        for r in range(1, min(count, sites + 1)):
            if 2 * r > sites:
                means[r] = (-1) ** self.particles * means[sites - r]
            else:
                excess, before = sites - 2 * self.particles, means[max(r - 2, 0)]
                means[r] = (excess * means[r - 1] - (r - 1) * before) / (sites - r + 1)
        return means

    def band(self, start: int, stop: int, width: int) -> Floats:
        return np.repeat(self._products(width)[:, None], stop - start, axis=1)

    def inside(self, spins: int) -> Floats:
        i = np.arange(spins)
        return self._products(spins)[np.abs(i - i[:, None])]

    def outside(self) -> Floats:
        return (-1) ** self.particles * self.inside(self.sites)

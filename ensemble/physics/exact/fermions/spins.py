"""The free-fermion chain as spins on bonds, whose means obey d<s>/dt = -M <s>."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.evolution import scaled_times
from ensemble.physics.model.fermion_rates import couplings


class OutOfReach(Exception):
    """One method cannot vouch for its answer. The message says why; another may take over."""


def spin_rates(chain: Chain) -> tuple[Floats, Floats, Floats]:
    """The lower and upper entries of each row of M, and `loss`: its diagonal less their moduli.

    The loss is twice the bond's smallest rate, so a small one keeps its relative accuracy.
    """
    p, q, e, f = chain.rates
    lower, upper = couplings(p, q, e, f)
    least = np.minimum(np.minimum(p, q), np.minimum(e, f))
    if ends := chain.boundary:
        lower = np.r_[0.0, lower, ends.right_in - ends.right_out]
        upper = np.r_[ends.left_in - ends.left_out, upper, 0.0]
        least = np.r_[min(ends.left_in, ends.left_out), least, min(ends.right_in, ends.right_out)]
    return lower, upper, 2 * least


@dataclasses.dataclass(frozen=True)
class Spins:
    """The rows of M in units of 2**`exponent`, which keeps the diagonal below 1.

    Site i lies between spins i and i + 1, and 1 - 2 n_i is their product.
    """

    rows: Floats
    """The lower entries, the upper entries and the losses, stacked."""
    exponent: int
    sites: int
    is_ring: bool

    @classmethod
    def of(cls, chain: Chain) -> "Spins":
        rows = np.array(spin_rates(chain))
        if chain.is_ring:
            rows = np.roll(rows, 1, axis=1)
        exponent = math.frexp(np.abs(rows).sum(axis=0).max())[1]
        return cls(np.ldexp(rows, -exponent), exponent, chain.sites, chain.is_ring)

    @property
    def diagonal(self) -> Floats:
        return np.abs(self.rows).sum(axis=0)

    def scaled(self, times: Sequence[float]) -> Floats:
        return scaled_times(times, self.exponent)

    def window(self, start: int, stop: int) -> Floats:
        """The rows from `start` to `stop` of a ring unrolled, or of an open chain continued by
        spins that are coupled to nothing."""
        index = np.arange(start, stop)
        if self.is_ring:
            return self.rows.take(index, axis=1, mode="wrap")
        rows = self.rows.take(index, axis=1, mode="clip")
        rows[:, (index < 0) | (index > self.sites)] = [[0.0], [0.0], [0.5]]
        return rows

    @property
    def remembers(self) -> bool:
        """Whether the steady state depends on more of the initial state than its parity."""
        is_closed = not (self.is_ring or self.rows[:, [0, -1]].any())
        return self.zero_modes() > 1 + is_closed

    def zero_modes(self) -> int:
        """How many stretches of spins only ever copy each other, and without contradiction.

        That is the nullity of M, but for the one mode that a ring with no such stretch may have.
        """
        lower, upper, loss = self.rows
        linked = np.sign(upper) * np.sign(np.roll(lower, -1)) > 0
        stretch: NDArray[np.int64] = np.cumsum(~np.roll(linked, 1))
        count = int(stretch[-1])
        if not count:
            return 0
        leaks = (loss > 0) | (~linked & (upper != 0)) | (~np.roll(linked, 1) & (lower != 0))
        return count - len(np.unique(stretch[leaks] % count))

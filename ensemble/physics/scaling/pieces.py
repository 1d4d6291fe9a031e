"""The bonds on either side of a ring's site 0, cut into a piece for each lane, for the flow."""

import math
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.model.fermion_rates import TOLERANCE
from ensemble.physics.scaling.arithmetic import LANES, larger, smaller, zeros
from ensemble.physics.scaling.rings import compact_rates, largest_rate

_LONGEST_BLOCK = 32
_BLOCK_BITS = 576
"""By how many powers of two a coupling may fall across a block."""
_CHUNK = 64


class Layout(NamedTuple):
    """The rates after and before site 0, over (bond, rate, lane).

    `behind` is empty if it would be the same as `ahead`. The couplings across a `block` of bonds
    are in no danger of underflow.
    """

    ahead: Floats
    behind: Floats
    block: int


class Pieces:
    """The bonds within 2**steps of site 0, in a `unit` that makes the `largest` rate 1 to 2.

    A ring whose rates are not free-fermion is refused.
    """

    def __init__(self, chain: Chain, steps: int) -> None:
        self.chain, self.steps, largest = chain, steps, largest_rate(chain)
        self.unit = math.ldexp(1.0, min(1 - math.frexp(largest)[1], 1000)) if largest else 1.0
        self.largest, span, rates = largest * self.unit, max(2**steps, 16), compact_rates(chain)
        if span > chain.sites:
            rates = compact_rates(Chain(*(np.tile(rate, span) for rate in chain.rates)))
        self.ahead = simd.aligned((span // LANES, 4, LANES), np.float64)
        self.behind = simd.aligned((span // LANES * bool(span % chain.sites), 4, LANES), np.float64)
        least, excess = np.transpose(
            [
                _lay_out(rates, 0, self.unit, self.ahead),
                _lay_out(rates, -span, self.unit, self.behind),
            ]
        )
        self._least = least.min()
        if excess.max() > 0 or chain.beyond_the_four_rates():
            chain.require_free_fermion()

    def layout(self, omega: complex) -> Layout:
        # Across each bond, a coupling falls at most by about the least rate over the pivot.
        bits = 2 + math.log2(max(abs(omega), 1.0)) - math.log2(self._least)
        block = 2 ** max(1, math.floor(math.log2(_BLOCK_BITS / bits)))
        return Layout(self.ahead, self.behind, min(block, _LONGEST_BLOCK))


@kernel
def _lay_out(rates: Any, first: int, unit: float, table: Floats) -> tuple[float, float]:
    """Fill the table with the bonds from `first`, which counts from the end if it is negative.

    Returns the least rate above 0, and a number that is positive if any bond is not well within the
    free-fermion condition.
    """
    length, least, excess = len(table), zeros() + 1.0, zeros()
    for start in range(0, length, _CHUNK):
        count = min(_CHUNK, length - start)
        for k in range(4):
            varies = np.uint64(len(rates[k]) > 1)
            for lane in range(LANES):
                given = rates[k][(first + lane * length + start) * np.int64(varies) :]
                for i in range(np.uint64(count)):
                    table[np.uint64(start) + i, k, lane] = given[i * varies] * unit
        for l in range(start, start + count):
            p, q, e, f = simd.load_like(table, 4 * LANES * l, (least, least, least, least))
            excess = larger(abs((p + q) - (e + f)) - (p + q) * TOLERANCE, excess)
            for rate in (p, q, e, f):
                least = smaller(simd.where(rate > 0.0, rate, 1.0), least)
    lowest, worst = 1.0, 0.0
    for lane in range(LANES):
        lowest, worst = min(lowest, simd.lane(least, lane)), max(worst, simd.lane(excess, lane))
    return lowest, worst

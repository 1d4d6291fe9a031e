"""A chain as the kernels see it: a row of moves, each of which flips a left and a right site.

On a ring the moves are the bonds. An open chain has one more move at each end, whose left and
right site are both the end site. It meets only the states 00 and 11, and so fills or empties that
one site. Neighbours in the row are the only moves that share a site.

Monomers are not in the row. Their moves are like those at the ends, with one on every site.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Boundary, Chain, Floats
from ensemble.physics.compiling.jit import tight

Rates = tuple[Floats, Floats, Floats, Floats, Floats]
"""The bonds' rates out of the states 00, 01, 10 and 11, then a table of them for the two ends.

A rate that is the same on all bonds has one element. A ring's table of ends is empty.
"""


_NO_ENDS, NEVER = np.zeros((0, 4)), np.zeros(1)
NEVER.flags.writeable = False


class Shape(NamedTuple):
    """The size of a chain. `ends` is 1 if it is open and 0 for a ring, so bond 0 is move `ends`."""

    sites: int
    ends: int

    @classmethod
    def of(cls, chain: Chain) -> "Shape":
        return cls(chain.sites, int(not chain.is_ring))

    @property
    def moves(self) -> int:
        return self.sites + self.ends

    @property
    def bonds(self) -> int:
        return self.sites - self.ends


def rates_by_state(chain: Chain) -> Rates:
    ends = _NO_ENDS
    if (b := chain.boundary) is not None:
        ends = np.array([[b.left_in, 0, 0, b.left_out], [b.right_in, 0, 0, b.right_out]], float)
    e, q, p, f = map(_compact, (chain.deposition, chain.q, chain.p, chain.evaporation))
    return e, q, p, f, ends


def monomers_by_state(chain: Chain) -> Rates:
    """The rates of the sites, as if they were the bonds of a ring."""
    return _compact(chain.adsorption), NEVER, NEVER, _compact(chain.desorption), _NO_ENDS


def _compact(rate: Floats) -> Floats:
    return rate if rate.strides[0] else rate[:1]


def can_move(chain: Chain, occupied: Any) -> bool:
    """Whether any move leads out of this state."""
    state = (2 * occupied + np.roll(occupied, -1))[: chain.bonds]
    b = chain.boundary or Boundary()
    left, right = (b.left_in, b.left_out)[occupied[0]], (b.right_in, b.right_out)[occupied[-1]]
    on_sites = np.where(occupied, chain.desorption, chain.adsorption).any()
    return bool(left or right or on_sites or np.choose(state, rates_by_state(chain)[:4]).any())


@tight
def _on_bond(rate: Floats, bond: int) -> float:
    return rate[np.uint64(min(bond, len(rate) - 1))]


@tight
def rates_of(rates: Rates, move: int, moves: int) -> Any:
    """A move's rate out of each of the four states."""
    e, q, p, f, ends = rates
    if len(ends) and (move == 0 or move == moves - 1):
        k = int(move > 0)
        return ends[k, 0], ends[k, 1], ends[k, 2], ends[k, 3]
    l = move - len(ends) // 2
    return _on_bond(e, l), _on_bond(q, l), _on_bond(p, l), _on_bond(f, l)


@tight
def sites_of(shape: Shape, move: int) -> Any:
    """The left and the right site of a move."""
    right = move + 1 - shape.ends
    if right == shape.sites:
        right = shape.ends * (shape.sites - 1)
    return np.uint64(max(move - shape.ends, 0)), np.uint64(right)

"""What both kernels of attempts are made from: the blocks, and the chances of each lane."""

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo.attempts.blocks import cut_into_blocks
from ensemble.physics.monte_carlo.attempts.chances import Chances
from ensemble.physics.monte_carlo.attempts.listed import add_to_blocks
from ensemble.physics.monte_carlo.attempts.own_noise import Family, split
from ensemble.physics.monte_carlo.moves import Shape


class Attempts:
    """The blocks and the tables of chances, with room for `slots` chains that are `like` this one.

    The `clock` of the row of moves is raised in place to the rates at which attempts are really
    made. The moves of the `families` are attempted from a list.
    """

    def __init__(self, like: Chain, clock: Floats, families: list[Family], slots: int) -> None:
        self.shape, self.families = Shape.of(like), families
        self.blocks = cut_into_blocks(clock, self.shape)
        self.listed = add_to_blocks(self.blocks, families, self.shape)
        on_row, on_list = split(like, families)
        clocks = np.concatenate([family.clock for family in families] or [np.zeros(1)])
        self.on_moves = Chances(on_row, clock, slots)
        self.on_list = Chances(on_list, clocks, slots, is_listed=True)

    def put(self, slot: int, chain: Chain) -> float:
        """Put a chain's chances into a slot of the tables, and return the highest of them."""
        if chain.has_monomers and not any(family.on == "sites" for family in self.families):
            return np.inf
        on_row, on_list = split(chain, self.families)
        return max(self.on_moves.put(slot, on_row), self.on_list.put(slot, on_list))

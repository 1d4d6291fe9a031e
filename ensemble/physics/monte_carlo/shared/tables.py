"""What the tables of a group are made from: the blocks, and the chances of each lane."""

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.families import only_flips
from ensemble.physics.monte_carlo.programs import programs_of
from ensemble.physics.monte_carlo.shared.alias import cut_into_blocks
from ensemble.physics.monte_carlo.shared.chances import RARE, Chances
from ensemble.physics.monte_carlo.shared.clocks import Clocks
from ensemble.physics.monte_carlo.shared.listed import add_to_blocks
from ensemble.physics.monte_carlo.shared.own_noise import Section, split


class Group:
    """The blocks and the tables of chances, with room for `slots` chains under these clocks.

    The `clock` of the row is raised in place to the rates at which attempts are really made. The
    moves of the `sections` are attempted from a list. The row is the first of the `families`.
    """

    def __init__(self, clocks: Clocks, clock: Floats, sections: list[Section], slots: int) -> None:
        self.shape, self.sections = clocks.shape, sections
        self.row, self.families = clocks.row, [clocks.row, *clocks.others]
        self.only_flips = only_flips(self.families, self.shape)
        self.programs = programs_of(self.families, self.shape)
        self.blocks = cut_into_blocks(clock, self.families, self.shape)
        self.listed = add_to_blocks(self.blocks, sections, self.families, self.shape)
        self.blocks.rate[:] *= 1 + RARE
        self._lengths = {move.name: len(move.rate) for move in clocks.largest}
        on_row, on_list = split(clocks.largest, self.row, sections)
        is_even = clock.min() == clock.max()
        varies = [len(r) > 1 or (k in self.row.rules and not is_even) for k, r in enumerate(on_row)]
        self.on_row = Chances(varies, clock, slots)
        on_sections = np.concatenate([section.clock for section in sections] or [np.zeros(1)])
        self.on_list = Chances([len(rate) > 1 for rate in on_list], on_sections, slots)

    def put(self, slot: int, model: MoveList) -> float:
        """Put a chain's chances into a slot of the tables, and return the highest of them.

        That is infinite if the tables have no room for one of its moves.
        """
        if any(len(move.rate) > self._lengths.get(move.name, 0) for move in model):
            return np.inf
        on_row, on_list = split(model, self.row, self.sections)
        return max(self.on_row.put(slot, on_row), self.on_list.put(slot, on_list))

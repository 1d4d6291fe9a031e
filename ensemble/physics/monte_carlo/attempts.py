"""What both kernels of attempts are made from: the blocks, and the chances of each lane."""

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo.blocks import cut_into_blocks
from ensemble.physics.monte_carlo.chances import Chances
from ensemble.physics.monte_carlo.monomers import add_to_blocks
from ensemble.physics.monte_carlo.moves import Shape, monomers_by_state, rates_by_state


class Attempts:
    """The blocks and the tables of chances, with room for `slots` chains that are `like` this one.

    The clocks of the moves and of the sites are raised in place to the rates at which attempts are
    really made.
    """

    def __init__(self, like: Chain, clock: Floats, site_clock: Floats, slots: int) -> None:
        self.shape = Shape.of(like)
        self.blocks = cut_into_blocks(clock, self.shape)
        self.monomers = add_to_blocks(self.blocks, site_clock, self.shape)
        self.on_moves = Chances(rates_by_state(like), clock, slots)
        self.on_sites = Chances(monomers_by_state(like), site_clock, slots, on_sites=True)

    def put(self, slot: int, chain: Chain) -> float:
        """Put a chain's chances into a slot of the tables, and return the highest of them."""
        return max(
            self.on_moves.put(slot, rates_by_state(chain)),
            self.on_sites.put(slot, monomers_by_state(chain)),
        )

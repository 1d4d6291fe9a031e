"""The groups of realizations that share their clocks, if a study asks for that."""

from ensemble.physics.model.variables import Variable

SIZE = 64
"""A group is this many consecutive realizations."""
FEWEST = 6
"""An error from the scatter of fewer groups would be too uncertain to trust."""

SHARES = "shares_clocks"
RECORD = {SHARES: Variable("1 if the cell has shared its clocks with its group", role="check")}


def members(realization: int) -> range:
    first = realization // SIZE * SIZE
    return range(first, first + SIZE)

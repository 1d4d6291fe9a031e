"""The chain in blocks that fit the cache.

Between two blocks lies a *cut*: the places at which a pattern has sites in both. Blocks and cuts
are the *parts* of the chain. Block b is part 2 b, and the cut after it is part 2 b + 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.families import Family

BLOCK = 1024
"""The most sites in a block, for each place in a cut. So longer patterns make longer blocks."""
_MOST_PLACES = 2**17
"""A block has at most this many places of all families together."""


def first_sites(families: Sequence[Family], shape: Shape) -> Any:
    """The first site of each block, and last the number of sites."""
    widest_cut = max(max(family.span for family in families) - 1, 1)
    count = -(-shape.sites // min(BLOCK * widest_cut, _MOST_PLACES // len(families)))
    return np.arange(count + 1) * shape.sites // count


def edges_of(family: Family, sites: Any, shape: Shape) -> Any:
    """The first of a family's places in each part, counted from 0, and last their number."""
    count, seams = len(family.places), sites[1:] - family.places.start
    edges = np.append(0, np.column_stack([seams - (family.span - 1), seams]))
    if shape.ends or len(seams) == 1:
        edges[-2:] = count
    return np.clip(edges, 0, count)

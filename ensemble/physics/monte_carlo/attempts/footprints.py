"""The words of the state that each spot touches, for models in which those are few.

With them listed in advance, an inner loop needs to know nothing of the chain's ends or its seam.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo import programs
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.families import COLUMNS, Family, only_flips

ANY, FLIPS, FEW = 0, 2, 4
"""The three inner loops, by the number of words that they list for a spot.

The first follows the families' programs. The second is for moves that flip one site or two
neighbours, and the third for any that touch at most four words.
"""
FIELD = 16
"""The bits that each species has in an entry of `Footprints.outcomes`."""


class Footprints(NamedTuple):
    """`words` is over (spot, word). The other two say what the moves of `FEW` words do.

    `masks` is over (family, mask, 4). Its first eight masks have a bit for each column, and come in
    pairs for each word: the columns that need it clear, and those that ignore it. Each of the last
    four is for a column, and has the words that it flips.

    `outcomes` is over (family, the four bits of the words). Its lowest byte has the column that
    fits, or `COLUMNS` for none, and the next the words that it flips. Each species' displacement
    follows in a `FIELD`.
    """

    words: Any
    masks: Any
    outcomes: Any


def footprints_of(spots: Spots, families: Sequence[Family], shape: Shape) -> Footprints:
    touched = [_touched(family, shape) for family in families]
    width = FLIPS if only_flips(families, shape) else FEW * (max(map(len, touched)) <= FEW)
    masks = simd.aligned((len(families) * (width == FEW), 3 * FEW, COLUMNS), np.uint64)
    outcomes = np.empty((len(masks), 2**FEW), np.int64)
    for k in range(len(masks)):
        masks[k], outcomes[k] = _tables(families[k], touched[k], shape)
    words = np.empty((len(spots.site), width), np.uint32)
    for k in range(width):
        # A family with fewer words reads its last one again, and leaves it as it is.
        planes, offsets = np.array([own[min(k, len(own) - 1)] for own in touched], np.int32).T
        offsets += [family.places.start - programs.anchor(family) for family in families]
        sites = spots.site.view(np.int32) + offsets[spots.family]
        words[:, k] = _word(sites, planes[spots.family], shape)
    return Footprints(words, masks, outcomes)


def _touched(family: Family, shape: Shape) -> list[programs.Word]:
    rules = family.rules.values()
    read = {word for rule in rules for word in programs.conditions(rule, shape.species)}
    return sorted(read.union(*map(programs.changes, rules)))


def _word(sites: Any, planes: Any, shape: Shape) -> Any:
    """Where sites are kept. Those beyond the ends of an open chain are the word that stays 0."""
    if not shape.ends:
        return sites % shape.sites + planes * shape.sites
    is_inside = (sites >= 0) & (sites < shape.sites)
    return np.where(is_inside, sites + planes * shape.sites, shape.species * shape.sites)


def _tables(family: Family, touched: list[programs.Word], shape: Shape) -> tuple[Any, Any]:
    needs_clear, ignores, flips = np.zeros((3, FEW, COLUMNS), bool)
    outcomes, states = np.full(2**FEW, COLUMNS), np.arange(2**FEW)
    ignores[:] = True
    for column, rule in family.rules.items():
        fits = np.ones(len(states), bool)
        for word, bit in programs.conditions(rule, shape.species).items():
            k = touched.index(word)
            needs_clear[k, column], ignores[k, column] = not bit, False
            fits &= (states >> k & 1) == bit
        changed = [*map(touched.index, programs.changes(rule))]
        flips[column, changed] = True
        hops = (rule.displacement(k) << FIELD * k for k in range(1, shape.species + 1))
        outcomes[fits] = column + sum(256 << k for k in changed) + sum(hops)
    pairs = np.stack([needs_clear, ignores], axis=1).reshape(-1, COLUMNS)
    return np.concatenate([pairs, flips]) * ~np.uint64(0), outcomes

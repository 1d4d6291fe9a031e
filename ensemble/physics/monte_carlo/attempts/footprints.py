"""The words of the state that each spot touches, for models in which those are few.

With them listed in advance, an inner loop needs to know nothing of the chain's ends or its seam.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo import programs
from ensemble.physics.monte_carlo.attempts.clocks import Clocks
from ensemble.physics.monte_carlo.attempts.spots import spots_of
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


class Layout:
    """What the tables of all cells that have the same clocks have in common."""

    def __init__(self, clocks: Clocks) -> None:
        self.shape, self.families, self.spots = clocks.shape, clocks.families, spots_of(clocks)
        self.programs = programs.programs_of(self.families, self.shape)
        self._touched = [_touched(family, self.shape) for family in self.families]
        has_few = max(map(len, self._touched)) <= FEW
        self.width = FLIPS if only_flips(self.families, self.shape) else FEW if has_few else ANY
        self._footprints: dict[int, Footprints] = {}

    def footprints(self, width: int) -> Footprints:
        """The footprints with the layout's `width`, or empty ones for a loop that needs none."""
        if width not in self._footprints:
            masks = simd.aligned((len(self.families) * (width == FEW), 3 * FEW, COLUMNS), np.uint64)
            outcomes = np.empty((len(masks), 2**FEW), np.int64)
            for k in range(len(masks)):
                masks[k], outcomes[k] = _tables(self.families[k], self._touched[k], self.shape)
            self._footprints[width] = Footprints(self._words(width), masks, outcomes)
        return self._footprints[width]

    def _words(self, width: int) -> Any:
        words, family = np.empty((len(self.spots.site), width), np.uint32), self.spots.family
        for k in range(width):
            # A family with fewer words reads its last one again, and leaves it as it is.
            own = [touched[min(k, len(touched) - 1)] for touched in self._touched]
            planes, offsets = np.array(own, np.int32).T
            offsets += [one.places.start - programs.anchor(one) for one in self.families]
            sites = self.spots.site.view(np.int32) + offsets[family]
            words[:, k] = _word(sites, planes[family], self.shape)
        return words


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

"""The families as tables that a kernel can follow, so that no model needs compiling of its own.

The state of a chain is a row of words, with a *plane* of `sites` words for each species. A bit is
set where that species is. One more word follows, which stays 0 and stands for every site beyond the
ends of an open chain. A *term* is one word that a family reads or changes, and it has a mask for
each of the four columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.rules import ANY, Rule
from ensemble.physics.monte_carlo.families import COLUMNS, Family

Word = tuple[int, int]
"""A plane, and a site counted from the first of a pattern."""

_ALL = np.uint64(2**64 - 1)


class Programs(NamedTuple):
    """Family f reads the terms from edges[2 f] on, and changes those from edges[2 f + 1] on.

    A row of `terms` has the term's site relative to the family's `anchor`, and the start of its
    plane. For one that is read, `masks` has the columns that need its bit clear, and then those
    that ignore it. For one that is changed, it has the columns that flip it. `displacement` is over
    (family, species, column).
    """

    edges: Any
    terms: Any
    masks: Any
    displacement: Any
    sites: int
    is_ring: bool


def anchor(family: Family) -> int:
    """The site by which the kernels know its first place. It is never beyond the chain."""
    return max(family.places.start, 0)


def conditions(rule: Rule, species: int) -> dict[Word, bool]:
    """The bits that a rule needs. Where one species is, no other can be, so that needs no test."""
    found: dict[Word, bool] = {}
    for site, state in enumerate(rule.before):
        if state == "0":
            found |= {(plane, site): False for plane in range(species)}
        elif state != ANY:
            found[int(state) - 1, site] = True
    return found


def changes(rule: Rule) -> dict[Word, bool]:
    """The bits that a rule flips, with their new values."""
    sides = (rule.before, False), (rule.after, True)
    return {(int(p[k]) - 1, k): bit for k in rule.changed for p, bit in sides if p[k] != "0"}


def programs_of(families: Sequence[Family], shape: Shape) -> Programs:
    edges, terms, masks = [0], [], []
    displacement = np.zeros((len(families), shape.species, COLUMNS), np.int64)
    for number, family in enumerate(families):
        for part in _masks(family, shape.species):
            for (plane, site), mask in sorted(part.items()):
                offset = site + family.places.start - anchor(family)
                terms.append((offset if shape.ends else offset % shape.sites, plane * shape.sites))
                masks.append(mask)
            edges.append(len(terms))
        for column, rule in family.rules.items():
            displacement[number, :, column] = [*map(rule.displacement, range(1, shape.species + 1))]
    as_words = simd.aligned((len(masks), 2, COLUMNS), np.uint64)
    as_words[:] = np.array(masks, np.uint64).reshape(as_words.shape) * _ALL
    tables = np.array(edges, np.uint64), np.array(terms, np.int64).reshape(-1, 2), as_words
    return Programs(*tables, displacement, shape.sites, not shape.ends)


def _masks(family: Family, species: int) -> tuple[dict[Word, Any], dict[Word, Any]]:
    read: dict[Word, Any] = {}
    changed: dict[Word, Any] = {}
    for column, rule in family.rules.items():
        for word, bit in conditions(rule, species).items():
            read.setdefault(word, np.array([[0] * COLUMNS, [1] * COLUMNS]))[:, column] = not bit, 0
        for word in changes(rule):
            changed.setdefault(word, np.zeros((2, COLUMNS), int))[0, column] = 1
    return read, changed


@tight
def _index(p: Programs, term: Any, site: int) -> Any:
    """Where a term's word is, for a move that is anchored on this site."""
    offset, plane = simd.load_like(p.terms, term + term, (np.int64(site), np.int64(site)))
    index = np.int64(site) + offset
    if np.uint64(index) >= np.uint64(p.sites):
        # Only large particles look beyond an open end, and they have one plane.
        index = index - p.sites if p.is_ring else p.sites
    return np.uint64(index + plane)


@tight
def agreeing(p: Programs, sites: Any, term: Any, site: int) -> Any:
    """For each column, the lanes in which one term is as that column's move needs it."""
    word = simd.splat(np.uint64(sites[_index(p, term, site)]), COLUMNS)
    needs_clear, ignores = simd.load_like(p.masks, np.uint64(2 * COLUMNS) * term, (word, word))
    return (word ^ needs_clear) | ignores


@tight
def _in_any_column(words: Any) -> Any:
    halves = simd.part(words, 0, 2) | simd.part(words, 2, 2)
    return simd.lane(halves | simd.reverse(halves), 0)


@tight
def apply(p: Programs, sites: Any, family: Any, site: int, accepted: Any) -> Any:
    """Make those of the `accepted` moves whose patterns fit, and return them.

    Both are a word of lanes for each column.
    """
    reads, changes, stop = simd.load_like(p.edges, 2 * family, (p.edges[0], p.edges[0], p.edges[0]))
    for term in range(reads, changes):
        accepted &= agreeing(p, sites, term, site)
    for term in range(changes, stop):
        flips = accepted & simd.load(p.masks, np.uint64(2 * COLUMNS) * term, COLUMNS)
        sites[_index(p, term, site)] ^= _in_any_column(flips)
    return accepted


@tight
def add_hops(p: Programs, family: Any, made: Any, lane: int, hops: Any) -> None:
    """Add the displacement by the move that was `made` in one lane to each species' `hops`."""
    is_made = simd.reinterpret(-((made >> lane) & 1), np.int64)
    for species in range(len(hops)):
        first = COLUMNS * (np.int64(family) * len(hops) + species)
        hops[species, lane] += _in_any_column(simd.load(p.displacement, first, COLUMNS) & is_made)

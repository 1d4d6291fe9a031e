"""The families as tables that a kernel can follow, so that no model needs compiling of its own.

The state of a chain is a row of words, with a *plane* of `sites` words for each species. A bit is
set where that species is. One more word follows, which stays 0 and stands for every site beyond the
ends of an open chain. A *term* is one word that a family reads or changes, and it has a mask for
each of the four columns.
"""

import collections
import itertools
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
    """A family's row of `edges` has its first term to read, its first to change, and their end.

    Then come the first of the anchors whose pattern lies inside the chain, and their number. A row
    of `terms` has the term's site relative to the `anchor`, the start of its plane, and their sum.

    Terms are taken two at a time. For one that is read, `masks` has the columns that need its bit
    clear, and then those that ignore it. Two that are changed share the columns that flip them, and
    the second mask is 0 for one that only fills up the pair. `displacement` is over (family,
    species, column).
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
    edges, terms, masks = [], list[tuple[int, int, int]](), []
    displacement = np.zeros((len(families), shape.species, COLUMNS), np.int64)
    for number, family in enumerate(families):
        first, read, changed = len(terms), _read(family, shape.species), _changed(family)
        lead = family.places.start - anchor(family)
        for (plane, site), mask in read + changed:
            offset = site + lead if shape.ends else site % shape.sites
            terms.append((offset, plane * shape.sites, offset + plane * shape.sites))
            masks.append(mask)
        inside = -lead, max(shape.sites - family.span + 1, 0)
        edges.append((first, first + len(read), len(terms), *inside))
        for column, rule in family.rules.items():
            displacement[number, :, column] = [*map(rule.displacement, range(1, shape.species + 1))]
    as_words = simd.aligned((len(masks), 2, COLUMNS), np.uint64)
    as_words[:] = np.array(masks, np.uint64).reshape(as_words.shape) * _ALL
    tables = np.array(edges, np.uint64).reshape(-1, 5), np.array(terms, np.int64).reshape(-1, 3)
    return Programs(*tables, as_words, displacement, shape.sites, not shape.ends)


def _read(family: Family, species: int) -> list[tuple[Word, Any]]:
    ignored = np.array([[0] * COLUMNS, [1] * COLUMNS])
    masks: dict[Word, Any] = collections.defaultdict(ignored.copy)
    for column, rule in family.rules.items():
        for word, bit in conditions(rule, species).items():
            masks[word][:, column] = not bit, 0
    terms = [*masks.items()]
    return terms + [(word, ignored) for word, _ in terms[: len(terms) % 2]]


def _changed(family: Family) -> list[tuple[Word, Any]]:
    columns: dict[Word, list[int]] = collections.defaultdict(lambda: [0] * COLUMNS)
    for column, rule in family.rules.items():
        for word in changes(rule):
            columns[word][column] = 1
    terms = []
    for flipping, alike in itertools.groupby(sorted(columns, key=columns.__getitem__), columns.get):
        words = [*alike]
        terms += [(word, [flipping, [1] * COLUMNS]) for word in words]
        terms += [(word, [flipping, [0] * COLUMNS]) for word in words[: len(words) % 2]]
    return terms


@tight
def _index(p: Programs, term: Any, site: int, is_inside: bool) -> Any:
    """Where a term's word is, for a move that is anchored on this site."""
    like = np.int64(site), np.int64(site), np.int64(site)
    offset, plane, both = simd.load_like(p.terms, np.uint64(3) * term, like)
    if is_inside:
        return np.uint64(np.int64(site) + both)
    index = np.int64(site) + offset
    if np.uint64(index) >= np.uint64(p.sites):
        # Only large particles look beyond an open end, and they have one plane.
        index = index - p.sites if p.is_ring else p.sites
    return np.uint64(index + plane)


@tight
def _agreeing(p: Programs, sites: Any, term: Any, site: int, is_inside: bool) -> Any:
    """For each column, the lanes in which one term is as that column's move needs it."""
    word = simd.splat(np.uint64(sites[_index(p, term, site, is_inside)]), COLUMNS)
    needs_clear, ignores = simd.load_like(p.masks, np.uint64(2 * COLUMNS) * term, (word, word))
    return (word ^ needs_clear) | ignores


@tight
def _in_any_column(words: Any) -> Any:
    halves = simd.part(words, 0, 2) | simd.part(words, 2, 2)
    return simd.lane(halves | simd.reverse(halves), 0)


@tight
def _follow(p: Programs, sites: Any, edges: Any, site: int, made: Any, is_inside: bool) -> Any:
    (term, changes, stop), one, width = edges, np.uint64(1), np.uint64(2 * COLUMNS)
    while term < changes:
        made &= _agreeing(p, sites, term, site, is_inside)
        made &= _agreeing(p, sites, term + one, site, is_inside)
        term += one + one
    while term < stop:
        flips = _in_any_column(made & simd.load(p.masks, width * term, COLUMNS))
        is_used = simd.load_like(p.masks, width * (term + one) + np.uint64(COLUMNS), one)
        sites[_index(p, term, site, is_inside)] ^= flips
        sites[_index(p, term + one, site, is_inside)] ^= flips & is_used
        term += one + one
    return made


@tight
def apply(p: Programs, sites: Any, family: Any, site: int, accepted: Any) -> Any:
    """Make those of the `accepted` moves whose patterns fit, and return them.

    Both are a word of lanes for each column.
    """
    at = np.uint64(site)
    edges, first, count = simd.load_like(p.edges, 5 * family, ((at, at, at), at, at))
    if at - first < count:
        return _follow(p, sites, edges, site, accepted, np.bool_(True))
    return _follow(p, sites, edges, site, accepted, np.bool_(False))


@tight
def flip(sites: Any, left: Any, right: Any, accepted: Any) -> Any:
    """The same for a family of flips, on two sites or on one that is given twice.

    Returns the lanes that have hopped to the right, and those that have hopped to the left.
    """
    ones = simd.splat(_ALL, COLUMNS)
    left_empty = simd.where(simd.from_bits(0b0110, COLUMNS), ones, 0)
    right_empty = simd.where(simd.from_bits(0b0101, COLUMNS), ones, 0)
    a, b = simd.splat(sites[left], COLUMNS), simd.splat(sites[right], COLUMNS)
    made = accepted & (a ^ left_empty) & (b ^ right_empty)
    hops = simd.part(made, 0, 2)
    flips = hops | simd.part(made, 2, 2)
    flips |= simd.reverse(flips)
    sites[left] = simd.lane(simd.part(a, 0, 2) ^ flips, 0)
    sites[right] = simd.lane(simd.part(b, 0, 2) ^ flips, 0)
    return hops


@tight
def add_hops(p: Programs, family: Any, made: Any, lane: int, hops: Any) -> None:
    """Add the displacement by the move that was `made` in one lane to each species' `hops`."""
    is_made = simd.reinterpret(-((made >> lane) & 1), np.int64)
    for species in range(len(hops)):
        first = COLUMNS * (np.int64(family) * len(hops) + species)
        hops[species, lane] += _in_any_column(simd.load(p.displacement, first, COLUMNS) & is_made)

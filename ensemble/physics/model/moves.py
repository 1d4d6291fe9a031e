"""A chain as a list of local moves, which is all that the solvers of general models read.

The four rates, the boundary, the monomers, the size of the particles and the rules all end up here.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.model.rules import ANY, Rule, named_rules


class Shape(NamedTuple):
    """A chain without its rates. `ends` is 1 if it is open and 0 for a ring.

    Any two particles are at least `size` sites apart.
    """

    sites: int
    ends: int
    species: int = 1
    size: int = 1

    @classmethod
    def of(cls, chain: Chain) -> "Shape":
        return cls(chain.sites, int(not chain.is_ring), chain.species, chain.particle_size)

    @property
    def bonds(self) -> int:
        return self.sites - self.ends


class Move(NamedTuple):
    """A rule with its `rate` at each of its `places`, or with one rate for all of them.

    A place is the first site of the pattern. Patterns go round the ends of a ring. Those of large
    particles may reach beyond the ends of an open chain, where all sites count as empty.
    """

    name: str
    rule: Rule
    places: range
    rate: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class MoveList:
    """The moves of a chain that have a rate anywhere, by name."""

    shape: Shape
    moves: dict[str, Move]

    def __iter__(self) -> Iterator[Move]:
        return iter(self.moves.values())

    @functools.cached_property
    def pattern(self) -> tuple[tuple[str, Rule, range], ...]:
        """The moves without their rates."""
        return tuple(move[:3] for move in self)

    def has_only(self, *names: str) -> bool:
        return self.moves.keys() <= {*names}

    def rate(self, name: str) -> Floats:
        return self.moves[name].rate if name in self.moves else NEVER

    def can_leave(self, states: Any) -> bool:
        """Whether any move leads out of the configuration that has these states on its sites."""
        margin = max((move.rule.span for move in self), default=0)
        padded = np.pad(states, margin, "constant" if self.shape.ends else "wrap")
        for move in self:
            fits = move.rate > 0
            for site, state in enumerate(move.rule.before, margin + move.places.start):
                if state != ANY:
                    fits = fits & (padded[site : site + len(move.places)] == int(state))
            if fits.any():
                return True
        return False


ONE_WAY = {1: ("left_in", "p", "right_out"), -1: ("right_in", "q", "left_out")}
"""The entry, the hop and the exit of a flow to the right, and of one to the left."""


def directions(model: MoveList) -> set[int]:
    """Those of 1 (right) and -1 (left) along which one species does nothing but hop."""
    is_plain = model.shape.species == 1
    return {way for way, names in ONE_WAY.items() if is_plain and model.has_only(*names)}


def read_only(rate: Floats) -> Floats:
    """Mark an array as a chain's own are marked, so that one compiled kernel takes both."""
    rate.flags.writeable = False
    return rate


NEVER = read_only(np.zeros(1))


@functools.lru_cache(64)
def _named_moves(shape: Shape) -> dict[str, tuple[Rule, range, int]]:
    """For each rate that has a name: its rule, its places, and how far a ring turns its rates."""
    found = {}
    for name, (rule, lead) in named_rules(shape.size).items():
        # The rate belongs to the first of the sites that the move changes.
        count = 1 if rule.side else shape.bonds if len(rule.changed) == 2 else shape.sites
        first = (shape.sites - 1) * (rule.side == "right") - lead
        start, turn = (first, 0) if shape.ends else (0, first)
        found[name] = rule, range(start, start + count), turn
    return found


def moves_of(chain: Chain) -> MoveList:
    shape, moves = Shape.of(chain), []
    named = _named_moves(shape)
    for name in chain.rate_names:
        if _is_ever_positive(rate := _compact(chain.named_rate(name))):
            rule, places, turn = named[name]
            moves.append(Move(name, rule, places, read_only(np.roll(rate, turn)) if turn else rate))
    for rule, rate in chain.other_rules.items():
        if _is_ever_positive(rate := _compact(rate)):
            moves.append(Move(rule.label, rule, rule.places(shape.sites, chain.is_ring), rate))
    return MoveList(shape, {move.name: move for move in moves})


def _compact(rate: Floats) -> Floats:
    return rate if rate.strides[0] else rate[:1]


def _is_ever_positive(rate: Floats) -> bool:
    return bool(rate[0] or (len(rate) > 1 and rate.any()))

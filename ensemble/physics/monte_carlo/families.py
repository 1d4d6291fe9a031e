"""Moves that can never fit at the same place at once make a *family*, and share their attempts.

A family has four *columns*, each for one move. The paper's four rates are one family, and so are
the four hops of Katz, Lebowitz and Spohn.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import NEVER, MoveList, Shape
from ensemble.physics.model.rules import SIDES, Rule, move_name

COLUMNS = 4
Rates = tuple[Floats, ...]
"""A family's rates, column by column. One that is the same at all places has one element."""

FLIPS = {
    Rule("10", "01"): 0,
    Rule("01", "10"): 1,
    Rule("00", "11"): 2,
    Rule("11", "00"): 3,
    Rule("0", "1"): 2,
    Rule("1", "0"): 3,
}
"""The moves that flip one site or two neighbours, by the column in which the kernels expect them.

A model of these alone has inner loops of its own, which need not read the patterns.
"""


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The `names` of its moves and their `rules`, by column. All apply at the same `places`."""

    places: range
    names: dict[int, str]
    rules: dict[int, Rule]

    @functools.cached_property
    def span(self) -> int:
        return max((rule.span for rule in self.rules.values()), default=1)

    @functools.cached_property
    def is_at_end(self) -> bool:
        return any(rule.side for rule in self.rules.values())

    @property
    def only_flips(self) -> bool:
        return all(rule._replace(side="") in FLIPS for rule in self.rules.values())

    @functools.cached_property
    def exchanging(self) -> tuple[int, ...]:
        """The columns whose moves change the number of particles of some species."""
        return tuple(column for column, rule in self.rules.items() if not rule.only_rearranges)

    def only(self, names: Collection[str]) -> "Family":
        """The same family, with only those of its moves that have these names."""
        kept = {column: name for column, name in self.names.items() if name in names}
        return Family(self.places, kept, {column: self.rules[column] for column in kept})

    def rates(self, model: MoveList) -> Rates:
        return tuple(model.rate(self.names.get(column, "")) for column in range(COLUMNS))

    def largest(self, model: MoveList, columns: Iterable[int] = range(COLUMNS)) -> Floats:
        """The largest rate among some columns at each place, or one number for all places."""
        rates = self.rates(model)
        return functools.reduce(np.maximum, sorted((rates[k] for k in columns), key=len), NEVER + 0)


def only_flips(families: Iterable[Family], shape: Shape) -> bool:
    return shape.species == 1 and all(family.only_flips for family in families)


def families_of(model: MoveList) -> tuple[Family, ...]:
    return _grouped(model.pattern)


@functools.lru_cache(64)
def completed(families: tuple[Family, ...], shape: Shape) -> dict[Family, Family | None]:
    """Families that stay the same where a rate of a sweep is 0, each with the one that it extends.

    That is possible for a model of flips, whose families get every flip that could join them. If
    anything happens in its bulk, each open end gets a family too.
    """
    if not only_flips(families, shape):
        return {family: family for family in families}
    given: dict[tuple[str, int], Family | None] = {}
    if shape.ends and not all(family.is_at_end for family in families):
        given = {(side, 1): None for side in SIDES}
    given |= {(next(iter(f.rules.values())).side, f.span): f for f in families}
    return {_all_flips(*kind, shape): given[kind] for kind in sorted(given)}


@functools.lru_cache(64)
def _all_flips(side: str, span: int, shape: Shape) -> Family:
    rules = [rule._replace(side=side) for rule in FLIPS if rule.span == span]
    places = rules[0].places(shape.sites, not shape.ends)
    return _family(places, {move_name(rule): rule for rule in rules})


@functools.lru_cache(64)
def _grouped(moves: tuple[tuple[str, Rule, range], ...]) -> tuple[Family, ...]:
    groups: list[tuple[range, dict[str, Rule]]] = []
    for name, rule, places in moves:
        fitting = (found for at, found in groups if at == places and _has_room(found, rule))
        if (group := next(fitting, None)) is None:
            groups.append((places, group := {}))
        group[name] = rule
    return tuple(_family(places, group) for places, group in groups)


def _has_room(group: dict[str, Rule], rule: Rule) -> bool:
    return len(group) < COLUMNS and all(
        (other.span, other.side) == (rule.span, rule.side) and other.excludes(rule)
        for other in group.values()
    )


def _family(places: range, group: dict[str, Rule]) -> Family:
    columns = [FLIPS.get(rule._replace(side=""), -1) for rule in group.values()]
    names = dict(zip(range(COLUMNS) if -1 in columns else columns, group, strict=False))
    return Family(places, names, {column: group[name] for column, name in names.items()})

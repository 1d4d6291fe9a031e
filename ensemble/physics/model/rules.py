"""A rule turns one pattern of neighbouring sites into another, as "10 -> 01" does."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ensemble.errors import InputError
from ensemble.unwrapping import shown

SIDES = ("left", "right")
ANY = "."
MOST_SPECIES, LONGEST_PATTERN, MOST_RULES, LARGEST_PARTICLE = 3, 8, 200, 1000

_ARROW = re.compile("-+>|=>|[–—−]>|[→⟶⇒]")
_BOTH_WAYS = re.compile("<[-=]+>|[↔⇌⇄]")


class Rule(NamedTuple):
    """Each character of a pattern is the state of one site, or a dot for any state.

    State 0 is an empty site, and the others are species of particle. A rule with a `side` applies
    only at that end of an open chain.
    """

    before: str
    after: str
    side: str = ""

    @property
    def text(self) -> str:
        return f"{self.before} -> {self.after}"

    @property
    def label(self) -> str:
        """Its name among the moves, as in "left: 0 -> 1"."""
        return f"{self.side}: " * bool(self.side) + self.text

    def __str__(self) -> str:
        return f'the rule "{self.text}"' + f" at the {self.side} end" * bool(self.side)

    @property
    def span(self) -> int:
        return len(self.before)

    @property
    def changed(self) -> list[int]:
        """The sites that it changes, counted from the first of its pattern."""
        return [k for k in range(self.span) if self.before[k] != self.after[k]]

    @property
    def only_rearranges(self) -> bool:
        return sorted(self.before) == sorted(self.after)

    @property
    def is_hop(self) -> bool:
        """Whether it keeps the number of occupied sites. Its particles may change their species."""
        return self.before.count("0") == self.after.count("0")

    @property
    def has_clear_motion(self) -> bool:
        """Whether it says what moves. One that is no hop may only create, remove or convert."""
        sides = ({pattern[k] for k in self.changed} for pattern in (self.before, self.after))
        return self.is_hop or len(self.changed) == 1 or {"0"} in sides

    def displacement(self, species: int) -> int:
        """How far it takes the particles of a species to the right."""
        return sum(self.crossings(species).values())

    def crossings(self, species: int) -> dict[int, int]:
        """The same bond by bond, where it is not 0. Bond k follows site k of the pattern.

        In a hop that is no mere rearrangement, the particles keep their order, and each counts to
        the species that it was.
        """
        if not self.is_hop:
            return {}
        state, after, passing, found = str(species), self.after, 0, dict[int, int]()
        if not self.only_rearranges:
            former = (s for s in self.before if s not in ("0", ANY))
            after = "".join(s if s in ("0", ANY) else next(former) for s in after)
        for k in range(self.changed[0], self.changed[-1]):
            passing += (self.before[k] == state) - (after[k] == state)
            found |= {k: passing} if passing else {}
        return found

    def excludes(self, other: "Rule") -> bool:
        """Whether the two patterns can never both fit, if they start on the same site."""
        pairs = zip(self.before, other.before, strict=False)
        return any(mine != theirs and ANY not in (mine, theirs) for mine, theirs in pairs)

    def places(self, sites: int, is_ring: bool) -> range:
        """The first site of the pattern, at each place where the rule applies."""
        last = sites - self.span
        if last < 0:
            raise InputError(f"{self} has {self.span} sites, but the chain has only {sites}")
        if self.side:
            return range(1) if self.side == "left" else range(last, last + 1)
        return range(sites if is_ring else last + 1)


@functools.lru_cache(16)
def named_rules(size: int) -> dict[str, tuple[Rule, int]]:
    """The rules behind the rates that have names, for particles of a size.

    A large particle needs empty sites around it. So with each rule comes the number of sites by
    which its pattern starts before the bond or the site whose rate it has.
    """
    room, ahead = "0" * (size - 1), (ANY * (size - 2) + "0") * (size > 1)
    behind = ahead[::-1]
    return {
        "p": (Rule("10" + ahead, "01" + ahead), 0),
        "q": (Rule(behind + "01", behind + "10"), size - 1),
        "deposition": (Rule("00", "11"), 0),
        "evaporation": (Rule("11", "00"), 0),
        "adsorption": (Rule(room + "0" + room, room + "1" + room), size - 1),
        "desorption": (Rule("1", "0"), 0),
        "left_in": (Rule("0" + room, "1" + room, "left"), 0),
        "left_out": (Rule("1", "0", "left"), 0),
        "right_in": (Rule(room + "0", room + "1", "right"), size - 1),
        "right_out": (Rule("1", "0", "right"), 0),
    }


def move_name(rule: Rule) -> str:
    """The name of the rate that does the same, as `p` does for "10 -> 01", or else its label."""
    return next((name for name, (own, _) in named_rules(1).items() if own == rule), rule.label)


def species_in(rules: Iterable[Rule]) -> int:
    """The highest state that the rules speak of, and at least 1."""
    return int(max("1" + "".join(rule.before + rule.after for rule in rules)))


def parse(text: Any, side: str = "") -> Rule:
    """Read a rule, however it is spaced."""
    quoted = f'"{text}"' if isinstance(text, str) else shown(text)
    patterns = _ARROW.split("".join(str(text).split()))
    if problem := _problem(str(text), patterns):
        raise InputError(f"the rule {quoted}{f' at the {side} end' * bool(side)} {problem}")
    return Rule(patterns[0], patterns[1], side)


def _problem(text: str, patterns: list[str]) -> str:
    if _BOTH_WAYS.search(text):
        return "goes both ways; write a rule for each way, with its own rate"
    if len(patterns) != 2 or not all(patterns):
        return 'is not two patterns with an arrow between them, as "10 -> 01" is'
    before, after = patterns
    if strange := re.search(f"[^0-{MOST_SPECIES}.]", before + after):
        return f"has '{strange[0]}', but a site is 0 (empty) to {MOST_SPECIES}, or a dot for any"
    if len(before) != len(after):
        return f"has sides of unequal length, {len(before)} and {len(after)}"
    if len(before) > LONGEST_PATTERN:
        return f"has {len(before)} sites, and the limit is {LONGEST_PATTERN}"
    if any((old == ANY) != (new == ANY) for old, new in zip(before, after, strict=True)):
        return "has a dot on one side only; a dot leaves its site as it is, so it stands on both"
    return "changes nothing" if before == after else ""


class Table(NamedTuple):
    """The value of each rule in a table, and the ends for which it has a table of their own."""

    values: dict[Rule, Any]
    sides: tuple[str, ...]

    @classmethod
    def read(cls, given: Any) -> "Table":
        """Read a table such as {"10 -> 01": 1, "left": {"0 -> 1": 0.4}}."""
        values, sides = dict[Rule, Any](), list[str]()
        for key, value in _items(given, "rules"):
            side = str(key).lower() if str(key).lower() in SIDES else ""
            sides += [side] * bool(side)
            for text, rate in _items(value, f"rules.{side}") if side else [(key, value)]:
                if (rule := parse(text, side)) in values:
                    raise InputError(f"{rule} is given twice")
                values[rule] = rate
        if len(values) > MOST_RULES:
            raise InputError(f"there are {len(values)} rules, and the limit is {MOST_RULES}")
        return cls(values, tuple(sides))

    def written(self) -> dict[str, Any]:
        """The table as users write it, with each rule in its one spelling."""
        table = {rule.text: value for rule, value in self.values.items() if not rule.side}
        for side in self.sides:
            table[side] = {r.text: value for r, value in self.values.items() if r.side == side}
        return table


def _items(table: Any, name: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(table, Mapping):
        raise InputError(
            f'{name} must be a table of rules and their rates, such as {{"10 -> 01": 1}}, not'
            f" {shown(table)}"
        )
    return table.items()

"""The values of a study's names, for one realization at one point of the sweep."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Floats
from ensemble.physics.model import recipes
from ensemble.physics.model.recipes import Recipe
from ensemble.study.formulas import terms
from ensemble.study.formulas.definitions import Definitions, Point, seed_at
from ensemble.study.formulas.draws import DRAWS, Stream, correlated, stream_key, stream_of
from ensemble.study.formulas.expression import Draw, Node
from ensemble.study.formulas.scope import Scope, finite
from ensemble.study.formulas.terms import Term

_PART = 2**16
"""How many places are evaluated at a time where NumPy is needed, which keeps its arrays short."""

_KEPT_POINTS = 128
"""The formulas of so many points are kept, which is more than go abreast."""
_HERE = Term(None, (), 0)
"""The operand by which a function is given the `_Part` that it is evaluated on."""


class Sample:
    """One realization at one point. A place is the number of a bond, or else of a site.

    A model with `shift` or `correlated` is evaluated on the whole chain at once.
    """

    def __init__(self, names: Definitions, point: Point, realization: int) -> None:
        self.names, self.point, self.realization = names, point, realization
        self.sites, self.seed = int(point["sites"]), seed_at(point, names.seed)
        self.bonds = names.bonds(self.sites)
        self.formulas = _formulas(names, point)
        self._supplied: dict[str, Floats] = {}
        self._kept: dict[range, dict[Term, Any]] = {}

    def everywhere(self, names: Sequence[str], count: int) -> list[Any]:
        """Each name as a number, or as an array over the first `count` places."""
        wanted = self.formulas.terms_of(*names)
        if not self.names.is_local:
            values = self.kept(range(max(count, self.bonds))).values_of(wanted)
            return [value[:count] if value.ndim else value for value in values]
        if count <= _PART or not self.formulas.needs_numpy(*names):
            return _Part(self, range(count), {}).values_of(wanted)
        whole = [np.empty(count) if term.ndim else term for term in wanted]
        for start in range(0, count, _PART):
            places = range(start, min(start + _PART, count))
            for k, value in enumerate(_Part(self, places, {}).values_of(wanted)):
                if value.ndim:
                    whole[k][start : places.stop] = value
                else:
                    whole[k] = value
        return whole

    def recipe(self, names: Sequence[str], realizations: range) -> Recipe | None:
        """A recipe for these names in those realizations, or None if NumPy has to make them."""
        if self.formulas.needs_numpy(*names):
            return None
        wanted = tuple(self.formulas.terms_of(*names))
        draft = self.formulas.draft_of(wanted)
        numbers = np.tile(draft.numbers, (len(realizations), 1))
        if self.formulas.functions_behind(asked := _terms_among(wanted)):
            for row, realization in enumerate(realizations):
                part = Sample(self.names, self.point, realization).around(0)
                part.apply_functions(asked)
                numbers[row] = part.numbers_for(draft)
        return Recipe(draft.steps, numbers, self.keys_for(draft, realizations), np.empty((0, 0)))

    def keys_for(self, draft: terms.Draft, realizations: Sequence[int]) -> Any:
        keys = [stream_key(self.seed, r, *draw) for r in realizations for draw in draft.draws]
        return np.array(keys, np.uint64).reshape(len(realizations), len(draft.draws))

    def rate(self, name: str) -> Any:
        """The values of a rate at all the places where it is read, or one number for them."""
        places = self.names.places(name, self.sites)
        if name in self.names.at_ends:
            return np.float64(self.at(name, places[0]))
        return self.everywhere([name], len(places))[0]

    def at(self, name: str, place: int) -> float:
        return float(self.value_at(self.formulas.terms_of(name)[0], place))

    def value_at(self, term: Any, place: int) -> Any:
        part = self.around(place)
        (value,) = part.values_of([term])
        return value[place - part.places.start] if value.ndim else value

    def around(self, place: int) -> "_Part":
        """The smallest range of places that has to be evaluated to know the values at one place."""
        whole = range(max(self.bonds, place + 1))
        return self.kept(range(place, place + 1) if self.names.is_local else whole)

    def kept(self, places: range) -> "_Part":
        # Only the values are kept, so that no cycle of references holds long arrays in memory.
        return _Part(self, places, self._kept.setdefault(places, {}))

    def listed(self, name: str, places: Any) -> Floats:
        """The values of a list, a file, an array or a function, which is called once for a sample.

        The last site of an open chain has no bond, and takes the value of the nearest.
        """
        if name in self.names.supplied and name not in self._supplied:
            count = len(self.names.places(name, self.sites))
            with naming(self.names.field(name)):
                self._supplied[name] = self.names.supplied[name].on_bonds(
                    count,
                    self.seed,
                    self.realization,
                    lambda n: self.formulas.terms_of(n)[0].item(),
                )
        values = self._supplied.get(name, self.names.given[name])
        if isinstance(places, range) and places.stop <= len(values):
            return values[places.start : places.stop]
        return values.take(_numbers(places), mode="clip")


def _terms_among(values: Sequence[Any]) -> tuple[Term, ...]:
    return tuple(value for value in values if isinstance(value, Term))


def _numbers(places: Any) -> Any:
    return np.arange(places.start, places.stop) if isinstance(places, range) else places


@dataclasses.dataclass(frozen=True)
class _Part:
    """A range of places of a sample, with the values of the terms that are `known` there."""

    sample: Sample
    places: range
    known: dict[Term, Any]

    def values_of(self, wanted: Sequence[Any]) -> list[Any]:
        if not (asked := _terms_among(wanted)):
            return list(wanted)
        self.apply_functions(asked)
        found = self._computed(asked)
        return [found[term] if isinstance(term, Term) else term for term in wanted]

    def apply_functions(self, asked: tuple[Term, ...]) -> None:
        """Find all the terms behind these that are no arithmetic."""
        for term in self.sample.formulas.functions_behind(asked):
            if term not in self.known:
                given = self._computed(_terms_among(term.operands))
                operands = [given[t] if isinstance(t, Term) else t for t in term.operands]
                with np.errstate(all="ignore"):
                    self.known[term] = np.asarray(term.operation(*operands))[()]

    def _computed(self, asked: tuple[Term, ...]) -> dict[Term, Any]:
        """The values of terms whose functions have been applied."""
        found = {_HERE: self} | self.known
        if arithmetic := tuple(dict.fromkeys(filter(terms.is_arithmetic, asked))):
            draft = self.sample.formulas.draft_of(arithmetic)
            results, failed = recipes.results_of(self._recipe(draft), len(arithmetic), self.places)
            if failed != recipes.SOUND:
                raise InputError(draft.messages[failed])
            found |= zip(arithmetic, results[0], strict=True)
        return found

    def numbers_for(self, draft: terms.Draft) -> Floats:
        numbers = draft.numbers.copy()
        for register, term in draft.scalars.items():
            numbers[register] = self.known[term]
        return numbers

    def _recipe(self, draft: terms.Draft) -> Recipe:
        keys = self.sample.keys_for(draft, [self.sample.realization])
        rows = [self.known[term] for term in draft.lists]
        lists = np.require(rows[0][None] if len(rows) == 1 else rows or [[]], float, ["C", "W"])
        return Recipe(draft.steps, self.numbers_for(draft)[None], keys, lists)


@dataclasses.dataclass(frozen=True)
class _Unknown(Stream):
    """The stream of a `draw` in any realization, with the `conditions` that only one can tell."""

    draw: tuple[str, int] = ("", 0)
    conditions: list[tuple[Term, str]] = dataclasses.field(default_factory=list)

    def uniforms(self, low: Any = 0.0, high: Any = 1.0) -> Term:
        return Term(recipes.UNIFORM, (low, high - low), 1, self.draw)

    def require(self, condition: Any, message: str) -> None:
        if isinstance(condition, Term):
            self.conditions.append((condition, message))
        else:
            super().require(condition, message)


class _Formulas(Scope):
    """The names at one point, as numbers or as terms. All its realizations share them."""

    def __init__(self, names: Definitions, point: Point) -> None:
        super().__init__(names, point)
        self.terms_of = functools.cache(lambda *wanted: self.values_of(wanted))
        self.needs_numpy = functools.cache(self._needs_numpy)
        self.functions_behind = functools.cache(_functions_behind)
        self.draft_of = functools.cache(terms.draft_of)

    def _needs_numpy(self, *wanted: str) -> bool:
        """Whether any array has to be made on the way to these names."""
        return any(term.ndim for term in _functions_behind(self.terms_of(*wanted)))

    def position(self) -> Term:
        return Term(recipes.POSITION, (), 1)

    def listed(self, name: str) -> Term:
        return _on_part(lambda part: part.sample.listed(name, part.places), 1)

    def finite(self, name: str, value: Any) -> Any:
        check = functools.partial(finite, self.names.field(name))
        return Term(check, [value], 0) if isinstance(value, Term) else check(value)

    def draw(self, owner: str, node: Draw, arguments: list[Any]) -> Term:
        if node.distribution == "correlated":
            return _on_part(functools.partial(_correlated, owner, node.number), 1, *arguments)
        stream, field = _Unknown(0, range(0), draw=(owner, node.number)), self.names.field(owner)
        with naming(field):
            value = DRAWS[node.distribution][0](stream, *arguments)
        for condition, message in stream.conditions:
            value = Term(recipes.REQUIRE, (value, condition), 1, f"{field}: {message}")
        return value

    def shifted(self, owner: str, node: Node, by: Any) -> Any:
        field, value = self.names.field(owner), self.evaluate(owner, node)
        if isinstance(by, Term) or isinstance(value, Term):
            return _on_part(functools.partial(_shifted, field), value.ndim, value, by)
        _check_shift(field, by)
        return value

    def once(self, owner: str, node: Node) -> Any:
        if not isinstance(value := self.evaluate(owner, node), Term):
            return value
        return _on_part(lambda part: part.sample.value_at(value, 0), 0)


def _formulas(names: Definitions, point: Point) -> _Formulas:
    key = tuple(point.items())
    if (found := names.at_points.get(key)) is None:
        if len(names.at_points) >= _KEPT_POINTS:
            names.at_points.clear()
        found = names.at_points[key] = _Formulas(names, point)
    return found


def _functions_behind(wanted: Sequence[Any]) -> list[Term]:
    found = terms.behind(wanted, lambda _: True)
    return [term for term in found if not terms.is_arithmetic(term) and term is not _HERE]


def _on_part(function: Callable[..., Any], ndim: int, *operands: Any) -> Term:
    return Term(function, (_HERE, *operands), ndim)


def _correlated(owner: str, number: int, part: _Part, length: Any) -> Floats:
    sample, names = part.sample, part.sample.names
    cell = sample.seed, sample.realization, owner, number
    with naming(names.field(owner)):
        return correlated(stream_of(*cell, part.places, not names.is_open), length)


def _check_shift(field: str, by: Any) -> None:
    if by.ndim or not by.is_integer():
        raise InputError(
            f"{field}: shift(x, bonds) needs a whole number of bonds, which is the same everywhere"
        )


def _shifted(field: str, part: _Part, value: Any, by: Any) -> Any:
    _check_shift(field, by)
    bonds = part.sample.bonds
    if not value.ndim or not part.sample.names.is_open:
        return np.roll(value, -(int(by) % bonds)) if value.ndim else value
    here = _numbers(part.places)
    there = here + min(max(int(by), -bonds), bonds)
    return value[np.clip(there, 0, np.maximum(here, bonds - 1))]

"""The values of a study's names, for one realization at one point of the sweep."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Floats
from ensemble.study.formulas.definitions import Definitions, Point, seed_at
from ensemble.study.formulas.draws import DRAWS, stream_of
from ensemble.study.formulas.expression import Apply, Draw, Expression, Node, Once, Shift
from ensemble.study.formulas.supplied_rates import Supplied

_STRETCH = 2**16
"""How many bonds are evaluated at a time, so that intermediate values stay in the cache."""


class Sample:
    """One realization at one point. A place is the number of a bond, or else of a site.

    A model with `shift` or `correlated` is evaluated on the whole chain at once, and any other
    stretch by stretch.
    """

    def __init__(self, names: Definitions, point: Point, realization: int) -> None:
        self.names, self.realization, self.seed = names, realization, seed_at(point, names.seed)
        self.sites = int(point["sites"])
        self.bonds = names.bonds(self.sites)
        self.constants: dict[str, Any] = {
            name: np.str_(v) if isinstance(v, str) else np.float64(v) for name, v in point.items()
        }
        self.constants |= {"L": self.constants["sites"], "pi": np.float64(np.pi)}
        self._supplied: dict[str, Floats] = {}
        self._kept: dict[range, dict[str, Any]] = {}

    def everywhere(self, names: Sequence[str], count: int) -> list[Any]:
        """Each name as a number, or as an array over the first `count` places."""
        if not self.names.is_local:
            values = self.kept(range(max(count, self.bonds))).values_of(names)
            return [value[:count] if value.ndim else value for value in values]
        first = _Stretch(self, range(min(count, _STRETCH))).values_of(names)
        if count <= _STRETCH or not any(value.ndim for value in first):
            return first
        whole = [np.empty(count) if value.ndim else value for value in first]
        for start in range(0, count, _STRETCH):
            places = range(start, min(start + _STRETCH, count))
            values = _Stretch(self, places).values_of(names) if start else first
            for array, value in zip(whole, values, strict=True):
                if array.ndim:
                    array[start : places.stop] = value
        return whole

    def rate(self, name: str) -> Any:
        """The values of a rate at all the places where it is read, or one number for them."""
        places = self.names.places(name, self.sites)
        if name in self.names.at_ends:
            return np.float64(self.at(name, places[0]))
        return self.everywhere([name], len(places))[0]

    def at(self, name: str, place: int) -> float:
        scope = self.around(place)
        return float(scope.pick(scope.values_of([name])[0], place))

    def around(self, place: int) -> "_Stretch":
        """The smallest range of places that has to be evaluated to know the values at one place."""
        whole = range(max(self.bonds, place + 1))
        return self.kept(range(place, place + 1) if self.names.is_local else whole)

    def kept(self, places: range) -> "_Stretch":
        # Only the values are kept, so that no cycle of references holds long arrays in memory.
        scope = _Stretch(self, places)
        scope.values = self._kept.setdefault(places, scope.values)
        return scope

    def supplied(self, name: str, scope: "Scope") -> Floats:
        """The values of a function or an array, at all places.

        A function is called once for a sample.
        """
        if name not in self._supplied:
            count = len(self.names.places(name, self.sites))
            with naming(self.names.field(name)):
                self._supplied[name] = self.names.supplied[name].on_bonds(
                    count, self.seed, self.realization, lambda n: scope.values[n].item()
                )
        return self._supplied[name]


class Scope(abc.ABC):
    """Evaluates names at some `places` of a sample. A subclass says what draws and shifts give."""

    def __init__(self, sample: Sample, places: Any) -> None:
        self.sample, self.places, self.values = sample, places, dict(sample.constants)

    @abc.abstractmethod
    def draw(self, owner: str, node: Draw, arguments: list[Any]) -> Any: ...

    @abc.abstractmethod
    def shifted(self, owner: str, node: Node, by: Any) -> Any: ...

    @abc.abstractmethod
    def once(self, owner: str, node: Node) -> Any: ...

    def values_of(self, names: Sequence[str]) -> list[Any]:
        with np.errstate(all="ignore"):
            for name in self.sample.names.inputs_of(*names):
                if name not in self.values:
                    self.values[name] = self._defined(name)
        return [self.values[name] for name in names]

    def _defined(self, name: str) -> Any:
        given = self.sample.names.given.get(name)
        if isinstance(given, Expression):
            value = self.evaluate(name, given.tree)
            if not value.ndim and not np.isfinite(value):
                raise InputError(f"{self.sample.names.field(name)} is {value}, and not finite")
            return value
        if isinstance(given, Supplied):
            return self._part_of(self.sample.supplied(name, self))
        if given is None:
            return self._numbers().astype(np.float64)
        return self._part_of(given) if given.ndim else given

    def _numbers(self) -> Any:
        places = self.places
        return np.arange(places.start, places.stop) if isinstance(places, range) else places

    def _part_of(self, listed: Floats) -> Floats:
        """The values of a list at these places.

        The last site of an open chain has no bond, and takes the value of the nearest.
        """
        if isinstance(self.places, range) and self.places.stop <= len(listed):
            return listed[self.places.start : self.places.stop]
        return listed.take(self._numbers(), mode="clip")

    def evaluate(self, owner: str, node: Node) -> Any:
        """Evaluate a node of the expression that defines the name `owner`."""
        match node:
            case str():
                return self.values[node] if node in self.values else self.values_of([node])[0]
            case Apply(function, operands):
                return function(*[self.evaluate(owner, operand) for operand in operands])
            case Draw(operands=operands):
                return self.draw(owner, node, [self.evaluate(owner, part) for part in operands])
            case Shift((operand, by)):
                return self.shifted(owner, operand, self.evaluate(owner, by))
            case Once((operand,)):
                return self.once(owner, operand)
        return node


class _Stretch(Scope):
    """A scope that gives the real values, with real draws, on a range of places."""

    def pick(self, value: Any, place: int) -> Any:
        return value[place - self.places.start] if value.ndim else value

    def draw(self, owner: str, node: Draw, arguments: list[Any]) -> Any:
        names, realization = self.sample.names, self.sample.realization
        is_ring = not names.is_open
        stream = stream_of(self.sample.seed, realization, owner, node.number, self.places, is_ring)
        with naming(names.field(owner)):
            return DRAWS[node.distribution][0](stream, *arguments)

    def shifted(self, owner: str, node: Node, by: Any) -> Any:
        names, bonds = self.sample.names, self.sample.bonds
        if by.ndim or not by.is_integer():
            raise InputError(
                f"{names.field(owner)}: shift(x, bonds) needs a whole number of bonds, which is"
                " the same everywhere"
            )
        value = self.evaluate(owner, node)
        if not value.ndim or not names.is_open:
            return np.roll(value, -(int(by) % bonds)) if value.ndim else value
        here = self._numbers()
        there = here + min(max(int(by), -bonds), bonds)
        return value[np.clip(there, 0, np.maximum(here, bonds - 1))]

    def once(self, owner: str, node: Node) -> Any:
        first = self.sample.around(0)
        return first.pick(first.evaluate(owner, node), 0)

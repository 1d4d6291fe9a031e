"""Walking through a study's expressions. What the walk gives depends on what draws give."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.study.formulas.definitions import Definitions, Point
from ensemble.study.formulas.expression import Apply, Draw, Expression, Node, Once, Shift


class Scope(abc.ABC):
    """The `values` of names at one point. A subclass gives all that differs between places."""

    def __init__(self, names: Definitions, point: Point) -> None:
        self.names = names
        self.values: dict[str, Any] = {
            name: np.str_(v) if isinstance(v, str) else np.float64(v) for name, v in point.items()
        }
        self.values |= {"L": self.values["sites"], "pi": np.float64(np.pi)}

    @abc.abstractmethod
    def position(self) -> Any: ...

    @abc.abstractmethod
    def listed(self, name: str) -> Any:
        """The values of a list, a file, an array or a function."""

    @abc.abstractmethod
    def draw(self, owner: str, node: Draw, arguments: list[Any]) -> Any: ...

    @abc.abstractmethod
    def shifted(self, owner: str, node: Node, by: Any) -> Any: ...

    @abc.abstractmethod
    def once(self, owner: str, node: Node) -> Any: ...

    def values_of(self, names: Sequence[str]) -> list[Any]:
        with np.errstate(all="ignore"):
            for name in self.names.inputs_of(*names):
                if name not in self.values:
                    self.values[name] = self._defined(name)
        return [self.values[name] for name in names]

    def _defined(self, name: str) -> Any:
        given = self.names.given.get(name)
        if isinstance(given, Expression):
            value = self.evaluate(name, given.tree)
            return value if value.ndim else self.finite(name, value)
        if given is None:
            return self.position()
        return given if isinstance(given, float) else self.listed(name)

    def finite(self, name: str, value: Any) -> Any:
        """The value of a name that is the same at all places, refused unless it is finite."""
        return finite(self.names.field(name), value)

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


def finite(field: str, value: Any) -> Any:
    if not np.isfinite(value):
        raise InputError(f"{field} is {value}, and not finite")
    return value

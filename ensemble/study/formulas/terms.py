"""Values that differ between places or realizations, kept as the operations that give them.

A study's expressions are evaluated once for each point, with terms in place of such values. The
plain arithmetic among the terms then becomes a `Recipe`. Any other function is left to NumPy or
SciPy, since the bits of the disorder depend on how they round.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ensemble.physics.model import recipes

_OPERATIONS: dict[Any, int] = {
    np.add: recipes.ADD,
    np.subtract: recipes.SUBTRACT,
    np.multiply: recipes.MULTIPLY,
    np.divide: recipes.DIVIDE,
    np.negative: recipes.NEGATE,
    np.positive: recipes.COPY,
    np.absolute: recipes.ABSOLUTE,
    np.minimum: recipes.LEAST,
    np.maximum: recipes.GREATEST,
    np.bitwise_and: recipes.LEAST,
    np.bitwise_or: recipes.GREATEST,
    np.less: recipes.LESS,
    np.less_equal: recipes.AT_MOST,
    np.equal: recipes.EQUAL,
    np.not_equal: recipes.UNEQUAL,
    np.isnan: recipes.IS_NAN,
    np.where: recipes.WHERE,
}
_MIRRORED: dict[Any, Any] = {np.greater: np.less, np.greater_equal: np.less_equal}
_numbers = itertools.count()


class Term(NDArrayOperatorsMixin):
    """An `operation` of a recipe, or else a function, on `operands` that are terms or numbers.

    `ndim` is 1 if it differs between places, and 0 if only between realizations. `detail` is the
    name and number of a draw, or the message of a requirement. A term's `number` is higher than
    those of its operands.
    """

    __eq__: Any = object.__eq__
    __hash__ = object.__hash__

    def __init__(
        self, operation: Any, operands: Iterable[Any], ndim: int, detail: Any = None
    ) -> None:
        self.operation, self.operands, self.ndim = operation, tuple(operands), ndim
        self.detail, self.number = detail, next(_numbers)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **_: Any) -> "Term":
        if function in _MIRRORED:
            function, operands = _MIRRORED[function], operands[::-1]
        ndim = max(getattr(operand, "ndim", 0) for operand in operands)
        return Term(_OPERATIONS.get(function, function) if ndim else function, operands, ndim)

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> "Term":
        return self.__array_ufunc__(function, "__call__", *operands)

    def __getitem__(self, nothing: tuple[()]) -> "Term":
        return self

    def __bool__(self) -> bool:
        raise TypeError("a term has no value yet")


def is_arithmetic(value: Any) -> bool:
    return isinstance(value, Term) and isinstance(value.operation, int)


def behind(values: Iterable[Any], through: Callable[[Term], bool]) -> list[Term]:
    """The terms among the values, and those that they need, each after its own operands."""
    found: set[Term] = set()
    waiting = list(values)
    while waiting:
        if isinstance(term := waiting.pop(), Term) and term not in found:
            found.add(term)
            waiting += term.operands if through(term) else ()
    return sorted(found, key=lambda term: term.number)


class Draft(NamedTuple):
    """A recipe that still lacks what depends on the realization.

    That is the terms that give some of its `numbers`, by register, the terms that give its `lists`,
    and the name and number of each of its `draws`. `messages` say why a step has failed.
    """

    steps: Any
    numbers: Any
    scalars: dict[int, Term]
    lists: list[Term]
    draws: list[tuple[str, int]]
    messages: dict[int, str]


def draft_of(results: Sequence[Any]) -> Draft:
    """The recipe whose first registers get these terms or numbers."""
    terms = [term for term in behind(results, is_arithmetic) if term.ndim]
    last_reader = {operand: term for term in terms for operand in _read_by(term)}
    room = _Registers(results)
    steps, lists, draws, messages = list[Any](), list[Term](), list[Any](), {}
    for term in terms:
        is_listed = not is_arithmetic(term)
        a, b, c, *_ = [*map(room.of, () if is_listed else term.operands), 0, 0, 0]
        if is_listed:
            c, lists = len(lists), [*lists, term]
        elif term.operation == recipes.UNIFORM:
            c, draws = len(draws), [*draws, term.detail]
        elif term.operation == recipes.REQUIRE:
            messages[len(steps)] = term.detail
        room.release(operand for operand in _read_by(term) if last_reader[operand] is term)
        steps.append((recipes.LISTED if is_listed else term.operation, room.take(term), a, b, c))
    for register, result in enumerate(results):
        if getattr(result, "ndim", 0) and room.of(result) != register:
            steps.append((recipes.COPY, register, room.of(result), 0, 0))
    table = np.array(steps, np.int64).reshape(-1, 5)
    numbers = np.array([0 if isinstance(n, Term) else n for n in room.starts], np.float64)
    scalars = {k: n for k, n in enumerate(room.starts) if isinstance(n, Term) and not n.ndim}
    return Draft(table, numbers, scalars, lists, draws, messages)


def _read_by(term: Term) -> set[Term]:
    operands = term.operands if is_arithmetic(term) else ()
    return {operand for operand in operands if isinstance(operand, Term) and operand.ndim}


@dataclasses.dataclass
class _Registers:
    """Gives out registers, and uses again those whose values are no longer needed.

    `starts` has what each register starts with, which matters only if that is a single number.
    """

    results: Sequence[Any]

    def __post_init__(self) -> None:
        self.starts, self._free = list(self.results), list[int]()
        self._of = {term: k for k, term in enumerate(self.results) if getattr(term, "ndim", 0)}

    def of(self, operand: Any) -> int:
        if getattr(operand, "ndim", 0):
            return self._of[operand]
        self.starts.append(operand)
        return len(self.starts) - 1

    def take(self, term: Term) -> int:
        if term not in self._of:
            self._of[term] = self._free.pop() if self._free else self.of(0.0)
        return self._of[term]

    def release(self, terms: Iterable[Term]) -> None:
        self._free += sorted(k for term in terms if (k := self._of[term]) >= len(self.results))

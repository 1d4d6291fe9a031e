"""Rate expressions: parsed into a tree of known operations, and never run as Python."""

import ast
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.study.formulas.draws import DRAWS
from ensemble.study.schema import limits

Node: TypeAlias = "np.float64 | str | Apply | Draw | Shift | Once"
"""A number, a name, or an operation on other nodes."""


@dataclasses.dataclass(frozen=True)
class Apply:
    """A function of values on the same bond."""

    function: Callable[..., Any]
    operands: tuple[Node, ...]


@dataclasses.dataclass(frozen=True)
class Draw:
    """A random draw. Its `number` counts the draws of one expression, from the left."""

    number: int
    distribution: str
    operands: tuple[Node, ...]


@dataclasses.dataclass(frozen=True)
class Shift:
    """The first operand on another bond, as far to the right as the second says."""

    operands: tuple[Node, ...]


@dataclasses.dataclass(frozen=True)
class Once:
    """The operand's value on bond 0, for all bonds."""

    operands: tuple[Node, ...]


def walk(node: Node, into_once: bool = True) -> Iterator[Node]:
    yield node
    if into_once or not isinstance(node, Once):
        for operand in getattr(node, "operands", ()):
            yield from walk(operand, into_once)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, a, b))[()]


_FUNCTIONS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    **{n: (getattr(np, n), ("x",)) for n in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")},
    "min": (lambda *values: functools.reduce(np.minimum, values), ("a", "b", "...")),
    "max": (lambda *values: functools.reduce(np.maximum, values), ("a", "b", "...")),
    "where": (_where, ("condition", "a", "b")),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ACROSS_BONDS = {"shift": (Shift, ("x", "bonds")), "once": (Once, ("x",))}
CALLS: dict[str, tuple[Any, tuple[str, ...]]] = {**_FUNCTIONS, **DRAWS, **_ACROSS_BONDS}
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")

_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|//|[<>=!]=|[-+*/%^<>(),])|(?P<other>\S)"
)
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})


def fold(name: str) -> str:
    """A name in lower case, since names ignore letter case. Only `L` is kept apart from `l`."""
    return name if name == "L" else name.lower()


class Expression:
    """A parsed expression, whose `text` is the same however the source was spaced or spelt.

    It reads `names`, and of those the `bulk_names` outside any `once`. It `is_local` if its value
    on a bond needs no other bond but bond 0.
    """

    def __init__(self, source: str) -> None:
        self.draws: list[str] = []
        if len(source) > limits.EXPRESSION_LENGTH:
            raise InputError(f"the expression is over {limits.EXPRESSION_LENGTH} characters long")
        tokens = [_as_python(token) for token in _TOKEN.finditer(source.translate(_TYPESET))]
        try:
            tree = ast.parse(" ".join(tokens), mode="eval").body
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except SyntaxError as error:
            if "nested" in error.msg:
                raise _too_deep() from None
            raise InputError(f"cannot read '{source}': {_diagnosis(tokens)}") from None
        self.tree = self._compile(tree, 1)
        self.names = {node for node in walk(self.tree) if isinstance(node, str)}
        self.bulk_names = {node for node in walk(self.tree, False) if isinstance(node, str)}
        has_shift = any(isinstance(node, Shift) for node in walk(self.tree))
        self.is_local = not has_shift and "correlated" not in self.draws
        self.text = re.sub(r"\b_", "", ast.unparse(tree))

    def _compile(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        match node:
            case ast.Constant(float() as number):
                return np.float64(number)
            case ast.Name(marked):
                return marked[1:]
            case ast.UnaryOp(op, operand):
                return self._apply(_OPERATORS[type(op)], [operand], depth)
            case ast.BinOp(left, op, right):
                return self._apply(_OPERATORS[type(op)], [left, right], depth)
            case ast.Compare(left, ops, others):
                tests = [_OPERATORS[type(op)] for op in ops]
                return self._apply(functools.partial(_compare, tests), [left, *others], depth)
            case ast.Call(ast.Name(marked), arguments, []):
                return self._call(marked[1:], arguments, depth)
            case ast.Tuple():
                raise InputError("a comma outside a function; write decimals with a point")
        raise InputError("an operator is missing or misplaced; write products with *")

    def _apply(self, function: Callable[..., Any], operands: list[ast.expr], depth: int) -> Node:
        nodes = tuple(self._compile(operand, depth + 1) for operand in operands)
        if any(isinstance(part, ast.Name) for operand in operands for part in ast.walk(operand)):
            return Apply(function, nodes)
        with np.errstate(all="ignore"):
            if not np.isfinite(value := function(*nodes)):
                raise InputError(f"part of the expression is {value}, and not finite")
        return np.float64(value)

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> Node:
        if name not in CALLS:
            raise InputError(f"unknown function '{name}'; {suggestion(name, CALLS)}")
        function, parameters = CALLS[name]
        if len(arguments) != len(parameters) and not ("..." in parameters and len(arguments) > 1):
            raise InputError(
                f"{name}({', '.join(parameters)}) was given {len(arguments)} argument(s)"
            )
        if name in _FUNCTIONS:
            return self._apply(function, arguments, depth)
        number = len(self.draws)
        self.draws += [name] * (name in DRAWS)
        operands = tuple(self._compile(argument, depth + 1) for argument in arguments)
        return Draw(number, name, operands) if name in DRAWS else function(operands)


def _as_python(token: re.Match[str]) -> str:
    """A token as Python's parser is to see it.

    Numbers become floats, and names get a mark, so that `lambda` is a name like any other.
    """
    if token["number"]:
        if not math.isfinite(float(token[0])):
            raise InputError(f"{token[0]} is too large to be a finite number")
        return repr(float(token[0]))
    if token["name"]:
        return "_" + fold(token[0])
    if token["other"]:
        hint = "; compare with ==" if token[0] == "=" else ""
        raise InputError(f"{token[0]!r} has no meaning in an expression{hint}")
    return "**" if token[0] == "^" else token[0]


def _diagnosis(tokens: list[str]) -> str:
    if not tokens:
        return "it is empty"
    if tokens.count("(") != tokens.count(")"):
        return "its brackets do not match"
    return "an operator or a value is missing"


def _too_deep() -> InputError:
    return InputError(f"the expression is nested over {limits.EXPRESSION_DEPTH} levels deep")


def _compare(tests: list[Callable[..., Any]], *values: Any) -> Any:
    """A comparison that gives 1 where true and 0 where false.

    NaN stays NaN, so that it is reported.
    """
    result: Any = np.float64(1)
    for test, (a, b) in zip(tests, itertools.pairwise(values), strict=True):
        result = result * np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))
    return result

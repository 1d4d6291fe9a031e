"""Fixed-width vectors for numba kernels, as LLVM vector types.

LLVM maps them onto whatever registers the processor has, with the same bits on all. Vectors take
Python's arithmetic, bitwise and comparison operators; a scalar operand is cast to the vector's
element type. Lane counts must be compile-time constants. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_I32 = ir.IntType(32)


def register_lanes() -> int:
    """How many doubles a kernel that is short of registers should take at a time."""
    features = (
        codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    )
    return 8 if "+avx512f" in features else 4


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Vector(types.Type):
    """The numba type of `lanes` values of one scalar type."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _operation(result_type: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic from a rule for its type and from emit(context, builder, sig, *values)."""

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            result = result_type(*given)
            if result is None:
                return None
            return result(*given), lambda c, b, sig, values: emit(c, b, sig, *values)

        # numba reads the number of arguments from the signature.
        by_count = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
        }
        definition: Any = by_count[result_type.__code__.co_argcount]
        definition.__name__, definition.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(prefer_literal=True)(definition)

    return define


def _sized(dtype: Any, lanes: Any) -> Vector | None:
    known = isinstance(lanes, types.IntegerLiteral)
    return Vector(types.unliteral(dtype), lanes.literal_value) if known else None


def _first(*given: Any) -> Any:
    return next(kind for kind in given if isinstance(kind, Vector))


def _shuffle(builder: Any, value: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, len(picks)), picks))


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    scalar = context.cast(builder, value, given, wanted.dtype)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * wanted.lanes)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    wanted = _first(*kinds)
    return [_spread(context, builder, v, k, wanted) for v, k in zip(values, kinds, strict=True)]


def _address(context: Any, builder: Any, sig: Any, array: Any, index: Any, to: Any) -> Any:
    data = context.make_array(sig.args[0])(context, builder, array).data
    offset = context.cast(builder, index, sig.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _call(builder: Any, name: str, values: list[Any]) -> Any:
    kind = values[0].type
    element = {"double": "f64", "float": "f32"}.get(str(kind.element), str(kind.element))
    signature = ir.FunctionType(kind, [kind] * len(values))
    name = f"llvm.{name}.v{kind.count}{element}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


@_operation(lambda array, index, lanes: _sized(array.dtype, lanes))
def load(context: Any, builder: Any, sig: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`lanes` neighbouring elements of a contiguous array, from a flat index."""
    kind = context.get_value_type(sig.return_type)
    return builder.load(_address(context, builder, sig, array, index, kind), align=1)


@_operation(lambda array, index, like: like)
def load_like(context: Any, builder: Any, sig: Any, array: Any, index: Any, like: Any) -> Any:
    """A vector, or nested tuples of vectors, of the same type as `like`."""
    return builder.load(_address(context, builder, sig, array, index, like.type), align=1)


@_operation(lambda array, index, value: types.none)
def store(context: Any, builder: Any, sig: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or nested tuples of vectors, into a contiguous array at a flat index."""
    builder.store(value, _address(context, builder, sig, array, index, value.type), align=1)
    return context.get_dummy_value()


@_operation(lambda array, index: types.none)
def prefetch(context: Any, builder: Any, sig: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line at a flat index, which may be out of bounds."""
    address = _address(context, builder, sig, array, index, ir.IntType(8))
    signature = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, _I32(0), _I32(2), _I32(1)])
    return context.get_dummy_value()


@_operation(lambda value, lanes: _sized(value, lanes))
def splat(context: Any, builder: Any, sig: Any, value: Any, lanes: Any) -> Any:
    """One scalar in every lane."""
    return _spread(context, builder, value, sig.args[0], sig.return_type)


@_operation(lambda vector, index: vector.dtype)
def lane(context: Any, builder: Any, sig: Any, vector: Any, index: Any) -> Any:
    """The scalar in one lane."""
    return builder.extract_element(vector, index)


@_operation(lambda v, start, lanes: _sized(v.dtype, start) and _sized(v.dtype, lanes))
def part(context: Any, builder: Any, sig: Any, vector: Any, start: Any, lanes: Any) -> Any:
    """`lanes` lanes from a constant `start`."""
    first = sig.args[1].literal_value
    return _shuffle(builder, vector, list(range(first, first + sig.return_type.lanes)))


@_operation(lambda v, start: _sized(v.dtype, start) and Vector(v.dtype, v.lanes // 2))
def every_other(context: Any, builder: Any, sig: Any, vector: Any, start: Any) -> Any:
    """The even or the odd lanes, for a constant `start` of 0 or 1."""
    return _shuffle(builder, vector, list(range(sig.args[1].literal_value, sig.args[0].lanes, 2)))


@_operation(lambda vector: vector)
def reverse(context: Any, builder: Any, sig: Any, vector: Any) -> Any:
    """The lanes in the opposite order."""
    return _shuffle(builder, vector, list(range(sig.return_type.lanes))[::-1])


@_operation(lambda before, vector: vector)
def shift_in(context: Any, builder: Any, sig: Any, before: Any, vector: Any) -> Any:
    """The vector moved up one lane, with the last lane of `before` in lane 0."""
    lanes = sig.return_type.lanes
    picks = ir.Constant(ir.VectorType(_I32, lanes), list(range(lanes - 1, 2 * lanes - 1)))
    return builder.shuffle_vector(before, vector, picks)


@_operation(lambda v, to: Vector(to.dtype, v.lanes * v.dtype.bitwidth // to.dtype.bitwidth))
def reinterpret(context: Any, builder: Any, sig: Any, vector: Any, dtype: Any) -> Any:
    """The same bits, read as another element type."""
    return builder.bitcast(vector, context.get_value_type(sig.return_type))


@_operation(lambda vector, to: Vector(to.dtype, vector.lanes))
def convert(context: Any, builder: Any, sig: Any, vector: Any, dtype: Any) -> Any:
    """Lanes as floats that are at least as wide, or as integers, which rounds towards zero."""
    signed = getattr(sig.args[0].dtype, "signed", False)
    kind = context.get_value_type(sig.return_type)
    if isinstance(sig.args[0].dtype, types.Float):
        is_float = isinstance(sig.return_type.dtype, types.Float)
        return (builder.fpext if is_float else builder.fptosi)(vector, kind)
    if isinstance(sig.return_type.dtype, types.Float):
        return (builder.sitofp if signed else builder.uitofp)(vector, kind)
    if kind.element.width < vector.type.element.width:
        return builder.trunc(vector, kind)
    return (builder.sext if signed else builder.zext)(vector, kind)


@_operation(lambda mask: types.uint64)
def to_bits(context: Any, builder: Any, sig: Any, mask: Any) -> Any:
    """Boolean lanes as the low bits of an integer."""
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), ir.IntType(64))


@_operation(lambda bits, lanes: _sized(types.boolean, lanes))
def from_bits(context: Any, builder: Any, sig: Any, bits: Any, lanes: Any) -> Any:
    """The low bits of an integer as boolean lanes."""
    narrow = builder.trunc(bits, ir.IntType(sig.return_type.lanes))
    return builder.bitcast(narrow, context.get_value_type(sig.return_type))


@_operation(lambda mask, a, b: _first(a, b))
def where(context: Any, builder: Any, sig: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the true lanes and `b` in the others."""
    return builder.select(mask, *_operands(context, builder, sig.args[1:], (a, b)))


@_operation(lambda condition, a, b: a)
def pick(context: Any, builder: Any, sig: Any, condition: Any, a: Any, b: Any) -> Any:
    """One of two scalars, without a branch, for a condition that cannot be predicted."""
    chosen = builder.select(condition, a, context.cast(builder, b, sig.args[2], sig.args[1]))
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen


@_operation(lambda condition: types.boolean)
def seldom(context: Any, builder: Any, sig: Any, condition: Any) -> Any:
    """The condition itself, with a hint that its branch is to be kept out of the way."""
    signature = ir.FunctionType(condition.type, [condition.type] * 2)
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.expect.i1")
    return builder.call(function, [condition, condition.type(0)])


@_operation(lambda vector: vector.dtype)
def total(context: Any, builder: Any, sig: Any, vector: Any) -> Any:
    """The sum of integer lanes."""
    signature = ir.FunctionType(vector.type.element, [vector.type])
    name = f"llvm.vector.reduce.add.v{vector.type.count}{vector.type.element}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [vector])


@_operation(lambda a, b, c: types.float64 if {a, b, c} == {types.float64} else _first(a, b, c))
def fma(context: Any, builder: Any, sig: Any, *values: Any) -> Any:
    """a * b + c with one rounding, for vectors or for three scalars."""
    if sig.return_type == types.float64:
        return builder.fma(*values)
    return _call(builder, "fma", _operands(context, builder, sig.args, values))


def _define(symbol: Any, result_type: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Give an operator a meaning on vectors. Its instruction goes straight into the caller."""
    count = result_type.__code__.co_argcount

    def typer(*given: Any) -> Any:
        is_ours = len(given) == count and any(isinstance(kind, Vector) for kind in given)
        return result_type(*given) if is_ours else None

    type_callable(symbol)(
        lambda _: (lambda a: typer(a)) if count == 1 else lambda a, b: typer(a, b)
    )
    scalars = types.Number, types.Boolean
    pairs = [(Vector, Vector), *((Vector, s) for s in scalars), *((s, Vector) for s in scalars)]
    for kinds in [(Vector,)] if count == 1 else pairs:
        lower_builtin(symbol, *kinds)(lambda c, b, sig, values: emit(c, b, sig, *values))


def _negative(context: Any, builder: Any, sig: Any, a: Any) -> Any:
    return builder.fneg(a) if isinstance(sig.args[0].dtype, types.Float) else builder.neg(a)


def _inverse(context: Any, builder: Any, sig: Any, a: Any) -> Any:
    return builder.xor(a, ir.Constant(a.type, [-1] * a.type.count))


def _define_binary(symbols: tuple[Any, ...], instructions: str, comparison: str = "") -> None:
    """`instructions` names LLVM's for floats, for signed and for unsigned integers."""

    def result_type(a: Any, b: Any) -> Vector:
        return Vector(types.boolean, _first(a, b).lanes) if comparison else _first(a, b)

    def apply(context: Any, builder: Any, sig: Any, *values: Any) -> Any:
        dtype = _first(*sig.args).dtype
        column = 0 if isinstance(dtype, types.Float) else 2 - getattr(dtype, "signed", False)
        emit = getattr(builder, instructions.split()[column])
        operands = _operands(context, builder, sig.args, values)
        return emit(comparison, *operands) if comparison else emit(*operands)

    for symbol in symbols:
        _define(symbol, result_type, apply)


_define(len, lambda a: types.intp, lambda c, b, sig, a: c.get_constant(types.intp, a.type.count))
_define(abs, lambda a: a, lambda context, builder, sig, a: _call(builder, "fabs", [a]))
_define(operator.neg, lambda a: a, _negative)
_define(operator.invert, lambda a: a, _inverse)
for _name, _instructions in {
    "add": "fadd add add",
    "sub": "fsub sub sub",
    "mul": "fmul mul mul",
    "truediv": "fdiv - -",
    "and": "- and_ and_",
    "or": "- or_ or_",
    "xor": "- xor xor",
    "lshift": "- shl shl",
    "rshift": "- ashr lshr",
}.items():
    _define_binary(tuple(getattr(operator, f"__{i}{_name}__") for i in ("", "i")), _instructions)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define_binary((getattr(operator, _name),), "fcmp_ordered icmp_signed icmp_unsigned", _sign)

"""Numbers in several lanes, so that one kernel serves real, complex and extended arithmetic.

A number is a vector of doubles, one of the forms in `extended`, or a `Complex` of either. A 2 x 2
matrix is a tuple of four numbers, row by row.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline

LANES = simd.register_lanes()
"""How many numbers a kernel takes at a time. No result depends on it."""
ROUNDING = 2.0**-50
LN2 = math.log(2)


class Complex(NamedTuple):
    re: Any
    im: Any


def _form(kind: Any) -> type | None:
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class
    return simd.Vector if isinstance(kind, simd.Vector) else None


def define(symbol: Any, form: type, is_short: bool = True) -> Callable[[Any], Any]:
    """Give `symbol` a meaning for first arguments of one form."""

    def register(function: Any) -> Any:
        choosers = {
            1: lambda a: function if _form(a) is form else None,
            2: lambda a, b: function if _form(a) is form else None,
            3: lambda a, b, c: function if _form(a) is form else None,
        }
        options = {"forceinline": is_short, "error_model": "numpy"}
        chooser = choosers[function.__code__.co_argcount]
        overload(symbol, jit_options=options, strict=False)(chooser)
        return function

    return register


def _generic(doc: str) -> Any:
    """A name that kernels call, and that `define` gives its meanings."""

    def symbol(*_: Any) -> None:
        raise TypeError("only compiled code can call this")

    symbol.__doc__ = doc
    return symbol


mul_add = _generic("a * b + c.")
scaled = _generic("A number times plain doubles.")
scaled_add = _generic("a * b + c, for plain doubles b.")
magnitude = _generic("The size of a number as plain doubles, to within a factor of 2.")
reciprocal = _generic("1 / a.")
lifted = _generic("Plain doubles `b` as the same form of number as `a`.")
is_complex = _generic("Whether a number has an imaginary part.")
is_extended = _generic("Whether a number has more digits than a double.")
has_exponent = _generic("Whether a number carries its own exponent.")


@inline
def larger(a: Any, b: Any) -> Any:
    return simd.where(a > b, a, b)


@inline
def smaller(a: Any, b: Any) -> Any:
    return simd.where(a < b, a, b)


@inline
def normalizer(size: Any) -> Any:
    """The power of two that takes `size` into [1, 2), and the exponent that it takes off.

    Scaling by it is exact, so results do not depend on when it is applied.
    """
    biased = simd.reinterpret(size, np.int64) >> 52
    factor = simd.reinterpret((2046 - biased) << 52, np.float64)
    return factor, simd.convert(biased - 1023, np.float64)


@inline
def power_of_two(exponent: Any) -> Any:
    """2**exponent for whole exponents: zero below the range of doubles, infinite above."""
    biased = smaller(larger(exponent + 1023.0, 0.0), 2047.0)
    # Adding 2**52 leaves a whole number in the low bits.
    return simd.reinterpret(simd.reinterpret(biased + 2.0**52, np.int64) << 52, np.float64)


define(mul_add, simd.Vector)(lambda a, b, c: simd.fma(a, b, c))
define(scaled, simd.Vector)(lambda a, b: a * b)
define(scaled_add, simd.Vector)(lambda a, b, c: simd.fma(a, b, c))
define(magnitude, simd.Vector)(lambda a: abs(a))
define(reciprocal, simd.Vector)(lambda a: 1.0 / a)
define(lifted, simd.Vector)(lambda a, b: b)
define(is_complex, simd.Vector)(lambda a: False)
define(is_extended, simd.Vector)(lambda a: False)
define(has_exponent, simd.Vector)(lambda a: False)

define(operator.neg, Complex)(lambda a: Complex(-a.re, -a.im))
define(operator.add, Complex)(lambda a, b: Complex(a.re + b.re, a.im + b.im))
define(operator.sub, Complex)(lambda a, b: Complex(a.re - b.re, a.im - b.im))
define(scaled, Complex)(lambda a, b: Complex(scaled(a.re, b), scaled(a.im, b)))
define(scaled_add, Complex)(
    lambda a, b, c: Complex(scaled_add(a.re, b, c.re), scaled_add(a.im, b, c.im))
)
define(magnitude, Complex)(lambda a: magnitude(a.re) + magnitude(a.im))
define(lifted, Complex)(lambda a, b: Complex(lifted(a.re, b), lifted(a.re, zeros())))
define(is_complex, Complex)(lambda a: True)
define(is_extended, Complex)(lambda a: is_extended(a.re))
define(has_exponent, Complex)(lambda a: has_exponent(a.re))


@inline
def zeros() -> Any:
    return simd.splat(0.0, LANES)


# In extended arithmetic, inlining these two by force would double the time to compile.
@define(operator.mul, Complex, is_short=False)
def _complex_product(a: Complex, b: Complex) -> Complex:
    return Complex(mul_add(a.re, b.re, -(a.im * b.im)), mul_add(a.re, b.im, a.im * b.re))


@define(mul_add, Complex, is_short=False)
def _complex_mul_add(a: Complex, b: Complex, c: Complex) -> Complex:
    return Complex(
        mul_add(a.re, b.re, mul_add(-a.im, b.im, c.re)),
        mul_add(a.re, b.im, mul_add(a.im, b.re, c.im)),
    )


@define(reciprocal, Complex)
def _complex_reciprocal(a: Complex) -> Complex:
    factor = reciprocal(mul_add(a.re, a.re, a.im * a.im))
    return Complex(a.re * factor, -(a.im * factor))


@inline
def product(a: Any, b: Any) -> Any:
    return (
        mul_add(a[0], b[0], a[1] * b[2]),
        mul_add(a[0], b[1], a[1] * b[3]),
        mul_add(a[2], b[0], a[3] * b[2]),
        mul_add(a[2], b[1], a[3] * b[3]),
    )


@inline
def product_added(a: Any, b: Any, c: Any) -> Any:
    return (
        mul_add(a[0], b[0], mul_add(a[1], b[2], c[0])),
        mul_add(a[0], b[1], mul_add(a[1], b[3], c[1])),
        mul_add(a[2], b[0], mul_add(a[3], b[2], c[2])),
        mul_add(a[2], b[1], mul_add(a[3], b[3], c[3])),
    )


@inline
def matrix_sum(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@inline
def matrix_scaled(a: Any, factor: Any) -> Any:
    return scaled(a[0], factor), scaled(a[1], factor), scaled(a[2], factor), scaled(a[3], factor)


@inline
def matrix_magnitude(a: Any) -> Any:
    return (magnitude(a[0]) + magnitude(a[1])) + (magnitude(a[2]) + magnitude(a[3]))


@inline
def normalized(a: Any, exponent: Any) -> Any:
    """The matrix a * 2**exponent again, with entries of order 1."""
    factor, shift = normalizer(matrix_magnitude(a))
    return matrix_scaled(a, factor), exponent + shift

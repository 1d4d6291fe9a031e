"""Two slower forms of number, of about 31 digits, for the operations of `arithmetic`."""

import operator
from typing import Any, NamedTuple

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline
from ensemble.physics.scaling.arithmetic import (
    define,
    has_exponent,
    is_extended,
    larger,
    lifted,
    magnitude,
    mul_add,
    normalizer,
    power_of_two,
    reciprocal,
    scaled,
    scaled_add,
    zeros,
)

_NO_EXPONENT = -1e18


class Double(NamedTuple):
    """The sum of two doubles, of which `low` is about the rounding error of `high`."""

    high: Any
    low: Any


class Wide(NamedTuple):
    """A `Double` times 2**exponent, which has no practical limit on its size."""

    mantissa: Any
    exponent: Any


def _define(symbol: Any, form: type) -> Any:
    # Inlining the long operations by force would only slow the compiler.
    return define(symbol, form, is_short=False)


@inline
def _double(high: Any, low: Any) -> Double:
    total = high + low
    return Double(total, low - (total - high))


@_define(operator.add, Double)
def _double_sum(a: Double, b: Double) -> Double:
    """The error of the first sum is found by Knuth's two-sum."""
    total = a.high + b.high
    share = total - a.high
    return _double(total, ((a.high - (total - share)) + (b.high - share)) + (a.low + b.low))


@_define(scaled, Double)
def _double_scaled(a: Double, b: Any) -> Double:
    high = a.high * b
    return Double(high, simd.fma(a.low, b, simd.fma(a.high, b, -high)))


@_define(operator.mul, Double)
def _double_product(a: Double, b: Double) -> Double:
    high, low = scaled(a, b.high)
    return Double(high, simd.fma(a.high, b.low, low))


@_define(reciprocal, Double)
def _double_reciprocal(a: Double) -> Double:
    guess = 1.0 / a.high
    return _double(guess, guess * (simd.fma(-a.high, guess, 1.0) - a.low * guess))


_define(operator.neg, Double)(lambda a: Double(-a.high, -a.low))
_define(magnitude, Double)(lambda a: abs(a.high))
_define(lifted, Double)(lambda a, b: Double(b, zeros()))
define(has_exponent, Double)(lambda a: False)


@inline
def _shifted(a: Double, factor: Any) -> Double:
    """A number times a power of two."""
    return Double(a.high * factor, a.low * factor)


@inline
def _wide(mantissa: Double, exponent: Any) -> Wide:
    factor, shift = normalizer(abs(mantissa.high))
    exponent = simd.where(mantissa.high == 0.0, _NO_EXPONENT, exponent + shift)
    return Wide(_shifted(mantissa, factor), exponent)


@_define(operator.add, Wide)
def _wide_sum(a: Wide, b: Wide) -> Wide:
    exponent = larger(a.exponent, b.exponent)
    one: Any = _shifted(a.mantissa, power_of_two(a.exponent - exponent))
    return _wide(one + _shifted(b.mantissa, power_of_two(b.exponent - exponent)), exponent)


# The next sum brings the mantissa of a product back into [1, 2).
_define(operator.mul, Wide)(lambda a, b: Wide(a.mantissa * b.mantissa, a.exponent + b.exponent))
_define(reciprocal, Wide)(lambda a: _wide(reciprocal(a.mantissa), -a.exponent))
_define(operator.neg, Wide)(lambda a: Wide(-a.mantissa, a.exponent))
_define(scaled, Wide)(lambda a, b: a * lifted(a, b))
_define(magnitude, Wide)(lambda a: magnitude(a.mantissa) * power_of_two(a.exponent))
_define(lifted, Wide)(lambda a, b: _wide(Double(b, zeros()), zeros()))
define(has_exponent, Wide)(lambda a: True)

for _form in (Double, Wide):
    _define(operator.sub, _form)(lambda a, b: a + -b)
    _define(mul_add, _form)(lambda a, b, c: a * b + c)
    _define(scaled_add, _form)(lambda a, b, c: scaled(a, b) + c)
    define(is_extended, _form)(lambda a: True)

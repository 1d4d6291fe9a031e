"""Sums of the powers of samples of any size, and what they say of rare samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]

_ORDINARY_KURTOSIS = 9
"""That of the exponential distribution. Samples with no heavier tails keep their usual error."""
_UNSEEN = 4
"""An error that rests on a few rare samples is given as if there had been this many more."""


def square(values: Values) -> Values:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def unit_for(largest: Any) -> Values:
    """A power of two that is within a factor of two of a magnitude, or a tiny one for 0.

    Values that are divided by it keep their digits, and their powers neither under- nor overflow.
    """
    return np.ldexp(0.5, np.frexp(np.maximum(largest, 2 * np.finfo(float).tiny))[1])


def for_rare_samples(error: Values, concentration: Values, count: Any) -> Values:
    """What to add in quadrature to the `error` of `count` samples, if a few make up their scatter.

    The `concentration` is sum(d^4) / sum(d^2)^2 over the deviations d. It is 1/k if k samples lie
    far from the rest. That k is a Poisson number, and whenever it comes out low the error does too.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = np.fmax(concentration - _ORDINARY_KURTOSIS / np.asarray(count, float), 0)
        return np.where(excess > 0, error * np.sqrt(_UNSEEN * excess), 0.0)


class Powers:
    """Running sums of the first four powers of finite values, for each element.

    They are counted in a `unit` that follows the largest value so far.
    """

    _DEGREES = (1, 2, 2, 3, 4)

    def __init__(self) -> None:
        self.unit = unit_for(0.0)
        self._sums: list[Any] = [0.0] * len(self._DEGREES)

    def add(self, x: Values) -> None:
        """Add values along the last axis. They are brought to the `unit` in place."""
        unit = np.maximum(self.unit, unit_for(abs(x).max(axis=-1)))
        shrinkage, self.unit = self.unit / unit, unit
        x /= unit[..., None]
        squares = square(x)
        new = [x.sum(axis=-1), squares.sum(axis=-1)]
        new += [np.einsum("...i,...i", a, b) for a, b in ((x, x), (squares, x), (squares, squares))]
        self._sums = [
            old * shrinkage**degree + more
            for old, degree, more in zip(self._sums, self._DEGREES, new, strict=True)
        ]

    @property
    def total(self) -> Values:
        return self._sums[0]

    def second(self, count: Any) -> Values:
        """The sum of the squared deviations of `count` values from their mean, in the `unit`."""
        return self._sums[1] - count * square(self.total / count)

    def concentration(self, count: Any) -> Values:
        """The sum of the fourth powers of those deviations, over the square of `second`."""
        total, moduli, squares, cubes, fourths = self._sums
        mean = np.conj(total / count)
        # The sums of |x|^2 and of x^2 are kept apart, since they differ for complex values.
        mixed = 4 * square(mean) * moduli + np.real(2 * mean**2 * squares - 4 * mean * cubes)
        return (fourths + mixed - 3 * count * square(mean) ** 2) / self.second(count) ** 2

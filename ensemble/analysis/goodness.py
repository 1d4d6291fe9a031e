"""Whether correlated points lie on a straight line, as the logarithms of a power law do."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ensemble.analysis.samples import Values

_MOST_SHAPES, _BLOCKS_PER_SHAPE = 6, 5
"""A test looks for at most so many shapes of misfit, and needs so many blocks for each."""
_ROUNDING = 1e-9
"""Logarithms that differ by less are taken to be equal, since solvers are no more precise."""
_SECOND_ORDER = 2
"""The error of taking a logarithm as linear, in units of the square of the relative error."""
_CLEAR_MISFIT, _CLEAR_DRIFT = 0.01, 0.05
"""Without errors, a fit is poor if a point is this far off, or the slope changes by this much."""


class Scatter(NamedTuple):
    """The `deviations` over (point, block), and the effective number of `blocks` at each point.

    The deviations times their transpose are the covariance of the points.
    """

    deviations: Values
    blocks: Values


@dataclasses.dataclass(frozen=True)
class Goodness:
    """The test of a line. The `largest` residual is that of the point numbered `worst`.

    The `slopes` are those at the two ends of a parabola through the points.
    """

    chi_square: float = np.nan
    freedom: int = 0
    p_value: float = np.nan
    largest: float = 0.0
    worst: int = 0
    slopes: tuple[float, float] = (0.0, 0.0)

    def is_poor(self, level: float) -> bool:
        if self.freedom:
            return self.p_value < level
        return self.largest > _CLEAR_MISFIT or abs(self.slopes[1] - self.slopes[0]) > _CLEAR_DRIFT

    def describe(self, along: str, labels: Values) -> str:
        test = f"p = {self.p_value:.1g}" if self.freedom else "there is no scatter to judge by"
        return (
            f"the local exponent goes from {self.slopes[0]:.4g} to {self.slopes[1]:.4g},"
            f" {along} = {labels[self.worst]:g} is {100 * self.largest:.2g}% off, and {test}"
        )


def goodness(x: Values, y: Values, weights: Values, scatters: list[Scatter]) -> Goodness:
    """Test the weighted line through the points (x, y), against each estimate of their scatter.

    The most lenient verdict stands. Realizations that share clocks understate the scatter, and a
    few groups of them may do so by chance.
    """
    distinct = len(np.unique(x))
    if distinct < 3:
        return Goodness()
    root, y = np.sqrt(weights), y - weights @ y
    degree = min(distinct - 1, _MOST_SHAPES + 1)
    powers = np.polynomial.legendre.legvander(2 * (x - x.min()) / np.ptp(x) - 1, degree)
    # These are orthogonal polynomials. All but the first two give 0 on any straight line.
    shapes = np.linalg.qr(root[:, None] * powers)[0].T * root
    residuals = abs(y - (shapes[:2] @ y) @ shapes[:2] / weights)
    ends = np.polynomial.Polynomial.fit(x, y, 2, w=root).deriv()(np.array([x.min(), x.max()]))
    found = Goodness(largest=residuals.max(), worst=int(residuals.argmax()), slopes=tuple(ends))
    is_known = all(np.isfinite(scatter.deviations).all() for scatter in scatters)
    if not is_known or np.linalg.norm(shapes[2:] @ scatters[0].deviations) < _ROUNDING:
        return found
    tests = [_hotelling(shapes[2:], y, weights, scatter) for scatter in scatters]
    p_value, chi_square, freedom = max(tests)
    return dataclasses.replace(found, chi_square=chi_square, freedom=freedom, p_value=p_value)


def _hotelling(
    shapes: Values, y: Values, weights: Values, scatter: Scatter
) -> tuple[float, float, int]:
    """The p-value, chi-square and number of the smoothest shapes of misfit, by Hotelling's test.

    The covariance of many points cannot be inverted if it comes from a few blocks. That of a few
    shapes can, and the F distribution allows for its noise. Corrections to scaling are smooth, so
    these shapes hold most of them.
    """
    from scipy.special import fdtrc

    nu = max(float(scatter.blocks.min()) - 1, 1)
    shapes = shapes[: max(round(nu) // _BLOCKS_PER_SHAPE, 1)]
    count, misfit = len(shapes), shapes @ y
    # If a single random number sets a whole curve, some shapes have no scatter to first order. The
    # second order then decides. A factor that is common to all points adds nothing to it,
    # and the rest may move the points together or one by one.
    second = _SECOND_ORDER * ((scatter.deviations - weights @ scatter.deviations) ** 2).sum(axis=-1)
    together = np.sqrt(((shapes @ second) ** 2).mean()) * np.eye(count)
    floor = np.hstack([together, shapes * np.hypot(second, _ROUNDING)])
    # The covariance is the square of this triangle, which keeps twice as many of its digits.
    triangle = np.linalg.qr(np.hstack([shapes @ scatter.deviations, floor]).T).R
    chi_square = float((np.linalg.solve(triangle.T, misfit) ** 2).sum())
    rest = nu - count + 1
    return float(fdtrc(count, rest, chi_square * rest / (nu * count))), chi_square, count

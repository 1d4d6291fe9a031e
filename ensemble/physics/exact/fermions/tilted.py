"""The modes of a free-fermion generator whose hops are weighted by a tilt.

The generator is quadratic in the fermions. Its commutator with them is a matrix H, whose
eigenvalues come in pairs w and -w, and each mode adds w/2 or -w/2 to an eigenvalue of the
generator. A bias makes H far from normal, so its eigenvalues are never listed: all that is needed
comes from factorizing H - z within its band.
"""

import math

import numpy as np
import scipy.integrate
import scipy.sparse
from scipy.linalg import lapack

from ensemble.physics.chain import Floats
from ensemble.physics.exact.fermions.spins import OutOfReach

_BAND = 5
_LOWEST, _MOST_INTERVALS, _MOST_SHIFTS = 1e-17, 600, 400
_RESOLUTION = 1e-14


def _commutator(rates: Floats, twist: int) -> scipy.sparse.coo_array:
    """H for the rows of `rates`: p, q, e, f and the two weighted hops, on the bonds of a ring."""
    p, q, e, f, right, left = rates
    sites = len(p)
    # Taking sites from the two ends in turn keeps the bond that closes the ring within a band.
    site = np.arange(sites)
    c = 2 * np.minimum(2 * site, 2 * (sites - site) - 1)
    # The index of a creation operator is that of the annihilation operator plus 1.
    d, sign = np.roll(c, -1), np.r_[np.ones(sites - 1), twist]
    terms = [
        (d + 1, c, sign * right),
        (c + 1, d, sign * left),
        (c + 1, d + 1, sign * e),
        (d, c, sign * f),
        (c + 1, c, e - p + np.roll(e - q, 1)),
    ]
    first, second, values = (np.concatenate(column) for column in zip(*terms, strict=True))
    places = np.r_[first, second] ^ 1, np.r_[second, first]
    return scipy.sparse.coo_array((np.r_[values, -values], places), (2 * sites,) * 2)


class Modes:
    """The eigenvalues of H on a ring whose closing bond has the sign `twist`.

    Within the class H is in units of its `norm`, so that no eigenvalue lies outside the unit
    circle. The public methods return rates.
    """

    def __init__(self, rates: Floats, twist: int) -> None:
        h = _commutator(rates, twist)
        self.size, self.norm = h.shape[0], float(abs(h).sum(axis=1).max())
        self._band = np.zeros((3 * _BAND + 1, self.size), complex, order="F")
        np.add.at(self._band, (2 * _BAND + h.row - h.col, h.col), h.data / self.norm)

    def _factorized(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        band = self._band.copy(order="F")
        band[2 * _BAND] -= z
        factors, swaps, _ = lapack.zgbtrf(band, _BAND, _BAND, overwrite_ab=True)
        return factors, swaps

    def _log_determinant(self, z: complex, unit: float = 1) -> float:
        """ln |det((H - z) / unit)|."""
        pivots = np.abs(self._factorized(z)[0][2 * _BAND])
        return float(np.log(np.maximum(pivots / unit, 1e-300)).sum())

    def total(self) -> tuple[float, float]:
        """The sum of |Re w| over all eigenvalues, and an estimate of its error.

        For a pair of eigenvalues, the integral of ln |(w - iω) / (1 - iω)| over ω > 0 is
        π (|Re w| - 1). Rounding errors vary at random with ω, so the rule's own error shows them.
        """

        def excess(omega: float) -> float:
            return self._log_determinant(1j * omega, math.hypot(1, omega))

        low, error = scipy.integrate.quad_vec(
            lambda x: math.exp(x) * excess(math.exp(x)),
            math.log(_LOWEST),
            math.log(2),
            epsabs=_RESOLUTION * self.size,
            epsrel=0,
            limit=_MOST_INTERVALS,
            points=(-24, -16, -10, -6, -4, -2, -1),
        )
        # Above ω = 2 the integrand is smooth and even in 1 / ω, so a fixed rule is exact.
        nodes, weights = np.polynomial.legendre.leggauss(16)
        high = sum(
            2 * w / u**2 * excess(2 / u) for u, w in zip(nodes, weights, strict=True) if u > 0
        )
        total = self.size + 2 / math.pi * (low + high)
        return self.norm * total, self.norm * (error + _RESOLUTION * self.size)

    def slowest(self) -> float:
        """The least positive real part of an eigenvalue, given that this eigenvalue is real.

        It is then the nearest one to any point between it and 0. Inverse iteration estimates the
        distance, and the point moves half of the way, so that it cannot pass into the spectrum.
        """
        vector = np.random.default_rng(0).standard_normal(self.size).astype(complex)
        point = 0.0
        for _ in range(_MOST_SHIFTS):
            # Just off the real axis, a mode at exactly 0 leaves the matrix invertible.
            factors, swaps = self._factorized(point + 0.1j * _RESOLUTION)
            growth = []
            for _ in range(24):
                vector = lapack.zgbtrs(factors, _BAND, _BAND, vector, swaps)[0]
                growth.append(np.abs(vector).max())
                vector /= growth[-1]
            distance = math.exp(-np.log(growth[-8:]).mean())
            if not distance > _RESOLUTION:
                break
            point += distance / 2
        near, far = (self._log_determinant(point + 1j * k * _RESOLUTION) for k in (30, 90))
        # The determinant falls so steeply only towards a true eigenvalue.
        if not far - near > 0.5:
            raise OutOfReach("rounding hides the mode that sets the parity of its particle number")
        return self.norm * point

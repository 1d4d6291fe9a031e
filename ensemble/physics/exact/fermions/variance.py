"""The variance of the current of a free-fermion chain, by perturbation theory in the tilt.

The scgf is linear in the spin correlations A of the tilted steady state. Its curvature therefore
needs only their slope A', which obeys the equation of A with a source R: M A' + A' M^T = R.
"""

import math

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.doubling import Sector, sectors
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.exact.fermions.starts import IndependentSites, start_of
from ensemble.physics.exact.mixing import mixed_variance
from ensemble.physics.model.initial import Initial

_TOLERANCE, _ROUNDING = 1e-10, 1e-15


def current_variance(chain: Chain, initial: Initial) -> Floats:
    """The limit of Var(Q / bonds) / t.

    Of the start, only the parity on a ring matters. What else a chain may remember is the parity
    of pieces between frozen spins, and the two parities of such a piece have the same scgf.
    """
    spins, signs = Spins.of(chain), start_of(initial, chain.sites).signs
    hops = np.ldexp([chain.p, chain.q], -spins.exponent)
    parities = [1.0 if signs.prod() > 0 else -1.0]
    if chain.is_ring and (np.abs(signs) < 1).any():
        parities = [1.0, -1.0]
    found = []
    for parity in parities:
        ((_, sector),) = sectors(spins, IndependentSites(np.r_[parity, np.ones(chain.sites - 1)]))
        found.append(_cumulants(sector, hops))
    chances = 1 + np.array(parities) * signs.prod()
    currents, variances = np.transpose(found)
    variance = mixed_variance(
        chances / chances.sum(), currents, variances, chain.bonds * hops.max()
    )
    return np.asarray(math.ldexp(variance, spins.exponent) / chain.bonds**2)


def _cumulants(sector: Sector, hops: Floats) -> tuple[float, float]:
    """The mean and the variance of the hops over all bonds, per unit of time."""
    p, q = hops
    weights = _weights(sector, p, q)
    a, response = sector.steady_with_response(weights)
    current = (p - q).sum() / 4 + (weights * a).sum()
    activity = (p + q).sum() / 4 + (_weights(sector, p, -q) * a).sum()
    variance = activity + 2 * (response * _source(sector, a, p, q)).sum()
    # Slow modes make the response large, and it magnifies the rounding errors of the source.
    error = _ROUNDING * hops.max() * np.linalg.norm(response)
    if not error <= _TOLERANCE * (variance + len(p) * hops.max()):
        raise OutOfReach("it relaxes so slowly that rounding errors swamp the variance")
    return current, max(variance, 0.0)


def _wrapped(sector: Sector, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each spin of a ring that has been unrolled, and the sign that it picks up."""
    return spins % sector.size, np.where(spins < sector.size, 1, -sector.parity)


def _weights(sector: Sector, p: Floats, q: Floats) -> Floats:
    """The antisymmetric V for which the total current is a constant plus the sum of V_ij A_ij."""
    bond, half = np.arange(len(p)), np.zeros((sector.size,) * 2)
    for first, second, weight in (1, 2, p + q), (0, 1, -p - q), (0, 2, q - p):
        (i, sign_i), (j, sign_j) = _wrapped(sector, bond + first), _wrapped(sector, bond + second)
        half[i, j] += sign_i * sign_j * weight / 8
    return half - half.T


def _source(sector: Sector, a: Floats, p: Floats, q: Floats) -> Floats:
    """R_ij: the covariance of the current with s_i s_j as it is just after the hop.

    A hop over bond b flips spin b + 1, and its rate depends on that spin and its two neighbours.
    Wick's theorem applies as it does for the autocorrelation. The flip reverses the term that
    covers coinciding spins, and is already in the theorem's signs for the outer two spins.
    """
    size, bond = sector.size, np.arange(len(p))

    def columns(offset: int, coinciding: int) -> Floats:
        spins, signs = _wrapped(sector, bond + offset)
        return signs * (a + coinciding * np.eye(size))[:, spins]

    before, after = columns(0, 1), columns(2, -1)
    half = (before * (p - q) - columns(1, -1) * (p + q)) @ after.T / 4
    half += (before * (p + q)) @ columns(1, 1).T / 4
    flipped = (bond + 1) % size
    half[flipped] -= ((p - q) / 2)[:, None] * a[flipped]
    return half - half.T

"""The eigenvalues of M, the matrix that a free-fermion chain's relaxation rates come from.

A bias makes M far from normal, and its eigenvalues then drown in rounding. They depend only on the
diagonal, on the products of facing entries and, on a ring, on the products of all lower and of all
upper entries. So M is replaced by the most nearly normal matrix that shares those.
"""

import math

import numpy as np
import scipy

from ensemble.errors import InputError, RunError
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.exact.fermions.spins import Spins

MAX_SITES = 4096
"""The longest chain whose spectrum is computed: that takes up to a minute."""

_SMALL_BIAS = 1.0
_ACCURACY, _ROUNDS = 1e-13, 300


def check(sites: int) -> None:
    """Refuse a chain that is too long."""
    if sites > MAX_SITES:
        raise InputError(
            f"sites is {sites}; a spectrum can have at most {MAX_SITES}. The gap alone, with"
            " observables = ['gap'], can be found for longer chains"
        )


def cost(sites: int, is_ring: bool) -> tuple[float, int]:
    """The core-seconds and peak bytes of one spectrum, roughly.

    A chain whose matrix can be made symmetric, or falls into pieces, takes far less.
    """
    seconds = 4e-4 + (6e-7 if is_ring else 3e-7) * sites**2 + 2.5e-10 * sites**3
    return seconds, 20 * sites**2 + 2**20


def eigenvalues(chain: Chain) -> Complexes:
    """Compute the eigenvalues of the spin matrix M, whose sums in pairs are the relaxation rates.

    Args:
        chain: A `Chain` with free-fermion rates and up to 4,096 sites.

    Returns:
        A complex array, ordered by real and then by imaginary part. A ring of L sites has L
        eigenvalues, and an open chain has L + 1.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> ensemble.eigenvalues(chain).real.round(6)
        array([0.4, 1. , 1. , 1.6])
    """
    check(chain.sites)
    chain.require_free_fermion()
    spins = Spins.of(chain)
    values = of_links(spins.diagonal, spins.rows[1], np.roll(spins.rows[0], -1))
    return np.sort(
        np.ldexp(values.real, spins.exponent) + 1j * np.ldexp(values.imag, spins.exponent)
    )


def of_links(diagonal: Floats, upper: Floats, lower: Floats) -> Complexes:
    """The eigenvalues of a matrix that is given by its diagonal and its links.

    Link l has the entries M[l, l + 1] and M[l + 1, l]. An open chain's last link is empty.
    """
    if upper.all() or lower.all():
        return _of_ring(diagonal, upper, lower)
    return _of_pieces(diagonal, _facing(upper, lower))


def _facing(upper: Floats, lower: Floats) -> Floats:
    """The square root of each link's product, with the sign of that product."""
    return np.sign(upper) * np.sign(lower) * np.sqrt(np.abs(upper)) * np.sqrt(np.abs(lower))


def _of_pieces(diagonal: Floats, facing: Floats) -> Complexes:
    """The eigenvalues of a chain with no way round, which links with a zero entry cut up."""
    shift = -1 - int(np.flatnonzero(facing == 0)[-1])
    diagonal, facing = np.roll(diagonal, shift), np.roll(facing, shift)
    cuts = np.flatnonzero(facing == 0)[:-1] + 1
    values = []
    for middle, links in zip(np.split(diagonal, cuts), np.split(facing, cuts), strict=True):
        if (links >= 0).all():
            values.append(scipy.linalg.eigvalsh_tridiagonal(middle, links[:-1]))
        else:
            values.append(_of_matrix(middle, np.abs(links), links))
    return np.concatenate(values, dtype=np.complex128)


def _of_matrix(diagonal: Floats, upper: Floats, lower: Floats) -> Complexes:
    l = np.arange(len(diagonal))
    matrix = np.diag(diagonal)
    matrix[l, np.roll(l, -1)] += upper
    matrix[np.roll(l, -1), l] += lower
    if np.array_equal(upper, lower):
        return scipy.linalg.eigvalsh(matrix.T, overwrite_a=True).astype(np.complex128)
    return scipy.linalg.eigvals(matrix.T, overwrite_a=True)


def _of_ring(diagonal: Floats, upper: Floats, lower: Floats) -> Complexes:
    with np.errstate(divide="ignore"):
        log_upper, log_lower = np.log(np.abs(upper)), np.log(np.abs(lower))
    bias = float(np.sum(log_upper - log_lower)) / 2
    if bias < 0:
        upper, lower, log_upper, log_lower, bias = lower, upper, log_lower, log_upper, -bias
    facing = _facing(upper, lower)
    if bias <= _SMALL_BIAS:
        onward = np.abs(facing) * math.exp(bias / len(facing))
    else:
        onward = _balanced(log_upper, log_lower)
    onward = np.copysign(onward, upper)
    back = facing * (np.abs(facing) / onward)
    values = _of_matrix(diagonal, onward, back)
    # Without much bias the matrix is as good as symmetrised, and roots can be double.
    return values if bias <= _SMALL_BIAS else _polished(values, diagonal, onward, back)


def _balanced(log_upper: Floats, log_lower: Floats) -> Floats:
    """The moduli of the upper entries in the similar matrix of least norm, in which upper² -
    lower² is the same on every link."""
    from scipy.optimize import brentq

    log_product = log_upper + log_lower

    def logs(half_difference: float) -> Floats:
        root = np.logaddexp(2 * half_difference, 2 * log_product) / 2
        return np.logaddexp(half_difference, root) / 2

    least = 2 * np.sum(log_upper - 1) - 3000
    found = logs(brentq(lambda x: np.mean(logs(x) - log_upper), least, 1))
    # An entry below the floor is as good as a cut, and would underflow.
    return np.exp(np.maximum(found - np.mean(found - log_upper), -400))


@kernel
def _newton_step(z: complex, diagonal: Floats, upper: Floats, lower: Floats, seam: int) -> complex:
    """f/f' for f = det(z - M): the trace of a product of transfer matrices, less the two terms
    that go round the ring."""
    # The two columns of the product, as (now, before), and their derivatives.
    a, a0, b, b0 = 1 + 0j, 0j, 0j, 1 + 0j
    da = da0 = db = db0 = 0j
    # The terms that go round keep their own exponent: they can fade and then recover.
    clockwise, anticlockwise, exponent = 1.0, 1.0, 0
    for l in range(-seam, len(diagonal) - seam):
        x, w = z - diagonal[l], upper[l - 1] * lower[l - 1]
        da, da0, db, db0 = a + x * da - w * da0, da, b + x * db - w * db0, db
        a, a0, b, b0 = x * a - w * a0, a, x * b - w * b0, b
        clockwise, anticlockwise = clockwise * upper[l], anticlockwise * lower[l]
        size = abs(da.real) + abs(da.imag) + abs(da0.real) + abs(da0.imag) + abs(a.real)
        if not 1e-30 < size < 1e30:
            shift = math.frexp(size)[1]
            scale, exponent = math.ldexp(1.0, -shift), exponent - shift
            a, a0, b, b0 = a * scale, a0 * scale, b * scale, b0 * scale
            da, da0, db, db0 = da * scale, da0 * scale, db * scale, db0 * scale
        if not 1e-30 < abs(clockwise) < 1e30:
            shift = math.frexp(clockwise)[1]
            scale, exponent = math.ldexp(1.0, -shift), exponent + shift
            clockwise, anticlockwise = clockwise * scale, anticlockwise * scale
    slope = da + db0
    value = a + b0 - math.ldexp(clockwise + anticlockwise, min(exponent, 600))
    return value / slope if slope != 0 else 0j


@kernel
def _aberth(z: Complexes, diagonal: Floats, upper: Floats, lower: Floats) -> bool:
    """Move all roots at once, in place, each repelled by the others. True once all have stopped."""
    moving = np.ones(len(z), dtype=np.bool_)
    for attempt in range(_ROUNDS):
        stopped = True
        for i in range(len(z)):
            if not moving[i]:
                continue
            # A mode that straddles the start of the product is noisy, so two starts are tried.
            seam = int(len(z) * (0.618034 * attempt % 1))
            step = _newton_step(z[i], diagonal, upper, lower, seam)
            if abs(step) > _ACCURACY:
                again = _newton_step(z[i], diagonal, upper, lower, (seam + len(z) // 2) % len(z))
                step = again if abs(again) < abs(step) else step
            moving[i] = not abs(step) <= _ACCURACY
            if moving[i]:
                repulsion, stopped = 0j, False
                for other in z:
                    if other != z[i]:
                        repulsion += 1 / (z[i] - other)
                # The twist lets two real guesses become a complex pair.
                z[i] -= step / (1 - step * repulsion) * (1 + 1e-3j if attempt == 0 else 1)
        if stopped:
            return True
    return False


def _polished(guesses: Complexes, diagonal: Floats, upper: Floats, lower: Floats) -> Complexes:
    """Refine guesses at the eigenvalues as roots of the characteristic polynomial.

    No diagonal similarity makes a strongly disordered, biased ring normal, but that polynomial can
    still be evaluated to full accuracy.
    """
    z = guesses.copy()
    # The trace would show two guesses that had found the same root.
    if not (_aberth(z, diagonal, upper, lower) and abs(z.sum() - diagonal.sum()) < 1e-9):
        raise RunError("the eigenvalues of this ring are too ill-conditioned; try fewer sites")
    # M is real, so the values are real or come in exact pairs.
    is_real = np.abs(z.imag) <= 10 * _ACCURACY
    above = z[~is_real & (z.imag > 0)]
    if is_real.sum() + 2 * len(above) != len(z):
        return z
    return np.concatenate([z[is_real].real, above, above.conj()])

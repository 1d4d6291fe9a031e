"""The gap of M in time linear in the length, as the first ω at which M - ω has a negative pivot.

That is sound wherever facing entries of M have the same sign. Changing the signs of some spins then
makes all entries off the diagonal negative, so by the theorem of Perron and Frobenius the
eigenvalue of least real part is real, even with a bias. Links whose signs do not fit can only raise
the gap, and they leave it as it is if cutting them does.
"""

from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.exact.fermions.spins import Spins
from ensemble.physics.spectra import eigenvalues as spectrum

_LANES = 8
_ACCURACY = 1e-12
_ROUNDING = 2.0**-50


def gap(chain: Chain) -> float:
    """Compute the least real part of the eigenvalues of M, in time linear in the length.

    The slowest relaxation rate is about twice this.

    Args:
        chain: A `Chain` with free-fermion rates. With over 4,096 sites, it must have a real
            spectrum, or a lowest mode that can be shown to be real.

    Returns:
        The gap, as a number.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=1000)
        >>> round(ensemble.gap(chain), 12)
        0.4
    """
    chain.require_free_fermion()
    spins = Spins.of(chain)
    found = _by_bisection(spins.rows)
    if found is not None:
        return float(np.ldexp(found, spins.exponent))
    if chain.sites > spectrum.MAX_SITES:
        raise _out_of_reach(chain, spins.rows)
    return max(0.0, float(spectrum.eigenvalues(chain)[0].real))


def is_linear(chain: Chain) -> bool:
    """Whether the gap is likely to be found in linear time. Refuses a long chain if it is not."""
    if (_facing_signs(Spins.of(chain).rows) >= 0).all():
        return True
    return chain.sites > spectrum.MAX_SITES and gap(chain) >= 0


def _out_of_reach(chain: Chain, rows: Floats) -> InputError:
    if (_facing_signs(rows) < 0).any():
        why = (
            "its lowest mode meets couplings of opposite signs, as where |p - q| exceeds"
            " |deposition - evaporation|"
        )
        remedy = "use that many"
    else:
        why = "its lowest modes run round the ring, which their signs do not fit"
        remedy = "use that many, or one site more"
    return InputError(
        f"the gap of {chain} may belong to a complex eigenvalue: {why}. Such a gap can be found"
        f" up to {spectrum.MAX_SITES} sites; {remedy}"
    )


def _facing_signs(rows: Floats) -> Floats:
    """For each link, the sign of the product of its two entries. A rounding error counts as 0."""
    least = _ROUNDING * np.abs(rows).sum(axis=0)
    lower, upper = (np.sign(entries) * (np.abs(entries) > least) for entries in rows[:2])
    return upper * np.roll(lower, -1)


def _by_bisection(rows: Floats) -> float | None:
    """The gap, or None if the signs of the entries do not allow it to be found by bisection."""
    facing, (lower, upper, _), sizes = _facing_signs(rows), rows, np.abs(rows)
    plain = _without_signs(sizes)
    if (facing < 0).any():
        # Both entries of each such link go into the loss, which keeps the diagonal as it is.
        is_cut = np.array([np.roll(facing < 0, 1), facing < 0])
        cut = np.vstack([sizes[:2] * ~is_cut, sizes[2] + (sizes[:2] * is_cut).sum(axis=0)])
        return plain if _without_signs(cut) - plain < _ACCURACY else None
    if not (upper.all() or lower.all()):
        return plain
    if np.count_nonzero((upper if upper.all() else lower) > 0) % 2 == 0:
        return plain
    frustrated = _first_failure(sizes, -1)
    with np.errstate(divide="ignore"):
        bias = np.log(sizes[1]).mean() - np.log(sizes[0]).mean()
    return frustrated if abs(bias) < 1e-14 or frustrated - plain < _ACCURACY else None


def _without_signs(sizes: Floats) -> float:
    """The gap if all entries off the diagonal were negative, which is never above the true one."""
    lower, upper, _ = sizes
    if upper.all() or lower.all():
        return _first_failure(sizes, 1)
    # With no way round, the chain may start after any link that lacks an entry.
    last = int(np.flatnonzero((upper == 0) | (np.roll(lower, -1) == 0))[-1])
    return _first_failure(np.roll(sizes, -1 - last, axis=1), 0)


def _first_failure(sizes: Floats, twist: int) -> float:
    """The least ω at which a pivot is not positive.

    The bisection is on the bits of the double, so that a tiny gap is found to all its digits too.
    """
    low, high = (int(np.float64(end).view(np.int64)) for end in (2.0**-400, 1.0))
    least = low
    while high - low > 1:
        tried = [low + (high - low) * k // (_LANES + 1) for k in range(1, _LANES + 1)]
        passed = _passes(sizes, twist, np.array(tried).view(np.float64))
        count = (~passed & (passed + 1)).bit_length() - 1
        low, high = [low, *tried, high][count : count + 2]
    return float(np.int64(high).view(np.float64)) if low > least else 0.0


@kernel
def _passes(sizes: Floats, twist: int, omega: Floats) -> Any:
    """A bit for each frequency at which all pivots of M - ω are positive.

    `sizes` has the moduli of lower and upper, and the loss. `twist` is 0 for a chain with no way
    round, and else the sign of the product of the negated entries round the ring.
    """
    lower, upper, loss = sizes[0], sizes[1], sizes[2]
    w, last = simd.load(omega, 0, _LANES), len(loss) - 1
    one = simd.splat(1.0, _LANES)
    # On a ring, spin 0 is eliminated last. `link` is the product of its two entries with the spin
    # in hand, `rest` what is left of its pivot, and `ahead` and `behind` the two ways round.
    escape, is_positive = one * lower[abs(twist)], one > 0.0
    link, rest = one * (upper[0] * lower[1]), (lower[0] + upper[0] + loss[0]) - w
    ahead, behind = (one * upper[0], simd.splat(0, _LANES)), (one * lower[1], simd.splat(0, _LANES))
    for l in range(abs(twist), last):
        # Keeping the pivot's excess over its upper entry apart spares a small gap a subtraction.
        excess = escape + (loss[l] - w)
        is_positive &= excess + upper[l] > 0.0
        inverse = 1.0 / (excess + upper[l])
        escape = excess * inverse * lower[l + 1]
        if twist:
            rest -= link * inverse
            link *= (inverse * upper[l]) * (inverse * lower[l + 1])
            link = simd.where(link < 1e-200, 0.0, link)
            ahead, behind = (
                _times(ahead, inverse * upper[l]),
                _times(behind, inverse * lower[l + 1]),
            )
    pivot = escape + (loss[last] - w) + upper[last]
    is_positive &= pivot > 0.0
    if twist:
        ways_round = _value(ahead) * upper[last] + _value(behind) * lower[0]
        is_positive &= rest * pivot > link + upper[last] * lower[0] + twist * ways_round
    return np.int64(simd.to_bits(is_positive))


@tight
def _times(running: Any, factor: Any) -> Any:
    """A product that is kept as a mantissa and an exponent, since it can fade and then recover."""
    product = running[0] * factor
    bits = simd.reinterpret(product, np.int64)
    mantissa = simd.reinterpret((bits & (2**52 - 1)) | (1023 << 52), np.float64)
    return simd.where(product > 0.0, mantissa, 0.0), running[1] + ((bits >> 52) - 1023)


@tight
def _value(running: Any) -> Any:
    biased = running[1] + 1023
    biased = simd.where(biased < 0, 0, simd.where(biased > 2000, 2000, biased))
    return running[0] * simd.reinterpret(biased << 52, np.float64)

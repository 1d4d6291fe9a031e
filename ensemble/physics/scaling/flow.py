"""The flow of the paper's ten parameters under b = 2 decimation (its Appendix A)."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import warn
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.scaling import segments
from ensemble.physics.scaling.arithmetic import LANES, LN2
from ensemble.physics.scaling.pieces import Pieces
from ensemble.physics.scaling.rings import check_ring, frequencies, in_units

COEFFICIENTS = (
    "E",
    "E_tilde",
    "p",
    "q",
    "eps",
    "eps_tilde",
    "p_tilde",
    "q_tilde",
    "eps_prime",
    "eps_prime_tilde",
)
# Where each coefficient is among the kernel's (E, E~, P, Q), and its sign there.
_PLACE = np.array([0, 1, 2, 6, 3, 7, 9, 5, 4, 8])
_SIGN = np.array([1, 1, 1, 1, -1, 1, 1, 1, -1, 1])

# The next three frequencies are in units of the largest rate.
_NUDGE = 2.0**-37
"""How far from a frequency with a zero pivot the flow is followed."""
_LOW = 0.04
"""Below this frequency, extended arithmetic is used.

Every cut end has a mode at omega = 0, and rounding errors grow as 1/omega**5 near it.
"""
LOWEST = 1e-4
"""Below this, extended arithmetic holds only for the first few iterations."""
MOVED = (
    f"the decimation is singular at omega = 0: within {LOWEST:g} of the largest rate from it,"
    " any iterations that rounding would spoil are those at that distance"
)

_Numbers = tuple[Complexes, Floats]
"""Mantissas and exponents of two, over (iteration, coefficient)."""


def iterations(sites: int) -> int:
    """How many times a ring can be halved."""
    return sites.bit_length() - 1


def flow(chain: Chain, omega: ArrayLike) -> tuple[Floats, Floats]:
    """Follow the paper's ten coefficients at site 0, as every other site is eliminated in turn.

    Args:
        chain: A ring with free-fermion rates.
        omega: One frequency or an array of them, real or complex.

    Returns:
        The natural logarithm of each coefficient's magnitude, and its phase. Both arrays have the
        shape of `omega`, then an axis for the `COEFFICIENTS`, and one for the iterations from 0.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=64)
        >>> log_magnitude, phase = ensemble.flow(chain, 0.3)
        >>> log_magnitude.shape
        (10, 7)
    """
    omega = frequencies(omega)
    log_magnitude, phase, moved = flow_of(chain, omega.ravel())
    if moved:
        warn(MOVED)
    shape = omega.shape + phase.shape[1:]
    return log_magnitude.reshape(shape), phase.reshape(shape)


def flow_of(chain: Chain, omega: Complexes) -> tuple[Floats, Floats, bool]:
    """As `flow`, and whether a frequency had to be moved away from 0."""
    check_ring(chain)
    ring = _Ring(chain, iterations(chain.sites))
    values = np.empty((len(omega), ring.steps + 1, len(COEFFICIENTS)), complex)
    exponents = np.empty(values.shape)
    for k, frequency in enumerate(in_units(omega, ring.unit)):
        values[k], exponents[k] = ring.follow(complex(frequency))
    values, exponents = values[..., _PLACE] * _SIGN, exponents[..., _PLACE] - np.log2(ring.unit)
    values[:, 0], exponents[:, 0] = _start(chain), 0
    with np.errstate(divide="ignore"):
        log_magnitude = np.log(np.abs(values)) + LN2 * exponents
    # Adding 0 turns -0.0 into 0.0, so that a negative number has the phase +pi.
    return log_magnitude.swapaxes(1, 2), np.angle(values + 0.0).swapaxes(1, 2), ring.moved


def _start(chain: Chain) -> list[float]:
    p, q, e, f = chain.rates
    energy = p[-1] - p[0] + e[0] - f[-1]
    return [energy, energy, p[-1], q[0], e[-1], e[0], p[0], q[-1], f[-1], f[0]]


class _Ring(Pieces):
    """A ring whose flow can be followed. It remembers whether a frequency had to be `moved`."""

    moved = False

    def follow(self, omega: complex) -> _Numbers:
        """The flow, in the cheapest arithmetic that is accurate."""
        if abs(omega) < LOWEST * self.largest:
            return self._near_zero(omega)
        found = None
        if abs(omega) > _LOW * self.largest:
            run = segments.plain_complex if omega.imag else segments.plain_real
            found = self._with_shared_exponents(run, omega, 2.0**22, 1)
        if not found and not omega.imag:
            found = self._with_shared_exponents(segments.double_real, omega, 2.0**44, 2)
        return found or self._wide(omega)

    def _with_shared_exponents(
        self, run: Any, omega: complex, limit: float, doubles: int
    ) -> _Numbers | None:
        """The flow in numbers of so many `doubles`, or None if it cannot be trusted."""
        out = np.zeros((self.steps + 1, 22, LANES))
        if run(self.layout(omega), omega, limit, out):
            return None
        first = out[:, :, 0]
        exponents = np.zeros((len(out), 10))
        exponents[:, 2:6], exponents[:, 6:] = first[:, :1], first[:, 1:2]
        if omega.imag:
            return first[:, 2::2] + 1j * first[:, 3::2], exponents
        return first[:, 2 : 2 + 10 * doubles : doubles] + 0j, exponents

    def _wide(self, omega: complex, nudge: bool = True) -> _Numbers:
        out = np.zeros((self.steps + 1, 62, LANES))
        run = segments.wide_complex if omega.imag else segments.wide_real
        if run(self.layout(omega), omega, 2.0**44, out) and nudge:
            run(self.layout(omega), omega + _NUDGE * max(1.0, abs(omega)), np.inf, out)
        first = out[:, :, 0]
        if not omega.imag:
            return first[:, 2:32:3] + 0j, first[:, 4:32:3]
        real, real_exponent, imaginary, other = (first[:, k::6] for k in (2, 4, 5, 7))
        top = np.maximum(real_exponent, other)
        return real * np.exp2(real_exponent - top) + 1j * imaginary * np.exp2(other - top), top

    def _near_zero(self, omega: complex) -> _Numbers:
        """The flow too near omega = 0 to be followed throughout.

        It has the first iterations at omega itself, and the rest at the lowest frequency that is
        safe.
        """
        if self.steps > 8 and len((early := _Ring(self.chain, 8)._settled(omega))[0]) <= 8:
            settled = early
        else:
            settled = self._settled(omega)
        count = len(settled[0])
        if count > self.steps:
            return settled
        self.moved = True
        values, exponents = self._wide(LOWEST * self.largest * (omega / abs(omega) if omega else 1))
        values[:count], exponents[:count] = settled
        return values, exponents

    def _settled(self, omega: complex) -> _Numbers:
        """The first iterations, as far as they come out the same in another unit of rate."""
        other = copy.copy(self)
        other.ahead, other.behind = self.ahead * 0.7, self.behind * 0.7
        values, exponents = self._wide(omega, nudge=False)
        again, shifts = other._wide(omega * 0.7, nudge=False)
        with np.errstate(all="ignore"):
            agree = np.abs(again / 0.7 * np.exp2(shifts - exponents) - values) <= 1e-7 * abs(values)
        count = 1 + np.cumprod(agree[1:].all(axis=1)).sum()
        return values[:count], exponents[:count]

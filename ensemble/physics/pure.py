"""Closed forms for the free-fermion chain with the same rates on every bond, far from any end."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError
from ensemble.physics.chain import RATES, Chain, Complexes, Floats
from ensemble.physics.fermion_rates import couplings


def pure_dispersion(chain: Chain, k: ArrayLike) -> Complexes:
    """The relaxation rate λ of wave number k: e + f + (e - f) cos k + i (p - q) sin k."""
    p, q, e, f = _rates(chain)
    half = _finite("k", k, np.float64) / 2
    # Half angles keep a small gap accurate.
    return 2 * (e * np.cos(half) ** 2 + f * np.sin(half) ** 2) + 1j * (p - q) * np.sin(2 * half)


def pure_density(chain: Chain) -> float:
    """The steady density, 1 / (1 + sqrt(evaporation / deposition))."""
    _, _, e, f = _rates(chain)
    if e == f == 0:
        raise InputError("every rate is 0, so the density stays as it starts")
    return math.sqrt(e) / (math.sqrt(e) + math.sqrt(f))


def pure_inverse_lengths(chain: Chain, omega: ArrayLike) -> tuple[Floats, Floats]:
    """1/ξ_p and 1/ξ_q at real or complex frequencies. A coupling that vanishes gives +inf.

    With g(ω) the growth rate of the determinant of M - ω, 1/ξ_p is the lesser of
    g(ω) - ln|upper| and g(-ω) - ln|lower|; for 1/ξ_q, upper and lower change places.
    """
    p, q, e, f = _rates(chain)
    # Rates given as decimals, such as q = 1 - p, cancel only up to their rounding.
    lower, upper = (
        0.0 if abs(x) <= 2.0**-52 * (e + f) else float(x) for x in couplings(p, q, e, f)
    )
    frequency = _finite("omega", omega, np.complex128)
    ahead, behind = (_growth(e + f - sign * frequency, lower, upper) for sign in (1, -1))
    return (
        np.minimum(_branch(ahead, upper), _branch(behind, lower)),
        np.minimum(_branch(ahead, lower), _branch(behind, upper)),
    )


def bogoliubov_ratios(chain: Chain, k: ArrayLike) -> tuple[Complexes, Complexes]:
    """The amplitude of c† over that of c, in the modes exp(-ikj) that grow as exp(λ_k t) and
    as exp(-λ_(-k) t): i (f/e) tan(k/2) and -i cot(k/2).

    The paper prints them with tan and cot swapped. The second is infinite at k = 0.
    """
    _, _, e, f = _rates(chain)
    if e == 0:
        raise InputError("deposition is 0, so the Bogoliubov transformation does not exist")
    tangent = np.tan(_finite("k", k, np.float64) / 2)
    # Multiplying an infinity by 1j would make its real part NaN.
    first, second = (np.zeros(tangent.shape, dtype=np.complex128) for _ in range(2))
    with np.errstate(divide="ignore", over="ignore"):
        first.imag, second.imag = f * tangent / e, -1 / tangent
    return first[()], second[()]


def _rates(chain: Chain) -> tuple[float, ...]:
    for name, rate in zip(RATES, chain.rates, strict=True):
        if (differs := rate != rate[0]).any():
            raise InputError(
                f"the chain is not pure: {name} is {rate[0]:.15g} on bond 0, but"
                f" {rate[differs.argmax()]:.15g} on bond {differs.argmax()}"
            )
    chain.require_free_fermion()
    return tuple(float(rate[0]) for rate in chain.rates)


def _finite(name: str, given: ArrayLike, kind: type[np.inexact]) -> np.ndarray:
    values = np.asarray(given)
    if not (np.can_cast(values.dtype, kind) and np.isfinite(values).all()):
        raise InputError(f"{name} must be finite{' and real' if kind is np.float64 else ''}")
    return values.astype(kind)


def _growth(x: Complexes, lower: float, upper: float) -> Floats:
    """ln of the larger modulus among the roots of z² - x z + lower upper."""
    edge = np.sqrt(complex(lower)) * np.sqrt(complex(upper))
    root = np.sqrt(x / 2 - edge) * np.sqrt(x / 2 + edge)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(np.abs(x / 2 + root), np.abs(x / 2 - root)))


def _branch(growth: Floats, coupling: float) -> Floats:
    return growth - math.log(abs(coupling)) if coupling else np.full_like(growth, np.inf)

"""Closed forms for the free-fermion chain with the same rates on every bond, far from any end."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError
from ensemble.physics.chain import RATES, Chain, Complexes, Floats
from ensemble.physics.model.fermion_rates import couplings
from ensemble.unwrapping import unmasked


def pure_dispersion(chain: Chain, k: ArrayLike) -> Complexes:
    """Give the relaxation rate of a wave in the chain without disorder.

    Args:
        chain: A `Chain` with free-fermion rates that are the same on every bond.
        k: One wave number or an array of them.

    Returns:
        The complex λ_k = e + f + (e - f) cos k + i (p - q) sin k, where e is the rate of deposition
        and f that of evaporation.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> print(f"{ensemble.pure_dispersion(chain, 0).real:.1f}")
        1.6
    """
    p, q, e, f = _rates(chain)
    half = _finite("k", k, np.float64) / 2
    # Half angles keep a small gap accurate.
    return 2 * (e * np.cos(half) ** 2 + f * np.sin(half) ** 2) + 1j * (p - q) * np.sin(2 * half)


def pure_density(chain: Chain) -> float:
    """Give the steady density of the long chain without disorder.

    Args:
        chain: A `Chain` with free-fermion rates that are the same on every bond.

    Returns:
        The number 1 / (1 + sqrt(evaporation / deposition)).

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> print(f"{ensemble.pure_density(chain):.4f}")
        0.6667
    """
    _, _, e, f = _rates(chain)
    if e == f == 0:
        raise InputError("every rate is 0, so the density stays as it starts")
    return math.sqrt(e) / (math.sqrt(e) + math.sqrt(f))


def pure_inverse_lengths(chain: Chain, omega: ArrayLike) -> tuple[Floats, Floats]:
    """Give the inverse localization lengths of the chain without disorder, in closed form.

    With g(ω) the growth rate of the determinant of M - ω, 1/ξ_p is the lesser of g(ω) - ln|upper|
    and g(-ω) - ln|lower|, where upper and lower are the entries beside the diagonal of M. For
    1/ξ_q, those two change places.

    Args:
        chain: A `Chain` with free-fermion rates that are the same on every bond.
        omega: One frequency or an array of them, real or complex.

    Returns:
        1/ξ_p and 1/ξ_q, each in the shape of `omega`. A coupling that vanishes gives +inf.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> print(f"{ensemble.pure_inverse_lengths(chain, 0.2)[0]:.4f}")
        0.7954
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
    """Give the amplitude of c† over that of c, in the modes exp(-ikj) of the pure chain.

    The paper prints these ratios with tan and cot swapped.

    Args:
        chain: A `Chain` with free-fermion rates that are the same on every bond.
        k: One wave number or an array of them.

    Returns:
        i (evaporation/deposition) tan(k/2) for the mode that grows as exp(λ_k t), and -i cot(k/2)
        for the one that goes as exp(-λ_(-k) t). The second is infinite at k = 0.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> growing, decaying = ensemble.bogoliubov_ratios(chain, 1.0)
        >>> print(f"{growing.imag:.4f} {decaying.imag:.4f}")
        0.1366 -1.8305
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
    values = np.asarray(unmasked(given))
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

"""Signed inverse localization lengths, from the growth rates of the scalar chain:

1/xi_p = min(g(omega) - U, g(-omega) - W),    1/xi_q = min(g(omega) - W, g(-omega) - U).
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.scaling import decimation, transfer
from ensemble.physics.scaling.channel import (
    Channels,
    Indices,
    Ring,
    frequencies,
    in_units,
    workspace,
)
from ensemble.physics.scaling.states import states

Growth = Callable[[Channels, Indices, Complexes], Floats]
METHODS: dict[str, Growth] = {"transfer": transfer.growth, "decimation": decimation.growth}
LENGTHS = ("inv_xi_p", "inv_xi_q")

_PROBES = 8
_BATCH_SITES = 2**20
_FEWEST_RINGS = 4
"""At few frequencies, it takes this many rings to keep the processor busy."""
_BATCH_CELLS = 2**16


def inverse_lengths(
    chain: Chain, omega: ArrayLike, method: str = "transfer"
) -> tuple[Floats, Floats]:
    """Compute the inverse localization lengths, or Lyapunov exponents, of one ring.

    They are those of the ring repeated without end, so they have no end effect.

    Args:
        chain: A ring with free-fermion rates.
        omega: One frequency or an array of them, real or complex.
        method: "transfer" or "decimation", which differ only by rounding.

    Returns:
        1/ξ_p and 1/ξ_q, each in the shape of `omega`. A negative value means ballistic motion.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=1000)
        >>> inv_xi_p, inv_xi_q = ensemble.inverse_lengths(chain, [0.2, 0.9])
        >>> inv_xi_p.round(4)
        array([0.7954, 0.    ])
    """
    omega = frequencies(omega)
    found = localization_of([chain], 1, chain.sites, omega.ravel(), method)
    inv_xi_p, inv_xi_q = (found[name].reshape(omega.shape)[()] for name in LENGTHS)
    return inv_xi_p, inv_xi_q


def localization_of(
    rings: Iterable[Chain | Ring],
    count: int,
    sites: int,
    omega: Complexes,
    method: str,
    wanted: Sequence[str] = LENGTHS,
) -> dict[str, Floats]:
    """The `wanted` ones of `LENGTHS` and "states" for many rings, each over (ring, frequency)."""
    if method not in METHODS:
        raise InputError(f"method: unknown '{method}'; {suggestion(method, METHODS)}")
    size = max(
        1,
        min(
            count,
            max(_BATCH_SITES // sites, _FEWEST_RINGS * (sites <= 2**20)),
            _BATCH_CELLS // max(1, len(omega)),
        ),
    )
    work, each = workspace(size, sites), map(_as_ring, rings)
    results = {name: np.empty((count, len(omega))) for name in wanted}
    for first in range(0, count, size):
        batch: Iterable[Ring] = itertools.islice(each, size)
        batch = list(batch) if "states" in wanted else batch
        channels, found = Channels(batch, sites, work), {}
        if "states" in wanted:
            found["states"] = states(batch, channels, omega)
        if {*LENGTHS} & {*wanted}:
            found |= dict(zip(LENGTHS, _both(channels, omega, METHODS[method]), strict=True))
        for name, values in results.items():
            values[first : first + size] = found[name]
    return results


def _as_ring(given: Chain | Ring) -> Ring:
    return given if isinstance(given, Ring) else Ring(lambda: given)


def _both(channels: Channels, omega: Complexes, growth: Growth) -> Floats:
    U, W = channels.log_upper[:, None], channels.log_lower[:, None]
    is_negative = omega.real < 0
    # The spectrum of M has Re >= 0, so the branch on that side grows least and mostly wins.
    near = in_units(np.where(is_negative, -omega, omega), channels.unit[:, None])
    g_near = _growth_where(np.ones(near.shape, bool), channels, near, growth)
    with np.errstate(invalid="ignore"):
        g_far = _far_growth(channels, near, g_near + np.abs(U - W) + 1e-9, growth)
    plus, minus = np.where(is_negative, [g_far, g_near], [g_near, g_far])
    inv_xi_p = np.minimum(_decay(plus, U), _decay(minus, W))
    return np.array([inv_xi_p, np.minimum(_decay(plus, W), _decay(minus, U))])


def _far_growth(channels: Channels, near: Complexes, needed: Floats, growth: Growth) -> Floats:
    """g(-near), or infinity where a bound shows it to be above `needed`, and so to lose."""
    undecided = ~(channels.growth_floor(near) > needed)
    real = undecided & (near.imag == 0)
    if real.sum() < 8 * _PROBES * len(near):
        return _growth_where(undecided, channels, -near, growth)
    # Along the real axis g(-omega) rises with omega, so a few values bound those above them.
    order = np.argsort(near[0].real)
    rank = np.cumsum(real[:, order], axis=1) - 1
    is_probe = real & (rank % -(-real.sum(axis=1).max() // _PROBES) == 0)[:, np.argsort(order)]
    probed = _growth_where(is_probe, channels, -near, growth)
    floor = np.maximum.accumulate(np.where(is_probe, probed, -np.inf)[:, order], axis=1)
    undecided &= ~is_probe & ~(real & (floor[:, np.argsort(order)] > needed))
    return np.minimum(probed, _growth_where(undecided, channels, -near, growth))


def _growth_where(
    wanted: NDArray[np.bool_], channels: Channels, omega: Complexes, growth: Growth
) -> Floats:
    g = np.full(omega.shape, np.inf)
    for cells in (wanted & (omega.imag == 0), wanted & (omega.imag != 0)):
        if cells.any():
            g[cells] = growth(channels, np.nonzero(cells)[0], omega[cells])
    return g


def _decay(g: Floats, log_coupling: Floats) -> Floats:
    """The decay rate g - U.

    It is infinite across a zero coupling, and exactly 0 for an extended state.
    """
    with np.errstate(invalid="ignore"):
        decay = g - log_coupling
        decay[np.abs(decay) < 1e-15 * (4 + np.abs(log_coupling))] = 0.0
    return np.where(log_coupling == -np.inf, np.inf, decay)

"""Signed inverse localization lengths, from the growth rates of the scalar chain:

1/xi_p = min(g(omega) - U, g(-omega) - W),    1/xi_q = min(g(omega) - W, g(-omega) - U).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.scaling import decimation, few_frequencies, transfer
from ensemble.physics.scaling.channel import Channels, workspace
from ensemble.physics.scaling.rings import Indices, Rings, frequencies, in_units
from ensemble.physics.scaling.states import states

Growth = Callable[[Channels, Indices, Complexes], Floats]
METHODS: dict[str, Growth] = {"transfer": transfer.growth, "decimation": decimation.growth}
LENGTHS = ("inv_xi_p", "inv_xi_q")

_ROUND = 8
"""The far branch takes at most this many rounds, each of a multiple of this many frequencies."""
_ROUND_STEPS = 2**18
"""A round is not worth its set-up on fewer sites than this, in all the rings together."""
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
    found = localization_of(Rings.of([chain]), omega.ravel(), method)
    inv_xi_p, inv_xi_q = (found[name].reshape(omega.shape)[()] for name in LENGTHS)
    return inv_xi_p, inv_xi_q


def localization_of(
    rings: Rings, omega: Complexes, method: str, wanted: Sequence[str] = LENGTHS
) -> dict[str, Floats]:
    """The `wanted` ones of `LENGTHS` and "states" for many rings, each over (ring, frequency)."""
    if method not in METHODS:
        raise InputError(f"method: unknown '{method}'; {suggestion(method, METHODS)}")
    count = len(rings.realizations)
    results, is_left = (
        {name: np.empty((count, len(omega))) for name in wanted},
        np.ones(count, bool),
    )

    def keep(rows: Indices, found: dict[str, Floats]) -> None:
        is_left[rows] = False
        for name, values in results.items():
            values[rows] = found[name]

    if method == "transfer" and "states" not in wanted and few_frequencies.suits(rings, omega):
        for rows, U, W, g in few_frequencies.growths(rings, np.concatenate([omega, -omega])):
            keep(rows, _lengths(g[:, : len(omega)], g[:, len(omega) :], U, W))
    left = np.flatnonzero(is_left)
    size = _batch_size(len(left), rings.sites, len(omega))
    work = workspace(size, rings.sites)
    for first in range(0, len(left), size):
        batch = rings.of_rows(rows := left[first : first + size])
        channels, found = Channels(batch, work), {}
        if "states" in wanted:
            found["states"] = states(batch, channels, omega)
        if {*LENGTHS} & {*wanted}:
            found |= _both(channels, omega, METHODS[method])
        keep(rows, found)
    return results


def _batch_size(rings: int, sites: int, frequencies: int) -> int:
    by_sites = max(_BATCH_SITES // sites, _FEWEST_RINGS * (sites <= 2**20))
    return max(1, min(rings, by_sites, _BATCH_CELLS // max(1, frequencies)))


def _lengths(plus: Floats, minus: Floats, U: Floats, W: Floats) -> dict[str, Floats]:
    """The two inverse lengths, from g(omega) and g(-omega) over (ring, frequency)."""
    U, W = U[:, None], W[:, None]
    return {
        "inv_xi_p": np.minimum(_decay(plus, U), _decay(minus, W)),
        "inv_xi_q": np.minimum(_decay(plus, W), _decay(minus, U)),
    }


def _both(channels: Channels, omega: Complexes, growth: Growth) -> dict[str, Floats]:
    U, W, is_negative = channels.log_upper, channels.log_lower, omega.real < 0
    # The spectrum of M has Re >= 0, so the branch on that side grows least and mostly wins.
    near = in_units(np.where(is_negative, -omega, omega), channels.unit[:, None])
    g_near = _growth_where(np.ones(near.shape, bool), channels, near, growth)
    g_near = channels.for_long_chain(g_near, near)
    with np.errstate(invalid="ignore"):
        g_far = _far_growth(channels, near, g_near + np.abs(U - W)[:, None] + 1e-9, growth)
    plus, minus = np.where(is_negative, [g_far, g_near], [g_near, g_far])
    return _lengths(plus, minus, U, W)


def _far_growth(channels: Channels, near: Complexes, needed: Floats, growth: Growth) -> Floats:
    """g(-near), or infinity where a bound shows it to be above `needed`, and so to lose.

    Along the real axis g(-omega) rises with omega. So the lowest frequencies go first, and their
    values are bounds for those above them.
    """
    undecided = ~(channels.growth_floor(near) > needed)
    if len(near) * channels.sites < _ROUND_STEPS:
        return _growth_where(undecided, channels, -near, growth)
    order = np.argsort(near[0].real)
    far, needed, undecided = -near[:, order], needed[:, order], undecided[:, order]
    g, is_real = np.full(far.shape, np.inf), far.imag == 0
    can_bound = is_real & (needed < np.inf)
    size = _ROUND * -(-_FEWEST_RINGS // len(g)) * -(-undecided.sum(axis=1).max() // _ROUND**2)
    while undecided.any():
        now = undecided & ~(can_bound & (np.cumsum(undecided & can_bound, axis=1) > size))
        g = np.minimum(g, _growth_where(now, channels, far, growth))
        floor = np.maximum.accumulate(np.where(now & is_real, g, -np.inf), axis=1)
        undecided &= ~now & ~(is_real & (floor > needed))
    return g[:, np.argsort(order)]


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

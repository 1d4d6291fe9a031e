"""The integrated density of states: the share of a ring's eigenvalues below a real frequency.

By Sturm's theorem, the sign changes of the determinants D_l count those of an open chain. The ring
has as many as the chain that lacks one of its sites, or one more, and the sign of its own
determinant says which. A vector that comes back to itself after a lap gives that count at once.
"""

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.scaling.arithmetic import LN2
from ensemble.physics.scaling.carrying import Cells, carry
from ensemble.physics.scaling.channel import Channels
from ensemble.physics.scaling.rings import Rings, in_units
from ensemble.physics.scaling.transfer import added, lap_of, recurrences, unit_vectors
from ensemble.physics.spectra import eigenvalues as spectrum

_JUST_BELOW = 1 - 2.0**-40
"""An eigenvalue that equals omega is not below it, however it is rounded."""
_NO_BIAS = 1e-12
_SHORT_SITES = 512


def states(rings: Rings, channels: Channels, omega: Complexes) -> Floats:
    """The integrated density of states over (ring, frequency).

    `channels` are those of the `rings`.
    """
    if omega.imag.any():
        raise InputError("states counts the eigenvalues below a real omega, so omega_im must be 0")
    _require_real_couplings(channels)
    shares = _shares(channels, omega)
    for k, row in enumerate(shares):
        if (is_doubtful := np.isnan(row)).any():
            row[is_doubtful] = _from_eigenvalues(rings.chain(k), omega.real[is_doubtful])
    return shares


def _from_eigenvalues(chain: Chain, omega: Floats) -> Floats:
    """The shares from the eigenvalues, which may all be real on a short ring despite a bias."""
    values = spectrum.eigenvalues(chain) if chain.sites <= _SHORT_SITES else None
    if values is None or values.imag.any():
        raise InputError(
            f"states needs a real spectrum, but at omega = {omega[0]:g} the bias p - q carries"
            " modes round the ring, which makes their eigenvalues complex. Use p = q, or"
            " frequencies at which both 1/ξ_p and 1/ξ_q are positive, or the kind spectrum"
        )
    return np.searchsorted(values.real, omega * _JUST_BELOW) / chain.sites


def _shares(channels: Channels, omega: Complexes) -> Floats:
    """The shares by Sturm's count, and NaN where a bias may have made eigenvalues complex."""
    scaled = in_units(omega, channels.unit[:, None]) * _JUST_BELOW
    counts, is_above_zero = np.zeros(scaled.shape), scaled.real > 0
    rows, wanted = np.nonzero(is_above_zero)[0], scaled[is_above_zero]
    found, sites = np.empty(len(rows)), channels.sites
    for chosen, cells in recurrences(channels, rows, wanted) if len(rows) else ():
        # The halved recurrence counts the eigenvalues between omega and the middle of the band.
        is_halved = cells.steps < sites
        is_mirrored = is_halved & (wanted[chosen].real < channels.first_diagonal[cells.rows])
        count = _count(channels, cells, is_mirrored)
        found[chosen] = sites / 2 + np.where(is_mirrored, -count, count) if is_halved else count
    counts[is_above_zero] = found
    return counts / sites


def _require_real_couplings(channels: Channels) -> None:
    couplings = channels.coupling[: len(channels.unit), : channels.sites]
    if couplings.min() < 0:
        bond = int(couplings[couplings.min(axis=1).argmin()].argmin())
        raise InputError(
            f"states needs a real spectrum, but where bond {bond} meets the one before it the two"
            " couplings of M have opposite signs, which makes eigenvalues complex. That happens"
            " where |p - q| exceeds |deposition - evaporation|, or where that difference changes"
            " sign; use the kind spectrum"
        )


def _count(channels: Channels, cells: Cells, counts_ties: Floats) -> Floats:
    lap = lap_of(cells, channels.sites, counting=True)
    count, U, W = lap.end.changes + 0.0, channels.log_upper, channels.log_lower
    with np.errstate(divide="ignore"):
        log_size = np.log(np.abs(lap.ratio)) + LN2 * lap.end.exponent
    is_clear = log_size > channels.sites * np.maximum(U, W)[cells.rows] + 1
    is_settled = ~lap.turned & is_clear & ((lap.ratio.real < 0) == (count % 2 == 1))
    if not is_settled.all():
        count[~is_settled] = _by_sturm(channels, cells.where(~is_settled), counts_ties[~is_settled])
    return count


def _by_sturm(channels: Channels, cells: Cells, counts_ties: Floats) -> Floats:
    count, rows = len(cells.rows), cells.rows
    first = carry(cells, unit_vectors(np.zeros(count, int)), counting=True)
    second = carry(cells, unit_vectors(np.ones(count, int)))
    shorter = first.changes - (np.signbit(first.vector[0].real) != np.signbit(first.vector[1].real))
    trace, exponent = added(first.vector[0], first.exponent, second.vector[1], second.exponent)
    # The determinant is the trace, and a term for each way round the ring.
    logs = channels.sites * np.array([channels.log_upper[rows], channels.log_lower[rows]])
    signs = np.array([channels.upper_sign[rows], channels.lower_sign[rows]]) * (-1) ** cells.steps
    with np.errstate(divide="ignore", invalid="ignore"):
        log_trace = np.log(np.abs(trace)) + LN2 * exponent
        level = np.maximum(log_trace, logs.max(axis=0))
        size, ways_round = np.exp(log_trace - level), np.exp(logs - level)
        determinant = np.sign(trace.real) * size - (signs * ways_round).sum(axis=0)
        is_tie = ~(np.abs(determinant) > 1e-15 * (channels.sites + np.abs(level)))
        is_biased = np.abs(logs[0] - logs[1]) > _NO_BIAS * channels.sites
    one_more = np.where(is_tie, counts_ties, (determinant < 0) != (shorter % 2 == 1))
    return np.where(is_biased & (size < ways_round.sum(axis=0)), np.nan, shorter + one_more)

"""Spins that never flip, at bonds with no rates and at reflecting ends: what they remember."""

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import kernel


@kernel
def _dependence(towards: Floats, away: Floats, loss: Floats) -> Floats:
    """Each spin's steady mean, if the last frozen spin up to it is 1 and the next one 0."""
    mean = np.empty(len(loss))
    escape = abs(away[-1])
    for j in range(len(loss) - 1, -1, -1):
        back, excess = away[j - 1], escape + loss[j]
        pivot = excess + abs(towards[j])
        if pivot == 0:
            mean[j], escape = np.inf, abs(back)
        else:
            frustration = 2 * abs(towards[j]) if (towards[j] < 0) != (back < 0) else 0.0
            mean[j], escape = -towards[j] / pivot, abs(back) * ((excess + frustration) / pivot)
    before = 0.0
    for j in range(len(loss)):
        before = mean[j] = 1.0 if mean[j] == np.inf else mean[j] * before
    return mean


@kernel
def _add(left: Floats, right: Floats, cell: Floats, parity: Floats, band: Floats) -> None:
    for i in range(len(band)):
        between = 1.0
        for r in range(1, band.shape[1]):
            j = i + r
            if cell[j] == cell[i]:
                band[i, r] += (left[i] * right[j] - right[i] * left[j]) * parity[i]
                continue
            if cell[j] != cell[j - 1] != cell[i]:
                between *= parity[j - 1]
            term = (left[i] * parity[i] + right[i]) * between * (left[j] + right[j] * parity[j])
            # Two spins that both follow the same frozen one are already counted, as having met.
            band[i, r] += term - (right[i] * left[j] if cell[j] == cell[i] + 1 else 0.0)


def add_memory(rows: Floats, signs: Floats, first: int, band: Floats) -> None:
    """Add the lasting part of the initial state to the correlations of the spins from `first` on.

    Frozen spins cut the window into stretches, each of which keeps the parity of its particle
    number. `signs` are the initial means of 1 - 2n on the site after each spin.
    """
    lower, upper, loss = rows
    is_frozen = ~rows.any(axis=0)
    left = _dependence(lower, upper, loss)
    right = _dependence(upper[::-1].copy(), lower[::-1].copy(), loss[::-1].copy())[::-1]
    right = np.where(is_frozen, 0.0, right)
    cell = np.cumsum(is_frozen)
    parity = np.multiply.reduceat(signs, np.r_[0, np.flatnonzero(is_frozen)])[cell]
    _add(left[first:], right[first:], cell[first:], parity[first:], band)

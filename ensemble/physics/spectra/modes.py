"""The shapes of the modes: |v|² of each right eigenvector v of M, normalised.

With a bias, M is far from normal, and an eigenvector from LAPACK is then no better than noise where
it is small. Such a mode is built instead from its eigenvalue, as products of ratios of neighbouring
components, each of which is accurate by itself.
"""

import itertools
from typing import Any

import numpy as np
import scipy

from ensemble.errors import RunError
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.compiling.jit import helper, kernel
from ensemble.physics.exact.fermions.spins import Spins
from ensemble.physics.spectra import eigenvalues as spectrum

_LARGEST_SCALING = np.log(1e4)
"""Rescaling the spins by up to this much, to make M symmetric, costs at most four digits."""
_TINY_PIVOT = 1e-17
_RESIDUAL = 1e-7


def weights(chain: Chain) -> Floats:
    """The weights |v|² over (mode, row of M), with the modes in the order of `eigenvalues`."""
    spectrum.check(chain.sites)
    chain.require_free_fermion()
    spins = Spins.of(chain)
    # On a ring, row l of `spin_matrix` is spin l + 1.
    lower, upper, diagonal = np.roll([*spins.rows[:2], spins.diagonal], -chain.is_ring, axis=1)
    lower, size = np.roll(lower, -1), len(diagonal)
    cuts = np.flatnonzero((upper == 0) & (lower == 0)) + 1
    edges = [*cuts, cuts[0] + size] if cuts.size else [0, size]
    values, found = np.empty(size, complex), np.zeros((size, size))
    for start, stop in itertools.pairwise(edges):
        rows = np.arange(start, stop) % size
        values[rows], found[np.ix_(rows, rows)] = _of_piece(
            diagonal[rows], upper[rows], lower[rows]
        )
    return found[np.argsort(values, kind="stable")]


def participation(weights: Floats) -> Floats:
    """The number of sites that each mode covers."""
    return 1 / np.einsum("ms,ms->m", weights, weights)


def _of_piece(diagonal: Floats, upper: Floats, lower: Floats) -> tuple[Any, Floats]:
    """The eigenvalues and the weights, from links as `eigenvalues.of_links` takes them."""
    if len(diagonal) == 1:
        return diagonal, np.ones((1, 1))
    if (scale := _symmetrising(upper, lower)) is not None:
        l, matrix = np.arange(len(diagonal)), np.zeros((len(diagonal),) * 2)
        matrix[l, np.roll(l, -1)] = np.copysign(
            np.sqrt(np.abs(upper)) * np.sqrt(np.abs(lower)), upper
        )
        values, vectors = scipy.linalg.eigh(matrix + matrix.T + np.diag(diagonal), driver="evd")
        squares = (vectors.T * scale) ** 2
    else:
        values = spectrum.of_links(diagonal, upper, lower)
        squares = np.empty((len(values),) * 2)
        if not _from_eigenvalues(values, diagonal, upper, lower, squares) < _RESIDUAL:
            raise RunError("the modes of this chain are too ill-conditioned; try fewer sites")
    return values, squares / squares.sum(axis=1, keepdims=True)


def _symmetrising(upper: Floats, lower: Floats) -> Floats | None:
    """The factor on each spin that makes M symmetric, if there is one and it is moderate."""
    links = len(upper) - (upper[-1] == lower[-1] == 0)
    if (np.sign(upper[:links]) * np.sign(lower[:links]) <= 0).any():
        return None
    steps = (np.log(np.abs(lower[:links])) - np.log(np.abs(upper[:links]))) / 2
    logs = np.append(0.0, np.cumsum(steps))
    is_closed = links < len(upper) or abs(logs[-1]) < 1e-11
    return np.exp(logs[: len(upper)]) if is_closed and np.ptp(logs) < _LARGEST_SCALING else None


@helper
def _pivots(x: Complexes, products: Floats, start: int, step: int, count: int, out: Any) -> None:
    """Eliminate `count` spins from `start` on, to the right or to the left. x is diagonal - z."""
    size, pivot = len(x), np.inf + 0j
    for k in range(count):
        l = (start + step * k) % size
        pivot = x[l] - (products[l - 1 if step > 0 else l] / pivot if k else 0.0)
        out[l] = pivot = pivot if abs(pivot) > _TINY_PIVOT else _TINY_PIVOT + 0j


@helper
def _pinned(
    k: int, left: Complexes, right: Complexes, upper: Floats, lower: Floats, logs: Complexes
) -> None:
    """The logs of the components of a mode that is 1 on spin k, which feeds it from both sides."""
    size, running = len(left), 0j
    logs[k] = 0.0
    for l in range(k + 1 - size, k):
        logs[l] = running = running + _log(-lower[l - 1] / right[l])
    running = 0j
    for l in range(k - 1, k - size, -1):
        running += _log(-upper[l] / left[l])
        large, small = (running, logs[l]) if running.real > logs[l].real else (logs[l], running)
        logs[l] = large + _log(1 + np.exp(small - large))


@helper
def _log(ratio: complex) -> complex:
    return np.log(ratio) if ratio != 0 else -1e4 + 0j


@kernel
def _from_eigenvalues(
    values: Complexes, diagonal: Floats, upper: Floats, lower: Floats, squares: Floats
) -> float:
    """Fill in |v|² for each eigenvalue, and return the worst residual.

    A mode is pinned where the product of its left and right eigenvector is largest.
    """
    size, products, worst = len(diagonal), upper * lower, 0.0
    left, right = np.empty(size, np.complex128), np.empty(size, np.complex128)
    logs, others = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for mode, z in enumerate(values):
        x = diagonal - z
        _pivots(x, products, 0, 1, 2 * size, left)
        _pivots(x, products, size - 1, -1, 2 * size, right)
        k, residual = np.argmin(np.abs(left + right - x)), np.inf
        for _ in range(3):
            _pivots(x, products, k + 1, 1, size - 1, left)
            _pivots(x, products, k - 1, -1, size - 1, right)
            _pinned(k, left, right, upper, lower, logs)
            before, after = np.exp(logs[k - 1]), np.exp(logs[k + 1 - size])
            residual = abs(x[k] + lower[k - 1] * before + upper[k] * after)
            if residual < 1e-11:
                break
            _pinned(k, left, right, lower, upper, others)
            k = np.argmax((logs + others).real)
        squares[mode] = np.exp(2 * (logs.real - logs.real.max()))
        worst = max(worst, residual) if residual == residual else np.inf
    return worst

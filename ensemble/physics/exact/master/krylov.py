"""Balance equations of a large Markov process, by GMRES with Gauss-Seidel sweeps."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import inline, kernel
from ensemble.physics.exact.fermions.spins import OutOfReach

Indices = NDArray[np.int32]

RESTART = 150
_CYCLES, _REDUCTION = 8, 1e-7
TOO_STIFF = "its relaxation rates span too many decades for an iterative solution"


@inline
def _add(total: Floats, error: Floats, i: int, term: float) -> None:
    before = total[i]
    total[i] = after = before + term
    part = after - before
    error[i] += (before - (after - part)) + (term - part)


@kernel
def _net_inflow(starts: Indices, sources: Indices, rates: Floats, x: Floats) -> Floats:
    total, error = np.zeros(len(x)), np.zeros(len(x))
    for i in range(len(x)):
        for k in range(starts[i], starts[i + 1]):
            flow = rates[k] * x[sources[k]]
            _add(total, error, i, flow)
            _add(total, error, sources[k], -flow)
    return total + error


def net_inflow(rates: scipy.sparse.csr_array, x: Floats) -> Floats:
    """The rate of change dx/dt of a distribution.

    Each flow is rounded once and summed exactly, so that rounding acts like a change in the last
    digit of a rate, and cannot mask a slow leak.
    """
    return _net_inflow(rates.indptr, rates.indices, rates.data, x)


@kernel
def _relax(starts: Indices, sources: Indices, rates: Floats, exits: Floats, b: Floats) -> Floats:
    """One Gauss-Seidel sweep up the states and one down, from 0."""
    n = len(b)
    x = np.zeros(n)
    for visit in range(2 * n):
        i = min(visit, 2 * n - 1 - visit)
        inflow = b[i]
        for k in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            inflow += rates[k] * x[np.uint32(sources[k])]
        x[i] = inflow / exits[i]
    return x


def norm(x: Floats) -> float:
    return float(np.linalg.norm(x))


class Balance:
    """The equations exits * x - rates @ x = b. They may be singular, if they have a solution."""

    def __init__(self, rates: scipy.sparse.csr_array, exits: Floats) -> None:
        self.rates, self.exits = rates, exits

    def _outflow(self, x: Floats) -> Floats:
        return self.exits * x - self.rates @ x

    def _guess(self, b: Floats) -> Floats:
        return _relax(self.rates.indptr, self.rates.indices, self.rates.data, self.exits, b)

    def solve(self, b: Floats, reduction: float = _REDUCTION) -> Floats:
        """An x whose residual is smaller than b by the given factor."""
        x, residual, goal = np.zeros(len(b)), b, reduction * norm(b)
        for _ in range(_CYCLES):
            if (size := norm(residual)) <= goal:
                return x
            x += self._cycle(residual, goal / 2)
            residual = b - self._outflow(x)
            if not norm(residual) < 0.7 * size:
                break
        if norm(residual) <= goal:
            return x
        raise OutOfReach(TOO_STIFF)

    def _cycle(self, b: Floats, goal: float) -> Floats:
        """One cycle of GMRES.

        The sweeps precondition from the right, so it sees the true residual.
        """
        swept = LinearOperator((len(b),) * 2, lambda y: self._outflow(self._guess(y)), dtype=float)
        y, _ = gmres(swept, b, rtol=0, atol=goal, restart=RESTART, maxiter=1)
        return self._guess(y)

"""The fluctuations of a quantity that each transition of a Markov process changes by a step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ensemble.physics.chain import Floats
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.exact.master import krylov
from ensemble.physics.exact.master.markov import DENSE_STATES, SMALL, Process

_TOLERANCE, _RESOLUTION = 1e-10, 1e-14
_ITERATIVE_SHIFTS, _DIRECT_SHIFTS, _REFINEMENTS = 200, 2000, 8


class Jumps(NamedTuple):
    """The transitions of a process, with their rates in its units, and the step that each makes."""

    source: Any
    target: Any
    rate: Floats
    step: Floats

    def only(self, chosen: Any) -> "Jumps":
        return Jumps(*(column[chosen] for column in self))

    def among(self, chosen: Any, weights: Floats) -> scipy.sparse.csr_array:
        """The weights from each chosen state (row) to each other one (column)."""
        number = np.cumsum(chosen, dtype=np.int32) - 1
        kept = chosen[self.source] & chosen[self.target]
        places = number[self.source[kept]], number[self.target[kept]]
        return scipy.sparse.csr_array((weights[kept], places), (int(chosen.sum()),) * 2)


def _factorized(rates: scipy.sparse.csr_array, exits: Floats) -> Callable[[Floats], Floats]:
    """A direct solver of the balance equations. Their diagonal dominates, so it needs no swaps."""
    matrix = (scipy.sparse.diags_array(exits) - rates).tocsc()
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    except RuntimeError:
        raise OutOfReach("its slowest rates are lost in the rounding of its fastest") from None


def _either_way(process: Process, method: Callable[[bool], Any]) -> Any:
    """The result of a method, which is told whether to solve its equations directly."""
    if process.size > SMALL:
        try:
            return method(False)
        except OutOfReach:
            if process.size > DENSE_STATES:
                raise
    return method(True)


def scgf(process: Process, jumps: Jumps, tilt: float, unit: float) -> float:
    """The largest eigenvalue of the generator in which each step is weighted by exp(tilt step).

    Every state can be reached, so all groups of states compete, the transient ones too. The error
    is below 1e-10 times the sum of `unit` and the size of the result.
    """
    is_inside = process.group[jumps.source] == process.group[jumps.target]
    leaks = np.bincount(jumps.source, jumps.rate * ~is_inside, process.size).astype(float)
    inside = jumps.only(is_inside)
    return _either_way(process, lambda direct: _perron(process, inside, leaks, tilt, unit, direct))


def _perron(
    process: Process, jumps: Jumps, leaks: Floats, tilt: float, unit: float, is_direct: bool
) -> float:
    """Noda's inverse iteration, which proves its own error however far from normal the matrix is.

    The largest eigenvalue of a group lies between the least and the greatest of its row sums
    (Collatz and Wielandt). Rescaling the states by an estimate of the eigenvector keeps the
    eigenvalues and brings the sums together. Only the exponents of the rescaled weights are kept,
    since the eigenvector itself may span more decades than a double can.
    """
    exponents, before = tilt * jumps.step, math.inf
    for _ in range(_DIRECT_SHIFTS if is_direct else _ITERATIVE_SHIFTS):
        sums = np.bincount(jumps.source, jumps.rate * np.expm1(exponents), process.size) - leaks
        low, high = (process.over_groups(extreme, sums) for extreme in (np.minimum, np.maximum))
        value, width = (high.max() + low.max()) / 2, high.max() - low.max()
        scale = abs(value) + unit
        # Once within the tolerance, it goes on for as long as that still pays.
        if width <= _RESOLUTION * scale or before / 2 < width <= _TOLERANCE * scale / 10:
            return float(value)
        before, is_open = width, high > low.max()
        # The shift stays above the eigenvalue, and further so for GMRES, which needs some room.
        share, least = (1e-8, 1e-14) if is_direct else (1e-4, 1e-11)
        shift = high + share * (high - low) + least * max(high.max(), 1)
        rates = jumps.among(is_open, jumps.rate * np.exp(exponents))
        exits, excess = (process.exits + shift)[is_open], (sums - low)[is_open]
        change = np.zeros(process.size)
        change[is_open] = _shifted_solve(rates, exits, excess, is_direct)
        logs = np.log1p(np.maximum(change, 0))
        exponents = exponents + (logs[jumps.target] - logs[jumps.source])
    raise OutOfReach(f"at the tilt {tilt:g}, the bounds on the largest eigenvalue do not meet")


def _shifted_solve(
    rates: scipy.sparse.csr_array, exits: Floats, excess: Floats, is_direct: bool
) -> Floats:
    """Solve exits * x - rates @ x = excess.

    A tilt against the current favours jammed states, whose rows then nearly vanish. Dividing each
    row by its diagonal keeps those from stalling GMRES.
    """
    rates, ones = (scipy.sparse.diags_array(1 / exits) @ rates).tocsr(), np.ones(len(exits))
    if is_direct:
        return _factorized(rates, ones)(excess / exits)
    reduction = 1e-5 * krylov.norm(excess / exits.max()) / krylov.norm(excess / exits)
    return krylov.Balance(rates, ones).solve(excess / exits, max(reduction, 1e-13))


def cumulants(process: Process, jumps: Jumps, within: Floats, unit: float) -> tuple[Floats, Floats]:
    """For each state, the mean and the variance per unit of time in its group, if that is closed.

    `within` is the stationary distribution of each closed group, with the sum 1 in each.
    """
    jumps = jumps.only(process.recurs[jumps.source])
    drift = np.bincount(jumps.source, jumps.rate * jumps.step, process.size)
    variances = _either_way(
        process, lambda direct: _variances(process, jumps, within, unit, direct)
    )
    return process.group_sums(within * drift), variances


def _variances(
    process: Process, jumps: Jumps, within: Floats, unit: float, is_direct: bool
) -> Floats:
    """The variance in each group, as that of a martingale.

    Adding a function of the state to the quantity leaves its variance per unit of time as it is.
    One linear solve finds the function that gives all states of a group the same drift. Steps are
    then uncorrelated, and their squares add up with no cancellation.
    """
    solve, steps = _potential(process, jumps, within, is_direct), jumps.step
    before: Floats = np.full(process.size, np.inf)
    for _ in range(_REFINEMENTS):
        drift, speed, squares = (
            np.bincount(jumps.source, jumps.rate * values, process.size).astype(float)
            for values in (steps, np.abs(steps), steps**2)
        )
        # The second pass removes the rounding of the first, which no function could balance.
        for _ in range(2):
            drift -= process.group_sums(within * drift)
        variances = process.group_sums(within * squares)
        is_level = np.abs(drift).max() <= 10 * _RESOLUTION * max(speed.max(), unit)
        is_settled = (np.abs(variances - before) <= _TOLERANCE / 10 * (variances + unit)).all()
        # Only in a small process is the chance of a rare state sure to keep its relative accuracy.
        is_fair = process.size <= SMALL or (squares <= 1e5 * (variances + unit)).all()
        if is_level and is_settled and is_fair:
            return variances
        potential = solve(drift)
        steps, before = steps + (potential[jumps.target] - potential[jumps.source]), variances
    raise OutOfReach("it relaxes so slowly that rounding errors swamp the variance")


def _potential(
    process: Process, jumps: Jumps, within: Floats, is_direct: bool
) -> Callable[[Floats], Floats]:
    """A solver for the function of the state whose own drift cancels a given one."""
    free = process.recurs & (process.exits > 0)
    if is_direct:
        # The function is fixed only up to a constant, so it is 0 on each group's likeliest state.
        order = np.argsort(-within, kind="stable")
        free[order[np.unique(process.group[order], return_index=True)[1]]] = False
    if not free.any():
        return np.zeros_like
    rates, exits = jumps.among(free, jumps.rate), process.exits[free]
    solve = _factorized(rates, exits) if is_direct else krylov.Balance(rates, exits).solve

    def potential(drift: Floats) -> Floats:
        values = np.zeros(process.size)
        values[free] = solve(drift[free])
        return values

    return potential

"""The observable `passage_time`, which by Little's law is the number of particles over the current.

The ratio of two noisy means is biased, so it is corrected by their noise (Beale's estimator). That
leaves a bias that falls as the square of the number of passages. Where the window may have too few,
the passage time comes from a longer run of its own. No run has a say in whether it is the one that
counts, since that would favour the lucky ones.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.derived_observables import is_passable
from ensemble.physics.model.moves import directions
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts.clocks import power_of_two
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.measuring.checks import PASSAGES
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.passage.plan import likely_current
from ensemble.physics.monte_carlo.simulation import simulate
from ensemble.physics.streams import key

_ENOUGH = 48
_TELLING = 8
"""So many passages tell how long a run must be."""
_MOST_STRETCH = 2**12
"""A chain that hops both ways is run for at most so many times its duration."""
_BASES = "density", "current", NOISE + "density", NOISE + "current"


def passage_times(
    cells: Sequence[Cell], found: Arrays, is_relaxed: Sequence[bool], checkpoint: Checkpoint
) -> Arrays:
    """Each cell's passage time, its noise and its check, given what its run has `found`."""
    bases = np.array([found[name] for name in _BASES])
    durations = np.array([cell.protocol.duration for cell in cells])
    guesses, stage = [*map(_current_of, cells)], 0
    waiting = [
        k
        for k, guess in enumerate(guesses)
        if guess is not None and is_relaxed[k] and guess * durations[k] < _ENOUGH
    ]
    while waiting:
        longer, unsure = [], []
        for k in waiting:
            passed = (guesses[k] or abs(bases[1, k])) * durations[k]
            durations[k] *= power_of_two(
                max(_ENOUGH / (passed if guesses[k] else max(passed, 1)), 1)
            )
            if not guesses[k]:
                durations[k] = min(durations[k], most := _MOST_STRETCH * cells[k].protocol.duration)
                unsure += [k] * bool(passed < _TELLING and durations[k] < most)
            longer.append(_for_longer(cells[k], float(durations[k]), stage))
        work = functools.partial(simulate, longer, checkpoint)
        again = checkpoint.once(f"passages {stage}", work, 1, 1)
        bases[:, waiting] = [again[name] for name in _BASES]
        waiting, stage = unsure, stage + 1
    is_open = np.array([guess is not None for guess in guesses]) & (bases[1] != 0)
    time, noise = np.full(len(cells), np.inf), np.zeros(len(cells))
    time[is_open], noise[is_open] = cells[0].point.start.shape.sites * _ratio(*bases[:, is_open])
    return {
        "passage_time": time,
        NOISE + "passage_time": noise,
        PASSAGES: abs(bases[1]) * durations,
    }


def _current_of(cell: Cell) -> float | None:
    """None if no particle can pass. Otherwise a guess at the current, or 0 if there is no guess."""

    def guess() -> float | None:
        if not is_passable(model := cell.model):
            return None
        return likely_current(model, max(ways)) if (ways := directions(model)) else 0.0

    return cell.point.once(("likely current", cell.sample), guess)


def _for_longer(cell: Cell, duration: float, stage: int) -> Cell:
    protocol = Protocol(Measurement(), cell.protocol.burn_in, duration)
    return Cell(cell.point, cell.realization, protocol, key(cell.seed, "passages", stage))


def _ratio(density: Floats, current: Floats, of_density: Floats, of_current: Floats) -> Floats:
    relative = np.clip(of_current / current, -1, 1)
    ratio = (density + of_density * relative) / (abs(current) * (1 + relative**2))
    return np.array([ratio, (of_density - density * relative) / abs(current)])

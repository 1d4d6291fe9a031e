"""Continuous time from discrete steps: Poisson mixtures, and dense propagators that double."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ensemble.physics.chain import Floats

Level = TypeVar("Level")

MOST_DOUBLINGS = 440
"""After this many, the tiny entries that matrix products drop could add up to 1e-14."""


def scaled_times(times: Sequence[float], exponent: int) -> Floats:
    """Times multiplied by 2**exponent. Beyond 1e300 steps, nothing that is solved still moves."""
    with np.errstate(over="ignore"):
        return np.minimum(np.ldexp(np.array(times, dtype=np.float64), exponent), 1e300)


def most_steps(mean: float) -> int:
    """A count that a Poisson number exceeds with a probability below 1e-16."""
    return int(mean + 8.5 * math.sqrt(mean) + 22) if mean else 0


def poisson_weights(means: Floats, steps: int, averaged: bool = False) -> Floats:
    """For each mean, the chances of 0, 1, ... steps. The last is that of `steps` or more.

    If `averaged`, they are those at a moment drawn uniformly from the time up to that mean.
    """
    if averaged:
        return _averaged(poisson_weights(means, steps), means)
    weights = np.zeros((len(means), steps + 1))
    for row, mean in zip(weights, means, strict=True):
        first, mode = max(0, int(mean - 8.5 * math.sqrt(mean))), int(mean)
        if first >= steps:
            row[-1] = 1
            continue
        # Ratios taken outwards from the mode neither underflow nor lose digits at a large mean.
        below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
        above = np.cumprod(mean / np.arange(mode + 1, most_steps(mean) + 1))
        chances = np.concatenate([below, [1.0], above])
        counts = np.minimum(first + np.arange(len(chances)), steps)
        row[:] = np.bincount(counts, chances / chances.sum(), steps + 1)
    return weights


def _averaged(weights: Floats, means: Floats) -> Floats:
    """The mean time spent after exactly n steps is the chance of making more than n."""
    beyond = np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
    shares = beyond / np.where(means > 0, means, 1)[:, None]
    shares[means == 0, :1] = 1
    return np.column_stack([shares, np.maximum(1 - shares.sum(axis=1), 0)])


def poisson_mixtures(
    step: Callable[[Floats], Floats], state: Floats, means: Floats, averaged: bool = False
) -> list[Floats]:
    """For each mean, the average state after a Poisson number of steps."""
    weights = poisson_weights(means, most_steps(means.max()), averaged).T
    mixtures = [weight * state for weight in weights[0]]
    for row in weights[1:]:
        state = step(state)
        for k in np.flatnonzero(row):
            mixtures[k] += row[k] * state
    return mixtures


def advance(
    states: list[Floats],
    times: Floats,
    levels: Iterable[Level],
    apply: Callable[[Level, Floats], Floats],
) -> list[Floats]:
    """Carry each state through the whole part of its time, one binary digit after another.

    `levels` are the propagators over 1, 2, 4, ... units, and end with that of all later times.
    """
    counts = [int(time) for time in times]
    if not any(counts):
        return states
    for level in levels:
        states = [apply(level, s) if n & 1 else s for s, n in zip(states, counts, strict=True)]
        counts = [n >> 1 for n in counts]
        if not any(counts):
            return states
    return [apply(level, s) if n else s for s, n in zip(states, counts, strict=True)]


def time_averages(
    early: Callable[[Floats], list[Floats]],
    times: Floats,
    levels: Iterable[Level],
    apply: Callable[[Level, Floats], Floats],
) -> list[Floats]:
    """The average state from time 0 up to each time. `early` gives that for times up to 1.

    An average over s + t is the one over s, joined to the one over t carried forward by s.
    """
    *means, own = early(np.append(times % 1, 1.0))
    covered, counts, span = list(times % 1), [int(time) for time in times], 1.0

    def prepend(k: int, level: Level, length: float, mean: Floats) -> None:
        share = length / (length + covered[k])
        means[k] = share * mean + (1 - share) * apply(level, means[k])
        covered[k] += length

    for level in levels if any(counts) else ():
        for k in [k for k, count in enumerate(counts) if count & 1]:
            prepend(k, level, span, own)
        counts = [count >> 1 for count in counts]
        if not any(counts):
            return means
        own, span = (own + apply(level, own)) / 2, 2 * span
    for k in [k for k, count in enumerate(counts) if count]:
        # Nothing changes after the last level.
        late = apply(level, own)
        prepend(k, level, counts[k] * span, late + (own - late) / float(counts[k]))
    return means


def batches(times: Floats, state_size: int) -> list[Floats]:
    """The times in groups whose states take about 250 MB together."""
    size = max(1, 2**25 // state_size)
    return [times[first : first + size] for first in range(0, len(times), size)]


def flush(matrix: Floats) -> Floats:
    """Zero, in place, the entries whose products would be subnormal and slow."""
    matrix *= np.abs(matrix) >= 1e-150
    return matrix


def product(a: Floats, b: Floats) -> Floats:
    return flush(a @ b)

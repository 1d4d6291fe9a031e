"""Uniformization: attempts at fixed rates, each accepted with a chance that depends on the state.

That is exact, because the number of attempts is Poisson. The chain is cut into blocks that
fit the cache. A block runs on its own until the clock of the cut at one of its ends rings, and then
both neighbours are brought to that moment. This changes only the order of attempts that commute.
Each part has random streams of its own, so that order changes no result.

A long chain is taken through several stops at once, so that a block makes many sweeps while its
tables are in the cache. Each block copies its sites into a frame as it passes a stop, and the
frames are measured afterwards.

The tables of a kernel have `blocks`, `programs` and a `counter`. The module that defines their type
also defines `attempt`, `fetch` and `count_hops` for them.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import by_type, kernel, pasted, tight, tight_call
from ensemble.physics.monte_carlo.attempts.poisson import poisson
from ensemble.physics.monte_carlo.generators import GENERATOR_WORDS, next_uniform, next_word, seed
from ensemble.physics.monte_carlo.measuring.tally import (
    SAMPLE,
    Scratch,
    Stops,
    Tally,
    copy,
    observe,
)

SLICE_SWEEPS = 16
"""A longer wait between two stops is cut into equal slices."""
FRAMES = 7
_FRAMES_FROM_BLOCKS = 4
"""Frames are used from this many blocks on.

The tables of a shorter chain stay in the cache anyway.
"""

_attempt = by_type(lambda tables: sys.modules[tables.instance_class.__module__].attempt)
_fetch = by_type(lambda tables: sys.modules[tables.instance_class.__module__].fetch)
_count_hops = by_type(lambda tables: sys.modules[tables.instance_class.__module__].count_hops)


class Noise(NamedTuple):
    """For each part, the state of its stream of single words, and that of its eight generators."""

    counters: Any
    words: Any


class _Work(NamedTuple):
    """The state of one slice of time, whose stops are at `times` from its start.

    Each block has `reached` a time and `passed` some of the stops, and its right cut next `rings`.
    """

    noise: Noise
    slice_time: float
    times: Floats
    frames: Any
    reached: Floats
    passed: Any
    rings: Floats


@tight_call
def _keep_frame(edges: Any, block: int, sites: Any, frame: Any) -> None:
    for plane in range(0, len(frame), edges[-1]):
        start, stop = plane + edges[block], plane + edges[block + 1]
        copy(frame[start:stop], sites[start:stop])


@tight
def _wait(noise: Noise, rate: Floats, cut: int) -> float:
    part = 2 * cut + 1
    return -np.log(next_uniform(noise.counters, part)) / rate[part] if rate[part] else np.inf


@tight
def _first_to_ring(rings: Floats, cut: int) -> Any:
    """The nearest cut that rings before both its neighbours, and the block after it."""
    last = len(rings) - 1
    while True:
        before, after = cut - 1 if cut else last, cut + 1 if cut < last else 0
        if rings[before] < rings[cut]:
            cut = before
        elif rings[after] < rings[cut]:
            cut = after
        else:
            return cut, after


@pasted
def _advance(t: Any, tally: Tally, work: _Work, frames: int) -> None:
    """Take the whole chain through a slice, finishing the blocks from left to right."""
    rings, rate, span = work.rings, t.blocks.rate, work.times[frames]
    b = 0
    while b < len(rings):
        is_last = not (rings[b - 1] < span or rings[b] < span)
        cut, after = (b, b) if is_last else _first_to_ring(rings, b)
        # Advance the block before the cut, then the block after it, and then make the attempt on
        # the cut.
        turn, time = 0, min(rings[cut], span)
        while turn < (1 if is_last else 3):
            block = after if turn == 1 else cut
            frame, part = work.passed[block], 2 * block + (turn == 2)
            is_at_frame = frame < frames and work.times[frame] <= time
            until = work.times[frame] if is_at_frame else time
            mean = rate[2 * block] * (until - work.reached[block])
            if mean > 0 and not work.reached[block] and len(work.frames):
                _fetch(t, 2 * block)
            count = 1 if turn == 2 else poisson(work.noise.counters, part, mean) if mean > 0 else 0
            _attempt(t, tally, work.noise, part, count)
            work.reached[block] = until
            if is_at_frame:
                _keep_frame(t.blocks.sites, block, tally.sites, work.frames[frame])
                work.passed[block] += 1
            else:
                turn += 1
        if is_last:
            b += 1
        else:
            rings[cut] += _wait(work.noise, rate, cut)
    for b in range(len(rings)):
        work.reached[b], work.passed[b], rings[b] = 0.0, 0, rings[b] - span


@tight
def _frames_from(stops: Stops, k: int, work: _Work) -> int:
    """How many stops from the k-th fall inside one slice, which ends at the stop after them."""
    frames, work.times[0] = 0, stops.wait[k]
    while frames < len(work.frames) and stops.action[k + frames] >= SAMPLE:
        work.times[frames + 1] = work.times[frames] + stops.wait[k + frames + 1]
        if work.times[frames + 1] > work.slice_time:
            break
        frames += 1
    return frames


@tight
def _run(t: Any, tally: Tally, scratch: Scratch, work: _Work, stops: Stops, stream: Any) -> None:
    seed(work.noise.counters, stream)
    for part in range(len(work.noise.counters)):
        seed(work.noise.words[part], next_word(work.noise.counters, part))
    for cut in range(len(work.rings)):
        work.rings[cut] = _wait(work.noise, t.blocks.rate, cut)
    k = 0
    while k < len(stops.wait):
        frames = _frames_from(stops, k, work)
        slices = max(int(np.ceil(work.times[0] / work.slice_time)), 1)
        work.times[0] /= slices
        for _ in range(slices):
            _advance(t, tally, work, frames)
        if stops.action[k + frames] < SAMPLE:
            _count_hops(t, tally)
        for frame in range(frames + 1):
            sites = work.frames[frame] if frame < frames else tally.sites
            observe(tally, scratch, sites, stops.action[k], stops.slot[k])
            k += 1


@kernel
def _carry(t: Any, tally: Tally, scratch: Scratch, work: _Work, stops: Stops, stream: Any) -> None:
    _run(t, tally, scratch, work, stops, stream)


class Runner:
    """Carries trajectories through their stops."""

    def __init__(self, tables: Any, is_alone: bool) -> None:
        self.tables, self.counter = tables, tables.counter
        sites, (_, species, _) = tables.programs.sites, tables.programs.displacement.shape
        parts, total = len(tables.blocks.rate), float(tables.blocks.rate.sum())
        count, word = parts // 2, np.uint8 if is_alone else np.uint64
        self.work = _Work(
            Noise(np.empty(parts, np.uint64), np.empty((parts, GENERATOR_WORDS), np.uint64)),
            slice_time=SLICE_SWEEPS * sites / total if total else np.inf,
            times=np.empty(FRAMES + 1),
            frames=np.empty((FRAMES * (count >= _FRAMES_FROM_BLOCKS), species * sites), word),
            reached=np.zeros(count),
            passed=np.zeros(count, np.int64),
            rings=np.empty(count),
        )

    def __call__(self, tally: Tally, scratch: Scratch, stops: Stops, stream: int) -> None:
        _carry(self.tables, tally, scratch, self.work, stops, np.uint64(stream))

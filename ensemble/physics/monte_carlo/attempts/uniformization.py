"""Uniformization: attempts at fixed rates, each accepted with a chance that depends on the state.

That is exact, because the number of attempts is Poisson. The chain is cut into blocks that
fit the cache. A block runs on its own until the clock of the cut at one of its ends rings, and then
both neighbours are brought to that moment. This changes only the order of attempts that commute.

A long chain is taken through several stops at once, so that a block makes many sweeps while its
tables are in the cache. Each block copies its sites into a frame as it passes a stop, and the
frames are measured afterwards.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import by_type, kernel, pasted, tight, tight_call
from ensemble.physics.monte_carlo.attempts import alone, sliced
from ensemble.physics.monte_carlo.attempts.chances import RARE, accepted_rarely
from ensemble.physics.monte_carlo.attempts.listed import pick_listed, redirect, some_lanes
from ensemble.physics.monte_carlo.attempts.picks import BATCH, GENERATOR_WORDS, Batch, pick_places
from ensemble.physics.monte_carlo.attempts.poisson import poisson
from ensemble.physics.monte_carlo.measuring.crossings import count_made
from ensemble.physics.monte_carlo.measuring.tally import (
    SAMPLE,
    Scratch,
    Stops,
    Tally,
    copy,
    observe,
)
from ensemble.physics.monte_carlo.programs import add_hops, apply

Tables = sliced.Sliced | alone.Alone

_COUNTDOWN = GENERATOR_WORDS
"""The place of the word that counts the attempts up to and including the next rare one."""
_SLICE_SWEEPS = 16
FRAMES = 7
_FRAMES_FROM_BLOCKS = 4
"""Frames are used from this many blocks on.

The tables of a shorter chain stay in the cache anyway.
"""

_MODULES: dict[type, Any] = {sliced.Sliced: sliced, alone.Alone: alone}
_attempt = by_type(lambda tables: _MODULES[tables.instance_class].attempt)
_fetch = by_type(lambda tables: _MODULES[tables.instance_class].fetch)
_count_hops = by_type(lambda tables: _MODULES[tables.instance_class].count_hops)


class _Work(NamedTuple):
    """The state of one slice of time, whose stops are at `times` from its start.

    Each block has `reached` a time and `passed` some of the stops, and its right cut next `rings`.
    """

    words: Any
    batch: Batch
    slice_time: float
    times: Floats
    frames: Any
    reached: Floats
    passed: Any
    rings: Floats


@pasted
def _attempt_rarely(t: Tables, tally: Tally, rng: Any, words: Any, batch: Batch) -> None:
    low, row, mask = t.low, np.int64(batch.left[0]), ~np.uint64(0)
    batch.family[0] = 0
    if batch.chosen_count[0]:
        low, row = t.listed_low, np.int64(redirect(t.listed, batch, np.int64(0))[1])
        mask = some_lanes(t.listed.ways[row], np.uint64(64 * rng.random()))
    accepted = accepted_rarely(low, row, tally.lanes, words) & mask
    made = apply(t.programs, tally.sites, batch.family[0], batch.left[0], accepted)
    for slot in range(len(tally.lanes)):
        add_hops(t.programs, batch.family[0], made, tally.lanes[slot], tally.hops)
    if t.counter.bonds:
        simd.store(t.counter.made, 0, made)
        count_made(t.counter, np.int64(batch.family[0]), np.int64(batch.left[0]))


@pasted
def _try(t: Tables, tally: Tally, rng: Any, work: _Work, part: int, attempts: int) -> None:
    """Make attempts within a block, or on a cut."""
    words, batch = work.words, work.batch
    while attempts:
        if not words[_COUNTDOWN]:
            # Each attempt is a rare one by the same small chance, so the wait for one is geometric.
            words[_COUNTDOWN] = 1 + int(rng.standard_exponential() / np.log1p(RARE))
        count = min(attempts, BATCH, max(int(np.int64(words[_COUNTDOWN])) - 1, 1))
        pick_places(t.blocks, part, count, words, batch)
        pick_listed(t.listed, part, count, rng, batch)
        words[_COUNTDOWN] -= np.uint64(count)
        if words[_COUNTDOWN]:
            _attempt(t, tally, words, batch, count)
        else:
            _attempt_rarely(t, tally, rng, words, batch)
        attempts -= count


@tight_call
def _keep_frame(edges: Any, block: int, sites: Any, frame: Any) -> None:
    for plane in range(0, len(frame), edges[-1]):
        start, stop = plane + edges[block], plane + edges[block + 1]
        copy(frame[start:stop], sites[start:stop])


@tight
def _wait(rng: Any, rate: float) -> float:
    return rng.standard_exponential() / (rate * (1 + RARE)) if rate else np.inf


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
def _advance(t: Tables, tally: Tally, rng: Any, work: _Work, frames: int) -> None:
    """Take the whole chain through a slice, finishing the blocks from left to right."""
    rings, rate, span = work.rings, t.blocks.rate, work.times[frames]
    for b in range(len(rings)):
        work.reached[b], work.passed[b], rings[b] = 0.0, 0, _wait(rng, rate[2 * b + 1])
    b = 0
    while b < len(rings):
        is_last = not (rings[b - 1] < span or rings[b] < span)
        cut, after = (b, b) if is_last else _first_to_ring(rings, b)
        # Advance the block before the cut, then the block after it, and then make the attempt on
        # the cut.
        turn, time = 0, min(rings[cut], span)
        while turn < (1 if is_last else 3):
            block = after if turn == 1 else cut
            frame = work.passed[block]
            is_at_frame = frame < frames and work.times[frame] <= time
            until = work.times[frame] if is_at_frame else time
            mean = rate[2 * block] * (1 + RARE) * (until - work.reached[block])
            if mean > 0 and not work.reached[block] and len(work.frames):
                _fetch(t, 2 * block)
            attempts = 1 if turn == 2 else poisson(rng, mean) if mean > 0 else 0
            _try(t, tally, rng, work, 2 * block + (turn == 2), attempts)
            work.reached[block] = until
            if is_at_frame:
                _keep_frame(t.blocks.sites, block, tally.sites, work.frames[frame])
                work.passed[block] += 1
            else:
                turn += 1
        if is_last:
            b += 1
        else:
            rings[cut] += _wait(rng, rate[2 * cut + 1])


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
def _run(t: Tables, tally: Tally, scratch: Scratch, rng: Any, work: _Work, stops: Stops) -> None:
    k = 0
    while k < len(stops.wait):
        frames = _frames_from(stops, k, work)
        slices = max(int(np.ceil(work.times[0] / work.slice_time)), 1)
        work.times[0] /= slices
        for _ in range(slices):
            _advance(t, tally, rng, work, frames)
        if stops.action[k + frames] < SAMPLE:
            _count_hops(t, tally)
        for frame in range(frames + 1):
            sites = work.frames[frame] if frame < frames else tally.sites
            observe(tally, scratch, sites, stops.action[k], stops.slot[k])
            k += 1


@kernel
def _carry(t: Tables, tally: Tally, scratch: Scratch, rng: Any, work: _Work, stops: Stops) -> None:
    _run(t, tally, scratch, rng, work, stops)


class Runner:
    """Carries trajectories through their stops."""

    def __init__(self, tables: Tables, word: Any) -> None:
        self.tables, (_, species, _) = tables, tables.programs.displacement.shape
        sites, count = tables.programs.sites, len(tables.blocks.rate) // 2
        total = float(tables.blocks.rate.sum())
        self.room: dict[str, Any] = {
            "batch": Batch.empty(),
            "slice_time": _SLICE_SWEEPS * sites / total if total else np.inf,
            "times": np.empty(FRAMES + 1),
            "frames": np.empty((FRAMES * (count >= _FRAMES_FROM_BLOCKS), species * sites), word),
            "reached": np.empty(count),
            "passed": np.empty(count, np.int64),
            "rings": np.empty(count),
        }

    def __call__(self, tally: Tally, scratch: Scratch, words: Any, rng: Any, stops: Stops) -> None:
        _carry(self.tables, tally, scratch, rng, _Work(words, **self.room), stops)

"""The recurrence of passage times, in a bundle of lanes, over one *leg* of a run's time.

A *row* is the times at which one particle makes its successive hops. On an open chain, column k is
the hop out of site k, which waits until the particle ahead has left site k + size.

On a ring with H empty places, a particle can make only H hops before it needs the last particle to
move. So each has a row of H hops in turn, round and round. Every row starts `size` sites behind
the one before, and its column k waits for column k of that row.

A leg starts from a configuration at time 0, where the hops that lie behind a particle take no
time. Waits that reach beyond the leg's end are dropped, which is exact since they have no memory.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.monte_carlo.waits import WIDTH, draw, exponential, spawn


class Bundle(NamedTuple):
    """The chains of some lanes, which are the bits from `first_lane` on of each site's word.

    `mean_waits` is over (site, lane), and goes twice round a ring. `stay` is like it, or empty, and
    gains the time for which each site is occupied. `words` is the state of the generators.
    """

    first_lane: int
    lanes: int
    size: int
    is_ring: bool
    mean_entry: Any
    mean_waits: Any
    words: Any
    stay: Floats


class Record(NamedTuple):
    """What a leg finds at its `moments`, which rise from 0 to its end. Four infinities follow.

    `frames` has the word of each site. The others are over (moment, lane): the hops so far, the
    number of particles, and the integral of that number over time.
    """

    moments: Floats
    frames: Any
    hops: Any
    number: Any
    integral: Floats


class Work(NamedTuple):
    """Room for a bundle's state within a leg. The last axis of every array is the lane."""

    times: Floats  # by column: the latest row
    time_bits: Any  # the same memory, as a flat array of integers
    arrival: Floats  # by coming row: when its particle gets to the start of it
    behind: Any  # by coming row: how many of its columns lie behind its particle at time 0
    particles: Any  # at time 0
    columns: Any
    hops: Any  # in all earlier rows
    integral: Floats  # of all earlier rows
    reached: Any  # the number of moments that lie before the end of the latest row
    passed: Any  # the number of moments that lie before its start
    due: Floats  # the next moment after those

    @classmethod
    def empty(cls, sites: int, size: int) -> "Work":
        times, arrival = simd.aligned((2, sites + size, WIDTH), np.float64)
        behind = simd.aligned((sites + size, WIDTH), np.int32)
        particles, columns = np.empty((2, WIDTH), np.int32)
        hops, reached, passed = np.empty((3, WIDTH), np.int64)
        integral, due = np.empty((2, WIDTH))
        rows = times, times.view(np.int64).ravel(), arrival, behind
        return cls(*rows, particles, columns, hops, integral, reached, passed, due)


@tight
def _later(a: Any, b: Any) -> Any:
    return simd.where(a > b, a, b)


@tight
def _earlier(a: Any, b: Any) -> Any:
    return simd.where(a < b, a, b)


@tight
def _line_up(b: Bundle, w: Work, sites: Any, lane: int) -> None:
    """Give a lane's particles their first rows, the foremost particle first."""
    bit, length, count = np.uint64(b.first_lane + lane), len(sites), 0
    for site in range(length):
        count += int(np.int64((sites[site] >> bit) & np.uint64(1)))
    # A ring is unrolled from the start of the last particle's row.
    origin, row = -(count - 1) * b.size * b.is_ring, count
    for place in range(origin, origin + length):
        if (sites[place + length * (place < 0) - length * (place >= length)] >> bit) & np.uint64(1):
            row -= 1
            w.behind[row, lane] = place + row * b.size * b.is_ring
    w.particles[lane], w.columns[lane] = count, length - count * b.size * b.is_ring


@tight
def _hold(b: Bundle, w: Work, r: Record, sites: Any, lane: int) -> None:
    """Record a ring that is empty or full, on which nothing moves."""
    bit, k = np.uint64(1) << np.uint64(b.first_lane + lane), b.first_lane + lane
    for moment in range(len(r.frames)):
        r.number[moment, k] = w.particles[lane]
        r.integral[moment, k] = w.particles[lane] * r.moments[moment]
        for site in range(len(sites)):
            r.frames[moment, site] |= sites[site] & bit
    for site in range(len(sites) if len(b.stay) else 0):
        b.stay[site, lane] += r.moments[len(r.frames) - 1] * ((sites[site] & bit) != 0)
    # The lane still takes part in the rows, but only after the end of the leg.
    for row in range(len(w.arrival)):
        w.arrival[row, lane] = np.inf
    w.columns[lane] = 0


@tight_call
def _begin(b: Bundle, w: Work, r: Record, sites: Any) -> int:
    """Set up the leg, and return the most columns that a lane has."""
    for k in range(len(w.times)):
        simd.store(w.times, k * WIDTH, simd.splat(0.0, WIDTH))
        simd.store(w.arrival, k * WIDTH, simd.splat(0.0, WIDTH))
        simd.store(w.behind, k * WIDTH, simd.splat(np.int32(0), WIDTH))
    most = 1
    for lane in range(WIDTH):
        w.hops[lane] = w.reached[lane] = w.passed[lane] = w.particles[lane] = w.columns[lane] = 0
        w.integral[lane], w.due[lane] = 0.0, np.inf
        if lane < b.lanes:
            _line_up(b, w, sites, lane)
            if b.is_ring and not (w.particles[lane] and w.columns[lane]):
                _hold(b, w, r, sites, lane)
            else:
                w.due[lane], most = 0.0, max(most, w.columns[lane])
    return most


@tight
def _hop(b: Bundle, w: Work, state: Any, slot: int, first: int, count: int) -> Any:
    """Compute a row, and return the time at which it ends.

    Only the columns from `low` up to `high` take time. Lanes without any columns are idle.
    """
    means, ahead = b.mean_waits[first:], w.times[0 if b.is_ring else b.size :]
    low, high = simd.load(w.behind, slot * WIDTH, WIDTH), simd.load(w.columns, 0, WIDTH)
    now = simd.load(w.arrival, slot * WIDTH, WIDTH)
    is_whole = not simd.to_bits((low > 0) | ((high < count) & (high > 0)))
    # Each wait is begun two columns early, so that the processor need not wait for it.
    state, fraction = draw(state)
    number = exponential(fraction)
    state, fraction = draw(state)
    for k in range(0, count * WIDTH, WIDTH):
        wait, number = number * simd.load(means, k, WIDTH), exponential(fraction)
        state, fraction = draw(state)
        if not is_whole:
            wait = simd.where((low <= k // WIDTH) & (high > k // WIDTH), wait, 0)
        now = _later(now, simd.load(ahead, k, WIDTH)) + simd.convert(wait, np.float64)
        simd.store(w.times, k, now)
    return now


@tight
def _add_stays(stay: Floats, times: Floats, arrival: Any, count: int, end: float) -> None:
    limit = simd.splat(end, WIDTH)
    before = _earlier(arrival, limit)
    for k in range(0, count * WIDTH, WIDTH):
        now = _earlier(simd.load(times, k, WIDTH), limit)
        simd.store(stay, k, simd.load(stay, k, WIDTH) + (now - before))
        before = now


@tight
def _past(times: Any, found: int, half: int, moment: int) -> int:
    return simd.pick(times[np.uint64((found + half - 1) * WIDTH)] <= moment, found + half, found)


@tight
def _columns_at(times: Any, columns: int, moments: Any) -> Any:
    """For each of four moments, the first column with a later time, by bisection.

    Times are taken as integers, which are in the same order. Four searches without branches take
    about as long as one.
    """
    a = b = c = d = 0
    while columns > 1:
        half = columns >> 1
        a, b = (
            _past(times, a, half, simd.lane(moments, 0)),
            _past(times, b, half, simd.lane(moments, 1)),
        )
        c, d = (
            _past(times, c, half, simd.lane(moments, 2)),
            _past(times, d, half, simd.lane(moments, 3)),
        )
        columns -= half
    return a, b, c, d


@tight
def _note(b: Bundle, w: Work, r: Record, lane: int, slot: int, first: int) -> None:
    """Enter a lane's latest row at the moments that it spans."""
    k, columns = np.uint64(b.first_lane + lane), np.int64(w.columns[lane])
    sites = r.frames.shape[1]
    start, end = w.arrival[slot, lane], w.times[columns - 1, lane]
    reached, passed = w.reached[lane], w.passed[lane]
    while r.moments[reached] < end:
        r.hops[reached, k], r.integral[reached, k] = w.hops[lane], w.integral[lane]
        reached += 1
    while r.moments[passed] < start:
        passed += 1
    w.reached[lane], w.passed[lane], w.due[lane] = reached, passed, r.moments[passed]
    times, behind = w.time_bits[lane:], w.behind[slot, lane]
    for block in range(passed, reached, 4):
        moments = simd.reinterpret(simd.load(r.moments, block, 4), np.int64)
        found = _columns_at(times, columns, moments)
        for n in range(min(reached - block, 4)):
            moment, site = np.uint64(block + n), first + found[n]
            r.frames[moment, np.uint64(site - sites * (site >= sites))] |= np.uint64(1) << k
            r.hops[moment, k] += found[n] - behind
            r.number[moment, k] += 1
            r.integral[moment, k] += r.moments[moment] - start


@tight
def _queue_again(w: Work, slot: int, end: Any) -> None:
    """Give the particle of a ring's latest row its next one, after all the other particles."""
    for lane in range(WIDTH):
        again = slot + w.particles[lane]
        again = np.uint64(again - len(w.behind) * (again >= len(w.behind)))
        w.arrival[again, lane] = simd.lane(end, lane)
        w.behind[again, lane] = max(w.behind[np.uint64(slot), lane] - w.columns[lane], 0)


@tight
def _arrive(b: Bundle, w: Work, state: Any, slot: int) -> Any:
    """Let a particle enter an open chain, once those that were there at time 0 have had a row."""
    if b.is_ring:
        return state
    state, fraction = draw(state)
    wait = simd.convert(exponential(fraction) * simd.load(b.mean_entry, 0, WIDTH), np.float64)
    room = simd.load(w.times, (min(b.size, len(b.mean_waits)) - 1) * WIDTH, WIDTH)
    is_new = simd.load(w.particles, 0, WIDTH) <= slot
    simd.store(w.arrival, slot * WIDTH, simd.where(is_new, room + wait, 0))
    return state


@tight
def _add_row(b: Bundle, w: Work, slot: int, span: Any) -> None:
    """Add the hops of the latest row, and the time that it spans, to those of the earlier rows."""
    hops = simd.load(w.columns, 0, WIDTH) - simd.load(w.behind, slot * WIDTH, WIDTH)
    # The exit from an open chain is no hop over a bond.
    hops = simd.where(hops > 0, hops - np.int64(not b.is_ring), 0)
    simd.store(w.hops, 0, simd.load(w.hops, 0, WIDTH) + simd.convert(hops, np.int64))
    simd.store(w.integral, 0, simd.load(w.integral, 0, WIDTH) + span)


@tight
def _run_row(b: Bundle, w: Work, r: Record, slot: int, first: int, count: int) -> None:
    """Compute and record the row that waits in a slot, and starts at the site `first`."""
    # Each row has a generator of its own, so it does not matter how many numbers it takes.
    state = _arrive(b, w, spawn(b.words), slot)
    start = simd.load(w.arrival, slot * WIDTH, WIDTH)
    end = _hop(b, w, state, slot, first, count)
    if len(b.stay):
        _add_stays(b.stay[first:], w.times, start, count, r.moments[len(r.frames) - 1])
    spanning = simd.to_bits(simd.load(w.due, 0, WIDTH) < end)
    for lane in range(WIDTH if spanning else 0):
        if (spanning >> np.uint64(lane)) & np.uint64(1):
            _note(b, w, r, lane, slot, first)
    _add_row(b, w, slot, end - start)
    if b.is_ring:
        _queue_again(w, slot, end)


@tight
def _run_leg(b: Bundle, w: Work, r: Record, sites: Any) -> None:
    count, slot, first = _begin(b, w, r, sites), 0, 0
    while simd.to_bits(simd.load(w.due, 0, WIDTH) < np.inf):
        _run_row(b, w, r, slot, first, count)
        if b.is_ring:
            slot = slot + 1 if slot + 1 < len(w.behind) else 0
            first += len(sites) * (first < b.size) - b.size
        else:
            slot = min(slot + 1, len(sites))


@kernel
def run_leg(bundle: Bundle, work: Work, record: Record, sites: Any) -> None:
    """Take the bundle's lanes from the configuration `sites` through the record's moments."""
    _run_leg(bundle, work, record, sites)

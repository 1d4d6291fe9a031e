"""Carry up to 64 independent trajectories through their stops, leg by leg."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.tally import MARK, Scratch, Stops, Tally, copy, observe
from ensemble.physics.monte_carlo.passage.plan import moments_per_leg, rates_along
from ensemble.physics.monte_carlo.passage.rows import Bundle, Record, Work, run_leg
from ensemble.physics.monte_carlo.waits import WIDTH
from ensemble.physics.streams import GOLDEN, mixed

_SHORTEST_WAIT = 1e-25
"""As a share of the whole run. It keeps every wait within the range of single precision."""
_LONGEST_COUNTED = 2e-3
"""One long wait may happen to be short, so it counts for no more than this towards the reach."""


class Runner:
    """The chains of the lanes, in the order of their flow, with `streams` to key their noise.

    Times are counted in a `unit`, which is the length of the run. If each lane's particles start
    among the first `front` sites along the flow, only the part of the chain in their `reach` is
    computed.
    """

    counter = None

    def __init__(
        self,
        shape: Shape,
        chains: Iterable[MoveList],
        streams: list[int],
        direction: int,
        unit: float,
        front: int,
    ) -> None:
        self.shape, self.direction, self.unit = shape, direction, unit
        self.lanes, bundles = len(streams), -(-len(streams) // WIDTH)
        self.streams = np.resize(np.array(streams, np.uint64), (bundles, 1, WIDTH))
        each: list[Any] = []
        with np.errstate(divide="ignore", over="ignore"):
            for chain, same in itertools.groupby(chains):
                waits = np.maximum(1 / (rates_along(chain, direction) * unit), _SHORTEST_WAIT)
                reach = _reach(waits[1:], front) + shape.size if shape.ends else shape.sites
                each += [waits[: 1 + reach].astype(np.float32)] * len([*same])
        self.reach = max(map(len, each)) - 1
        self.mean_entry = np.ones((bundles, WIDTH), np.float32)
        self.mean_waits = simd.aligned((bundles, 2 - shape.ends, self.reach, WIDTH), np.float32)
        self.mean_waits[0 if min(map(len, each)) <= self.reach else -1 :] = 1
        for lane, waits in enumerate(each):
            self.mean_entry.flat[lane] = waits[0]
            self.mean_waits[lane // WIDTH, :, : len(waits) - 1, lane % WIDTH] = waits[1:]
        self.first = 0 if direction > 0 else shape.sites - self.reach
        self.work = Work.empty(self.reach, shape.size)

    def __call__(self, tally: Tally, scratch: Scratch, stops: Stops, stream: int) -> None:
        tally.pages.use(np.arange(self.first // self.reach, (self.first - 1) // self.reach + 2))
        for number, leg in enumerate(_legs(stops, moments_per_leg(self.shape.sites))):
            is_later = leg.wait > 0
            moments = np.append(0.0, np.cumsum(leg.wait[is_later]))
            is_in_window = bool(leg.is_in_window[is_later].any())
            record = self._run(tally, moments, self._generators(stream, number), is_in_window)
            moment_of = np.cumsum(is_later)
            _add_integrals(tally, record, leg, moment_of, is_in_window)
            _replay(tally, scratch, record, leg, moment_of, self.first)

    def _run(self, tally: Tally, moments: Floats, generators: Any, is_in_window: bool) -> Record:
        """Run one leg, and return its record with the chain's own sites and unit of time."""
        sites, is_ring = self.reach, not self.shape.ends
        hops, number = np.zeros((2, len(moments), LANES), np.int64)
        frames, integral = np.zeros((len(moments), sites), np.uint64), np.zeros(hops.shape)
        record = Record(
            np.append(moments / self.unit, [np.inf] * 4), frames, hops, number, integral
        )
        in_reach = slice(self.first, self.first + sites)
        start = np.ascontiguousarray(tally.sites[in_reach][:: self.direction])
        wants_stay = is_in_window and len(tally.stay) > 0
        for k, words in enumerate(generators):
            waits, first = self.mean_waits[k].reshape(-1, WIDTH), k * WIDTH
            stay = simd.aligned((len(waits) * wants_stay, WIDTH), np.float64)
            stay[:] = 0
            lanes = min(WIDTH, self.lanes - first)
            bundle = Bundle(
                first, lanes, self.shape.size, is_ring, self.mean_entry[k], waits, words, stay
            )
            run_leg(bundle, self.work, record, start)
            if wants_stay:
                by_site = stay.reshape(-1, sites, WIDTH).sum(axis=0)[:: self.direction, :lanes]
                tally.stay[first : first + lanes, in_reach] += by_site.T
        tally.stayed[0] += moments[-1] / self.unit * wants_stay
        frames = np.ascontiguousarray(frames[:, :: self.direction])
        return Record(
            moments, frames, tally.hops + self.direction * hops, number, integral * self.unit
        )

    def _generators(self, stream: int, leg: int) -> Any:
        """Fresh states over (bundle, word, lane), each of which depends on its own stream alone."""
        salt = mixed(np.arange(4 * leg, 4 * leg + 4, dtype=np.uint64)[:, None] * GOLDEN + stream)
        return (mixed(self.streams + salt) >> np.uint64(32)).astype(np.uint32)


def _reach(waits: Floats, front: int) -> int:
    """A number of sites that no particle leaves within a time of 1, but for a chance of 1e-20.

    None is faster than a free particle. A sum of exponential waits with the means m falls short of
    its own mean by x with a chance below exp(-x² / (4 Σ m²)), and shorter means only speed it up.
    """
    if len(waits) - front <= 1 / _LONGEST_COUNTED:
        return len(waits)
    means = np.minimum(waits[front:], _LONGEST_COUNTED)
    is_safe = np.cumsum(means) - 13.6 * np.sqrt(np.cumsum(means**2)) > 1
    return front + int(is_safe.argmax()) + 1 if is_safe.any() else len(waits)


def _legs(stops: Stops, most_moments: int) -> Iterator[Stops]:
    """Cut the stops where the window opens or closes, and wherever a record would be too long."""
    later = np.flatnonzero(stops.wait > 0)
    is_new = np.diff(stops.is_in_window[later]) | (np.arange(1, len(later)) % most_moments == 0)
    for start, stop in itertools.pairwise([0, *later[1:][is_new], len(stops.wait)]):
        yield Stops(*(column[start:stop] for column in stops))


def _add_integrals(t: Tally, r: Record, leg: Stops, moment_of: Any, is_in_window: bool) -> None:
    is_mark, lanes = leg.action == MARK, len(t.lanes)
    marks, moments = leg.slot[is_mark], moment_of[is_mark]
    integral = t.integral + np.column_stack([r.integral[:, :lanes], r.moments]) * is_in_window
    t.marked_number[marks], t.marked_integral[marks] = r.number[moments, :lanes], integral[moments]
    t.integral[:] = integral[-1]


@tight
def _observe_all(
    t: Tally, scratch: Scratch, record: Record, leg: Stops, moment_of: Any, first: int
) -> None:
    for k in range(len(moment_of)):
        simd.store(t.hops, 0, simd.load(record.hops, moment_of[k] * LANES, LANES))
        copy(t.sites[first : first + record.frames.shape[1]], record.frames[moment_of[k]])
        observe(t, scratch, t.sites, leg.action[k], leg.slot[k])


@kernel
def _replay(
    t: Tally, scratch: Scratch, record: Record, leg: Stops, moment_of: Any, first: int
) -> None:
    """Measure the recorded configurations, and leave the last of them as the present one."""
    _observe_all(t, scratch, record, leg, moment_of, first)

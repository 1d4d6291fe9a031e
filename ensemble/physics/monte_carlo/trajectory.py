"""One group's trajectories, or a single one, from the initial state to the observables."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.physics import simd
from ensemble.physics.chain import Arrays
from ensemble.physics.initial import Filling, occupation_probabilities
from ensemble.physics.monte_carlo.counting import BUFFER_WORDS, LANES
from ensemble.physics.monte_carlo.moves import Shape
from ensemble.physics.monte_carlo.noise import CURRENT_ERROR, diagnostics, squared_error
from ensemble.physics.monte_carlo.picks import GENERATOR_WORDS
from ensemble.physics.monte_carlo.schedule import Protocol, Schedule
from ensemble.physics.monte_carlo.tally import LOOKED_AT, Scratch, Stops, Tally
from ensemble.physics.streams import key, uniforms

Kernel = Callable[[Tally, Scratch, Any, np.random.Generator, Stops], None]

_STRETCH = 2**15
"""The number of sites that are drawn at a time, so that they stay in the cache."""


class Trajectory:
    """The state of a simulation, with its schedule of measurements.

    `stream` keys the thermal noise, and `pace` is the rate at which states are sampled. `lanes`
    gives the lane of each realization. One that runs alone has a byte for each site in place of a
    word, and is in lane 0.
    """

    def __init__(
        self,
        shape: Shape,
        protocol: Protocol,
        pace: float,
        stream: int,
        lanes: dict[int, int],
        is_alone: bool,
    ) -> None:
        self.shape, self.protocol, self.lanes = shape, protocol, lanes
        self.rng = np.random.Generator(np.random.SFC64(stream))
        self.words = np.append(self.rng.bit_generator.random_raw(GENERATOR_WORDS), np.uint64(0))
        self.schedule = Schedule(protocol, pace, shape.sites, self.rng.random())
        self.epoch = 0
        self.tally = self._empty_tally(is_alone)

    def start(self, seed: int) -> None:
        """Put each lane into its initial state."""
        sites, initial = self.tally.sites, self.protocol.initial
        if isinstance(initial, Filling):
            return self._place(initial.particles(len(sites)), seed)
        chances = occupation_probabilities(initial, len(sites))
        if not ((chances > 0) & (chances < 1)).any():
            sites[chances > 0] = sum(1 << lane for lane in self.lanes.values())
            return
        for first in range(0, len(sites), _STRETCH):
            part, limit = sites[first : first + _STRETCH], chances[first : first + _STRETCH]
            for realization, lane in self.lanes.items():
                draws = uniforms(key(seed, realization, "initial state"), first, len(part))
                part |= (draws < limit).astype(sites.dtype) << lane

    def _place(self, particles: int, seed: int) -> None:
        """Place a fixed number of particles in each lane, where its random numbers are least."""
        sites = self.tally.sites
        for realization, lane in self.lanes.items() if particles else ():
            draws = uniforms(key(seed, realization, "initial state"), 0, len(sites))
            sites[np.argpartition(draws, particles - 1)[:particles]] |= 1 << lane

    def _empty_tally(self, is_alone: bool) -> Tally:
        sites, protocol, wants = self.shape.sites, self.protocol, self.protocol.wants
        word, width = np.uint8 if is_alone else np.uint64, max(self.lanes.values()) + 1
        return Tally(
            sites=np.zeros(sites, word),
            lanes=np.array([*self.lanes.values()]),
            is_ring=not self.shape.ends,
            hops=np.zeros(LANES, np.int64),
            marked_hops=np.zeros((self.schedule.looks + 1, LANES), np.int64),
            samples=np.zeros(1, np.int64),
            batches=np.zeros((self.schedule.batches, width)),
            squares=np.zeros(width),
            recent_profile=np.zeros((sites * (wants("profile") and not is_alone), LANES), np.uint8),
            profile=np.zeros((len(self.lanes) * wants("profile"), sites)),
            pair=np.zeros((protocol.measurement.max_distance * wants("pair"), width)),
            origins=np.zeros((self.schedule.slots * bool(protocol.lags), sites), word),
            overlap=np.zeros((len(protocol.lags), width)),
            number_t=np.zeros((len(protocol.times), width)),
            sites_t=np.zeros((len(protocol.times) * wants("profile_t"), sites), word),
            hops_t=np.zeros((len(protocol.times) * wants("transport_t"), LANES), np.int64),
            looks=np.zeros((self.schedule.looks + 1, LOOKED_AT, width)),
            last_look=np.zeros(sites, word),
        )

    def run(self, kernel: Kernel, should_pause: Callable[[], bool]) -> bool:
        """Run for at least one epoch, and return whether the trajectory has ended."""
        scratch = Scratch(
            simd.aligned((BUFFER_WORDS,), np.uint64), simd.aligned((LANES,), np.int64)
        )
        while self.epoch < self.schedule.epochs:
            kernel(self.tally, scratch, self.words, self.rng, self.schedule.stops(self.epoch))
            self.epoch += 1
            if should_pause():
                break
        return self.epoch == self.schedule.epochs

    @property
    def share_done(self) -> float:
        return self.epoch / self.schedule.epochs

    def _arrays(self) -> Arrays:
        fields = self.tally._asdict() | {"words": self.words}
        return {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}

    def save(self) -> Arrays:
        generator = json.dumps(self.rng.bit_generator.state, default=np.ndarray.tolist)
        return self._arrays() | {"epoch": np.array(self.epoch), "generator": np.array(generator)}

    def restore(self, saved: Arrays) -> None:
        for name, array in self._arrays().items():
            array[...] = saved[name]
        self.epoch = int(saved["epoch"])
        self.rng.bit_generator.state = json.loads(str(saved["generator"]))

    def occupied(self, realization: int) -> Any:
        """The present state of one realization, as 0 or 1 on each site."""
        return (self.tally.sites >> self.lanes[realization]).astype(np.uint8) & 1

    def results(self) -> Arrays:
        """Each observable, with the realizations along its first axis."""
        t, shape, schedule = self.tally, self.shape, self.schedule
        lanes = t.lanes
        pairs = shape.sites - np.arange(1, len(t.pair) + 1) * shape.ends
        density = t.batches.sum(axis=0)[lanes] / (schedule.samples * shape.sites)
        hops = np.diff(t.marked_hops[:, lanes], axis=0)
        bond_time = shape.bonds * self.protocol.duration
        everything: dict[str, Callable[[], Any]] = {
            "density": lambda: density,
            "current": lambda: hops.sum(axis=0) / bond_time,
            "profile": lambda: t.profile / schedule.samples,
            "pair": lambda: t.pair.T[lanes] / (schedule.samples * pairs),
            "autocorrelation": lambda: t.overlap.T[lanes] / (schedule.origins * shape.sites),
            "density_t": lambda: t.number_t.T[lanes] / shape.sites,
            "profile_t": self._snapshots,
            "transport_t": lambda: t.hops_t.T[lanes] / shape.bonds,
        }
        results = {name: everything[name]() for name in self.protocol.measurement.observables}
        if "density" in results:
            means = t.batches.take(lanes, axis=1) / (schedule.per_batch * shape.sites)
            variance = t.squares[lanes] / (schedule.samples * float(shape.sites) ** 2) - density**2
            results |= diagnostics(means, variance, schedule.step, schedule.samples)
        if "current" in results:
            results[CURRENT_ERROR] = np.sqrt(squared_error(1.0 * hops)[0]) * len(hops) / bond_time
        return results

    def _snapshots(self) -> Any:
        values = np.empty((len(self.lanes), *self.tally.sites_t.shape))
        for k, lane in enumerate(self.lanes.values()):
            values[k] = (self.tally.sites_t >> lane) & 1
        return values

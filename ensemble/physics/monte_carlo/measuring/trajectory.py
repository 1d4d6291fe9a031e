"""One group's trajectories, or a single one, from the initial state to the observables."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.model.initial import Filling, occupation_probabilities
from ensemble.physics.monte_carlo.attempts.picks import GENERATOR_WORDS
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.counting import BUFFER_WORDS, LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.measuring.tally import LOOKED_AT, Scratch, Stops, Tally
from ensemble.physics.monte_carlo.moves import Shape
from ensemble.physics.streams import key, uniforms

Kernel = Callable[[Tally, Scratch, Any, np.random.Generator, Stops], None]

_ROUNDING = 1e-9
"""A mean number of particles within this share of a whole number seen is taken to be that."""
_STRETCH = 2**15
"""The number of sites that are drawn at a time, so that they stay in the cache."""


class Trajectory:
    """The state of a simulation, with its schedule of measurements.

    `stream` keys the thermal noise, and `lanes` gives the lane of each realization. One that runs
    alone has a byte for each site in place of a word, and is in lane 0.
    """

    def __init__(
        self,
        shape: Shape,
        protocol: Protocol,
        cadence: Cadence,
        stream: int,
        lanes: dict[int, int],
        is_alone: bool,
    ) -> None:
        self.shape, self.protocol, self.lanes = shape, protocol, lanes
        self.rng = np.random.Generator(np.random.SFC64(stream))
        self.words = np.append(self.rng.bit_generator.random_raw(GENERATOR_WORDS), np.uint64(0))
        self.schedule = Schedule(protocol, cadence, self.rng.random())
        self.is_integrated = cadence.is_integrated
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
        profiles, marks = len(self.lanes) * wants("profile"), self.schedule.looks + 1
        sampled, integrated = (0, profiles) if self.is_integrated else (profiles, 0)
        return Tally(
            sites=np.zeros(sites, word),
            lanes=np.array([*self.lanes.values()]),
            is_ring=not self.shape.ends,
            hops=np.zeros(LANES, np.int64),
            marked_hops=np.zeros((marks, LANES), np.int64),
            samples=np.zeros(1, np.int64),
            batches=np.zeros((self.schedule.batches, width)),
            squares=np.zeros(width),
            recent_profile=np.zeros((sites * (sampled > 0 and not is_alone), LANES), np.uint8),
            profile=np.zeros((sampled, sites)),
            pair=np.zeros((protocol.measurement.max_distance * wants("pair"), width)),
            origins=np.zeros((self.schedule.slots * bool(protocol.lags), sites), word),
            overlap=np.zeros((len(protocol.lags), width)),
            number_t=np.zeros((len(protocol.times), width)),
            sites_t=np.zeros((len(protocol.times) * wants("profile_t"), sites), word),
            hops_t=np.zeros((len(protocol.times) * wants("transport_t"), LANES), np.int64),
            looks=np.zeros((marks, LOOKED_AT, width)),
            last_look=np.zeros(sites, word),
            stay=np.zeros((integrated, sites)),
            stayed=np.zeros(1),
            integral=np.zeros(width + 1),
            marked_integral=np.zeros((marks * self.is_integrated, width + 1)),
            marked_number=np.zeros((marks * self.is_integrated, width)),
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
        hops = np.diff(t.marked_hops[:, lanes], axis=0)
        bond_time = shape.bonds * self.protocol.duration
        everything: dict[str, Callable[[], Any]] = {
            "current": lambda: hops.sum(axis=0) / bond_time,
            "profile": self._profile,
            "pair": lambda: t.pair.T[lanes] / (schedule.samples * pairs),
            "autocorrelation": lambda: t.overlap.T[lanes] / (schedule.origins * shape.sites),
            "density_t": lambda: t.number_t.T[lanes] / shape.sites,
            "profile_t": self._snapshots,
            "transport_t": lambda: t.hops_t.T[lanes] / shape.bonds,
        }
        wanted = self.protocol.measurement.observables
        results = {name: everything[name]() for name in wanted if name != "density"}
        if "density" in wanted:
            density, diagnostics = self._integrated() if self.is_integrated else self._sampled()
            results = dict.fromkeys(wanted) | results | {"density": density} | diagnostics
        if "current" in results:
            results[noise.CURRENT_ERROR] = noise.error_of_sum(1.0 * hops) / bond_time
        return results

    def _sampled(self) -> tuple[Floats, Arrays]:
        """The density and its diagnostics, from samples."""
        t, sites, schedule = self.tally, self.shape.sites, self.schedule
        density = t.batches.sum(axis=0)[t.lanes] / (schedule.samples * sites)
        means = t.batches.take(t.lanes, axis=1) / (schedule.per_batch * sites)
        variance = t.squares[t.lanes] / (schedule.samples * float(sites) ** 2) - density**2
        return density, noise.of_samples(means, variance, schedule.step, schedule.samples)

    def _integrated(self) -> tuple[Floats, Arrays]:
        """The density and its diagnostics, from integrals between the marks."""
        t, duration, numbers = self.tally, self.protocol.duration, self.tally.marked_number[1:]
        integrals, lengths = np.split(np.diff(t.marked_integral, axis=0), [-1], axis=1)
        # A number of particles that never changes should not gain noise from rounding.
        has_changed = abs(integrals - numbers * lengths) > _ROUNDING * numbers * lengths
        means = np.divide(integrals, lengths, out=numbers.copy(), where=has_changed)
        found = noise.of_integrals(means, numbers, duration, self.shape.sites)
        return noise.mean_of(means) / self.shape.sites, found

    def _profile(self) -> Floats:
        t = self.tally
        if self.is_integrated:
            return np.minimum(t.stay / t.stayed[0], 1.0)
        return t.profile / self.schedule.samples

    def _snapshots(self) -> Any:
        values = np.empty((len(self.lanes), *self.tally.sites_t.shape))
        for k, lane in enumerate(self.lanes.values()):
            values[k] = (self.tally.sites_t >> lane) & 1
        return values

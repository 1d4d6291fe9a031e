"""One group's trajectories, or a single one, from the initial state to the observables."""

import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo import starts
from ensemble.physics.monte_carlo.attempts.picks import GENERATOR_WORDS
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.counting import BUFFER_WORDS, LANES
from ensemble.physics.monte_carlo.measuring.crossings import Bonds, Counter
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.measuring.snapshots import Snapshots
from ensemble.physics.monte_carlo.measuring.tally import (
    BY_SPECIES,
    FOR_BONDS,
    FOR_FUNCTIONS,
    LOOKED_AT,
    Scratch,
    Stops,
    Tally,
)

Kernel = Callable[[Tally, Scratch, Any, np.random.Generator, Stops], None]

_ROUNDING = 1e-9
"""A mean number of particles within this share of a whole number seen is taken to be that."""


def along_species(found: list[Arrays]) -> Arrays:
    """The results of each species joined along the second axis, or those of the only one."""
    if len(found) == 1:
        return found[0]
    return {name: np.stack([results[name] for results in found], axis=1) for name in found[0]}


def _keeping(stops: Stops) -> Any:
    return np.flatnonzero((stops.action == FOR_BONDS) | (stops.action == FOR_FUNCTIONS))


class Trajectory:
    """The state of a simulation, with its schedule of measurements.

    `stream` keys the thermal noise, and `lanes` gives the lane of each realization. One that runs
    alone has a byte for each site in place of a word, and is in lane 0. `counter` is the kernel's.
    """

    def __init__(
        self,
        shape: Shape,
        protocol: Protocol,
        cadence: Cadence,
        stream: int,
        lanes: dict[int, int],
        is_alone: bool,
        counter: Counter | None = None,
    ) -> None:
        self.shape, self.protocol, self.lanes = shape, protocol, lanes
        self.rng = np.random.Generator(np.random.SFC64(stream))
        self.words = np.append(self.rng.bit_generator.random_raw(GENERATOR_WORDS), np.uint64(0))
        self.schedule = Schedule(protocol, cadence, self.rng.random())
        self.is_integrated = cadence.is_integrated
        self.epoch = 0
        self.tally = self._empty_tally(is_alone)
        self.bonds = Bonds(shape, protocol, self.tally.lanes, counter)
        self.snapshots = Snapshots(self.schedule, self.tally.lanes)

    @property
    def planes(self) -> Any:
        """The present state, over (species, site)."""
        return self.tally.sites[:-1].reshape(self.shape.species, -1)

    def start(self, seed: int) -> None:
        """Put each lane into its initial state."""
        starts.put_in(self.planes, self.protocol.initial, self.shape, self.lanes, seed)

    def go_on_from(self, realization: int, states: Any) -> None:
        """In place of that, give one lane these `states`."""
        for species, plane in enumerate(self.planes, 1):
            plane |= (states == species).astype(plane.dtype) << self.lanes[realization]

    def _empty_tally(self, is_alone: bool) -> Tally:
        sites, protocol, wants = self.shape.sites, self.protocol, self.protocol.wants
        word, width = np.uint8 if is_alone else np.uint64, max(self.lanes.values()) + 1
        profiles, marks = len(self.lanes) * wants("profile"), self.schedule.looks + 1
        sampled, integrated = (0, profiles) if self.is_integrated else (profiles, 0)

        def by_species(*sizes: int, dtype: Any = np.float64) -> Any:
            return np.zeros((self.shape.species, *sizes), dtype)

        return Tally(
            sites=np.zeros(self.shape.species * sites + 1, word),
            lanes=np.array([*self.lanes.values()]),
            is_ring=not self.shape.ends,
            hops=by_species(LANES, dtype=np.int64),
            marked_hops=by_species(marks, LANES, dtype=np.int64),
            samples=by_species(dtype=np.int64),
            batches=by_species(self.schedule.batches, width),
            squares=by_species(width),
            recent_profile=by_species(sites * (sampled and not is_alone), LANES, dtype=np.uint8),
            profile=by_species(sampled, sites),
            pair=by_species(protocol.measurement.max_distance * wants("pair"), width),
            origins=by_species(self.schedule.slots * bool(protocol.lags), sites, dtype=word),
            overlap=by_species(len(protocol.lags), width),
            number_t=by_species(len(protocol.times), width),
            sites_t=by_species(len(protocol.times) * wants("profile_t"), sites, dtype=word),
            hops_t=by_species(len(protocol.times) * wants("transport_t"), LANES, dtype=np.int64),
            looks=by_species(marks, LOOKED_AT, width),
            last_look=by_species(sites, dtype=word),
            kept=by_species(protocol.frames(sites), sites, dtype=word),
            kept_hops=by_species(protocol.frames(sites), LANES, dtype=np.int64),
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
            stops = self.schedule.stops(self.epoch)
            if self.tally.kept.size:
                for part in self._parts(stops):
                    self._run_and_measure(kernel, scratch, part)
            else:
                kernel(self.tally, scratch, self.words, self.rng, stops)
            self.epoch += 1
            if should_pause():
                break
        return self.epoch == self.schedule.epochs

    def _parts(self, stops: Stops) -> Iterator[Stops]:
        """Cut the stops where the room for states is full, and where a counter must be read."""
        keeping, room = _keeping(stops), self.tally.kept.shape[1]
        ends = {*keeping[room - 1 : -1 : room] + 1, len(stops.wait)}
        if self.bonds.counter:
            ends |= {*np.flatnonzero(stops.action == FOR_BONDS) + 1}
        return itertools.starmap(stops.part, itertools.pairwise([0, *sorted(ends)]))

    def _run_and_measure(self, kernel: Kernel, scratch: Scratch, stops: Stops) -> None:
        t, keeping = self.tally, _keeping(stops)
        slots, is_for_bonds = stops.slot[keeping], stops.action[keeping] == FOR_BONDS
        stops.slot[keeping] = np.arange(len(keeping))
        kernel(t, scratch, self.words, self.rng, stops)
        self.bonds.collect()
        for frame in np.flatnonzero(is_for_bonds):
            self.bonds.note(slots[frame], t.kept[:, frame], t.kept_hops[:, frame])
        self.snapshots.add(t.kept, np.flatnonzero(~is_for_bonds), slots[~is_for_bonds])

    @property
    def share_done(self) -> float:
        return self.epoch / self.schedule.epochs

    def _arrays(self) -> Arrays:
        """All that the run carries from one epoch to the next in arrays of a fixed size."""
        fields = self.tally._asdict() | self.bonds.arrays() | {"words": self.words}
        del fields["kept"], fields["kept_hops"]
        return {n: v for n, v in fields.items() if isinstance(v, np.ndarray) and v.size}

    def save(self) -> Arrays:
        generator = json.dumps(self.rng.bit_generator.state, default=np.ndarray.tolist)
        place = {"epoch": np.array(self.epoch), "generator": np.array(generator)}
        return self._arrays() | self.snapshots.save() | place

    def restore(self, saved: Arrays) -> None:
        for name, array in self._arrays().items():
            array[...] = saved[name]
        self.snapshots.restore(saved)
        self.epoch = int(saved["epoch"])
        self.rng.bit_generator.state = json.loads(str(saved["generator"]))

    def states(self, realization: int) -> Any:
        """The present state of each site in one realization: 0 if it is empty, or its species."""
        bits = (self.planes >> self.lanes[realization]).astype(np.uint8) & 1
        return np.arange(1, len(bits) + 1, dtype=np.uint8) @ bits

    def has_left_its_start(self, realization: int, seed: int) -> bool:
        first = np.zeros(self.planes.shape, np.uint8)
        starts.put_in(first, self.protocol.initial, self.shape, {realization: 0}, seed)
        return bool((first != (self.planes >> self.lanes[realization]) & 1).any())

    def results(self) -> Arrays:
        """Each observable over the realizations, then the species if there are several."""
        of_species = along_species([*map(self._results_of, range(self.shape.species))])
        return of_species | self.snapshots.results()

    def _results_of(self, species: int) -> Arrays:
        shape, schedule, t = self.shape, self.schedule, self.tally
        t = t._replace(**{name: getattr(t, name)[species] for name in BY_SPECIES})
        lanes = t.lanes
        pairs = shape.sites - np.arange(1, len(t.pair) + 1) * shape.ends
        hops = np.diff(t.marked_hops[:, lanes], axis=0)
        bond_time = shape.bonds * self.protocol.duration
        everything: dict[str, Callable[[], Any]] = {
            "current": lambda: hops.sum(axis=0) / bond_time,
            "profile": lambda: self._profile(t),
            "pair": lambda: t.pair.T[lanes] / (schedule.samples * pairs),
            "autocorrelation": lambda: t.overlap.T[lanes] / (schedule.origins * shape.sites),
            "density_t": lambda: t.number_t.T[lanes] / shape.sites,
            "profile_t": lambda: self._snapshots(t),
            "transport_t": lambda: t.hops_t.T[lanes] / shape.bonds,
            "bond_current": lambda: self.bonds.currents(species),
            "crossings_t": lambda: self.bonds.crossings(species),
        }
        wanted = self.protocol.measurement.observables
        results = {name: everything[name]() for name in wanted if name != "density"}
        if "density" in wanted:
            density, diagnostics = self._integrated(t) if self.is_integrated else self._sampled(t)
            results = dict.fromkeys(wanted) | results | {"density": density} | diagnostics
        if "current" in results:
            results[noise.error_name("current")] = noise.error_of_sum(1.0 * hops) / bond_time
        return results

    def _sampled(self, t: Tally) -> tuple[Floats, Arrays]:
        """The density and its diagnostics, from samples."""
        sites, schedule = self.shape.sites, self.schedule
        density = t.batches.sum(axis=0)[t.lanes] / (schedule.samples * sites)
        means = t.batches.take(t.lanes, axis=1) / (schedule.per_batch * sites)
        variance = t.squares[t.lanes] / (schedule.samples * float(sites) ** 2) - density**2
        return density, noise.of_samples(means, variance, schedule.step, schedule.samples)

    def _integrated(self, t: Tally) -> tuple[Floats, Arrays]:
        """The density and its diagnostics, from integrals between the marks."""
        duration, numbers = self.protocol.duration, t.marked_number[1:]
        integrals, lengths = np.split(np.diff(t.marked_integral, axis=0), [-1], axis=1)
        # A number of particles that never changes should not gain noise from rounding.
        has_changed = abs(integrals - numbers * lengths) > _ROUNDING * numbers * lengths
        means = np.divide(integrals, lengths, out=numbers.copy(), where=has_changed)
        found = noise.of_integrals(means, numbers, duration, self.shape.sites)
        return noise.mean_of(means) / self.shape.sites, found

    def _profile(self, t: Tally) -> Floats:
        if self.is_integrated:
            return np.minimum(t.stay / t.stayed[0], 1.0)
        return t.profile / self.schedule.samples

    def _snapshots(self, t: Tally) -> Any:
        values = np.empty((len(self.lanes), *t.sites_t.shape))
        for k, lane in enumerate(self.lanes.values()):
            values[k] = (t.sites_t >> lane) & 1
        return values

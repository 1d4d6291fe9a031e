"""The trajectories of one pass, from their initial states to their sums."""

import itertools
import typing
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.measuring.counter import Counter
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.crossings import Bonds
from ensemble.physics.monte_carlo.measuring.firings import Firings
from ensemble.physics.monte_carlo.measuring.halves import NOISE, noise_of
from ensemble.physics.monte_carlo.measuring.schedule import Schedule
from ensemble.physics.monte_carlo.measuring.snapshots import TOTAL, Snapshots, states_in
from ensemble.physics.monte_carlo.measuring.tally import (
    FOR_BONDS,
    FOR_FUNCTIONS,
    LOOKED_AT,
    Pages,
    Scratch,
    Stops,
    Tally,
)
from ensemble.physics.monte_carlo.starts import Start
from ensemble.physics.streams import key

_BY_LANE = "marked_hops", "batches", "squares", "pair", "number_t", "hops_t", "looks"
_FIRST_HALF = "first half of "


class Runner(typing.Protocol):
    """A kernel with its tables. It keeps nothing from one call to the next but its `counter`."""

    @property
    def counter(self) -> Counter | None: ...

    def __call__(self, tally: Tally, scratch: Scratch, stops: Stops, stream: int) -> None:
        """Go through the stops, with the noise that `stream` keys."""


def _keeping(stops: Stops) -> Any:
    return np.flatnonzero((stops.action == FOR_BONDS) | (stops.action == FOR_FUNCTIONS))


class Trajectory:
    """The state of the `cells` in some lanes, with their schedule of measurements.

    `stream` keys the thermal noise. A cell that runs alone has a byte for each site in place of a
    word, and is in lane 0. If the size of a `page` is given, the runner lists the pages it uses.
    """

    def __init__(
        self,
        shape: Shape,
        schedule: Schedule,
        cells: dict[int, Cell],
        stream: int,
        runner: Runner,
        is_alone: bool,
        page: int | None = None,
    ) -> None:
        self.shape, self.schedule, self.protocol = shape, schedule, schedule.protocol
        self.cells, self.stream, self.runner, self.epoch = cells, stream, runner, 0
        self.tally = self._empty_tally(is_alone, page or shape.sites)
        counter, self.first_half = runner.counter, Arrays()
        self.bonds = Bonds(shape, self.protocol, self.tally.lanes, bool(counter and counter.bonds))
        self.firings = Firings(shape, self.protocol, cells, counter is not None)
        functions = [cell.protocol.measurement.functions for cell in cells.values()]
        self.snapshots = Snapshots(schedule, self.tally.lanes, functions)

    def _empty_tally(self, is_alone: bool, page: int) -> Tally:
        sites, protocol, wants = self.shape.sites, self.protocol, self.protocol.wants
        word, width = np.uint8 if is_alone else np.uint64, max(self.cells) + 1
        profiles, is_integrated = len(self.cells) * wants("profile"), self.schedule.is_integrated
        sampled, integrated = (0, profiles) if is_integrated else (profiles, 0)
        is_steady, hop_lanes = protocol.measurement.is_steady, 1 if is_alone else LANES
        marks = (self.schedule.looks + 1) * is_steady

        def by_species(*sizes: int, dtype: Any = np.float64) -> Any:
            return np.zeros((self.shape.species, *sizes), dtype)

        return Tally(
            sites=np.zeros(self.shape.species * sites + 1, word),
            lanes=np.array([*self.cells]),
            is_ring=not self.shape.ends,
            pages=Pages.none(sites, page),
            hops=by_species(hop_lanes, dtype=np.int64),
            marked_hops=by_species(marks, hop_lanes, dtype=np.int64),
            samples=by_species(dtype=np.int64),
            batches=by_species(self.schedule.batches * self.schedule.is_sampled, width),
            squares=by_species(width * self.schedule.is_sampled),
            recent_profile=by_species(sites * (sampled and not is_alone), LANES, dtype=np.uint8),
            profile=by_species(sampled, sites),
            pair=by_species(protocol.measurement.max_distance * wants("pair"), width),
            origins=by_species(self.schedule.slots * bool(protocol.lags), sites, dtype=word),
            overlap=by_species(2 * len(protocol.lags), width),
            number_t=by_species(len(protocol.times), width),
            sites_t=by_species(len(protocol.times) * wants("profile_t"), sites, dtype=word),
            hops_t=by_species(
                len(protocol.times) * wants("transport_t"), hop_lanes, dtype=np.int64
            ),
            looks=by_species(marks, LOOKED_AT, width),
            last_look=by_species(sites * is_steady, dtype=word),
            kept=by_species(protocol.frames(sites), sites, dtype=word),
            kept_hops=by_species(protocol.frames(sites), hop_lanes, dtype=np.int64),
            stay=np.zeros((integrated, sites)),
            stayed=np.zeros(1),
            integral=np.zeros(width + 1),
            marked_integral=np.zeros((marks * is_integrated, width + 1)),
            marked_number=np.zeros((marks * is_integrated, width)),
        )

    def run(self, checkpoint: Checkpoint) -> Arrays:
        """Run to the end, unless the checkpoint pauses, and return the `sums`."""
        if saved := checkpoint.take_state():
            self._restore(saved)
        else:
            self._start()
        scratch = Scratch(np.empty(LANES, np.uint64), np.zeros(LANES, np.int64))
        offset = key(self.stream, "offset") // 2**11 / 2**53
        while self.epoch < self.schedule.epochs:
            checkpoint.pause_if_due(self._save, self.epoch / self.schedule.epochs)
            stops = self.schedule.stops(self.epoch, offset)
            if self.tally.kept.size:
                for number, part in enumerate(self._parts(stops)):
                    self._run_and_measure(scratch, part, key(self.stream, self.epoch, number))
            else:
                self.runner(self.tally, scratch, stops, key(self.stream, self.epoch, 0))
            self.epoch += 1
            if self.epoch == self.schedule.first_half:
                self.first_half = {_FIRST_HALF + n: v.copy() for n, v in self._running().items()}
        return self.sums()

    def _start(self) -> None:
        planes, pages = self.tally.sites[:-1].reshape(self.shape.species, -1), self.tally.pages
        starts: dict[Start, dict[int, tuple[int, int]]] = {}
        for lane, cell in self.cells.items():
            if cell.states is None:
                starts.setdefault(cell.point.start, {})[lane] = cell.seed, cell.realization
            else:
                for species, plane in enumerate(planes, 1):
                    plane |= (cell.states == species).astype(plane.dtype) << lane
        for start, lanes in starts.items():
            start.put_in(planes, lanes)
        if len(pages.listed) == 1:
            pages.use([0])
        else:
            certain = next(iter(starts)).certain if len(self.cells) == len(starts) == 1 else None
            occupied = np.flatnonzero(planes.any(axis=0)) if certain is None else certain
            pages.use(np.unique(occupied // pages.size))

    def _parts(self, stops: Stops) -> Iterator[Stops]:
        """Cut the stops where the room for states is full, and where a counter may have to be read.

        A lane has the same parts whether or not another lane needs a counter.
        """
        keeping, room = _keeping(stops), self.tally.kept.shape[1]
        ends = {*keeping[room - 1 : -1 : room] + 1, len(stops.wait)}
        if not self.schedule.is_integrated:
            ends |= {*np.flatnonzero(stops.action == FOR_BONDS) + 1}
        return itertools.starmap(stops.part, itertools.pairwise([0, *sorted(ends)]))

    def _run_and_measure(self, scratch: Scratch, stops: Stops, stream: int) -> None:
        t, keeping, frames = self.tally, _keeping(stops), stops.slot.copy()
        slots, is_for_bonds = stops.slot[keeping], stops.action[keeping] == FOR_BONDS
        frames[keeping] = np.arange(len(keeping))
        self.runner(t, scratch, stops._replace(slot=frames), stream)
        if (counter := self.runner.counter) and counter.is_used:
            # The kernel's counts only have room for one epoch.
            counts = counter.emptied()[:, t.lanes]
            of_bonds, of_moves = np.split(counts, [self.shape.species * counter.bonds])
            self.firings.counted += of_moves
            if counter.bonds:
                self.bonds.collect(of_bonds)
        for frame in np.flatnonzero(is_for_bonds):
            state = t.kept[:, frame], t.kept_hops[:, frame]
            self.bonds.note(slots[frame], *state)
            if (in_window := slots[frame] - self.bonds.at_times.shape[-1]) >= 0:
                self.firings.note(in_window, *state)
        self.snapshots.add(t.kept, np.flatnonzero(~is_for_bonds), slots[~is_for_bonds])

    def _arrays(self) -> Arrays:
        """All that the run carries from one epoch to the next in arrays of a fixed size."""
        pages = {f"pages {name}": values for name, values in self.tally.pages._asdict().items()}
        fields = self.tally._asdict() | pages | self.bonds.arrays() | self.firings.arrays()
        fields["snapshots"] = self.snapshots.taken
        del fields["kept"], fields["kept_hops"]
        return {n: v for n, v in fields.items() if isinstance(v, np.ndarray) and v.size}

    def _save(self) -> Arrays:
        growing = self.snapshots.save() | self.first_half
        return self._arrays() | growing | {"epoch": np.array(self.epoch)}

    def _restore(self, saved: Arrays) -> None:
        for name, array in self._arrays().items():
            array[...] = saved[name]
        self.snapshots.restore(saved)
        self.first_half = {name: v for name, v in saved.items() if name.startswith(_FIRST_HALF)}
        self.epoch = int(saved["epoch"])

    def _running(self) -> Arrays:
        """The sums so far whose noise is wanted, with the cells last, and how much each covers."""
        t, found = self.tally, Arrays()
        if self.protocol.keeps_noise and t.pair.size:
            found |= {"pair": t.pair.take(t.lanes, -1), "terms of pair": t.samples[:1]}
        if self.protocol.keeps_noise and t.profile.size:
            recent = t.recent_profile.take(t.lanes, -1) if t.recent_profile.size else 0
            profile = (t.profile.swapaxes(1, 2) + recent) / self.schedule.samples
            found |= {"profile": profile, "terms of profile": t.samples[:1]}
        if self.protocol.keeps_noise and t.stay.size:
            share = self.protocol.end / self.protocol.duration
            found |= {"profile": t.stay.T[None] * share, "terms of profile": t.stayed}
        for name, total in self.snapshots.sums().items():
            if name.startswith(TOTAL):
                found |= {name: total, f"terms of {name}": self.snapshots.taken}
        return found

    def _noise(self) -> Arrays:
        whole = self._running() if self.first_half else {}
        first = {name.removeprefix(_FIRST_HALF): v for name, v in self.first_half.items()}
        return {
            NOISE + name: noise_of(first[name], whole[name], first[terms] / whole[terms])
            for name in whole
            if (terms := f"terms of {name}") in whole
        }

    def sums(self) -> Arrays:
        """What has been measured, with the cells along the last axis. Empty arrays are left out.

        Those of the tally keep their names, and all but the last `states`, the integrals, the
        `firings` and the sums of functions have the species first. A `profile` is already a mean.
        """
        t, lanes = self.tally, self.tally.lanes
        found = {name: sums.take(lanes, -1) for name in _BY_LANE if (sums := getattr(t, name)).size}
        if t.overlap.size:
            early, late = np.split(t.overlap.take(lanes, -1), 2, axis=1)
            found["overlap"], origins = early + late, self.schedule.origins
            found[NOISE + "overlap"] = noise_of(early, early + late, origins // 2 / origins)
        if t.profile.size:
            found["profile"] = (t.profile / self.schedule.samples).swapaxes(1, 2)
        if t.stay.size:
            found["profile"] = np.minimum(t.stay / t.stayed[0], 1.0).T[None]
        if t.marked_number.size:
            found["marked_number"] = t.marked_number
            found["integral"], length = np.split(np.diff(t.marked_integral, axis=0), [-1], axis=1)
            found["length"] = np.broadcast_to(length, found["integral"].shape)
        if t.sites_t.size:
            snapshots = [(t.sites_t >> lane).astype(np.uint8) & 1 for lane in self.cells]
            found["sites_t"] = np.moveaxis(np.array(snapshots), 0, -1)
        if self.protocol.measurement.is_steady:
            planes = t.sites[:-1].reshape(self.shape.species, 1, -1)
            found["states"] = states_in(planes, np.zeros_like(lanes), lanes).T
        if t.kept.size:
            counted = self.bonds.sums() | self.firings.sums()
            found |= {name: sums for name, sums in counted.items() if sums.size}
        return found | self.snapshots.sums() | self._noise()

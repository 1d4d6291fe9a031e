"""The time averages of the user's own observables, from snapshots that the kernels keep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.model.users_observables import UsersObservable, batch_length
from ensemble.physics.monte_carlo.measuring.schedule import Schedule

TOTAL, BATCHES = "total of ", "batches of "
"""With the name of a function, these name its sums."""


class Snapshots:
    """For each function, its `totals` over (lane, ...), and its `batches` over (batch, lane).

    The batches serve its thermal error and its checks. Of a function that returns an array, they
    have the mean of the elements. Each lane has its own `functions`, which may read its point.
    """

    def __init__(
        self, schedule: Schedule, lanes: Any, functions: Sequence[tuple[UsersObservable, ...]]
    ) -> None:
        self.lanes, self.slots = lanes, dict[tuple[UsersObservable, ...], list[int]]()
        for slot, own in enumerate(functions if functions[0] else ()):
            self.slots.setdefault(own, []).append(slot)
        shape = schedule.snapshot_batches, len(lanes)
        self.batches = {function.name: np.zeros(shape) for function in functions[0]}
        self.totals: Arrays = {}
        self.taken = np.zeros(1)

    def save(self) -> Arrays:
        totals = {TOTAL + name: total for name, total in self.totals.items()}
        return totals | {BATCHES + name: sums for name, sums in self.batches.items()}

    def restore(self, saved: Arrays) -> None:
        for name in self.batches:
            self.batches[name][...] = saved[BATCHES + name]
            if TOTAL + name in saved:
                self.totals[name] = saved[TOTAL + name].copy()

    def add(self, kept: Any, frames: Any, batches: Any) -> None:
        """Measure these `frames` of the words `kept` over (species, frame, site)."""
        self.taken += len(frames)
        for functions, slots in self.slots.items():
            first, count = 0, len(frames) * len(slots)
            while first < count:
                # A value may be far larger than a configuration, which the first one will show.
                sizes = [total[0].size for total in self.totals.values()]
                stop = min(
                    first + (batch_length(max(kept.shape[-1], *sizes)) if sizes else 1), count
                )
                (which, places), first = np.divmod(np.arange(first, stop), len(slots)), stop
                some = np.take(slots, places)
                states = states_in(kept, frames[which], self.lanes[some])
                for function in functions:
                    self._add(function, function(states), some, batches[which])

    def _add(self, function: UsersObservable, values: Floats, slots: Any, batches: Any) -> None:
        name, shape = function.name, (len(self.lanes), *values.shape[1:])
        if name not in self.totals:
            self.totals[name] = np.zeros(shape)
        if self.totals[name].shape != shape:
            raise InputError(f"the observable {name} must always return the same shape")
        rows, totals = (array.reshape(len(array), -1) for array in (values, self.totals[name]))
        _add_rows(np.ascontiguousarray(rows), slots, batches, totals, self.batches[name])

    def sums(self) -> Arrays:
        totals = {TOTAL + name: np.moveaxis(total, 0, -1) for name, total in self.totals.items()}
        return totals | {BATCHES + name: sums for name, sums in self.batches.items()}


def states_in(kept: Any, frames: Any, lanes: Any) -> Any:
    """For each pair of a frame and a lane, each site's state: 0 if it is empty, or its species."""
    states = np.zeros((len(frames), kept.shape[-1]), np.uint8)
    _unpack(kept, frames, lanes, states)
    return states


@kernel
def _unpack(kept: Any, frames: Any, lanes: Any, states: Any) -> None:
    for row in range(len(states)):
        lane, out = np.uint64(lanes[row]), states[row]
        for species in range(len(kept)):
            words, state = kept[species, frames[row]], np.uint8(species + 1)
            for i in range(len(out)):
                out[i] += state * np.uint8((np.uint64(words[i]) >> lane) & np.uint64(1))


@kernel
def _add_rows(values: Floats, slots: Any, batches: Any, totals: Floats, sums: Floats) -> None:
    """The rows are added in order, so that a lane's bits do not depend on the other lanes."""
    for row in range(len(values)):
        whole = 0.0
        for k in range(values.shape[1]):
            totals[slots[row], k] += values[row, k]
            whole += values[row, k]
        sums[batches[row], slots[row]] += whole / values.shape[1]

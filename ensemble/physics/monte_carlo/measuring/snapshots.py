"""The time averages of the user's own observables, from snapshots that the kernels keep."""

from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.model.users_observables import UsersObservable, batch_length
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.schedule import Schedule


class Snapshots:
    """For each function, its `totals` over (lane, ...), and its `batches` over (batch, lane).

    The batches serve its thermal error and its checks. Of a function that returns an array, they
    have the mean of the elements.
    """

    def __init__(self, schedule: Schedule, lanes: Any) -> None:
        self.schedule, self.lanes = schedule, lanes
        self.functions = schedule.protocol.measurement.functions
        shape = schedule.snapshot_batches, len(lanes)
        self.batches = {function.name: np.zeros(shape) for function in self.functions}
        self.totals: Arrays = {}

    def save(self) -> Arrays:
        totals = {f"total of {name}": total for name, total in self.totals.items()}
        return totals | {f"batches of {name}": sums for name, sums in self.batches.items()}

    def restore(self, saved: Arrays) -> None:
        for name in self.batches:
            self.batches[name][...] = saved[f"batches of {name}"]
            if f"total of {name}" in saved:
                self.totals[name] = saved[f"total of {name}"].copy()

    def add(self, kept: Any, frames: Any, batches: Any) -> None:
        """Measure these `frames` of the words `kept` over (species, frame, site)."""
        sites, lanes = kept.shape[-1], len(self.lanes)
        first, count = 0, len(frames) * lanes
        while first < count:
            # A value may be far larger than a configuration, which the first one will show.
            sizes = [total[0].size for total in self.totals.values()]
            stop = min(first + (batch_length(max(sites, *sizes)) if sizes else 1), count)
            (which, slots), first = np.divmod(np.arange(first, stop), lanes), stop
            states = np.zeros((len(which), sites), np.uint8)
            _unpack(kept, frames[which], self.lanes[slots], states)
            for function in self.functions:
                self._add(function, function(states), slots, batches[which])

    def _add(self, function: UsersObservable, values: Floats, slots: Any, batches: Any) -> None:
        name, shape = function.name, (len(self.lanes), *values.shape[1:])
        if name not in self.totals:
            self.totals[name] = np.zeros(shape)
        if self.totals[name].shape != shape:
            raise InputError(f"the observable {name} must always return the same shape")
        rows, totals = (array.reshape(len(array), -1) for array in (values, self.totals[name]))
        _add_rows(np.ascontiguousarray(rows), slots, batches, totals, self.batches[name])

    def results(self) -> Arrays:
        found = {name: total / self.schedule.snapshots for name, total in self.totals.items()}
        for name in [name for name in found if found[name].ndim == 1]:
            error = noise.error_of_sum(self.batches[name]) / self.schedule.snapshots
            found[noise.error_name(name)] = error
        return found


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

"""A pilot run goes on, doubling its age, until its later half is steady and long enough.

The times follow from the correlation time that it has then measured. The run itself starts afresh,
with noise of its own, so it is exactly a run with fixed times, and their choice cannot bias it.

Each cell has a pilot of its own, unless its sampler runs many realizations for the price of one.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts.clocks import power_of_two
from ensemble.physics.monte_carlo.auto.time_scales import least_time, likely_time
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.measuring import checks
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, MAX_SWEEPS, Protocol
from ensemble.physics.monte_carlo.pace import pace_of
from ensemble.physics.monte_carlo.sampler import Sampler
from ensemble.physics.monte_carlo.simulation import STATES, simulate
from ensemble.physics.streams import key

AUTO = "auto"

# These lengths are counted in correlation times. The warnings ask for a burn-in of 10 and, of a
# single realization, for a duration of 50; the rest allows for the noise in a measured time.
_BURN_IN, _DURATION = 20, 64
_DURATION_ALONE = 128
"""A single trajectory may stop with less than half of the true correlation time."""
_WATCHED, _WATCHED_ALONE = 12, 40
"""A correlation time is believed once the pilot's later half is so many times as long."""
_DRIFT = 3.5
"""The largest mean drift that passes for noise, in units of its error."""
_SHARING = 2.5
"""About this many pilots on shared clocks are worth one that is independent."""
_LIKELY_LENGTH, _LIKELY_LENGTH_ALONE = 120, 340
"""The pilot and the run itself take about this many correlation times."""

_MOST_STEPS, _LEAST_SWEEPS = 1e10, 1e4
"""The default ceiling is the time that so many attempts or hops take, or so many on each site."""


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == AUTO


@dataclasses.dataclass(frozen=True)
class Wish:
    """Which of the two times are to be chosen. Neither may exceed `max_time`, if that is given."""

    burn_in: bool
    duration: bool
    max_time: float | None = None

    def __post_init__(self) -> None:
        if self.max_time is not None and not 0 < self.max_time < math.inf:
            raise InputError("max_time must be finite and positive")

    @property
    def is_auto(self) -> bool:
        return self.burn_in or self.duration

    def idle(self) -> list[str]:
        """A warning, if `max_time` has nothing to limit."""
        text = 'max_time has no effect, since it limits only a burn_in or a duration that is "auto"'
        return [text] * (self.max_time is not None and not self.is_auto)


class Times(NamedTuple):
    """The times that were chosen, and whether either has been cut short by the ceiling."""

    burn_in: float
    duration: float
    is_cut: bool


def choose_times(
    cells: Sequence[Cell], wishes: Sequence[Wish], checkpoint: Checkpoint | None = None
) -> Arrays:
    """The `burn_in` and the `duration` of each cell, and the check of the ceiling."""
    checkpoint, pilots, of_cells = checkpoint or Checkpoint(), dict[Any, _Pilot](), []
    for cell, wish in zip(cells, wishes, strict=True):
        sampler = choose(likely := _in_a_long_run(cell))
        if (cohort := (cell.point, sampler.cohort(likely), type(sampler))) not in pilots:
            pilots[cohort] = _Pilot(cell, cohort[1], sampler, wish)
        of_cells.append(pilots[cohort])
    rounds = 0
    while going := [pilot for pilot in pilots.values() if not pilot.times]:
        # The youngest go first, so that those that come to the same age can go abreast.
        youngest = min(pilot.half for pilot in going)
        stages = {pilot: pilot.next_stage() for pilot in going if pilot.half == youngest}
        together = [cell for stage in stages.values() for cell in stage]
        work = functools.partial(simulate, together, checkpoint)
        found, first, rounds = checkpoint.once(f"round {rounds}", work, 0, 0), 0, rounds + 1
        for pilot, stage in stages.items():
            own = slice(first, first := first + len(stage))
            pilot.take({name: values[own] for name, values in found.items()})
    times = np.array([pilot.times for pilot in of_cells], float)
    return dict(zip(("burn_in", "duration", checks.CEILING), times.T, strict=True))


def _in_a_long_run(cell: Cell) -> Cell:
    """The cell in one run that is about as long as a pilot and the run itself are likely to be."""

    def protocol() -> Protocol:
        first = cell.point.model_of(0)
        longest = MAX_SWEEPS / 100 / (pace_of(first).fastest or 1.0)
        length = min(_LIKELY_LENGTH * likely_time(first), longest) or 1.0
        return dataclasses.replace(cell.protocol, burn_in=0.0, duration=length)

    return dataclasses.replace(cell, protocol=cell.point.once("a long run", protocol))


def _ceiling(sampler: Sampler, wish: Wish) -> float:
    sweeps = max(_MOST_STEPS / sampler.shape.sites, _LEAST_SWEEPS)
    return wish.max_time or _rounded(sweeps / (sampler.cadence.steps or 1.0))


def likely_protocol(cell: Cell, wish: Wish) -> Protocol:
    """One run that costs about as much as the pilot and the run itself will, for planning."""
    sampler, given = choose(likely := _in_a_long_run(cell)), cell.protocol
    factor = _LIKELY_LENGTH_ALONE / _LIKELY_LENGTH if len(sampler.cohort(likely)) == 1 else 1
    length = min(factor * likely.protocol.duration, 3 * _ceiling(sampler, wish))
    length = power_of_two(length) if sampler.goes_abreast else length
    burn_in = length / 2 + (0 if wish.burn_in else given.burn_in)
    duration = length / 2 if wish.duration else given.duration
    return dataclasses.replace(given, burn_in=burn_in, duration=duration)


def with_times(cells: Sequence[Cell], chosen: Arrays) -> list[Cell]:
    """The cells with the times that were chosen for them."""

    def timed(cell: Cell, burn_in: float, duration: float) -> Cell:
        times: Any = {"burn_in": burn_in, "duration": duration, "looks": LOOKS}
        protocol = functools.partial(dataclasses.replace, cell.protocol, **times)
        return dataclasses.replace(cell, protocol=cell.point.once((burn_in, duration), protocol))

    return [*map(timed, cells, chosen["burn_in"].tolist(), chosen["duration"].tolist())]


class _Pilot:
    """The pilot of a `cohort` of realizations. Its next stage watches for the time `half`."""

    def __init__(self, cell: Cell, cohort: range, sampler: Sampler, wish: Wish) -> None:
        self.point, self.protocol, self.wish = cell.point, cell.protocol, wish
        self.seed, self.ceiling = key(cell.seed, cohort.start, "pilot"), _ceiling(sampler, wish)
        self.is_coarse = sampler.goes_abreast
        self.members, self.least, self.starts_steady = list[int](), 0.0, True
        for realization, model in self.point.valid(cohort):
            self.members.append(realization)
            name = "least time", self.point.sample_of(realization)
            self.least = max(
                self.least, self.point.once(name, functools.partial(least_time, model))
            )
            self.starts_steady &= checks.starts_steady(model, self.point.initial)
        self.worth = max(len(self.members) / (_SHARING if sampler.shares_clocks else 1), 1)
        self.watched = _WATCHED + (_WATCHED_ALONE - _WATCHED) / self.worth**2
        half = 1.01 * self.watched * self.least
        self.half = min(power_of_two(half) if self.is_coarse else half, self.ceiling / 2)
        self.age, self.states = 0.0, [None] * len(self.members)
        is_idle = not self.least or (self.starts_steady and not wish.duration)
        self.times = self._times(0.0, 1.0) if is_idle else None

    def next_stage(self) -> list[Cell]:
        """The cells that double the pilot's age, and watch the later half."""
        measurement = Measurement(functions=self.protocol.measurement.functions)
        # Looks much closer than those of the run itself would let fast modes hide slow ones.
        looks = min(round(3 * self.watched), LOOKS)
        stage = Protocol(measurement, self.half - self.age, self.half, looks, is_pilot=True)
        seed, members = (
            key(self.seed, f"{self.age:.3g}"),
            zip(self.members, self.states, strict=True),
        )
        return [
            Cell(self.point, realization, stage, seed, states) for realization, states in members
        ]

    def take(self, found: Arrays) -> None:
        """Take the results of a stage. They settle the `times`, or else the pilot must go on."""
        self.age, self.states = 2 * self.half, found[STATES]
        self.times, self.half = self._verdict(found, self.age, self.half), self.age

    def _verdict(self, found: Arrays, age: float, watched: float) -> Times | None:
        if not found[checks.TIME].any():
            # Nothing can move any more in any of the pilots.
            return self._times(2 * age, age)
        of_density = found["autocorrelation_time"].reshape(len(self.members), -1).max(axis=1)
        # The root mean square gives weight to the slower samples.
        seen = np.hypot.reduce(np.maximum(found[checks.TIME], of_density)) / len(of_density) ** 0.5
        time = max(float(seen), self.least)
        drifts = checks.drifts(function.name for function in self.protocol.measurement.functions)
        drift = max(abs(found[name].mean(axis=0)).max() for name in drifts)
        is_steady = drift * self.worth**0.5 < _DRIFT and found[checks.STUCK].mean() < 0.25
        if is_steady and watched >= self.watched * time:
            if self.is_coarse:
                # Cells go abreast only if their times are the same, so these follow from the age.
                time = watched / self.watched
            duration = _DURATION if len(self.members) > 1 else _DURATION_ALONE
            return self._times(max(0.6 * age, _BURN_IN * time), duration * time)
        is_last = age >= self.ceiling / 2**0.5
        return self._times(math.inf, math.inf) if is_last else None

    def _times(self, burn_in: float, duration: float) -> Times:
        wish, given, ceiling = self.wish, self.protocol, self.ceiling
        burn_in, duration = 0.0 if self.starts_steady else _rounded(burn_in), _rounded(duration)
        return Times(
            min(burn_in, ceiling) if wish.burn_in else given.burn_in,
            min(duration, ceiling) if wish.duration else given.duration,
            (wish.burn_in and burn_in > ceiling) or (wish.duration and duration > ceiling),
        )


def _rounded(time: float) -> float:
    return float(f"{time:.2g}")

"""One pilot run. It doubles its age until its later half is steady and long enough.

A trajectory that is caught behind a barrier looks steady too. So its state is then pushed to
opposite extremes, and *trials* from there must come back to it in a small part of its age.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.moves import MoveList
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts.clocks import power_of_two
from ensemble.physics.monte_carlo.auto.opposites import Opposites
from ensemble.physics.monte_carlo.auto.time_scales import least_time
from ensemble.physics.monte_carlo.auto.wish import Times, Wish
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.measuring import checks
from ensemble.physics.monte_carlo.measuring.levels import OF_ANY_PLACE
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, Protocol
from ensemble.physics.monte_carlo.sampler import Sampler
from ensemble.physics.monte_carlo.simulation import LEVELS, STATES
from ensemble.physics.streams import key

# These lengths are counted in correlation times. The warnings ask for a burn-in of 10 and, of a
# single realization, for a duration of 50; the rest allows for the noise in a measured time.
_BURN_IN, _DURATION = 20, 64
_DURATION_ALONE = 128
"""A single trajectory may stop with less than half of the true correlation time."""
_WATCHED, _WATCHED_ALONE = 12, 40
"""A correlation time is believed once the pilot's later half is so many times as long."""
_TRIAL = 8
"""A trial relaxes for this long, and is then watched for as long again."""

_DRIFT, _APART = 3.5, 4.5
"""The largest drift, and the largest distance of a trial, that pass for noise, in their errors."""
_SHARING = 2.5
"""About this many pilots on shared clocks are worth one that is independent."""
ENOUGH = 4
"""One trial may escape from a barrier by luck, but hardly this many."""

_MOST_STEPS, _LEAST_SWEEPS = 1e10, 1e4
"""The default ceiling is the time that so many attempts or hops take, or so many on each site."""
_IN_VAIN = 0.01
"""A cell that has not relaxed by the default ceiling is run for only this share of it."""
_LEAST_PUSH = 1000
"""A push may take as many sweeps as would fill a chain of this length through one end."""


def ceiling_for(sampler: Sampler, wish: Wish) -> float:
    sweeps = max(_MOST_STEPS / sampler.shape.sites, _LEAST_SWEEPS)
    return wish.max_time or _rounded(sweeps / (sampler.cadence.steps or 1.0))


class _Trial(NamedTuple):
    """The place of a member in its cohort, one of its pushes, and which repeat of that this is."""

    member: int
    push: int
    repeat: int


class Pilot:
    """The pilot of a `cohort` of realizations. It has `times` once it has ended.

    Its latest stage has watched for the time `half`. Any `trials` are its next stage.
    """

    def __init__(self, cell: Cell, cohort: range, sampler: Sampler, wish: Wish) -> None:
        self.point, self.protocol, self.wish, self.sampler = (
            cell.point,
            cell.protocol,
            wish,
            sampler,
        )
        self.seed, self.ceiling = key(cell.seed, cohort.start, "pilot"), ceiling_for(sampler, wish)
        self.members, self.least, self.starts_steady = list[int](), 0.0, True
        self.opposites, self.is_uniform = list[Opposites](), True
        for realization, model in self.point.valid(cohort):
            self._add(realization, model)
        self.worth = max(len(self.members) / (_SHARING if sampler.shares_clocks else 1), 1)
        self.watched = _WATCHED + (_WATCHED_ALONE - _WATCHED) / self.worth**0.7
        half = 1.01 * self.watched * self.least
        self.half = min(power_of_two(half) if sampler.goes_abreast else half, self.ceiling / 2)
        self.age, self.stages, self.time = 0.0, 0, 0.0
        self.states: Any = [None] * len(self.members)
        self.levels: Floats = np.zeros(0)
        self.trials: dict[_Trial, Any] = {}
        self.suspect: _Trial | None = None
        self.is_probing, self.times = False, None
        if not self.least or (self.starts_steady and not wish.duration):
            self.times = self._times(0.0, 1.0)
        elif _WATCHED * self.least > self.ceiling:
            self.times = self._times(math.inf, math.inf)

    def _add(self, realization: int, model: MoveList) -> None:
        def about() -> tuple[float, bool, Opposites]:
            least = least_time(model, self._longest_wait)
            return least, checks.starts_steady(model, self.point.initial), Opposites(model)

        least, is_steady, opposites = self.point.once(self.point.sample_of(realization), about)
        self.members.append(realization)
        self.opposites.append(opposites)
        self.least, self.starts_steady = max(self.least, least), self.starts_steady and is_steady
        self.is_uniform &= not model.shape.ends and all(len(move.rate) == 1 for move in model)

    @property
    def _longest_wait(self) -> float:
        """The times of a cell must not depend on a `max_time` that they do not meet."""
        return ceiling_for(self.sampler, Wish(True, True)) / _DURATION_ALONE / 4

    def next_stage(self) -> list[Cell]:
        measurement = Measurement(functions=self.protocol.measurement.functions)
        # Looks much closer than those of the run itself would let fast modes hide slow ones.
        looks, seed = min(round(3 * self.watched), LOOKS), key(self.seed, f"{self.age:.3g}")
        if not self.trials:
            stage = Protocol(measurement, self.half - self.age, self.half, looks, is_pilot=True)
            members = zip(self.members, self.states, strict=True)
            return [Cell(self.point, r, stage, seed, states) for r, states in members]
        fewer = round(looks * _TRIAL / self.watched)
        time = self.half * fewer / looks
        stage = Protocol(measurement, time, time, fewer, is_pilot=True)
        return [
            Cell(self.point, self.members[t.member], stage, key(seed, *t[1:], self.stages), states)
            for t, states in self.trials.items()
        ]

    def take(self, found: Arrays) -> None:
        """Take the results of a stage. They settle the `times`, or else the pilot must go on."""
        self.stages += 1
        if self.trials:
            failed = self._furthest_trial(found)
            self.suspect, is_sure = failed or self.suspect, not self.is_probing
            self.trials, self.is_probing = {}, False
            if failed:
                self._grow_older()
            elif is_sure:
                self._end()
            else:
                self._try(self._all_trials())
            return
        self.age, self.states, self.levels = 2 * self.half, found[STATES], found[LEVELS]
        if not found[checks.TIME].any():
            # Nothing can move any more in any of the members.
            self.times = self._times(2 * self.age, self.age)
        elif not self._looks_steady(found):
            self._grow_older()
        elif self.starts_steady:
            self._end()
        else:
            # While the trial that has failed still does, the others would be a waste.
            self.is_probing = self.suspect is not None
            self._try([self.suspect] if self.suspect else self._all_trials())

    def _looks_steady(self, found: Arrays) -> bool:
        of_density = found["autocorrelation_time"].reshape(len(self.members), -1).max(axis=1)
        # The root mean square gives weight to the slower samples.
        seen = np.hypot.reduce(np.maximum(found[checks.TIME], of_density)) / len(of_density) ** 0.5
        self.time = max(float(seen), self.least)
        drifts = checks.drifts(function.name for function in self.protocol.measurement.functions)
        drift = max(abs(found[name].mean(axis=0)).max() for name in drifts)
        is_level = drift * self.worth**0.5 < _DRIFT and found[checks.STUCK].mean() < 0.25
        return is_level and self.half >= self.watched * self.time

    def _all_trials(self) -> list[_Trial]:
        of_one_chain = 1 if self.point.is_random else len(self.members)
        repeats = -(-ENOUGH // of_one_chain) if self.suspect and len(self.members) < ENOUGH else 1
        return [
            _Trial(member, push, repeat)
            for member, opposites in enumerate(self.opposites)
            for push in range(len(opposites.pushes))
            for repeat in range(repeats)
        ]

    def _try(self, trials: Sequence[_Trial]) -> None:
        sites, steps = self.sampler.shape.sites, self.sampler.cadence.steps
        sweeps = math.ceil(max(self.age * steps / 8, 2 * min(sites, _LEAST_PUSH)))
        self.trials = {
            trial: self.opposites[trial.member].pushed(
                self.states[trial.member], trial.push, sweeps
            )
            for trial in trials
        }
        if not trials:
            self._end()

    def _furthest_trial(self, found: Arrays) -> _Trial | None:
        """The trial that is furthest from its member, if that is more than noise.

        A population that can die out is measured while it lives, so a trial may lose it.
        """
        trials, count = [*self.trials], OF_ANY_PLACE if self.is_uniform else None
        members = [trial.member for trial in trials]
        own, tried = self.levels[members, ..., :count], found[LEVELS][..., :count]
        # The error of one short series is often far too low.
        of_own = np.maximum(own[:, 1], self.levels[:, 1, :, :count].mean(axis=0))
        of_trial = np.maximum(of_own * self.watched / _TRIAL, tried[:, 1] / ENOUGH)
        apart = (tried[:, 0] - own[:, 0]) / np.sqrt(of_own + of_trial + 1e-18)
        for k, member in enumerate(members):
            apart[k] *= not self.opposites[member].has_died_out(
                found[STATES][k], self.states[member]
            )
        pushes = np.array([trial.push for trial in trials])
        together = (abs(apart[pushes == push].mean(axis=0)).max() for push in {*pushes})
        worth = min(self.worth, len({*members}))
        each = abs(apart).reshape(len(trials), -1).max(axis=1)
        is_far = max(each.max(), worth**0.5 * max(together)) > _APART
        return trials[each.argmax()] if is_far else None

    def _grow_older(self) -> None:
        if self.age >= self.ceiling / 2**0.5:
            self.times = self._times(math.inf, math.inf)
        self.half = self.age

    def _end(self) -> None:
        # Cells go abreast only if their times are the same, so these follow from the age.
        time = self.half / self.watched if self.sampler.goes_abreast else self.time
        duration = _DURATION if len(self.members) > 1 else _DURATION_ALONE
        self.times = self._times(max(0.6 * self.age, _BURN_IN * time), duration * time)

    def _times(self, burn_in: float, duration: float) -> Times:
        wish, given, ceiling = self.wish, self.protocol, self.ceiling
        burn_in, duration = 0.0 if self.starts_steady else _rounded(burn_in), _rounded(duration)
        is_unrelaxed = burn_in > ceiling and (wish.burn_in or given.burn_in < ceiling)
        is_cut = is_unrelaxed or (wish.duration and duration > ceiling)
        most = _rounded(_IN_VAIN * ceiling) if is_unrelaxed and not wish.max_time else ceiling
        return Times(
            min(burn_in, most) if wish.burn_in else given.burn_in,
            min(duration, most) if wish.duration else given.duration,
            ceiling * is_cut,
            is_unrelaxed,
        )


def _rounded(time: float) -> float:
    return float(f"{time:.2g}")

"""A pilot run goes on, doubling its age, until its later half is steady and long enough.

The times follow from the correlation time that it has then measured. The run itself starts afresh,
with noise of its own, so it is exactly a run with fixed times, and their choice cannot bias it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.auto.cohorts import Cohort, Cohorts
from ensemble.physics.monte_carlo.auto.time_scales import least_time
from ensemble.physics.monte_carlo.group import STATES, ChainOf, MembersOf, simulate_group
from ensemble.physics.monte_carlo.measuring import checks
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, Protocol
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.streams import key

AUTO = "auto"

# These lengths are counted in correlation times. The warnings ask for a burn-in of 10 and, of a
# single realization, for a duration of 50; the rest allows for the noise in a measured time.
_BURN_IN, _DURATION = 20, 64
_WATCHED, _WATCHED_ALONE = 12, 40
"""A correlation time is believed once the pilot's later half is so many times as long."""
_DRIFT = 3.5
"""The largest mean drift that passes for noise, in units of its error."""
_SHARING = 2.5
"""About this many pilots on shared clocks are worth one that is independent."""
_RUN = "run "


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
    chain_of: ChainOf,
    members_of: MembersOf | None,
    wanted: range,
    protocol: Protocol,
    wish: Wish,
    seed: int,
    saved: Arrays | None = None,
    should_pause: Callable[[], bool] = lambda: False,
) -> tuple[bool, Arrays]:
    """Return whether the times are chosen, and arrays, as `simulate_group` does.

    If they are, the arrays are `burn_in`, `duration` and the check of the ceiling.
    """
    saved, cohorts = saved or {}, Cohorts(chain_of, members_of, protocol, wanted)
    times = saved.get("times", np.full((len(wanted), len(Times._fields)), np.nan)).copy()
    places: dict[Cohort, list[int]] = {}
    for place in np.flatnonzero(np.isnan(times[:, 0])).tolist():
        places.setdefault(cohorts.of(wanted[place]), []).append(place)
    for cohort, some in places.items():
        found = _Pilot(chain_of, cohorts, cohort, protocol, wish, seed).run(saved, should_pause)
        saved = {} if isinstance(found, Times) else found
        if isinstance(found, Times):
            times[some] = found
        if saved or (should_pause() and np.isnan(times).any()):
            return False, saved | {"times": times, "share done": np.array(0.0)}
    return True, dict(zip(("burn_in", "duration", checks.CEILING), times.T, strict=True))


def likely_protocol(chain_of: ChainOf, protocol: Protocol, wish: Wish) -> Protocol:
    """One run that is about as long as the pilot and the run itself will be, for planning."""
    cohorts = Cohorts(chain_of, None, protocol, range(1))
    length = min(cohorts.likely_length, 3 * (wish.max_time or cohorts.of(0).ceiling))
    burn_in = length / 2 + (0 if wish.burn_in else protocol.burn_in)
    duration = length / 2 if wish.duration else protocol.duration
    return dataclasses.replace(protocol, burn_in=burn_in, duration=duration)


def with_times(protocol: Protocol, chosen: Arrays) -> list[Protocol]:
    """The protocol of each realization. Those with the same times have the same object."""

    @functools.cache
    def made(burn_in: float, duration: float) -> Protocol:
        return dataclasses.replace(protocol, burn_in=burn_in, duration=duration, looks=LOOKS)

    return [*map(made, chosen["burn_in"].tolist(), chosen["duration"].tolist())]


class _Pilot:
    def __init__(
        self,
        chain_of: ChainOf,
        cohorts: Cohorts,
        cohort: Cohort,
        protocol: Protocol,
        wish: Wish,
        seed: int,
    ) -> None:
        self.chain_of, self.protocol, self.wish = chain_of, protocol, wish
        self.seed = key(seed, cohort.pilots.start, cohort.pilots.step, "pilot")
        self.ceiling = wish.max_time or _rounded(cohort.ceiling)
        self.members, self.least, self.starts_steady = list[int](), 0.0, True
        least_of = functools.lru_cache(1)(least_time)
        for realization, model in cohorts.models(cohort.pilots):
            self.members.append(realization)
            self.least = max(self.least, least_of(model))
            self.starts_steady &= checks.starts_steady(model, protocol.initial)
        sharing = _SHARING if cohort.method is Method.SLICED else 1
        self.worth = max(len(self.members) / sharing, 1)
        self.watched = _WATCHED + (_WATCHED_ALONE - _WATCHED) / self.worth**2

    def run(self, saved: Arrays, should_pause: Callable[[], bool]) -> Times | Arrays:
        """The times, or else the state at a pause."""
        if not self.least or (self.starts_steady and not self.wish.duration):
            return self._times(0.0, 1.0)
        age, states = float(saved.get("age", 0)), saved.get(STATES)
        state = {n.removeprefix(_RUN): v for n, v in saved.items() if n.startswith(_RUN)}
        while True:
            stage = self._stage(age)
            is_finished, found = self._simulate(stage, age, states, state, should_pause)
            state = {} if is_finished else found
            if is_finished:
                age, states = age + stage.end, found[STATES]
                if times := self._verdict(found, age, stage.duration):
                    return times
            if state or should_pause():
                kept = {"age": np.array(age)} | ({} if states is None else {STATES: states})
                return kept | {_RUN + name: values for name, values in state.items()}

    def _stage(self, age: float) -> Protocol:
        """The protocol that doubles the pilot's age, and watches the later half."""
        half = age or min(1.01 * self.watched * self.least, self.ceiling / 2)
        measurement = Measurement(functions=self.protocol.measurement.functions)
        # Looks much closer than those of the run itself would let fast modes hide slow ones.
        looks = min(round(3 * self.watched), LOOKS)
        return Protocol(measurement, half - age, half, self.protocol.initial, looks, is_pilot=True)

    def _simulate(
        self, stage: Protocol, age: float, states: Any, saved: Arrays, pause: Callable[[], bool]
    ) -> tuple[bool, Arrays]:
        # The pilots are numbered from 1 on, since realization 0 of a long chain would run alone.
        count = len(self.members)
        lanes, seed = range(1, count + 1), key(self.seed, f"{age:.3g}")

        def chain_of(lane: int) -> Chain:
            return self.chain_of(self.members[(lane - 1) % count])

        members_of = (lambda _: lanes) if count > 1 else None
        return simulate_group(chain_of, members_of, lanes, stage, seed, saved, pause, states)

    def _verdict(self, found: Arrays, age: float, watched: float) -> Times | None:
        """The times, or None if the pilot must go on."""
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
            return self._times(max(0.6 * age, _BURN_IN * time), _DURATION * time)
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

"""Which realizations share a pilot run, and so have the same times.

They are those that a kernel takes through one pass together. The pilot has the same members
whichever of them are wanted.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

from ensemble.physics.model.moves import MoveList, moves_of
from ensemble.physics.monte_carlo import costs
from ensemble.physics.monte_carlo.attempts.clocks import Clocks
from ensemble.physics.monte_carlo.auto.time_scales import likely_time
from ensemble.physics.monte_carlo.families import COLUMNS
from ensemble.physics.monte_carlo.group import ChainOf, MembersOf, passage_plan, valid_models
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import MAX_SWEEPS, Protocol
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.pace import pace_of

PILOTS = 16

_MOST_STEPS, _LEAST_SWEEPS = 1e10, 1e4
"""The default ceiling is the time that so many attempts or hops take, or so many on each site."""
_SHORT_NANOSECONDS = 9e7
_LIKELY_LENGTH = 120
"""The pilot and the run itself take about this many correlation times."""


class Cohort(NamedTuple):
    """The realizations that make a pilot, and the kernel that a long run of theirs goes to.

    `steps` is that kernel's work on each site in a unit of time.
    """

    pilots: range
    method: Method
    steps: float
    sites: int

    @property
    def ceiling(self) -> float:
        return max(_MOST_STEPS / self.sites, _LEAST_SWEEPS) / (self.steps or 1.0)


class Cohorts:
    """The cohorts of one point, and a guess at the `likely_length` of all that they simulate."""

    def __init__(
        self, chain_of: ChainOf, members_of: MembersOf | None, protocol: Protocol, wanted: range
    ) -> None:
        self.members_of, self.wanted = members_of or _in_sixty_fours, wanted
        moves = functools.lru_cache(1)(moves_of)
        self.model_of = functools.lru_cache(1)(lambda r: moves(chain_of(r)))
        first = self.model_of(0)
        self.shape, load = first.shape, costs.Load.of(first)
        longest = MAX_SWEEPS / 10 / (pace_of(first).fastest or 1.0)
        self.likely_length = min(_LIKELY_LENGTH * likely_time(first), longest) or 1.0
        long_run = dataclasses.replace(protocol, burn_in=0.0, duration=self.likely_length)
        self.plan = passage_plan(first, self.model_of, long_run)
        self.may_share = costs.may_share(protocol, load)
        self.lanes = min(PILOTS, costs.lanes_at_once(protocol, load, COLUMNS))
        self._of_group = functools.cache(self._together)

    def models(self, pilots: range) -> Iterator[tuple[int, MoveList]]:
        """The moves of the pilots, less any that has a bad rate and is not wanted."""
        for r in pilots:
            yield from ((r, m) for m in valid_models(self.model_of, range(r, r + 1), self.wanted))

    def of(self, realization: int) -> Cohort:
        if self.plan:
            # A short pilot costs more to set up than to run, so then one serves more realizations.
            size = LANES if LANES * self.plan.nanoseconds < _SHORT_NANOSECONDS else PILOTS
            first = realization // size * size
            pilots = range(first, first + PILOTS)
            return Cohort(pilots, Method.PASSAGE, self.plan.cadence.steps, self.shape.sites)
        if self.may_share and (cohort := self._of_group(self.members_of(realization))):
            return cohort
        clocks = Clocks([self.model_of(realization)], self.shape)
        method, alone = clocks.cheapest(may_share=False), range(realization, realization + 1)
        return Cohort(alone, method, clocks.steps(method), self.shape.sites)

    def _together(self, members: range) -> Cohort | None:
        pilots = members[: self.lanes]
        clocks = Clocks(valid_models(self.model_of, pilots, self.wanted), self.shape)
        if (method := clocks.cheapest(may_share=True)) is not Method.SLICED:
            return None
        return Cohort(pilots, method, clocks.steps(method), self.shape.sites)


def _in_sixty_fours(realization: int) -> range:
    return range(realization // LANES * LANES, (realization // LANES + 1) * LANES)

"""Simulate realizations of one point, by whichever kernel suits its rates and its length."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.initial import check_start
from ensemble.physics.model.moves import MoveList, moves_of
from ensemble.physics.monte_carlo import costs, rejection_free
from ensemble.physics.monte_carlo.attempts import alone, sliced, uniformization
from ensemble.physics.monte_carlo.attempts.clocks import (
    FIRST_MEMBERS,
    HIGHEST_CHANCE,
    Clocks,
    pure_hop,
)
from ensemble.physics.monte_carlo.attempts.tables import Attempts
from ensemble.physics.monte_carlo.measuring import checks
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.crossings import Counter
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol
from ensemble.physics.monte_carlo.measuring.trajectory import Kernel, Trajectory
from ensemble.physics.monte_carlo.methods import KERNEL, PARTS, Method
from ensemble.physics.monte_carlo.pace import Pace, pace_of
from ensemble.physics.monte_carlo.passage import runner as passage
from ensemble.physics.monte_carlo.passage.plan import Plan, directions, plan_for
from ensemble.physics.streams import key

ChainOf = Callable[[int], Chain]
ModelOf = Callable[[int], MoveList]
MembersOf = Callable[[int], range]
"""The members of the group that a realization belongs to."""

STATES = "last states"
"""The result of a pilot run from which it can go on."""

_CHEAP_ATTEMPTS = 5e5
"""A pass with fewer attempts takes about as long as it takes to set up and to measure."""
_PACEMAKERS = 8
_LONE_FIRST_SITES = 10_000
"""On longer chains realization 0 runs alone, so that one sample needs no tables of a group."""


def simulate_group(
    chain_of: ChainOf,
    members_of: MembersOf | None,
    wanted: range,
    protocol: Protocol | Sequence[Protocol],
    seed: int,
    saved: Arrays | None = None,
    should_pause: Callable[[], bool] = lambda: False,
    states: Any = None,
) -> tuple[bool, Arrays]:
    """Simulate the `wanted` realizations, and return whether they are finished, and arrays.

    If they are finished, the arrays are the results, with `wanted` along their first axis.
    Otherwise they are a state to pass back as `saved`. A realization's result does not depend on
    which others are wanted. Without `members_of` there are no groups, and all realizations are
    independent. Each may have a protocol of its own, and `states` to go on from.
    """
    saved = saved or {}
    results = {name[5:]: value for name, value in saved.items() if name.startswith("done ")}
    is_done = saved.get("finished", np.zeros(len(wanted), bool)).copy()
    protocols = [protocol] * len(wanted) if isinstance(protocol, Protocol) else protocol
    for some, todo in _by_protocol(protocols, wanted, is_done):
        point = _Point(chain_of, wanted, some, seed)
        for job in point.jobs(members_of, todo):
            _begin(job.trajectory, seed, saved, wanted, states)
            saved = {}
            state = {} if job.trajectory.run(job.kernel, should_pause) else job.trajectory.save()
            if not state:
                places = [wanted.index(r) for r in job.trajectory.lanes]
                is_done[places] = True
                _put(point.results(job), places, len(wanted), results)
            under_way = len(job.trajectory.lanes) * job.trajectory.share_done if state else 0
            # The tables of this job are freed before the next job makes its own.
            del job
            if state or (should_pause() and not is_done.all()):
                kept = {f"done {name}": values for name, values in results.items()}
                share = np.array((is_done.sum() + under_way) / len(wanted))
                return False, state | kept | {"finished": is_done, "share done": share}
    return True, results


def _by_protocol(
    protocols: Sequence[Protocol], wanted: range, is_done: Any
) -> list[tuple[Protocol, list[int]]]:
    """The realizations that are left of each protocol, in an order that never changes."""
    found = {id(protocol): (protocol, list[int]()) for protocol in protocols}
    for place in np.flatnonzero(~is_done).tolist():
        found[id(protocols[place])][1].append(wanted[place])
    return [(protocol, todo) for protocol, todo in found.values() if todo]


def _begin(trajectory: Trajectory, seed: int, saved: Arrays, wanted: range, states: Any) -> None:
    if "epoch" in saved:
        trajectory.restore(saved)
    elif states is None:
        trajectory.start(seed)
    else:
        for realization in trajectory.lanes:
            trajectory.go_on_from(realization, states[wanted.index(realization)])


def _put(new: Arrays, places: list[int], count: int, results: Arrays) -> None:
    for name, values in new.items():
        if len(places) == count:
            results[name] = values
            continue
        if name not in results:
            results[name] = np.zeros((count, *values.shape[1:]), values.dtype)
        results[name][places] = values


def valid_models(model_of: ModelOf, members: range, wanted: range) -> Iterator[MoveList]:
    """The moves of the members, passing over one with a bad rate unless it is wanted."""
    for member in members:
        with contextlib.suppress(*(() if member in wanted else (InputError,))):
            yield model_of(member)


def passage_plan(first: MoveList, model_of: ModelOf, protocol: Protocol) -> Plan | None:
    """The first realizations decide this for all, whichever of them are wanted."""
    return plan_for(first, protocol, valid_models(model_of, range(1, _PACEMAKERS), range(0)))


@dataclasses.dataclass(frozen=True)
class _Job:
    trajectory: Trajectory
    record: int
    kernel: Kernel
    paces: list[Pace]


class _Point:
    """The realizations of one point of a sweep, and the kernels that they go to."""

    def __init__(self, chain_of: ChainOf, wanted: range, protocol: Protocol, seed: int) -> None:
        self.wanted, self.protocol, self.seed = wanted, protocol, seed
        # Realizations without disorder have one and the same chain, and then share its moves too.
        moves = functools.lru_cache(1)(moves_of)
        self.model_of: ModelOf = functools.lru_cache(1)(lambda r: moves(chain_of(r)))
        self.shape, load = self.model_of(0).shape, costs.Load.of(self.model_of(0))
        protocol.measurement.check_fits(self.shape)
        check_start(protocol.initial, self.shape)
        if self.shape.sites <= costs.KEPT_SITES:
            self.model_of = functools.lru_cache(LANES)(self.model_of)
        self.plan = passage_plan(self.model_of(0), self.model_of, protocol)
        attempts = pace_of(self.model_of(0)).fastest * self.shape.sites * protocol.end
        self.is_cheap, self.may_share = attempts < _CHEAP_ATTEMPTS, costs.may_share(protocol, load)
        self.bonds = protocol.bonds(self.shape)
        self._lone: tuple[MoveList, Clocks, Kernel, Counter] | None = None

    def _clocks(self, members: range) -> Clocks:
        return Clocks(valid_models(self.model_of, members, self.wanted), self.shape)

    def _first_members(self, members: range) -> tuple[int, Clocks]:
        """How many members set the clocks of the first pass, and those clocks.

        Under clocks that differ from bond to bond, later members seldom fit. Then half the group
        sets them, so that a run of 100 needs only one pass.
        """
        clocks = self._clocks(members[:FIRST_MEMBERS])
        if clocks.is_even or clocks.cheapest(may_share=True) is not Method.SLICED:
            return FIRST_MEMBERS, clocks
        return LANES // 2, self._clocks(members[: LANES // 2])

    def jobs(self, members_of: MembersOf | None, todo: list[int]) -> Iterator[_Job]:
        """Yield the jobs, each of which is some realizations that can run in one kernel."""
        if todo and self.plan:
            todo = yield from self._by_passage(self.plan, todo)
        groups: dict[tuple[range | None, int], list[int]] = {}
        for realization in todo:
            groups.setdefault(self._group_of(realization, members_of), []).append(realization)
        # A saved state belongs to the first job, so the order must not depend on which are done.
        for members, record in sorted(groups, key=lambda group: group[0].start if group[0] else 0):
            yield from self._by_clocks(members, record, groups[members, record])

    def _group_of(self, realization: int, members_of: MembersOf | None) -> tuple[range | None, int]:
        """The realizations that this one may share its clocks with, and what then records that.

        The groups that are dealt out in turn are few, which makes errors from them noisy. So each
        runs in several independent parts, if that is cheap.
        """
        members = members_of(realization) if members_of else None
        if not (members and members.step > 1 and self.is_cheap):
            return members, Method.SLICED
        part = members.index(realization) % len(PARTS)
        return members[part :: len(PARTS)], PARTS[part]

    def _by_passage(self, plan: Plan, todo: list[int]) -> Generator[_Job, None, list[int]]:
        """Yield jobs for those that hop the way of the plan, and return the others."""
        others, found = [], dict[int, Pace]()

        @functools.lru_cache(1)
        def pace_if_one_way(model: MoveList) -> Pace | None:
            return pace_of(model) if plan.direction in directions(model) else None

        for realization in todo:
            if (pace := pace_if_one_way(self.model_of(realization))) is None:
                others.append(realization)
            else:
                found[realization] = pace
            if found and (len(found) == LANES or realization == todo[-1]):
                yield self._passage_job(plan, found)
                found = {}
        return others

    def _passage_job(self, plan: Plan, paces: dict[int, Pace]) -> _Job:
        lanes = {realization: lane for lane, realization in enumerate(paces)}
        streams = [key(self.seed, realization, "waits") for realization in lanes]
        chains, unit = map(self.model_of, lanes), self.protocol.end or 1.0
        runner = passage.Runner(self.shape, chains, streams, plan.direction, unit)
        stream = key(self.seed, "passage")
        trajectory = Trajectory(self.shape, self.protocol, plan.cadence, stream, lanes, False)
        return _Job(trajectory, Method.PASSAGE, runner, [*paces.values()])

    def _by_clocks(self, members: range | None, record: int, todo: list[int]) -> Iterator[_Job]:
        """Yield jobs for members of one group, which share their clocks where they can.

        A member whose rates exceed the clocks of the first members waits for a second pass.
        """
        lone = [r for r in todo if r == 0 and self.shape.sites > _LONE_FIRST_SITES]
        todo = todo[len(lone) :]
        if todo and members and self.may_share:
            first, clocks = self._first_members(members)
            if clocks.cheapest(may_share=True) is Method.SLICED:
                todo = yield from self._together(members, record, todo, clocks, "first pass")
                if todo:
                    clocks = self._clocks(members[first:])
                    todo = yield from self._together(members, record, todo, clocks, "second pass")
        yield from map(self._alone, lone + todo)

    def _together(
        self, members: range, record: int, todo: list[int], clocks: Clocks, name: str
    ) -> Generator[_Job, None, list[int]]:
        """Yield a job for those that fit under the clocks, if any do, and return the others."""
        lanes, attempts = dict[int, int](), Attempts(clocks, *clocks.shared(), len(todo))
        for realization in todo:
            model = self.model_of(realization)
            fits = attempts.put(len(lanes), model) <= HIGHEST_CHANCE
            if fits and (not clocks.tasep or pure_hop(model) == clocks.tasep):
                lanes[realization] = members.index(realization)
        if lanes:
            stream = key(self.seed, members.start, members.stop, members.step, name)
            pace = clocks.pace
            tables = sliced.tables(attempts, [*lanes.values()], clocks.tasep > 0, self.bonds)
            del attempts
            trajectory = self._on_clocks(Method.SLICED, pace.fastest, stream, lanes, tables.counter)
            runner = uniformization.Runner(tables, np.uint64)
            yield _Job(trajectory, record, runner, [pace] * len(lanes))
        return [realization for realization in todo if realization not in lanes]

    def _alone(self, realization: int) -> _Job:
        if self._lone is None or self._lone[0] is not self.model_of(realization):
            self._lone = None
            model = self.model_of(realization)
            clocks = Clocks([model], self.shape)
            self._lone = model, clocks, *_lone_kernel(model, clocks, self.bonds)
        _, clocks, kernel, counter = self._lone
        stream = key(self.seed, realization, "noise")
        method = clocks.cheapest(may_share=False)
        steps = clocks.steps(method)
        trajectory = self._on_clocks(method, steps, stream, {realization: 0}, counter)
        return _Job(trajectory, method, kernel, [clocks.pace])

    def _on_clocks(
        self, method: Method, steps: float, stream: int, lanes: dict[int, int], counter: Counter
    ) -> Trajectory:
        sites, is_alone = self.shape.sites, method is not Method.SLICED
        cadence = Cadence.by_sweeps(steps, sites).with_snapshots(method, sites)
        return Trajectory(self.shape, self.protocol, cadence, stream, lanes, is_alone, counter)

    def results(self, job: _Job) -> Arrays:
        results = job.trajectory.results()
        if self.protocol.measurement.is_steady:
            results |= checks.of(job.trajectory, job.paces, self.model_of, self.seed)
        if self.protocol.is_pilot:
            results[STATES] = np.array([*map(job.trajectory.states, job.trajectory.lanes)])
        return results | {KERNEL: np.full(len(job.trajectory.lanes), float(job.record))}


def _lone_kernel(model: MoveList, clocks: Clocks, bonds: range) -> tuple[Kernel, Counter]:
    if clocks.cheapest(may_share=False) is Method.EVENTS:
        classes = rejection_free.classes(model, bonds)
        return functools.partial(rejection_free.run, classes), classes.counter
    attempts = Attempts(clocks, *clocks.own(), 1)
    attempts.put(0, model)
    tables = alone.tables(attempts, bonds)
    return uniformization.Runner(tables, np.uint8), tables.counter

"""The one process that writes a store: it hands out what is missing and keeps what comes back."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ensemble.engine import remote, signals, target
from ensemble.engine.ceilings import erase_cut_cells
from ensemble.engine.clusters.pool import Need, Pool, PoolFactory
from ensemble.engine.courier import Courier
from ensemble.engine.dispatch import Dispatcher
from ensemble.engine.forecast import Forecast
from ensemble.engine.plan import Amount, Plan, task_seconds
from ensemble.engine.recheck.verdict import Verdict, recheck
from ensemble.engine.store import metadata, rate_files, sequences, users_arrays
from ensemble.engine.store.checkpoints import Checkpoints
from ensemble.engine.store.documents import SPARE
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.identity import give_identity
from ensemble.engine.store.inspection import Found, inspect
from ensemble.engine.store.layout import Layout
from ensemble.engine.store.lease import Lease
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import Estimate, survey
from ensemble.engine.task import Piece
from ensemble.engine.threads import ThreadDispatcher
from ensemble.engine.writer import Writer
from ensemble.errors import InputError, RunError
from ensemble.physics.compiling import jit
from ensemble.study.record.growth import as_stored
from ensemble.study.record.older import miscounted_hops
from ensemble.study.record.recorded import specification_in
from ensemble.study.record.specification import Specification

AnyDispatcher = Dispatcher | ThreadDispatcher

_COMPILING = "compiling the kernels for this processor, which is done only once"
_FLIGHT_BYTES = 2**28


@dataclasses.dataclass(frozen=True)
class Progress:
    """How many of the cells that this run has to compute are done, and how the rest is going."""

    done: int
    total: int
    cores: int
    seconds_left: float | None
    is_compiling: bool = False


class Reporter(Protocol):
    def update(self, progress: Progress) -> None: ...

    def note(self, message: str) -> None: ...


def room_for(study: Specification, folder: Folder) -> Found:
    """What the folder has, with a layout that has room for the study too.

    Refuses, without writing, a folder that the study cannot go into.
    """
    if not (found := inspect(folder)):
        return Found(Layout.new(study), {}, {})
    stored = found.layout.study
    if cause := miscounted_hops(found.attributes, stored.tables, stored.variables):
        raise InputError(f"{folder}: {cause}")
    layout = found.layout.grown(study, str(folder))
    return found.grown(layout, folder)


def _lay_out(study: Specification, folder: Folder) -> Layout:
    room = room_for(study, folder)
    nodes, chunks = rate_files.arrays(study)
    nodes |= {n: users_arrays.as_floats(folder, n, room.nodes[n]) for n in room.to_convert}
    of_genes, codons = sequences.arrays(room.layout, study, folder)
    attributes = metadata.attributes_for(room.layout, room.attributes)
    give_identity(folder)
    files = metadata.files(room.layout, attributes, room.nodes | nodes | of_genes)
    # The spare copy of the attributes is written first, since it is what marks a folder as a store.
    metadata.write(folder, {SPARE: files[SPARE]} | chunks | codons | files)
    return room.layout


def drive(
    study: Specification,
    folder: Folder,
    workers: PoolFactory,
    reporter: Reporter,
    warn: Callable[..., None] = lambda *_: None,
    rechecks: bool = True,
) -> Specification:
    """Bring the store up to the study. Returns the study with its swept values as stored."""
    announce = functools.cache(lambda: reporter.note(_COMPILING))

    def admitted() -> Verdict:
        """Refuse a store that the study cannot go into, or that other functions have made."""
        room = room_for(study, folder)
        if not (rechecks and study.has_functions):
            return Verdict()
        stored = specification_in(room.attributes)
        with jit.watching(announce):
            verdict = recheck(Tiles(folder, room.layout), stored.sources if stored else {})
        warn(*verdict.doubts)
        if verdict.checked:
            checked = f"{verdict.checked:,} of the {verdict.count:,} stored cells"
            reporter.note(f"{checked} were checked, and your functions still give them")
        return verdict

    with jit.watching(announce):
        estimate = survey(study)
    # The folder is checked twice: here, to refuse before it is touched, and again under the lease,
    # when no other run can change it. Stored cells vouch for any that another run adds meanwhile.
    verdict = admitted() if folder.entries() else Verdict()
    with signals.as_interrupts(), Lease.on(folder) as lease, contextlib.ExitStack() as stack:
        if study.has_functions and not verdict.count:
            verdict = admitted()
        layout = _lay_out(study.with_doubts(verdict.doubts), folder)
        study = as_stored(layout.study, study)
        writer = Writer(Tiles(folder, layout, repair=True), Checkpoints(folder, study), lease)
        start = functools.cache(lambda need: stack.enter_context(workers(need)))
        _Run(study, estimate, writer, reporter, start, announce).all_stages()
    return study


class _Run:
    def __init__(
        self,
        study: Specification,
        estimate: Estimate,
        writer: Writer,
        reporter: Reporter,
        start_pool: Callable[[Need], Pool],
        announce_compiling: Callable[[], None],
    ) -> None:
        self.study, self.estimate, self.writer, self.reporter = study, estimate, writer, reporter
        self.start_pool, self.announce_compiling = start_pool, announce_compiling
        self.need: Need | None = None
        self.courier, self.forecast = Courier(study), Forecast()
        self.total, self.done = Amount(), Amount()
        self.idle_seconds, self.reminder = 0.0, 5.0

    def all_stages(self) -> None:
        tiles, study = self.writer.tiles, self.study
        active = tiles.layout.asked(study)
        if erased := erase_cut_cells(tiles, study):
            self.reporter.note(
                f"{erased:,} cell(s) had met a lower max_time, and are computed again"
            )
        for count in target.stages(study):
            plan = Plan(
                tiles, active * np.int64(count), self.estimate.costs, self.writer.checkpoints
            )
            if tiles.damaged:
                self.reporter.note(f"{len(tiles.damaged)} damaged chunk(s) will be computed again")
                tiles.damaged.clear()
            if plan.total.cells:
                self._carry_out(plan)
            if count == study.realizations:
                break
            active = target.unmet(tiles, study, active, count)
            if not active.any():
                break
        if not self.total.cells:
            self.reporter.note("nothing to compute: the store has every cell")

    def _carry_out(self, plan: Plan) -> None:
        self.total.add(plan.total)
        if self.need is None:
            seconds = self.estimate.seconds if self.study.target else plan.total.seconds
            python = remote.PYTHON if self.study.has_functions else None
            self.need = Need(seconds, self.estimate.task_bytes, python)
            if self.estimate.advice and 2 * seconds > self.estimate.seconds:
                self.reporter.note(self.estimate.advice)
        pool = self.start_pool(self.need)
        dispatcher: AnyDispatcher = (
            Dispatcher(pool, self.courier, self.need)
            if pool.client
            else ThreadDispatcher(pool, self.study)
        )
        try:
            with contextlib.closing(dispatcher):
                while self._top_up(plan, dispatcher):
                    self._receive(plan, dispatcher)
        except BaseException:
            with contextlib.suppress(RunError):
                self.writer.flush()
            raise
        self.writer.flush()

    def _top_up(self, plan: Plan, dispatcher: AnyDispatcher) -> bool:
        """Keep two tasks in flight for each core, and return whether any work is left."""
        tasks: list[list[Piece]] = []
        pool, size = dispatcher.pool, dispatcher.bytes
        cores = max(dispatcher.cores, pool.cores)
        while (count := dispatcher.tasks + len(tasks)) < 2 * cores:
            if size > _FLIGHT_BYTES and count >= cores:
                break
            seconds = task_seconds(plan.unassigned.seconds, cores)
            if not (pieces := plan.take(min(seconds, dispatcher.patience / 2))):
                break
            tasks.append(pieces)
            size += sum(piece.size for piece in pieces)
        if tasks:
            dispatcher.submit(tasks)
        return dispatcher.tasks > 0

    def _receive(self, plan: Plan, dispatcher: AnyDispatcher) -> None:
        start, deaths = time.monotonic(), dispatcher.deaths
        outcomes = dispatcher.collect(timeout=0.2)
        self.writer.add(outcomes)
        self.forecast.add(outcomes, min(dispatcher.cores, dispatcher.tasks + len(outcomes)))
        for outcome in outcomes:
            if outcome.failure:
                raise outcome.failure
            plan.give_back(outcome.left)
            for piece, _ in outcome.finished:
                self.done.add(piece)
        if dispatcher.deaths > deaths:
            self.reporter.note(
                "workers keep dying under a task, which goes out again; it may need"
                f" {self.estimate.task_bytes / 1e9:.2g} GB, so check their memory and walltime"
            )
        dispatcher.pool.tend(self.total.seconds - self.done.seconds)
        self._report(plan, dispatcher, time.monotonic() - start)

    def _report(self, plan: Plan, dispatcher: AnyDispatcher, elapsed: float) -> None:
        if dispatcher.cores:
            self.idle_seconds, self.reminder = 0.0, 5.0
        else:
            self.idle_seconds += elapsed
            if self.idle_seconds > self.reminder:
                self.reminder = min(3 * self.reminder, self.reminder + 600)
                self.reporter.note(f"no workers yet; waiting for {dispatcher.pool.waiting_for()}")
        if dispatcher.is_compiling:
            self.announce_compiling()
        busy = min(dispatcher.cores, max(dispatcher.tasks, 1))
        left = self.forecast.seconds_left(self.total.seconds - plan.seconds_resumed, busy)
        is_compiling = dispatcher.is_compiling and left is None
        progress = Progress(self.done.cells, self.total.cells, dispatcher.cores, left, is_compiling)
        self.writer.lease.progress = dataclasses.asdict(progress)
        self.reporter.update(progress)

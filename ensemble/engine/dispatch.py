"""Tasks in flight on a dask client, with whatever the cluster does to them sorted out."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import pickle
import queue
import time
import uuid
from typing import Any

from ensemble import __version__
from ensemble.engine import remote, task
from ensemble.engine.clusters.pool import Need, Pool
from ensemble.engine.courier import Courier
from ensemble.engine.strikes import Strikes
from ensemble.engine.task import Outcome, Piece
from ensemble.errors import RunError

_ANSWER_SECONDS = 15.0
_MISSED_ANSWERS = 4
"""The scheduler counts as lost after this many missed answers in a row.

A single one may only mean that the driver itself was suspended.
"""


@dataclasses.dataclass(frozen=True)
class _Flight:
    future: Any
    pieces: list[Piece]


class Dispatcher:
    """Submits tasks and collects their outcomes.

    No method waits on the cluster, so the driver can always write results and be interrupted.
    """

    def __init__(self, pool: Pool, courier: Courier, need: Need) -> None:
        self.pool, self.client, self.courier, self.need = pool, pool.client, courier, need
        # A trajectory is saved at least four times in a worker's life.
        self.patience = min(courier.study.kind.patience, pool.lifetime / 4)
        self.flights: dict[str, _Flight] = {}
        self.bytes = self.cores = self.deaths = 0
        self._arrived: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._missed, self._strikes = 0, Strikes(pool.lifetime)
        self.is_compiling, self._topic = False, f"ensemble-{uuid.uuid4().hex}"
        self.client.subscribe_topic(self._topic, lambda _: setattr(self, "is_compiling", True))
        self._watcher = self._on_loop(self._watch())

    @property
    def tasks(self) -> int:
        return len(self.flights)

    def _on_loop(self, coroutine: Any) -> concurrent.futures.Future[None]:
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    async def _watch(self) -> None:
        """Count the cores: often at first, while local workers start, and then once a second."""
        pause = 0.05
        while True:
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    threads = await self.client.scheduler.ncores()
                self.cores, self._missed = sum(threads.values()), 0
                self._strikes.see(threads)
            except Exception:
                self._missed += 1
            await asyncio.sleep(pause := min(1.3 * pause, 1.0))

    async def _fetch(self, future: Any, sent_at: float) -> None:
        try:
            answer = await self.client.gather(future, asynchronous=True)
            if isinstance(answer, str):
                await self.courier.deliver(self.client, answer, sent_at)
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._arrived.put((future.key, answer))

    def submit(self, tasks: list[list[Piece]]) -> None:
        """Send tasks out, under new keys, since the scheduler remembers a key's failures."""
        keys = [f"ensemble-{uuid.uuid4().hex}" for _ in tasks]
        messages = [task.message(self.courier.parcel, pieces, self.patience) for pieces in tasks]
        self._check_scheduler()
        sent_at = time.monotonic()
        heading = __version__, self.need.python, self._topic
        calls = [{"arguments": (*heading, message)} for message in messages]
        futures = self.client.map(remote.call(task.__name__, "answer"), calls, key=keys)
        for future, pieces in zip(futures, tasks, strict=True):
            self.flights[future.key] = _Flight(future, pieces)
            self._on_loop(self._fetch(future, sent_at))
            self.bytes += sum(piece.size for piece in pieces)

    def collect(self, timeout: float) -> list[Outcome]:
        """The outcomes that have come back.

        Where a worker died or lacked the study, the outcome has all its pieces left to do.
        """
        outcomes: list[Outcome] = []
        with contextlib.suppress(queue.Empty):
            while len(outcomes) < 256:
                key, answer = self._arrived.get(timeout=0 if outcomes else timeout)
                flight = self.flights.pop(key)
                flight.future.release()
                self.bytes -= sum(piece.size for piece in flight.pieces)
                outcomes.append(self._outcome(answer, flight.pieces))
        if not outcomes:
            self._check_scheduler()
        return outcomes

    def _outcome(self, answer: Any, pieces: list[Piece]) -> Outcome:
        from distributed import KilledWorker

        if isinstance(answer, bytes):
            outcome = pickle.loads(answer)
            self._strikes.clear(pieces)
            self.is_compiling &= not outcome.has_compiled
            return outcome
        if isinstance(answer, KilledWorker):
            self.deaths += 1
            if hopeless := self._strikes.add(pieces, answer.last_worker.address):
                return Outcome(failure=self._giving_up(hopeless))
        lost = KilledWorker, OSError, concurrent.futures.CancelledError, asyncio.CancelledError
        if isinstance(answer, (str, *lost)) or self.client.status != "running":
            return Outcome(left=pieces)
        return Outcome(failure=RunError(f"a worker cannot run the study: {answer}"))

    def _giving_up(self, piece: Piece) -> RunError:
        where = piece.describe(self.courier.study, piece.realizations)
        return RunError(
            f"workers die again and again under the task for {where}, or under one beside it"
            f"{self.pool.last_death()}. A task may need {self.need.task_bytes / 1e9:.2g} GB of"
            " memory; check that, the walltime, and any function of your own. Finished work is kept"
        )

    def _check_scheduler(self) -> None:
        if self.client.status != "running" or self._missed >= _MISSED_ANSWERS:
            raise RunError(f"lost the connection to the scheduler at {self.pool.address}")

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._watcher.cancel()
            for flight in self.flights.values():
                flight.future.release()
        with contextlib.suppress(Exception):
            self.client.unsubscribe_topic(self._topic)
        self.flights.clear()

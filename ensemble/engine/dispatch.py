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
from ensemble.engine import task
from ensemble.engine.clusters.pool import Pool
from ensemble.engine.courier import Courier
from ensemble.engine.task import Outcome, Piece
from ensemble.errors import RunError

_ANSWER_SECONDS = 15.0
_MISSED_ANSWERS = 4
"""The scheduler counts as lost after this many in a row; one may be the driver's own pause."""


@dataclasses.dataclass(frozen=True)
class _Flight:
    future: Any
    pieces: list[Piece]


class Dispatcher:
    """Nothing here waits on the cluster, so the driver can always write and be interrupted."""

    def __init__(self, pool: Pool, courier: Courier, patience: float) -> None:
        self.pool, self.client, self.courier = pool, pool.client, courier
        self.patience = min(patience, pool.longest_task)
        self.flights: dict[str, _Flight] = {}
        self.bytes = self.cores = self.deaths = 0
        self._arrived: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._missed = 0
        self._entry = task.entry_point()
        self._watcher = self._on_loop(self._watch())

    def _on_loop(self, coroutine: Any) -> concurrent.futures.Future[None]:
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    async def _watch(self) -> None:
        while True:
            try:
                threads = await asyncio.wait_for(self.client.scheduler.ncores(), _ANSWER_SECONDS)
                self.cores, self._missed = sum(threads.values()), 0
            except Exception:
                self._missed += 1
            await asyncio.sleep(1.0 if self.cores else 0.05)

    async def _fetch(self, future: Any, sent_at: float) -> None:
        try:
            answer = await self.client.gather(future, asynchronous=True)
            if isinstance(answer, str):
                await self.courier.deliver(self.client, answer, sent_at)
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._arrived.put((future.key, answer))

    def submit(self, tasks: list[list[Piece]]) -> None:
        """Every attempt has a new key: the scheduler remembers a key's failures."""
        keys = [f"ensemble-{uuid.uuid4().hex}" for _ in tasks]
        messages = [task.message(self.courier.parcel, pieces, self.patience) for pieces in tasks]
        self._check_scheduler()
        sent_at = time.monotonic()
        futures = self.client.map(self._entry, [__version__] * len(tasks), messages, key=keys)
        for future, pieces in zip(futures, tasks, strict=True):
            self.flights[future.key] = _Flight(future, pieces)
            self._on_loop(self._fetch(future, sent_at))
            self.bytes += sum(piece.size for piece in pieces)

    def collect(self, timeout: float) -> list[Outcome]:
        """What has come back: nothing finished, where the worker died or lacked the study."""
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
            return pickle.loads(answer)
        lost = KilledWorker, OSError, concurrent.futures.CancelledError, asyncio.CancelledError
        if isinstance(answer, (str, *lost)) or self.client.status != "running":
            self.deaths += isinstance(answer, KilledWorker)
            return Outcome(left=pieces)
        cause = f"the study cannot run: {answer}"
        return Outcome(failure=RunError(cause))

    def _check_scheduler(self) -> None:
        if self.client.status != "running" or self._missed >= _MISSED_ANSWERS:
            raise RunError(f"lost the connection to the scheduler at {self.pool.address}")

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._watcher.cancel()
            for flight in self.flights.values():
                flight.future.release()
        self.flights.clear()

"""Tasks on threads of the driver, for a study that ends before a cluster would have started."""

import queue
import threading

from ensemble.engine import task
from ensemble.engine.clusters.pool import Pool
from ensemble.engine.task import Outcome, Piece
from ensemble.errors import RunError
from ensemble.study.record.specification import Specification


class ThreadDispatcher:
    """Runs tasks on threads, behind the same methods as a `Dispatcher` has."""

    def __init__(self, pool: Pool, study: Specification) -> None:
        self.pool, self.study, self.patience = pool, study, study.kind.patience
        self.cores, self.is_compiling = pool.cores, False
        self.tasks = self.bytes = self.deaths = 0
        self._waiting: queue.SimpleQueue[list[Piece] | None] = queue.SimpleQueue()
        self._arrived: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._is_closed = False
        for _ in range(self.cores):
            threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        def announce() -> None:
            self.is_compiling = True

        while (pieces := self._waiting.get()) and not self._is_closed:
            try:
                self._arrived.put(task.carry_out(self.study, pieces, self.patience, announce))
            except BaseException as error:
                self._arrived.put(Outcome(failure=RunError(f"a task ended with {error!r}")))

    def submit(self, tasks: list[list[Piece]]) -> None:
        self.tasks += len(tasks)
        for pieces in tasks:
            self._waiting.put(pieces)

    def collect(self, timeout: float) -> list[Outcome]:
        try:
            outcome = self._arrived.get(timeout=timeout)
        except queue.Empty:
            return []
        self.tasks, self.is_compiling = self.tasks - 1, False
        return [outcome]

    def close(self) -> None:
        self._is_closed = True
        for _ in range(self.cores):
            self._waiting.put(None)

"""Keeping the right number of batch jobs. dask-jobqueue writes, submits and cancels them.

Its own clusters neither replace a job that has ended nor notice one that never starts.
"""

import asyncio
import contextlib
import dataclasses
import math
import re
import shlex
import time
from typing import Any

from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.errors import RunError

_WORTH_A_JOB = 120.0
"""An adaptive cluster has as many jobs as would each be busy for this many seconds."""
_RESTART_SECONDS = 8.0
"""How long a job may be without workers, while they restart inside it."""
_QUERY_SECONDS = 10.0
_COMMAND_SECONDS = 60.0
"""After this long, a command of the batch system counts as hung."""
_FAILED_JOBS, _REFUSALS, _OUTAGES = 3, 5, 35
"""How many such events in a row end a run that has no workers. The outages take half an hour."""
_OUTAGE = re.compile(r"time[d ]*out|unable to contact|cannot connect|try again|temporar", re.I)


@dataclasses.dataclass
class _Job:
    """A submitted job. `cluster` has the options that Slurm needs if it went to another cluster."""

    job: Any
    cluster: list[str]
    asked_after: float
    last_seen: float | None = None
    is_busy: bool = False


class Jobs:
    """Submits, watches and cancels the jobs of a run, on the scheduler's event loop."""

    def __init__(self, file: ClusterFile, scheduler: Any, security: Any, seconds: float) -> None:
        self.file, self.scheduler, self.security = file, scheduler, security
        self.seconds_left = seconds
        self.jobs: dict[str, _Job] = {}
        self.submitted = self.failed_jobs = self.refusals = 0
        self.next_submission = 0.0
        self.is_closed, self.turn = False, asyncio.Lock()
        self._asking: asyncio.Task[None] | None = None

    def describe(self) -> str:
        numbers = [str(entry.job.job_id) for entry in list(self.jobs.values())]
        more = " ..." if numbers[8:] else ""
        if not numbers:
            return f"{self.file.name} to accept a job, and for that"
        return f"{self.file.name} job(s) {', '.join(numbers[:8])}{more} to leave the queue and"

    @property
    def wanted(self) -> int:
        useful = math.ceil(self.seconds_left / (self.file.cores * _WORTH_A_JOB))
        return min(max(useful, self.file.least_jobs, 1), self.file.most_jobs)

    async def keep(self) -> None:
        """Keep the right number of jobs until `close` is called.

        The queue is asked in a task of its own, so that a query that hangs holds up nothing else.
        """
        self._asking = asyncio.create_task(self._keep_asking())
        while True:
            async with self.turn:
                if self.is_closed:
                    return
                await self._drop_ended()
                await self._resize()
            if self._asking.done() and not self.is_closed:
                self._asking.result()
            await asyncio.sleep(0.5)

    async def _drop_ended(self) -> None:
        now = time.monotonic()
        for entry in self.jobs.values():
            entry.is_busy = False
        for worker in self.scheduler.workers.values():
            if entry_of := self.jobs.get(str(worker.name).partition("-")[0]):
                if entry_of.last_seen is None:
                    self.failed_jobs = 0
                entry_of.last_seen = now
                entry_of.is_busy |= bool(worker.processing)
        for name, entry in list(self.jobs.items()):
            if entry.last_seen is not None and now - entry.last_seen > _RESTART_SECONDS:
                await self._cancel(name)

    async def _keep_asking(self) -> None:
        """Ask after the jobs that have had no worker yet, one at a time and in turn."""
        await asyncio.sleep(_QUERY_SECONDS / 2)
        while True:
            unseen = [name for name, entry in self.jobs.items() if entry.last_seen is None]
            if unseen:
                await self._ask_after(min(unseen, key=lambda name: self.jobs[name].asked_after))
            await asyncio.sleep(_QUERY_SECONDS)

    async def _ask_after(self, name: str) -> None:
        entry, system = self.jobs[name], self.file.system
        entry.asked_after = time.monotonic()
        answer = await _output(
            [*shlex.split(system.query.format(entry.job.job_id)), *entry.cluster]
        )
        if answer is None or entry.last_seen is not None:
            return
        if stuck := re.search(system.stuck, answer):
            fate = f"were held, or could not start ({stuck[0].strip()}); look at job"
        elif re.search(system.gone, answer):
            fate = (
                f"ended before a worker connected to {self.scheduler.address}; check python,"
                " interface and job-script-prologue, and see the log of job"
            )
        else:
            return
        async with self.turn:
            await self._cancel(name)
            self.failed_jobs += 1
            if self.failed_jobs >= _FAILED_JOBS and not self.scheduler.workers:
                raise RunError(
                    f"{self.failed_jobs} {self.file.name} jobs in a row {fate} {entry.job.job_id}"
                )

    async def _resize(self) -> None:
        for _ in range(min(self.wanted - len(self.jobs), 10)):
            if time.monotonic() > self.next_submission and not self.is_closed:
                await self._submit()
        idle = [name for name, entry in self.jobs.items() if not entry.is_busy]
        idle.sort(key=lambda name: self.jobs[name].last_seen is not None)
        for name in idle[: max(len(self.jobs) - self.wanted, 0)]:
            await self._cancel(name)

    async def _submit(self) -> None:
        self.submitted += 1
        address = self.scheduler.contact_address or self.scheduler.address
        job = self.file.job(address, f"job{self.submitted}", self.security)
        if self.file.name == "slurm":
            job.job_id_regexp = r"(?P<job_id>\d+( on cluster \S+)?)"
        try:
            async with asyncio.timeout(_COMMAND_SECONDS):
                await job.start()
        except (OSError, RuntimeError, ValueError) as error:
            self._refused(job, str(error).rpartition("stderr:")[2].strip() or "it timed out")
        else:
            job.job_id, _, cluster = job.job_id.partition(" on cluster ")
            options = [f"--clusters={cluster}"] * bool(cluster)
            job.cancel_command = " ".join([job.cancel_command, *options])
            self.jobs[job.name], self.refusals = _Job(job, options, time.monotonic()), 0

    def _refused(self, job: Any, cause: str) -> None:
        """Wait longer before the next submission, and give up only when there is no hope.

        A queue's limit on jobs, or a busy controller, must not end a run that has other jobs.
        """
        self.refusals += 1
        self.next_submission = time.monotonic() + min(2**self.refusals, 60)
        is_hopeless = self.refusals >= (_OUTAGES if _OUTAGE.search(cause) else _REFUSALS)
        if self.submitted == 1 or (is_hopeless and not self.jobs):
            raise RunError(f"cannot submit a job with {job.submit_command}: {cause}")

    async def _cancel(self, name: str) -> None:
        if entry := self.jobs.pop(name, None):
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_COMMAND_SECONDS):
                    await entry.job.close()

    async def close(self) -> None:
        self.is_closed = True
        async with self.turn:
            if self._asking:
                self._asking.cancel()
                await asyncio.gather(self._asking, return_exceptions=True)
            while self.jobs:
                await asyncio.gather(*map(self._cancel, list(self.jobs)[:32]))


async def _output(command: list[str]) -> str | None:
    """What a command prints, or None if it is missing or hangs."""
    with contextlib.suppress(OSError):
        process = await asyncio.create_subprocess_exec(
            *command, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT
        )
        try:
            async with asyncio.timeout(_COMMAND_SECONDS):
                return (await process.communicate())[0].decode(errors="replace")
        finally:
            if process.returncode is None:
                process.kill()
    return None

"""Keeping the right number of batch jobs, and telling the user what stands in the way.

dask-jobqueue's own clusters neither replace a job that has ended nor notice one that never starts.
"""

import asyncio
import dataclasses
import math
import re
import time
from typing import Any

from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.engine.clusters.commands import Refusal, Submitted, submit
from ensemble.errors import RunError, report

_WORTH_A_JOB = 120.0
"""An adaptive cluster has as many jobs as would each be busy for this many seconds."""
_RESTART_SECONDS = 8.0
"""How long a job may be without workers, while they restart inside it."""
_QUERY_SECONDS = 10.0
_LONG_WAIT_SECONDS = 600.0
"""A job that has had no worker for this long is reported, even if the run has other workers."""
_FAILED_JOBS, _REFUSALS, _OUTAGES = 3, 5, 35
"""How many such events in a row end a run that has no workers. The outages take half an hour."""


@dataclasses.dataclass
class _Job:
    """A job and what is known of it. `reason` is what the queue last said of its state."""

    job: Submitted
    submitted_at: float
    asked_after: float
    last_seen: float | None = None
    is_busy: bool = False
    reason: str = ""


class Jobs:
    """Submits, watches and cancels the jobs of a run, on the scheduler's event loop."""

    def __init__(self, file: ClusterFile, scheduler: Any, security: Any, seconds: float) -> None:
        self.file, self.scheduler, self.security = file, scheduler, security
        self.seconds_left = seconds
        self.jobs: dict[str, _Job] = {}
        self.uncancelled: dict[Submitted, str] = {}
        """The jobs that are no longer wanted but may still be in the queue, each with the cause."""
        self.submitted = self.failed_jobs = self.refusals = 0
        self.next_submission, self.refusal = 0.0, ""
        self.is_closed, self.turn = False, asyncio.Lock()
        self._asking: asyncio.Task[None] | None = None
        self._reported: set[str] = set()

    def describe(self) -> str:
        numbers = [entry.job.id for entry in list(self.jobs.values())]
        more = " ..." if numbers[8:] else ""
        if not numbers:
            return f"{self.file.name} to accept a job, and for that"
        return f"{self.file.name} job(s) {', '.join(numbers[:8])}{more} to leave the queue and"

    def holdup(self) -> str:
        """A remark with the queue's latest word on a job, or else on the latest submission."""
        if known := [entry for entry in list(self.jobs.values()) if entry.reason]:
            latest = max(known, key=lambda entry: entry.asked_after)
            return f"; the state of job {latest.job.id} is {latest.reason}"
        return self.refusal and f"; {self.refusal}"

    def _report_once(self, trouble: str) -> None:
        """Report a trouble, unless one that differs only in its numbers has been reported."""
        if (kind := re.sub(r"\d+", "", trouble)) not in self._reported:
            self._reported.add(kind)
            report(trouble)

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
                if self._asking.done():
                    self._asking.result()
                await self._drop_ended()
                await self._resize()
            await asyncio.sleep(0.5)

    async def _drop_ended(self) -> None:
        now = time.monotonic()
        for entry in self.jobs.values():
            entry.is_busy = False
        for worker in self.scheduler.workers.values():
            if entry_of := self.jobs.get(str(worker.name).partition("-")[0]):
                if entry_of.last_seen is None:
                    self.failed_jobs = 0
                entry_of.last_seen, entry_of.reason = now, ""
                entry_of.is_busy |= bool(worker.processing)
        for name, entry in list(self.jobs.items()):
            if entry.last_seen is not None and now - entry.last_seen > _RESTART_SECONDS:
                await self._drop(name)

    async def _keep_asking(self) -> None:
        """Ask after the jobs that have had no worker yet, one at a time and in turn."""
        await asyncio.sleep(_QUERY_SECONDS / 3)
        while True:
            unseen = [name for name, entry in self.jobs.items() if entry.last_seen is None]
            if unseen:
                await self._ask_after(min(unseen, key=lambda name: self.jobs[name].asked_after))
            await asyncio.sleep(_QUERY_SECONDS)

    async def _ask_after(self, name: str) -> None:
        entry = self.jobs[name]
        entry.asked_after, number = time.monotonic(), entry.job.id
        status = await entry.job.status()
        async with self.turn:
            if name not in self.jobs or entry.last_seen is not None:
                return
            if status.is_stuck:
                await self._failed(
                    name,
                    f"were held, or could not start: the state of job {number} was {status.reason}."
                    f" Check that the queue allows what {self.file.path} asks for",
                )
            elif status.is_gone:
                await self._failed(
                    name,
                    f"ended before a worker connected to {self.scheduler.address}; check python,"
                    f" interface and job-script-prologue, and see the log of job {number}",
                )
            else:
                entry.reason = status.reason
                if (waited := time.monotonic() - entry.submitted_at) > _LONG_WAIT_SECONDS:
                    self._report_once(
                        f"{self.file.name} job {number} has given no worker in"
                        f" {waited / 60:.0f} minutes; its state is {status.reason}"
                    )

    async def _failed(self, name: str, fate: str) -> None:
        """Drop a job that will give no worker, so that it is replaced unless that is hopeless."""
        await self._drop(name)
        self.failed_jobs += 1
        if self.failed_jobs >= _FAILED_JOBS:
            trouble = f"{self.failed_jobs} {self.file.name} jobs in a row {fate}"
            if not self.scheduler.workers:
                raise RunError(trouble)
            self._report_once(f"{trouble}. The run goes on with the workers that it has")

    async def _resize(self) -> None:
        for _ in range(min(self.wanted - len(self.jobs), 10)):
            if time.monotonic() > self.next_submission and not self.is_closed:
                await self._submit()
        idle = [name for name, entry in self.jobs.items() if not entry.is_busy]
        idle.sort(key=lambda name: self.jobs[name].last_seen is not None)
        for name in idle[: max(len(self.jobs) - self.wanted, 0)]:
            await self._drop(name)

    async def _submit(self) -> None:
        self.submitted += 1
        name = f"job{self.submitted}"
        address = self.scheduler.contact_address or self.scheduler.address
        try:
            job = await submit(self.file.job(address, name, self.security), self.file.system)
        except Refusal as refusal:
            self._refused(refusal)
        else:
            now = time.monotonic()
            self.jobs[name], self.refusals, self.refusal = _Job(job, now, now), 0, ""

    def _refused(self, refusal: Refusal) -> None:
        """Wait longer before the next submission, and give up only when there is no hope.

        A queue's limit on jobs, or a busy controller, must not end a run that has other jobs.
        """
        self.refusals, self.refusal = self.refusals + 1, str(refusal)
        self.next_submission = time.monotonic() + min(2**self.refusals, 60)
        is_hopeless = self.refusals >= (_OUTAGES if refusal.is_outage else _REFUSALS)
        if self.submitted == 1 or (is_hopeless and not self.jobs):
            raise RunError(self.refusal)
        self._report_once(
            f"{self.refusal.rstrip('.')}. The run has {len(self.jobs)} of its {self.wanted} jobs,"
            " and will try again"
        )

    async def _drop(self, name: str) -> None:
        """Cancel a job during the run. If that fails, `close` tries again."""
        if self.is_closed:
            return
        job = self.jobs.pop(name).job
        self.uncancelled[job] = ""
        if not await self._cancel(job):
            self._report_once(
                f"cannot cancel {self.file.name} job {job.id}: {self.uncancelled[job].rstrip('.')}."
                " That will be tried again when the run ends"
            )

    async def _cancel(self, job: Submitted) -> bool:
        if cause := await job.cancel():
            self.uncancelled[job] = cause
        else:
            del self.uncancelled[job]
        return not cause

    async def close(self) -> None:
        """Cancel all jobs, some at a time. If none of those can be, the rest are not waited for."""
        self.is_closed = True
        async with self.turn:
            if self._asking:
                self._asking.cancel()
                await asyncio.gather(self._asking, return_exceptions=True)
            left, self.jobs = self._leftovers(), {}
            self.uncancelled, jobs = left, list(left)
            for start in range(0, len(jobs), 32):
                if not any(await asyncio.gather(*map(self._cancel, jobs[start : start + 32]))):
                    break

    def _leftovers(self) -> dict[Submitted, str]:
        return self.uncancelled | {entry.job: "" for entry in list(self.jobs.values())}

    def report_leftovers(self) -> None:
        """Name every job that may still be in the queue, with the command that cancels it."""
        if not (left := self._leftovers()):
            return
        numbers: dict[str, list[str]] = {}
        for job in left:
            numbers.setdefault(job.cancel_command, []).append(job.id)
        cause = next(filter(None, left.values()), "the run was interrupted")
        report(
            f"cannot cancel {self.file.name} job(s) {', '.join(job.id for job in left)}:"
            f" {cause.rstrip('.')}. They may go on using your allocation, so run: "
            + "; ".join(" ".join([command, *ids]) for command, ids in numbers.items())
        )

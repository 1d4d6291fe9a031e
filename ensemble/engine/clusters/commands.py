"""Submitting a batch job, asking after it and cancelling it.

dask-jobqueue writes the job's script. Its own calls of the commands are not used, because they
discard what LSF says when it refuses a job, and every failure to cancel one.
"""

import asyncio
import contextlib
import dataclasses
import os
import re
import shlex
import tempfile
from pathlib import Path
from typing import IO, Any

from ensemble.engine.clusters.systems import System
from ensemble.errors import RunError

_COMMAND_SECONDS = 60.0
"""After this long, a command of the batch system counts as hung."""
_OUTAGE = re.compile(
    r"time[d ]*out|unable to contact|cannot connect|not responding|is down|try again|temporar", re.I
)


@dataclasses.dataclass(frozen=True)
class _Answer:
    """What a command printed. `code` is its exit code, or None if it hung and was killed."""

    code: int | None
    output: str
    errors: str

    @property
    def text(self) -> str:
        return f"{self.output}\n{self.errors}"

    @property
    def complaint(self) -> str:
        said = _one_line(self.text)
        if self.code is None:
            return f"it timed out after {_COMMAND_SECONDS:.0f} s{said and f', saying: {said}'}"
        return said or f"it ended with exit code {self.code} and no message"


class Refusal(RunError):
    """A job was not accepted. `is_outage` says whether the system was only out of reach."""

    def __init__(self, command: str, cause: str) -> None:
        super().__init__(f"cannot submit a job with {command}: {cause}")
        self.is_outage = bool(_OUTAGE.search(cause))


@dataclasses.dataclass(frozen=True)
class Status:
    """Whether a job has ended or will never start, and the queue's own words on its state."""

    reason: str
    is_gone: bool = False
    is_stuck: bool = False


@dataclasses.dataclass(frozen=True)
class Submitted:
    """A job that was accepted. `options` tell Slurm its cluster, if it went to another one."""

    system: System
    id: str
    options: tuple[str, ...]
    cancel_command: str

    async def status(self) -> Status:
        system = self.system
        command = [*shlex.split(system.query.format(self.id)), *self.options]
        answer = await _run(command, system)
        # PBS breaks a long line wherever it is full, and goes on after a tab.
        text = answer.text.replace("\n\t", "")
        reason = "; ".join(found[0] for found in re.finditer(system.reason, text))
        # An empty answer means that the job has ended only if the query itself succeeded.
        if (answer.code == 0 or text.strip()) and re.search(system.gone, text):
            return Status(_one_line(reason), is_gone=True)
        if answer.code != 0:
            return Status(f"unknown, since {command[0]} fails: {answer.complaint}")
        return Status(_one_line(reason or text), is_stuck=bool(re.search(system.stuck, text)))

    async def cancel(self) -> str:
        """Cancel the job, and return why it may still be in the queue, or '' if it is not."""
        answer = await _run([*shlex.split(self.cancel_command), self.id], self.system)
        # scancel can print an error and still exit with 0.
        if answer.code == 0 and "error" not in answer.errors:
            return ""
        # Most systems also complain about a job that has already ended.
        if answer.code is not None and (await self.status()).is_gone:
            return ""
        return answer.complaint


async def submit(job: Any, system: System) -> Submitted:
    """Submit one of dask-jobqueue's jobs, or raise a `Refusal`."""
    command = shlex.split(job.submit_command)
    try:
        with job.job_file() as path, Path(path).open("rb") as script:
            if getattr(job, "use_stdin", False):
                answer = await _run(command, system, script)
            else:
                answer = await _run([*command, path], system)
    except OSError as error:
        raise Refusal(command[0], f"cannot write its script: {error}") from None
    if answer.code != 0:
        raise Refusal(command[0], answer.complaint)
    # A site's wrapper may print numbers of its own, so the first number is only the last resort.
    found = re.search(system.accepted, answer.output) or re.search(r"(?P<id>\d+)", answer.output)
    if not found:
        raise Refusal(command[0], f"its answer has no job id ({answer.complaint})")
    cluster = found.groupdict().get("cluster")
    options = (f"--clusters={cluster}",) if cluster else ()
    return Submitted(system, found["id"], options, " ".join([job.cancel_command.strip(), *options]))


async def _run(command: list[str], system: System, script: IO[bytes] | None = None) -> _Answer:
    """Run a command. Its output goes to files, so that even one which hangs leaves its words."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not (system.meddling and re.match(system.meddling, name))
    }
    try:
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=script or asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=environment,
            )
            return _Answer(await _exit_code(process), _text_of(output), _text_of(errors))
    except OSError as error:
        return _Answer(127, "", f"cannot run {command[0]}: {error.strerror}")


async def _exit_code(process: asyncio.subprocess.Process) -> int | None:
    try:
        async with asyncio.timeout(_COMMAND_SECONDS):
            return await process.wait()
    except TimeoutError:
        return None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()


def _text_of(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


def _one_line(text: str) -> str:
    """The text on one line. Of a very long one, the middle is left out."""
    line = " ".join(text.split())
    return line if len(line) <= 1000 else f"{line[:500]} ... {line[-500:]}"

"""What differs between batch systems, beyond the job scripts that dask-jobqueue writes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class System:
    """`query` asks after one job. Its answer matches `gone` once the job has left the queue, and
    `stuck` if the job stays there but will not start.

    `units` are the seconds in each field of a walltime of one, two and three fields. `adapt` turns
    a cluster file's options into those that the system needs, given the walltime in seconds.
    """

    job_class: str
    query: str
    gone: str
    stuck: str
    units: tuple[tuple[int, ...], ...] = ((1,), (60, 1), (3600, 60, 1))
    adapt: Callable[[dict[str, Any], Callable[[str], Any], float], None] = lambda *_: None


def _for_sge(options: dict[str, Any], setting: Callable[[str], Any], _: float) -> None:
    """SGE is told neither the cores nor the memory, unless directives ask for them."""
    from dask.utils import parse_bytes

    directives = list(setting("job_extra_directives") or ())
    given = " ".join([*directives, setting("resource_spec") or ""])
    if "-pe " not in given and options["cores"] > 1:
        directives.append(f"-pe smp {options['cores']}")
    if "mem" not in given:
        megabytes = math.ceil(parse_bytes(setting("memory")) / options["cores"] / 2**20)
        directives.append(f"-l h_vmem={megabytes}M")
    options["job_extra_directives"] = directives


def _for_lsf(options: dict[str, Any], _: Callable[[str], Any], seconds: float) -> None:
    """LSF's walltime has hours and minutes only."""
    if seconds < math.inf:
        options["walltime"] = "{}:{:02}".format(*divmod(math.ceil(seconds / 60), 60))


def _for_htcondor(options: dict[str, Any], setting: Callable[[str], Any], _: float) -> None:
    """HTCondor needs an amount of disk. It has no walltime, which then only retires the workers."""
    options.pop("walltime", None)
    options["disk"] = setting("disk") or "1GB"


SYSTEMS = {
    "slurm": System(
        "SLURMJob",
        "squeue -h -o '%T %r' -j {}",
        r"\A\s*(CLUSTER:.*)?\s*\Z|Invalid job id",
        r"JobHeld\w+|requeued.held|DependencyNeverSatisfied|Partition(Time|Node)Limit|BadConstraints",
        ((60,), (60, 1), (3600, 60, 1)),
    ),
    "pbs": System(
        "PBSJob", "qstat -f {}", r"Unknown Job|has finished|job_state = [CF]", r"job_state = H"
    ),
    "sge": System("SGEJob", "qstat -j {}", r"do not exist", r"error reason.*", adapt=_for_sge),
    "lsf": System(
        "LSFJob", "bjobs {}", r"\b(DONE|EXIT)\b|not found", "PSUSP", ((60,), (3600, 60)), _for_lsf
    ),
    "htcondor": System(
        "HTCondorJob",
        "condor_q {} -af JobStatus HoldReason",
        r"\A\s*\Z",
        r"(?<=\A5 ).*",
        adapt=_for_htcondor,
    ),
}

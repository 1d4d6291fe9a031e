"""What differs between batch systems, beyond the job scripts that dask-jobqueue writes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class System:
    """How to talk to one batch system, and the regular expressions that read its answers.

    `accepted` finds a job's `id` in the answer to its submission. `query` asks after one job. Its
    answer matches `gone` once the job has ended, and `stuck` if the job stays in the queue but
    will not start. `reason` finds the parts of that answer which say why the job waits. Environment
    variables that match `meddling` would change what the commands do, and are hidden from them.

    `units` are the seconds in each field of a walltime of one, two and three fields. `adapt` turns
    a cluster file's options into those that the system needs, given the walltime in seconds.
    """

    job_class: str
    accepted: str
    query: str
    gone: str
    stuck: str
    reason: str
    meddling: str | None = None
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


_SLURM_ENDS = "BOOT_FAIL|CANCELLED|COMPLET(ED|ING)|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|TIMEOUT"
_SLURM_HOLDS = r"JobHeld|requeued.held|DependencyNeverSatisfied|ReservationDeleted"
_SLURM_LIMITS = (
    r"Partition(Config|TimeLimit|NodeLimit)|BadConstraints|MaxMemPerLimit|(Account|QOS)NotAllowed"
    r"|(QOS|Assoc)Max\w+Per(Job|Node)\w*|QOSMin\w+"
)
"""The reasons of a job that asks for what no job may have, from Slurm's "Job Reason Codes".

Limits on a user or a group are not among them, because they lift as other jobs end. A job that
names several partitions shows the reason of only one, and may yet start in another.
"""

SYSTEMS = {
    "slurm": System(
        "SLURMJob",
        accepted=r"(?m)^(Submitted batch job )?(?P<id>\d+)(( on cluster |;)(?P<cluster>\S+))?$",
        query="squeue -h --all --states=all -o '%T %r in partition %P' -j {}",
        gone=rf"(?m)\A\s*(CLUSTER:.*)?\s*\Z|Invalid job id|^({_SLURM_ENDS}|PREEMPTED) ",
        stuck=rf"(?m){_SLURM_HOLDS}|^PENDING ({_SLURM_LIMITS}) in partition [^,\s]+$",
        reason=r".* in partition .*",
        meddling=r"SQUEUE_|SCANCEL_|SBATCH_WAIT$",
        units=((60,), (60, 1), (3600, 60, 1)),
    ),
    "pbs": System(
        "PBSJob",
        accepted=r"(?m)^(?P<id>\d+)(\.\S+)?$",
        query="qstat -f {}",
        gone=r"Unknown Job|has finished|job_state = [CEF]",
        stuck=r"job_state = H|comment = Can Never Run",
        reason=r"job_state = \w|comment = .*",
    ),
    "sge": System(
        "SGEJob",
        accepted=r"Your job (?P<id>\d+)",
        query="qstat -j {}",
        gone=r"do not exist",
        stuck=r"error reason",
        reason=r"error reason.*|scheduling info:.*(\n +\S.*)*",
        adapt=_for_sge,
    ),
    "lsf": System(
        "LSFJob",
        accepted=r"Job <(?P<id>\d+)>",
        query="bjobs -UF {}",
        gone=r"Status <(DONE|EXIT)>|Job <\d+> is not found",
        stuck=r"Status <PSUSP>",
        reason=r"Status <\w+>|PENDING REASONS:(\n.*\S.*)*",
        meddling=r"LSB_BJOBS_",
        units=((60,), (3600, 60)),
        adapt=_for_lsf,
    ),
    "htcondor": System(
        "HTCondorJob",
        accepted=r"submitted to cluster (?P<id>\d+)",
        query="condor_q {} -af:ln JobStatus HoldReason LastRejMatchReason",
        gone=r"\A\s*\Z|JobStatus = [34]",
        stuck=r"JobStatus = 5",
        reason=r"\w+ = (?!undefined).*",
        adapt=_for_htcondor,
    ),
}

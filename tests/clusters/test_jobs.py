"""What batch systems do only on a bad day, played by scripts in place of their commands."""

import os
import signal

import pytest

import ensemble
from ensemble.engine.clusters import batch, jobs
from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.running import run_on
from tests.support import ENSEMBLE, started, study, until

ACCEPT = "echo Submitted batch job $(wc -l < $LOG)"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Gives a function that makes the commands, and returns the cluster file and their log."""
    log, path = tmp_path / "log", tmp_path / "cluster.yaml"
    log.touch()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("LOG", str(log))
    monkeypatch.setattr(jobs, "_QUERY_SECONDS", 0.05)

    def make(name, **commands):
        for command, script in commands.items():
            (tmp_path / command).write_text(f'#!/bin/sh\necho {command} "$@" >> $LOG\n{script}\n')
            (tmp_path / command).chmod(0o755)
        keys = "cores: 1, memory: 2GB, security: false, scheduler-options: {host: 127.0.0.1}"
        path.write_text(f"{name}: {{{keys}}}")
        return path, log

    return make


def run_through(path, store):
    run_on(study("spectrum", 8), store, batch.batch(ClusterFile(str(path))), False)


def calls(log, command):
    return [line for line in log.read_text().splitlines() if line.startswith(command)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "commands", "reason"),
    [
        (
            "slurm",
            {"sbatch": ACCEPT, "squeue": "echo PENDING JobHeldAdmin", "scancel": ""},
            "JobHeld",
        ),
        ("pbs", {"qsub": ACCEPT, "qstat": "echo job_state = H", "qdel": ""}, "job_state = H"),
        ("sge", {"qsub": ACCEPT, "qstat": "echo error reason 1: no cwd", "qdel": ""}, "no cwd"),
        ("lsf", {"bsub": ACCEPT, "bjobs": "echo 1 me PSUSP", "bkill": ""}, "PSUSP"),
        (
            "htcondor",
            {
                "condor_submit": "echo 1 job submitted to cluster 7.",
                "condor_q": "echo 5 Out of disk",
                "condor_rm": "",
            },
            "Out of disk",
        ),
    ],
)
def test_jobs_that_are_held_end_the_run_and_are_cancelled(system, store, name, commands, reason):
    path, log = system(name, **commands)
    with pytest.raises(ensemble.RunError, match=f"3 {name} jobs in a row were held.*{reason}"):
        run_through(path, store)
    submit, _, cancel = commands
    assert len(calls(log, cancel)) == len(calls(log, submit)) >= 3


def test_submissions_that_fail_after_a_good_one_end_the_run(system, store, monkeypatch):
    monkeypatch.setattr(jobs, "_REFUSALS", 2)
    refuse = f"[ $(grep -c sbatch $LOG) = 1 ] && {ACCEPT} && exit; echo Invalid account >&2; exit 1"
    path, log = system("slurm", sbatch=refuse, squeue="", scancel="")
    with pytest.raises(ensemble.RunError, match="cannot submit a job with sbatch: Invalid account"):
        run_through(path, store)
    assert len(calls(log, "sbatch")) == 3


@pytest.mark.slow
def test_ctrl_c_cancels_a_job_on_another_cluster_although_the_queue_hangs(system, store):
    commands = {"sbatch": "echo Submitted batch job 41 on cluster far", "squeue": "exec sleep 500"}
    path, log = system("slurm", scancel="", **commands)
    with started(*ENSEMBLE, "run", "defect", "--store", store, "--cluster", path) as process:
        until(lambda: calls(log, "squeue"))
        process.send_signal(signal.SIGINT)
        _, stderr = process.communicate(timeout=20)
    assert process.returncode == 130 and "interrupted" in stderr and "Traceback" not in stderr
    assert calls(log, "squeue")[0].endswith("-j 41 --clusters=far")
    assert calls(log, "scancel") == ["scancel --clusters=far 41"]

"""A real Slurm on this machine, on loopback."""

import asyncio
import contextlib
import os
import re
import shutil
import signal
import stat
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
import yaml

import ensemble
from ensemble.engine.clusters import commands
from ensemble.engine.clusters.cluster_file import ClusterFile
from tests import genomes
from tests.support import (
    ENSEMBLE,
    as_file,
    assert_same_bits,
    can_run,
    cells_done,
    cli,
    free_port,
    has_progress,
    lasting,
    started,
    study,
    until,
)

PATH = os.environ["PATH"] + ":/usr/sbin"
pytestmark = pytest.mark.skipif(
    not all(shutil.which(name, path=PATH) for name in ("slurmctld", "slurmd", "sbatch", "munged"))
    or not can_run("unshare", "-u", "true"),
    reason="needs root, and the packages slurmctld, slurmd, slurm-client and munge",
)

CONFIGURATION = """
ClusterName=ensemble
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={controller}
SlurmdPort={node}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
MailProg={true}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=open Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
PartitionName=short Nodes=ALL MaxTime=1 State=UP
"""


def output(*words):
    return subprocess.run(words, capture_output=True, text=True).stdout.split()


def jobs(state="PENDING,RUNNING"):
    return output("squeue", "-h", "-o", "%i", "-t", state)


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        ports = {"controller": free_port(), "node": free_port()}
        text = CONFIGURATION.format(folder=folder, true=shutil.which("true"), **ports)
        (folder / "slurm.conf").write_text(text)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", PATH)
        subprocess.run(["mungekey", "-c", "-k", folder / "munge.key"], check=True)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        files = [f"--{what}-file={folder}/munge.{what}" for what in ("key", "pid", "seed")]
        stack.enter_context(
            started("munged", "-F", f"--socket={folder}/munge.socket", *files, **quiet)
        )
        until((folder / "munge.socket").exists, 20)
        # The daemons listen on the address of the host's name, so they get a name of their own.
        for daemon in ("slurmctld -c", "slurmd"):
            script = f"hostname localhost && exec {daemon} -D"
            stack.enter_context(started("unshare", "-u", "sh", "-c", script, **quiet))
        until(lambda: output("sinfo", "-h", "-p", "open", "-o", "%T") == ["idle"], 60)
        yield
        output("scancel", "--user=root")
        until(lambda: not jobs("PENDING,RUNNING,COMPLETING"), 30)


@pytest.fixture
def cluster(tmp_path):
    def write(**keys):
        section = {
            "cores": 1,
            "memory": "2GB",
            "walltime": "00:10:00",
            "log-directory": str(tmp_path / "logs"),
            "shared-temp-directory": str(tmp_path),
            "scheduler-options": {"host": "127.0.0.1"},
            "worker-extra-args": ["--host", "127.0.0.1"],
        }
        (tmp_path / "cluster.yaml").write_text(yaml.dump({"jobqueue": {"slurm": section | keys}}))
        return ["--cluster", tmp_path / "cluster.yaml"]

    return write


def lose_a_job(command, store, folder):
    with started(*ENSEMBLE, "run", *command, "--store", store) as process:
        until(lambda: has_progress(store, process))
        (keys,) = folder.glob(".ensemble-keys-*")
        assert {stat.S_IMODE(p.stat().st_mode) & 0o077 for p in (keys, *keys.iterdir())} == {0}
        listening = [
            c for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"
        ]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        output("scancel", jobs("RUNNING")[0])
        _, stderr = process.communicate()
    assert process.returncode == 0, stderr
    assert not jobs() and not keys.exists()
    logs = [path.read_text() for path in (folder / "logs").glob("*.err")]
    assert all("tls://127.0.0.1" in log for log in logs) and any("CANCELLED" in log for log in logs)
    return len(logs)


@pytest.mark.slow
def test_a_cancelled_job_is_replaced(tmp_path, store, cluster, run):
    made = lasting(
        15, study("simulation", 1000, 1280, options={"burn_in": 100, "duration": 1500}), run
    )
    assert lose_a_job([as_file(made, tmp_path), *cluster(jobs=1)], store, tmp_path) == 2
    assert_same_bits(ensemble.open_store(store), run(made))


@pytest.mark.slow
def test_a_genome_with_a_killed_driver_and_a_lost_job_equals_the_local_run(
    tmp_path, store, cluster, run
):
    path = genomes.write(tmp_path, genomes.genes_of(range(100, 700, 10)))
    made = lasting(35, ensemble.Study.load(path, {"duration": 5000}), run)
    command = [path, "--set", f"duration={made.options['duration']}"]
    with started(*ENSEMBLE, "run", *command, "--store", store, "--workers", 2) as process:
        until(lambda: has_progress(store, process) and cells_done(store))
        process.kill()
    assert cells_done(store) < 60 * made.realizations
    assert lose_a_job([*command, *cluster(jobs=2)], store, tmp_path) in (2, 3)
    assert_same_bits(ensemble.open_store(store), run(made))


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_trajectory_longer_than_the_walltime(tmp_path, store, cluster, run):
    made = lasting(80, study("simulation", 1000, 1, options={"burn_in": 100, "duration": 5e4}), run)
    options = cluster(walltime="00:01:00", adapt={"maximum-jobs": 2})
    with started(*ENSEMBLE, "run", as_file(made, tmp_path), "--store", store, *options) as process:
        expected = run(made)
        _, stderr = process.communicate()
    assert process.returncode == 0, stderr
    logs = [path.read_text() for path in (tmp_path / "logs").glob("*.err")]
    assert len(logs) > 1 and any("lifetime" in log for log in logs)
    assert not any("TIME LIMIT" in log for log in logs)
    assert_same_bits(ensemble.open_store(store), expected)


FILTERS = {
    "SQUEUE_PARTITION": "short",
    "SQUEUE_NAMES": "other",
    "SCANCEL_PARTITION": "short",
    "SCANCEL_INTERACTIVE": "true",
    "SBATCH_WAIT": "1",
}


@pytest.mark.slow
def test_a_waiting_run_says_why_and_cancels_its_jobs_whatever_the_environment(store, cluster):
    words = "run", "defect", "--store", store, *cluster(queue="closed", jobs=2)
    with started(*ENSEMBLE, *words, env=FILTERS) as run:
        line = next(line for line in run.stderr if "the state of job" in line)
        assert f"waiting for slurm job(s) {', '.join(sorted(jobs(), key=int))} to leave" in line
        assert line.endswith("is PENDING PartitionDown in partition closed\n")
        run.send_signal(signal.SIGTERM)
        assert run.wait() == 130 and "cannot cancel" not in run.stderr.read()
    assert not jobs()


@pytest.mark.slow
def test_a_study_through_slurm_equals_a_local_one(store, cluster, run, caplog):
    made = study("spectrum", 8)
    assert_same_bits(ensemble.run(made, store, cluster=cluster()[1]), run(made))
    assert not jobs() and "cannot" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"cores": 4}, "PartitionConfig"),
        # Slurm gives the first of these reasons until its scheduler has seen the job.
        ({"queue": "short"}, "Partition(Config|TimeLimit) in partition short"),
        ({"job-extra-directives": "--hold"}, "JobHeldUser"),
    ],
)
def test_jobs_that_can_never_start_end_the_run(store, cluster, monkeypatch, keys, reason):
    monkeypatch.setattr("ensemble.engine.clusters.jobs._QUERY_SECONDS", 0.2)
    with pytest.raises(
        ensemble.RunError, match=rf"could not start: .* job \d+ was PENDING {reason}"
    ):
        ensemble.run(study("spectrum", 8), store, cluster=cluster(**keys)[1])
    assert not jobs()


@pytest.mark.slow
def test_slurms_own_answers_to_a_cancellation(cluster, monkeypatch, tmp_path):
    file = ClusterFile(str(cluster(queue="closed,short")[1]))
    job = asyncio.run(commands.submit(file.job("tcp://127.0.0.1:1", "job1", None), file.system))
    until(lambda: "Partition" in asyncio.run(job.status()).reason, 20)
    assert not asyncio.run(job.status()).is_stuck
    with monkeypatch.context() as patch:
        text = Path(os.environ["SLURM_CONF"]).read_text()
        away = re.sub(r"SlurmctldPort=\d+", f"SlurmctldPort={free_port()}\nMessageTimeout=1", text)
        (tmp_path / "slurm.conf").write_text(away)
        patch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
        assert "Unable to contact slurm controller" in asyncio.run(job.cancel())
    assert jobs() == [job.id]
    # It is no failure to cancel a job that has already ended.
    assert asyncio.run(job.cancel()) == asyncio.run(job.cancel()) == ""
    assert asyncio.run(job.status()).is_gone and not jobs()


@pytest.mark.slow
def test_a_refused_submission_is_reported(store, cluster):
    result = cli("run", "defect", "--store", store, *cluster(queue="absent"))
    assert result.returncode == 1 and "invalid partition" in result.stderr


@pytest.mark.slow
def test_jobs_that_never_start_a_worker_end_the_run(store, cluster):
    result = cli("run", "defect", "--store", store, *cluster(python="/no/such/python"))
    assert result.returncode == 1 and "ended before a worker connected" in result.stderr

"""What batch systems do only on a bad day, played by scripts in place of their commands."""

import asyncio
import os
import signal

import pytest

import ensemble
from ensemble.engine.clusters import commands, jobs
from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.engine.clusters.systems import SYSTEMS
from tests.support import ENSEMBLE, cells_done, started, study, until

ACCEPT = "echo Submitted batch job $(wc -l < $LOG)"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Gives a function that makes the commands, and returns the cluster file and their log."""
    log, path = tmp_path / "log", tmp_path / "cluster.yaml"
    log.touch()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("LOG", str(log))
    monkeypatch.setattr(jobs, "_QUERY_SECONDS", 0.05)

    def make(name, jobs=1, **scripts):
        for command, script in scripts.items():
            (tmp_path / command).write_text(f'#!/bin/sh\necho {command} "$@" >> $LOG\n{script}\n')
            (tmp_path / command).chmod(0o755)
        keys = "cores: 1, memory: 2GB, security: false, scheduler-options: {host: 127.0.0.1}"
        path.write_text(f"{name}: {{{keys}, jobs: {jobs}}}")
        return path, log

    return make


def run_through(path, store):
    ensemble.run(study("spectrum", 8), store, cluster=path, progress=False)


def calls(log, command):
    return [line for line in log.read_text().splitlines() if line.startswith(command)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scripts", "reason"),
    [
        (
            "slurm",
            {"sbatch": ACCEPT, "squeue": "echo PENDING JobHeldAdmin", "scancel": ""},
            "JobHeld",
        ),
        ("pbs", {"qsub": ACCEPT, "qstat": "echo job_state = H", "qdel": ""}, "job_state = H"),
        ("sge", {"qsub": ACCEPT, "qstat": "echo error reason 1: no cwd", "qdel": ""}, "no cwd"),
        ("lsf", {"bsub": ACCEPT, "bjobs": "echo 'Status <PSUSP>'", "bkill": ""}, "PSUSP"),
        (
            "htcondor",
            {
                "condor_submit": "echo 1 job submitted to cluster $(wc -l < $LOG).",
                "condor_q": "echo JobStatus = 5; echo HoldReason = Out of disk",
                "condor_rm": "",
            },
            "Out of disk",
        ),
    ],
)
def test_jobs_that_are_held_end_the_run_and_are_cancelled(system, store, name, scripts, reason):
    path, log = system(name, **scripts)
    with pytest.raises(ensemble.RunError, match=f"3 {name} jobs in a row were held.*{reason}"):
        run_through(path, store)
    submit, _, cancel = scripts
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
    scripts = {"sbatch": "echo Submitted batch job 41 on cluster far", "squeue": "exec sleep 500"}
    path, log = system("slurm", scancel="", **scripts)
    with started(*ENSEMBLE, "run", "defect", "--store", store, "--cluster", path) as process:
        until(lambda: calls(log, "squeue"))
        process.send_signal(signal.SIGINT)
        _, stderr = process.communicate(timeout=20)
    assert process.returncode == 130 and "interrupted" in stderr and "Traceback" not in stderr
    assert calls(log, "squeue")[0].endswith("-j 41 --clusters=far")
    assert calls(log, "scancel") == ["scancel --clusters=far 41"]


LSF = """
Job <7>, Job Name <ensemble>, User <me>, Status <{}>, Queue <normal>, Command <trap : EXIT; run>
Mon Jan  5 10:00:00: Submitted from host <login>, CWD <$HOME>;
PENDING REASONS:
Job requirements for reserving resource (mem) not satisfied: 12 hosts;
Not enough job slot(s): 3 hosts;

SCHEDULING PARAMETERS:
"""
PBS = "Job Id: 7.head\n    job_state = {}\n    comment = {}\n    etime = Mon Jan  5"
CONDOR = "JobStatus = {}\nHoldReason = undefined\nLastRejMatchReason = no match found"


def pending(reason, partition="short"):
    return f"PENDING {reason} in partition {partition}"


@pytest.mark.parametrize(
    ("name", "answer", "code", "fate", "reason"),
    [
        *(
            ("slurm", pending(reason), 0, "stuck", reason)
            for reason in (
                "QOSMaxWallDurationPerJobLimit",
                "AssocMaxCpuPerJobLimit",
                "QOSMaxMemoryPerNode",
                "QOSMinGRES",
                "AccountNotAllowed",
                "launch failed requeued held",
            )
        ),
        *(
            ("slurm", pending(reason), 0, "waits", reason)
            for reason in (
                "QOSMaxJobsPerUserLimit",
                "QOSMaxNodePerUserLimit",
                "AssocMaxJobsLimit",
                "AssocGrpCPUMinutesLimit",
                "ReqNodeNotAvail, Reserved for maintenance",
                "SomethingNew",
            )
        ),
        ("slurm", pending("PartitionTimeLimit", "short,long"), 0, "waits", "short,long"),
        ("slurm", "CLUSTER: far\nFAILED NonZeroExitCode in partition short", 0, "gone", "FAILED"),
        ("slurm", "slurm_load_jobs error: Invalid job id specified", 1, "gone", ""),
        ("slurm", "error: Unable to contact slurm controller", 1, "waits", "Unable to contact"),
        ("slurm", "", 1, "waits", "squeue fails: it ended with exit code 1"),
        ("lsf", LSF.format("PEND"), 0, "waits", "12 hosts; Not enough job slot(s): 3 hosts;"),
        ("lsf", LSF.format("EXIT"), 0, "gone", ""),
        ("lsf", "Job <7> is not found", 255, "gone", ""),
        ("lsf", "bjobs: lsf.conf not found", 127, "waits", "lsf.conf not found"),
        ("pbs", PBS.format("Q", "Not Running: Insuff\n\ticient"), 0, "waits", "Insufficient"),
        ("pbs", PBS.format("Q", "Can Never Run: No Select"), 0, "stuck", "No Select"),
        ("pbs", "qstat: 7.head Job has finished, use -x or -H", 35, "gone", ""),
        ("sge", "job_number: 7\nscheduling info:  dropped\n      no slots", 0, "waits", "no slots"),
        ("htcondor", CONDOR.format(1), 0, "waits", "1; LastRejMatchReason = no match found"),
        ("htcondor", CONDOR.format(3), 0, "gone", ""),
        ("htcondor", "", 0, "gone", ""),
    ],
)
def test_what_the_queue_says_of_a_job(system, name, answer, code, fate, reason):
    system(name, **{SYSTEMS[name].query.split()[0]: f"cat <<'END'\n{answer}\nEND\nexit {code}"})
    status = asyncio.run(commands.Submitted(SYSTEMS[name], "7", (), "").status())
    assert (status.is_gone, status.is_stuck) == (fate == "gone", fate == "stuck")
    assert reason in status.reason and "\n" not in status.reason


def submitted(path):
    file = ClusterFile(str(path))
    return asyncio.run(commands.submit(file.job("tcp://127.0.0.1:1", "job1", None), file.system))


@pytest.mark.parametrize(
    ("name", "command", "answer", "cancel"),
    [
        ("slurm", "sbatch", "You have 500 hours left\nSubmitted batch job 41", "scancel 41"),
        ("slurm", "sbatch", "41;far", "scancel --clusters=far 41"),
        ("lsf", "bsub", "Memory is 2000 MB\nJob <41> is submitted to queue <long>.", "bkill 41"),
        ("pbs", "qsub", "Project 12 is charged\n41.head1.site", "qdel 41"),
        ("sge", "qsub", 'Your job 41 ("ensemble") has been submitted', "qdel 41"),
        ("htcondor", "condor_submit", "1 job(s) submitted to cluster 41.", "condor_rm 41"),
    ],
)
def test_the_id_of_a_job_is_found_among_other_numbers(system, name, command, answer, cancel):
    job = submitted(system(name, **{command: f"echo '{answer}'"})[0])
    assert f"{job.cancel_command} {job.id}" == cancel


def test_lsf_gets_its_script_and_its_refusal_is_quoted(system, store):
    refusal = "Bad queue name. Job not submitted."
    path, _ = system("lsf", bsub=f"grep -q '#BSUB -n 1' && echo {refusal} >&2; exit 255")
    with pytest.raises(ensemble.RunError) as caught:
        run_through(path, store)
    assert str(caught.value) == f"cannot submit a job with bsub: {refusal}"


def test_a_submission_that_hangs_is_quoted_too(system, monkeypatch):
    monkeypatch.setattr(commands, "_COMMAND_SECONDS", 0.5)
    words = "Pending job threshold reached. Retrying in 60 seconds..."
    path, _ = system("lsf", bsub=f"echo {words} >&2; exec sleep 500")
    with pytest.raises(commands.Refusal, match=f"timed out.*{words}") as caught:
        submitted(path)
    assert caught.value.is_outage


@pytest.mark.parametrize(
    ("scancel", "squeue", "cause"),
    [
        ("echo error: Access denied >&2", "echo RUNNING", "error: Access denied"),
        ("exit 3", "exit 1", "it ended with exit code 3 and no message"),
        ("echo error: Job already completed >&2; exit 1", "", ""),
    ],
)
def test_cancelling_fails_only_if_the_job_may_still_be_there(system, scancel, squeue, cause):
    system("slurm", scancel=scancel, squeue=squeue)
    assert asyncio.run(commands.Submitted(SYSTEMS["slurm"], "7", (), "scancel").cancel()) == cause


@pytest.mark.slow
def test_jobs_that_cannot_be_cancelled_are_tried_again_and_named(system, store, caplog):
    scancel = "[ $1 = 2 -a $(grep -c 'scancel 2' $LOG) = 2 ] && exit; echo Denied >&2; exit 1"
    sbatch, squeue = "echo Submitted batch job $(grep -c sbatch $LOG)", "echo PENDING JobHeldAdmin"
    path, _ = system("slurm", sbatch=sbatch, squeue=squeue, scancel=scancel)
    with pytest.raises(ensemble.RunError, match="were held"):
        run_through(path, store)
    at_once, at_the_end = caplog.messages
    assert "cannot cancel slurm job 1: Denied" in at_once
    assert "job(s) 1, 3: Denied" in at_the_end and at_the_end.endswith("run: scancel 1 3")


@pytest.mark.slow
def test_a_second_ctrl_c_names_the_jobs_that_are_left(system, store):
    scripts = {"sbatch": "echo Submitted batch job 41", "squeue": "echo PENDING"}
    path, log = system("slurm", scancel="exec sleep 10", **scripts)
    with started(*ENSEMBLE, "run", "defect", "--store", store, "--cluster", path) as process:
        for command in ("squeue", "scancel"):
            until(lambda command=command: calls(log, command))
            process.send_signal(signal.SIGINT)
        _, stderr = process.communicate(timeout=20)
    assert process.returncode == 130 and "run: scancel 41\n" in stderr and "Traceback" not in stderr


@pytest.mark.slow
def test_a_run_that_has_workers_says_why_it_has_too_few(system, store, caplog, monkeypatch):
    """The first job runs, the second waits, and the third is refused."""
    monkeypatch.setattr(jobs, "_LONG_WAIT_SECONDS", 0)
    sbatch = """n=$(grep -c sbatch $LOG)
        [ $n -gt 2 ] && echo QOSMaxSubmitJobPerUserLimit >&2 && exit 1
        [ $n = 1 ] && { sed 's/^.*dask_worker.*/exec & --host 127.0.0.1 --no-nanny/' $1 > $LOG.sh
            sh $LOG.sh > /dev/null 2>&1 & echo $! > $LOG.pid; }
        echo Submitted batch job $n"""
    scancel = "[ $1 = 2 ] || kill $(cat $LOG.pid)"
    path, _ = system("slurm", 3, sbatch=sbatch, squeue=f"echo {pending('Novel')}", scancel=scancel)
    run_through(path, store)
    refusal, wait = [r.message for r in caplog.records if r.name == "ensemble"]
    assert "QOSMaxSubmitJobPerUserLimit. The run has 2 of its 3 jobs" in refusal
    assert wait.endswith(f"its state is {pending('Novel')}") and cells_done(store) == 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cluster": "absent.yaml"}, "absent.yaml"),
        ({"cluster": {"slurm": {}}}, "must be the path of a cluster file, not dict"),
        ({"cluster": "slurm.yaml", "workers": 2}, "give no client or workers"),
        ({"client": "slurm.yaml"}, "write cluster='slurm.yaml'"),
    ],
)
def test_a_cluster_that_is_given_wrongly_is_refused_before_a_store_is_made(
    store, arguments, message
):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.run(study(), store, **arguments)
    assert not store.exists()

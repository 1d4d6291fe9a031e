"""Real drivers and workers, stopped in every way that they get stopped."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import ensemble
from ensemble.engine.clusters.local import LOOPBACK
from ensemble.engine.store import lease, reader
from ensemble.engine.store.locations import folder_at
from ensemble.physics.monte_carlo.measuring.schedule import Schedule
from ensemble.study.record.recorded import with_role
from tests.support import (
    ENSEMBLE,
    as_file,
    assert_same_bits,
    can_run,
    cells_computed,
    cells_done,
    cli,
    flip_a_bit,
    has_progress,
    lasting,
    started,
    study,
    until,
)

LONG = study(
    "simulation", 1000, 1280, sweep={"w": [0.1, 0.2]}, options={"burn_in": 100, "duration": 5000}
)
CELLS = 2560


@pytest.fixture(scope="module")
def long(run):
    return lasting(22, LONG.set(duration=1000), run)


@pytest.fixture(scope="module")
def unbroken(run, long):
    return run(long)


@pytest.fixture
def command(tmp_path, store, long):
    return ["run", as_file(long, tmp_path), "--store", store, "--workers", 1]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_interrupts_keep_finished_work_and_a_second_driver_is_refused(
    command, store, long, unbroken
):
    done = 0
    for number in (signal.SIGINT, signal.SIGTERM):
        with started(*ENSEMBLE, *command, start_new_session=True) as process:
            until(lambda: has_progress(store, process))
            with pytest.raises(ensemble.InputError, match="another run is writing"):
                ensemble.run(long, store)
            workers = psutil.Process(process.pid).children()
            os.killpg(process.pid, number)
            _, stderr = process.communicate()
        assert process.returncode == 130 and "Traceback" not in stderr
        assert all(map(is_gone, workers))
        assert done < (done := cells_done(store))
    assert "the last run was interrupted" in cli("status", store).stdout
    assert cells_computed(cli(*command).stderr) == CELLS - done
    assert_same_bits(ensemble.open_store(store), unbroken)


@pytest.mark.slow
def test_repeated_kills_at_random_moments(command, store, unbroken):
    rng, done = random.Random(1), 0
    for attempt in range(5):
        extent = ["--set", "w=0.2", "--set", "realizations=800"] if attempt < 2 else []
        before = lease.read(folder_at(store)).get("token")
        with started(*ENSEMBLE, *command, *extent) as process:
            # From the moment it takes the store: two kills fall in creation and in growth.
            until(lambda b=before: lease.read(folder_at(store)).get("token") != b)
            time.sleep(rng.uniform(0, 0.4) if attempt in (0, 2) else rng.uniform(2, 4))
            workers = psutil.Process(process.pid).children()
            process.kill()
        until(lambda workers=workers: all(map(is_gone, workers)))
        assert done <= (done := cells_done(store))
    assert cells_computed(cli(*command).stderr) == CELLS - done
    assert_same_bits(ensemble.open_store(store), unbroken)


@pytest.mark.slow
def test_a_store_is_readable_while_it_is_written(command, store, unbroken):
    counts = set()
    with started(*ENSEMBLE, *command) as process:
        until(lambda: has_progress(store, process))
        status = reader.status(store)
        assert status.run["state"] == "running" and status.run["seconds_left"] > 0
        while process.poll() is None:
            partial = ensemble.open_store(store).load()
            # The checks may have been read before the cell was written, and its results after.
            results = partial.drop_vars(with_role(partial.attrs, "check"))
            finished = results.to_dataarray().notnull().all("variable")
            mean = ensemble.average(partial).density.fillna(0)
            assert (
                abs(mean - unbroken.density.where(finished).mean("realization").fillna(0)).max()
                < 1e-14
            )
            counts.add(int(finished.sum()))
    assert process.returncode == 0 and len(counts) > 1


@pytest.mark.slow
def test_a_notebook_interrupt_then_the_same_call(client, store, monkeypatch, run):
    def interrupt(_, progress):
        if progress.done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ensemble.progress._Silent.update", interrupt)
        ensemble.run(LONG, store, client, progress=False)
    assert 0 < cells_done(store) < CELLS
    assert_same_bits(run(LONG, store), run(LONG))


@pytest.mark.slow
def test_a_trajectory_outlives_its_workers_and_its_driver(tmp_path, store, run):
    single = study(
        "simulation", 1000, 1, options={"burn_in": 100, "duration": 1e6, "checkpoint_seconds": 0.15}
    )
    command = [*ENSEMBLE, "run", as_file(single, tmp_path), "--store", store, "--workers", 1]

    def saved():
        return [path.read_bytes() for path in store.glob("_ensemble/checkpoints/*")]

    with started(*command) as process:
        for _ in range(5):
            before = saved()
            until(lambda before=before: saved() != before)
            psutil.Process(process.pid).children()[0].kill()
            time.sleep(0.3)
        process.kill()
    assert saved() and not cells_done(store)
    (path,) = store.glob("_ensemble/checkpoints/*")
    assert np.load(path)["run/batch 0/pass 0/state/epoch"] > 4
    assert_same_bits(run(single, store), run(single))
    assert not saved()


@pytest.mark.slow
def test_a_checkpoint_is_used_unless_it_is_damaged(client, run, tmp_path, monkeypatch):
    single = study(
        "simulation", 500, 20, options={"burn_in": 100, "duration": 5e4, "checkpoint_seconds": 1e-3}
    )
    expected, epochs, stops = run(single), [], Schedule.stops
    monkeypatch.setattr(Schedule, "stops", lambda self, k, x: epochs.append(k) or stops(self, k, x))
    for is_damaged in (False, True):
        store = tmp_path / str(is_damaged)

        def interrupt(*_, store=store):
            if len(list(store.glob("_ensemble/checkpoints/*"))) >= 2:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("ensemble.progress._Silent.update", interrupt)
            ensemble.run(single, store, client, progress=False)
        saved = list(store.glob("_ensemble/checkpoints/*"))
        assert not cells_done(store)
        for path in saved if is_damaged else ():
            flip_a_bit(path)
        epochs.clear()
        assert_same_bits(run(single, store), expected)
        assert epochs.count(0) == 20 - len(saved) * (not is_damaged)


@pytest.mark.slow
def test_a_task_that_kills_its_workers_goes_out_again(store, tmp_path, run):
    """dask gives up on a task at the fourth death."""

    def sabotage(folder=tmp_path):
        from ensemble.engine import task

        def die_at_first(*arguments, answer=task.answer):
            deaths = len(list(folder.glob("death*")))
            if deaths < 5:
                (folder / f"death{deaths}").touch()
                os._exit(9)
            return answer(*arguments)

        task.answer = die_at_first

    made = study("spectrum", 8, 1)
    with (
        # Otherwise dask closes for good a worker that is away 15 s after an earlier death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        own.register_worker_callbacks(sabotage)
        assert_same_bits(ensemble.run(made, store, own, progress=False), run(made))
    assert len(list(tmp_path.glob("death*"))) == 5


def test_a_failing_task_is_named_and_finished_work_is_kept(run, store, monkeypatch):
    made, solve = study("spectrum", 8, 200, sweep={"p": [0.5, 0.7]}), ensemble.eigenvalues
    unlucky = made.chain(150, p=0.7)

    def failing(chain):
        if all((a == b).all() for a, b in zip(chain.rates, unlucky.rates, strict=True)):
            raise ZeroDivisionError("bad luck")
        return solve(chain)

    with monkeypatch.context() as patch:
        patch.setattr("ensemble.physics.spectra.eigenvalues.eigenvalues", failing)
        with pytest.raises(ensemble.RunError, match=r"p = 0.7, realizations? \d+.*: bad luck"):
            run(made, store)
    assert 0 < cells_done(store) < 400
    assert_same_bits(run(made, store), run(made))


def test_a_bad_rate_in_a_late_realization_is_named(run, store):
    made = study(sites=2, realizations=20000, rates={"q": "1 - p + binary(0, 1, 5e-5)"})
    with pytest.raises(ensemble.InputError, match=r"bond \d breaks.*realization \d+$") as caught:
        run(made, store)
    assert not made.chain(int(str(caught.value).split()[-1])).is_free_fermion and cells_done(store)


@pytest.mark.skipif(not can_run("unshare", "-rm", "true"), reason="needs mount namespaces")
@pytest.mark.slow
def test_a_full_disk(tmp_path, run):
    made = study(sites=16, realizations=3000, sweep={"omega": [k / 50 for k in range(100)]})
    disk, command = tmp_path / "disk", f"{sys.executable} -m ensemble run {as_file(made, tmp_path)}"
    disk.mkdir()
    script = f"""
        mount -t tmpfs -o size=3m none {disk}
        {command} --store {disk}/store; echo "exit $?" >&2
        cp -r {disk}/store {tmp_path}/partial
        mount -o remount,size=64m {disk}
        {command} --store {disk}/store; echo "exit $?" >&2
        cp -r {disk}/store {tmp_path}/whole
    """
    log = subprocess.run(["unshare", "-rm", "sh", "-c", script], capture_output=True, text=True)
    first, _, second = log.stderr.partition("exit 1")
    assert "No space left on device; make room" in first and "Traceback" not in first
    assert "exit 0" in second
    assert 0 < cells_done(tmp_path / "partial") == 300000 - cells_computed(second)
    assert_same_bits(ensemble.open_store(tmp_path / "whole"), run(made))


def test_a_driver_on_another_machine_holds_the_store_while_it_renews(run, store, monkeypatch):
    expected, record = run(study(), store), store / "_ensemble/run.json"
    monkeypatch.setattr(lease, "LEASE_SECONDS", 1.5)

    def renew(_=None):
        other = {"state": "running", "machine": "elsewhere", "pid": 1, "time": time.time()}
        record.write_text(json.dumps(other))

    renew()
    with monkeypatch.context() as patch:
        patch.setattr(lease, "time", type("Clock", (), {"time": time.time, "sleep": renew}))
        with pytest.raises(ensemble.InputError, match="process 1 on elsewhere"):
            run(study(), store)
    assert_same_bits(run(study(), store), expected)


PEAK = """
import sys, ensemble
study = ensemble.Study.load("localization").set(sites=16, realizations=int(sys.argv[1]))
ensemble.average(ensemble.run(study.set({"sweep.omega": range(200)}), sys.argv[2], workers=2))
# getrusage would give the peak of the parent, if that is larger.
print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
"""


@pytest.mark.slow
def test_twenty_million_cells_take_few_files_and_no_more_memory(tmp_path):
    tenth, whole = (
        int(subprocess.check_output([sys.executable, "-c", PEAK, count, tmp_path / count]))
        for count in ("10000", "100000")
    )
    assert len([path for path in (tmp_path / "100000").rglob("*") if path.is_file()]) < 2000
    print(tenth, whole)
    assert whole < 500e6 and whole < 1.1 * tenth, (tenth, whole)

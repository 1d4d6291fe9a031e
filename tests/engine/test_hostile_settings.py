"""Lost locks, forks, deadly tasks and other people's platforms."""

import errno
import os
import shutil
import subprocess
import sys
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import ensemble
from ensemble.engine import strikes
from ensemble.engine.clusters.local import local
from ensemble.engine.store import folder, lease
from ensemble.engine.store.folder import Directory
from ensemble.engine.store.locations import folder_at
from ensemble.engine.task import Piece, Place
from ensemble.running import run_on
from tests.support import ROOT, assert_same_bits, cells_done, files_of, study, until


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture
def two_machines(monkeypatch):
    """Each has a lock of its own, as with flock on GPFS."""
    monkeypatch.setattr(Directory, "_lock", lambda *_: True)
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.05)


def test_a_refused_run_leaves_the_files_of_the_live_one_alone(two_machines, store, monkeypatch):
    live = folder_at(store)
    with lease.Lease.on(live) as held:
        (live.scratch / "draft").touch()
        record = {"state": "running", "machine": "elsewhere", "pid": 1, "token": held.token}
        with monkeypatch.context() as patch, pytest.raises(ensemble.InputError, match="locked"):
            patch.setattr(lease, "read", lambda _: record | {"time": time.time()})
            ensemble.run(study(), store)
        assert (live.scratch / "draft").exists()
        live.put("chunk", b"kept")
        held.check(afresh=True)


def test_a_suspended_driver_cannot_touch_its_successors_files(two_machines, store, monkeypatch):
    suspended, successor = folder_at(store), folder_at(store)
    replace = Path.replace

    def overtaken_just_before(draft, target):
        monkeypatch.setattr(Path, "replace", replace)
        with lease.Lease.on(successor):
            successor.put("chunk", b"new")
        return replace(draft, target)

    with suspended.exclusive():
        monkeypatch.setattr(Path, "replace", overtaken_just_before)
        for attempt in (lambda: suspended.put("chunk", b"old"), lambda: suspended.delete("chunk")):
            with pytest.raises(ensemble.RunError, match="another run has taken over"):
                attempt()
    assert successor.get("chunk") == b"new"


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.02)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.6)


def test_a_lease_that_cannot_be_renewed_is_reported_once_each_time(short_leases, store, caplog):
    record = store / "_ensemble/run.json"

    def block():
        with held._turn:
            record.unlink()
            record.mkdir()

    with lease.Lease.on(folder_at(store)) as held:
        for spells in (1, 2):
            block()
            until(lambda spells=spells: len(caplog.messages) == spells, 20)
            time.sleep(0.25)
            held.check(afresh=True)
            record.rmdir()
            until(record.is_file, 20)
        block()
    *renewals, end = caplog.messages
    assert len(renewals) == 2 and "the end of this run is not recorded" in end
    assert all(f"lease on {store} cannot be renewed" in text for text in renewals)
    assert all("Is a directory" in text for text in caplog.messages)


def test_a_renewal_that_hangs_is_reported(short_leases, store, caplog, monkeypatch):
    answered, put = threading.Event(), Directory.put
    with lease.Lease.on(folder_at(store)):
        monkeypatch.setattr(Directory, "put", lambda *a, **k: answered.wait(30) and put(*a, **k))
        until(lambda: "the storage does not answer" in caplog.text, 20)
        answered.set()
    assert lease.read(folder_at(store))["state"] == "complete"


def failing(function, path, number):
    """A function of `os` that meets an error at one path, as on a network file system."""

    def fails(given, *more, **options):
        if str(given) == str(path):
            raise OSError(number, os.strerror(number), str(path))
        return function(given, *more, **options)

    return fails


def test_chunks_that_cannot_be_listed_are_not_taken_for_missing(run, store, monkeypatch):
    run(study(), store)
    before = files_of(store / "inv_xi_p")
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", failing(os.scandir, store / "inv_xi_p/c/0", errno.ESTALE))
        with pytest.raises(ensemble.RunError, match=r"cannot list .*inv_xi_p/c/0: Stale"):
            run(study(realizations=10), store)
    assert files_of(store / "inv_xi_p") == before


def test_an_earlier_run_that_cannot_be_fenced_off_is_reported(store, monkeypatch, caplog):
    (other := store / "_ensemble/scratch/other").mkdir(parents=True)
    monkeypatch.setattr(os, "rename", failing(os.rename, other, errno.EACCES))
    with lease.Lease.on(folder_at(store)):
        assert f"cannot remove {other}: Permission denied" in caplog.text


def test_a_reader_on_windows_only_delays_a_write(run, store, monkeypatch):
    replace, refusals = Path.replace, iter(range(10**6))

    def shared(draft, target):
        if next(refusals) % 3 == 0:
            raise PermissionError(13, "the file is being used by another process")
        return replace(draft, target)

    expected = run(study())
    monkeypatch.setattr(Path, "replace", shared)
    monkeypatch.setattr(folder, "_SHARING_SECONDS", 5)
    assert_same_bits(run(study(), store), expected)


def test_intel_macs_get_a_numba_that_has_wheels():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]

    def allows(version, machine):
        platform = {"sys_platform": "darwin", "platform_machine": machine}
        needs = [need for need in map(Requirement, listed) if need.name == "numba"]
        return all(
            version in n.specifier for n in needs if not n.marker or n.marker.evaluate(platform)
        )

    assert allows("0.62.1", "x86_64") and not allows("0.63", "x86_64") and allows("0.63", "arm64")


def test_deaths_count_once_for_each_generation_of_workers_and_not_at_the_walltime(monkeypatch):
    piece = Piece((Place((), np.zeros(1, int), {}, {}),), range(1), 1, 1.0, 8)
    record, now = strikes.Strikes(lifetime=100), [0.0]
    monkeypatch.setattr(strikes.time, "monotonic", lambda: now[0])

    def generation(name, age):
        now[0] += 1
        record.see(f"{name}{k}" for k in range(9))
        now[0] += age
        return [record.add([piece], f"{name}{k}") for k in range(9)][-1]

    assert not any(generation(name, 110) for name in "abcde")
    assert not any(generation(name, 5) for name in "fg")
    record.clear([piece])
    assert not any(generation(name, 5) for name in "hi")
    assert generation("j", 5) is piece


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_ends_the_run_with_the_cause(store):
    def deadly(chain, w, driver=os.getpid()):  # noqa: B008
        if w > 0.15 and os.getpid() != driver:
            os.kill(os.getpid(), 9)
        return w

    made = study(deadly, realizations=1, sweep={"w": [0.2]})
    with pytest.raises(
        ensemble.RunError, match=r"task for w = 0.2.*ended by 'Killed'.*GB of memory"
    ):
        run_on(made, store, local(1), False)
    assert not cells_done(store)


FORKING = """
import multiprocessing, ensemble
def job(seed):
    rates = dict(p=0.7, q=0.3, deposition=0.8, evaporation=0.2)
    made = ensemble.Study(kind="exact", sites=20, seed=seed, rates=rates)
    return float(ensemble.run(made, f"{seed}.zarr", workers=1, progress=False).density.mean())
first = job(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(job, (1,)).get(timeout=100) == first
"""


@pytest.mark.slow
def test_a_forked_child_can_run_after_its_parent_has(tmp_path):
    python(FORKING, cwd=tmp_path)
    assert cells_done(tmp_path / "1.zarr") == 1


MANY_RUNS = """
import gc, ensemble
rates = dict(p=0.5, q=0.5, deposition=0.8, evaporation=0.2)
for seed in range(40):
    made = ensemble.Study(kind="spectrum", sites=4, seed=seed, rates=rates)
    ensemble.run(made, f"{seed}.zarr", workers=1 if seed % 8 == 0 else None, progress=False)
    gc.collect()
"""


@pytest.mark.slow
def test_many_runs_in_one_process_print_nothing(tmp_path):
    assert python(MANY_RUNS, cwd=tmp_path).stderr == ""


@pytest.mark.slow
def test_a_tiny_study_starts_no_cluster(tmp_path):
    code = """
import sys, ensemble.cli
ensemble.cli.app(["run", "defect"], standalone_mode=False)
assert "distributed" not in sys.modules
"""
    assert "store: defect.zarr" in python(code, cwd=tmp_path).stdout


@pytest.mark.slow
def test_workers_run_the_drivers_copy_of_the_package(tmp_path):
    shutil.copytree(Path(ensemble.__file__).parent, tmp_path / "ensemble")
    program = (
        "from ensemble.engine.clusters import local, pool\n"
        "with local.local(1)(pool.Need(10, 0)) as p:\n"
        "    print(p.client.submit(eval, '__import__(\"ensemble\").__file__').result())"
    )
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert Path(found.strip()).parent == tmp_path / "ensemble"


@pytest.mark.parametrize("moment", ["get", "stamp"])
def test_a_store_that_is_created_while_it_is_opened_can_be_read(run, tmp_path, monkeypatch, moment):
    expected, late = run(study(), tmp_path / "made"), tmp_path / "late"
    plain, last = getattr(Directory, moment), {"get": "identity", "stamp": ".zgroup"}[moment]

    def look_and_then_create(folder, key):
        found = plain(folder, key)
        if key.endswith(last) and not late.exists():
            shutil.copytree(tmp_path / "made", late)
        return found

    monkeypatch.setattr(Directory, moment, look_and_then_create)
    assert ensemble.open_store(late).load().equals(expected)

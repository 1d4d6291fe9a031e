"""`dask scheduler` and `dask worker` processes with TLS, started as deploy/scheduler.sh says."""

import contextlib
import json
import os
import shutil
import socket
import ssl
import subprocess
import sys

import pytest

import ensemble
from tests.support import (
    BIN,
    ENSEMBLE,
    ROOT,
    as_file,
    assert_same_bits,
    cells_done,
    cli,
    free_port,
    has_progress,
    lasting,
    started,
    study,
    until,
)

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs the package openssl")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Standing:
    def __init__(self, folder, stack):
        self.file, self.stack = folder / "keys/scheduler.json", stack
        self.env = {"DASK_CONFIG": str(folder / "keys/tls.yaml")}
        script = "bash", ROOT / "deploy/scheduler.sh", folder / "keys", "127.0.0.1", free_port()
        path = {"PATH": f"{BIN}:{os.environ['PATH']}"}
        self.scheduler = stack.enter_context(started(*script, env=path, cwd=folder, **QUIET))
        until(lambda: self.file.exists() and self.file.read_text().strip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def worker(self, **env):
        options = "--no-nanny", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
        command = BIN / "dask", "worker", self.address, "--nthreads", 1, *options
        process = self.stack.enter_context(
            started(*command, env=self.env | env, cwd=self.file.parent)
        )
        until(lambda: "Registered to" in process.stderr.readline())
        return process

    def run(self, made, folder):
        folder.mkdir(exist_ok=True)
        arguments = as_file(made, folder), "--store", folder / "store", "--scheduler", self.file
        return self.stack.enter_context(started(*ENSEMBLE, "run", *arguments, env=self.env))


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        cluster = Standing(tmp_path_factory.mktemp("standing"), stack)
        cluster.worker()
        yield cluster


@pytest.mark.slow
def test_two_studies_at_once(standing, tmp_path, run):
    studies = [
        study("simulation", 500, 160, seed=seed, options={"burn_in": 100, "duration": 9000})
        for seed in (1, 2)
    ]
    drivers = [standing.run(made, tmp_path / str(made.seed)) for made in studies]
    for made, driver in zip(studies, drivers, strict=True):
        assert driver.wait() == 0, driver.stderr.read()
        assert_same_bits(ensemble.open_store(tmp_path / f"{made.seed}/store"), run(made))


OWN_FUNCTIONS = """
import sys, distributed, numpy as np, ensemble
def total(chain):
    return (chain.p + chain.q).sum()
rows = np.random.default_rng(0).random((200, 500))
rates = dict(p=rows, q=lambda rng, bonds: 2, deposition=0, evaporation=0)
with distributed.Client(scheduler_file=sys.argv[1], set_as_default=False) as client:
    ds = ensemble.run(ensemble.Study(kind=total, sites=500, rates=rates), "store", client)
assert np.allclose(ds.total, rows.sum(axis=1) + 1000)
"""


@pytest.mark.slow
def test_functions_and_arrays_reach_workers_that_have_never_seen_them(standing, tmp_path):
    command = sys.executable, "-c", OWN_FUNCTIONS, standing.file
    with started(*command, env=standing.env, cwd=tmp_path) as process:
        _, stderr = process.communicate()
    assert process.returncode == 0 and cells_done(tmp_path / "store") == 200, stderr


@pytest.mark.slow
def test_a_client_without_a_certificate_is_turned_away(standing, store):
    result = cli("run", "defect", "--store", store, "--scheduler", standing.address)
    assert result.returncode == 1 and "needs a TLS certificate" in result.stderr
    context = ssl.create_default_context(cafile=standing.file.with_name("cert.pem"))
    context.check_hostname = False
    port = int(standing.address.rpartition(":")[2])
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 20)) as connection:
        try:
            greeting = connection.recv(1)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert not greeting


@pytest.mark.slow
def test_unfit_workers_are_named_before_work_starts(standing, tmp_path):
    fakes = {"old": "__version__ = '0.0.1'", "none": "raise ModuleNotFoundError('no ensemble')"}
    workers = []
    for name, code in fakes.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "ensemble.py").write_text(code)
        workers.append(standing.worker(PYTHONPATH=str(tmp_path / name)))
    driver = standing.run(study(), tmp_path)
    _, stderr = driver.communicate()
    for worker in workers:
        worker.kill()
    assert driver.returncode == 1 and stderr.count("tls://127.0.0.1:") == 2
    assert "has ensemble 0.0.1," in stderr and "lacks ensemble" in stderr
    assert not cells_done(tmp_path / "store")


@pytest.mark.slow
def test_a_lost_scheduler_leaves_a_store_that_resumes(standing, tmp_path, run):
    made = lasting(
        15, study("simulation", 1000, 1280, options={"burn_in": 100, "duration": 1000}), run
    )
    driver = standing.run(made, tmp_path)
    until(lambda: has_progress(tmp_path / "store", driver))
    standing.scheduler.kill()
    _, stderr = driver.communicate()
    assert driver.returncode == 1 and "lost the connection to the scheduler" in stderr
    assert "Traceback" not in stderr and 0 < cells_done(tmp_path / "store") < 1280
    assert_same_bits(run(made, tmp_path / "store"), run(made))


@pytest.mark.slow
def test_an_unreachable_scheduler(store, run):
    result = cli("run", "defect", "--store", store, "--scheduler", f"127.0.0.1:{free_port()}")
    assert result.returncode == 1 and "cannot connect to the scheduler" in result.stderr
    assert "Traceback" not in result.stderr and run("defect", store).profile.notnull().all()

"""A driver and three workers on hosts of their own, over TLS, through all that a network does."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

import ensemble
from ensemble.engine.store import lease
from ensemble.engine.store.locations import folder_at
from ensemble.physics.compiling.cache import cache_folder
from tests.hosts import Host, Network
from tests.support import (
    BIN,
    ENSEMBLE,
    ROOT,
    as_file,
    assert_same_bits,
    can_run,
    lasting,
    study,
    until,
)

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
OPTIONS = {"burn_in": 100, "duration": 1000, "checkpoint_seconds": 0.3}


@pytest.mark.slow
@pytest.mark.skipif(
    not (Path("/dev/net/tun").exists() and can_run("unshare", "-nm", "ip", "link")),
    reason="needs root, tunnels, and the packages iproute2 and openssl",
)
def test_the_result_is_that_of_a_local_run(tmp_path, run):
    made = study("simulation", 1000, 1280, sweep={"w": [0.1, 0.2]}, options=OPTIONS)
    made = lasting(35, made, run)
    expected, keys, home = run(made), tmp_path / "keys", tmp_path / "home"
    home.mkdir()
    env = {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "DASK_CONFIG": str(keys / "tls.yaml"),
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
        "NUMBA_CACHE_DIR": str(cache_folder().parent),
    }
    with contextlib.ExitStack() as stack:
        head, *nodes = hosts = [Host(f"10.7.0.{k}", home, stack) for k in range(1, 5)]
        network = stack.enter_context(Network(hosts, delay=0.03, loss=0.01).running())
        head.start("bash", ROOT / "deploy/scheduler.sh", keys, head.address, env=env, **QUIET)
        until((keys / "scheduler.json").exists)
        scheduler, store = f"tls://{head.address}:8786", head.files / "study.zarr"
        options = "--nthreads", 1, "--no-nanny", "--dashboard-address", "127.0.0.1:0"
        workers = [
            node.start(
                "dask", "worker", scheduler, "--host", node.address, *options, env=env, **QUIET
            )
            for node in nodes
        ]
        words = "run", as_file(made, tmp_path), "--scheduler", scheduler
        driver = head.start(*ENSEMBLE, *words, env=env)

        def advances_on(cores):
            before = lease.read(folder_at(store)).get("done", 0)

            def has_advanced():
                assert driver.poll() is None, driver.communicate()
                record = lease.read(folder_at(store))
                return record.get("cores") == cores and record["done"] > before

            until(has_advanced)

        advances_on(3)
        network.cut = {node.address for node in nodes}
        time.sleep(4)
        network.cut = set()
        advances_on(3)

        # This host vanishes without a word, with tasks in hand.
        network.cut = {nodes[0].address}
        workers[0].kill()
        driver.send_signal(signal.SIGSTOP)
        time.sleep(20)
        driver.send_signal(signal.SIGCONT)
        advances_on(2)

        _, stderr = driver.communicate()
        assert driver.returncode == 0, stderr
        assert network.lost > 5
        assert not any((node.files / "study.zarr").exists() for node in nodes)
        assert_same_bits(ensemble.open_store(store), expected)

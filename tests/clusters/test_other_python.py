"""Workers whose Python differs from the driver's. CI names one in ENSEMBLE_OTHER_PYTHON."""

import os
import subprocess

import pytest
from distributed import Client, LocalCluster

import ensemble
from ensemble.engine.clusters.local import LOOPBACK
from tests.support import assert_same_bits, cells_done, started, study

OTHER = os.environ.get("ENSEMBLE_OTHER_PYTHON")

pytestmark = [
    pytest.mark.other_python,
    pytest.mark.filterwarnings(
        "ignore:(?s).*Mismatched versions", "ignore::ensemble.AccuracyWarning"
    ),
    pytest.mark.skipif(not OTHER, reason="needs another Python with this package"),
]


def test_shipped_kinds_run_and_functions_are_refused_without_harm(run, tmp_path):
    (tmp_path / "p.txt").write_text("0.5\n" * 5000)
    made = study("simulation", None, 2, {"p": {"file": tmp_path / "p.txt"}})
    own = study(lambda chain: chain.p.sum())
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        options = "--no-nanny", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
        command = OTHER, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options
        with started(*command, stderr=subprocess.DEVNULL) as worker:
            client.wait_for_workers(1, timeout=120)
            assert_same_bits(
                ensemble.run(made, tmp_path / "kind", client, progress=False), run(made)
            )
            for is_late in (False, True):
                with pytest.MonkeyPatch.context() as patch:
                    if is_late:
                        patch.setattr("ensemble.engine.remote.identify", lambda _: {})
                    with pytest.raises(ensemble.RunError, match=r"tcp://.* has Python 3\.\d+, and"):
                        ensemble.run(own, tmp_path / "own", client, progress=False)
            assert worker.poll() is None and not cells_done(tmp_path / "own")

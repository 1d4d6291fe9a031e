import os
import shutil
import subprocess

import pytest

import ensemble
from tests.support import BIN, ROOT, as_file, assert_same_bits, can_run, study

LAUNCH = (
    "mpirun -n 3 --allow-run-as-root --oversubscribe --bind-to none"
    " --mca pml ob1 --mca btl self,vader"
)


@pytest.mark.skipif(
    not (shutil.which("mpirun") and can_run("unshare", "-rn", "ip", "link", "set", "lo", "up")),
    reason="needs network namespaces, and the packages openmpi-bin and iproute2",
)
@pytest.mark.slow
def test_the_batch_script_runs_a_study_through_mpi(tmp_path, store, run):
    """mpirun listens on every interface, so it gets a network that has only loopback."""
    made = study("simulation", 200, 100, sweep={"w": [0.1, 0.2]})
    settings = {"LAUNCH": LAUNCH, "INTERFACE": "lo", "DEPLOY": str(ROOT / "deploy")}
    script = ["bash", ROOT / "deploy/mpi.sh", as_file(made, tmp_path), "--store", store]
    result = subprocess.run(
        ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *script],
        env=os.environ | settings | {"PATH": f"{BIN}:{os.environ['PATH']}"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    (log,) = tmp_path.glob("mpi-*.log")
    assert result.returncode == 0, result.stderr + log.read_text()
    assert "tls://127.0.0.1" in log.read_text() and not list(tmp_path.glob(".ensemble-mpi-*"))
    assert_same_bits(ensemble.open_store(store), run(made))

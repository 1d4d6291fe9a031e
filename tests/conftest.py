import gc
import itertools
import os
import random
import signal
import sys
import warnings

import hypothesis
import pytest

import ensemble
from ensemble.engine.clusters.local import LEAN, LOOPBACK

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"
# Each of pytest's workers has one core, on which BLAS's waiting threads would only be in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# numba and the libraries keep millions of objects, which each collection would go through.
gc.set_threshold(100_000, 20, 100)
# The tests start many interpreters, which would each compile every library again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# A shell's background job ignores Ctrl-C, and so would every run that a test tries to interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


def pytest_collection_modifyitems(items):
    """Start with the longest file, so that no worker is left to run it alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_install.py")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"must not be skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def client():
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set(LEAN):
        cluster = LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **LOOPBACK)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def run(client, tmp_path_factory):
    """Run a study on threads, by default into a new store, and load the result."""
    folder, numbers = tmp_path_factory.mktemp("stores"), itertools.count()

    def run(study, store=None):
        with warnings.catch_warnings(action="ignore", category=ensemble.AccuracyWarning):
            store = store or folder / f"{next(numbers)}.zarr"
            return ensemble.run(study, store, client, progress=False).load()

    return run


@pytest.fixture
def single_calls(monkeypatch):
    """Hide that dask's threads draw from `random`, which has a function called a second time."""
    state = random.getstate()
    monkeypatch.setattr(random.random.__self__, "getstate", lambda: state)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"

"""A cluster on this machine, on loopback only.

Workers are started as programs of their own, since `multiprocessing` would run the user's script
again in each of them.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from ensemble.engine.clusters.pool import Need, Pool, PoolFactory, quiet_dask
from ensemble.errors import RunError, naming
from ensemble.study.schema import fields

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
LEAN = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "2GB",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
"""dask settings that spare the cores for the kernels."""

_PROGRAM = (
    "import gc, sys; gc.disable(); home, *path = sys.argv[3:]; sys.path[:] = path;"
    " import importlib, typing; sys.path[:] = [home]; import ensemble; sys.path[:] = path;"
    " from ensemble.engine.clusters.worker import main; main(*sys.argv[1:3])"
)
"""The package is imported from where the driver has it, even if another copy is installed."""
_THREADS_BELOW_SECONDS = 1.0
_WORKER_BYTES = 3 * 10**8


def local(workers: int | None = None) -> PoolFactory:
    """Workers on this machine: by default a process for each core, as far as memory allows."""
    with naming("workers"):
        chosen = None if workers is None else fields.whole(workers, 1, 4096)

    @contextlib.contextmanager
    def pool(need: Need) -> Iterator[Pool]:
        if chosen is None and need.seconds < _THREADS_BELOW_SECONDS:
            # dask and its workers take longer to start than a tiny study takes to finish.
            yield Pool(None, min(_usable_cores(), 4))
            return
        import dask
        from dask.system import cpu_count
        from distributed.system import memory_limit

        memory = min(memory_limit(), psutil.virtual_memory().available)
        count = chosen or max(1, min(cpu_count(), memory // (need.task_bytes + _WORKER_BYTES)))
        with quiet_dask(), dask.config.set(LEAN), _client() as client:
            processes = _Processes(client.scheduler.address, count)
            with contextlib.closing(processes):
                yield Pool(
                    client,
                    count,
                    processes.tend,
                    lambda: "local workers",
                    last_death=lambda: processes.last_death,
                    holdup=lambda: processes.last_death,
                )

    return pool


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _client() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"processes": False, "silence_logs": False, "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=0, **options, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class _Processes:
    """Workers that are replaced when they die, and that end when the driver does."""

    def __init__(self, address: str, count: int) -> None:
        self.address, self.failures, self.last_death = address, 0, ""
        self.log = tempfile.TemporaryFile()  # noqa: SIM115 - closed by close()
        self.running = [self._start() for _ in range(count)]

    def _start(self) -> subprocess.Popen[bytes]:
        environment = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        # Keeping freed memory saves the page faults of each new chain.
        environment |= dict.fromkeys(
            ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), "33554432"
        )
        package = str(Path(__file__).parents[3])
        return subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, self.address, str(os.getpid()), package, *_path()],
            stdin=subprocess.DEVNULL,
            stdout=self.log,
            stderr=self.log,
            env={**os.environ, **environment},
            start_new_session=True,
        )

    def tend(self, _: float) -> None:
        for k, process in enumerate(self.running):
            if (code := process.poll()) is not None:
                how = f"by '{signal.strsignal(-code)}'" if code < 0 else f"with exit code {code}"
                self.last_death = f"; the last one ended {how}"
                self.failures += code == 1
                if self.failures > 3 * len(self.running):
                    self.log.seek(0)
                    last = self.log.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise RunError(f"local workers cannot start: {last}")
                self.running[k] = self._start()

    def close(self) -> None:
        for process in self.running:
            process.kill()
        for process in self.running:
            process.wait()
        self.log.close()


def _path() -> list[str]:
    """The workers' `sys.path`.

    It is the driver's without the working folder, where a user's `random.py` could shadow a module.
    """
    return [entry for entry in sys.path if entry and Path(entry) != Path.cwd()]

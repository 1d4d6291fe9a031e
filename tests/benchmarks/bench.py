"""How whole studies and their baselines are timed."""

import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import time
import uuid
import warnings
from pathlib import Path

import psutil

from ensemble import AccuracyWarning, Study
from ensemble import run as ensemble_run
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need

warnings.simplefilter("ignore", AccuracyWarning)

ROUNDS = 5
PAPER = {"q": "1 - p", "deposition": "uniform(0.6, 1)", "evaporation": "1 - deposition"}


def study(kind, sites, realizations, p, **tables):
    rates = PAPER | {"p": p} | tables.pop("rates", {})
    return Study(kind=kind, sites=sites, realizations=realizations, rates=rates, **tables)


def medians(*measurements, rounds=ROUNDS):
    """The median of each, taken in turns so that all meet the same state of the machine."""
    return [
        statistics.median(column)
        for column in zip(*([m() for m in measurements] for _ in range(rounds)), strict=True)
    ]


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def command(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


def ensemble(*words):
    return command(Path(sys.executable).with_name("ensemble"), *words)


@contextlib.contextmanager
def pinned(cores):
    """Driver, scheduler, workers and baselines all share this many cores."""
    allowed = os.sched_getaffinity(0)

    def confine(cpus):
        for thread in psutil.Process().threads():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cpus)

    confine(sorted(allowed)[:cores])
    try:
        yield
    finally:
        confine(allowed)


class Bench:
    def __init__(self, folder):
        self.folder, self.program = folder, folder / "baselines"
        processor = os.environ.get("NUMBA_CPU_NAME", "native")
        source = Path(__file__).with_name("baselines.c")
        command("cc", "-O3", f"-march={processor}", "-o", self.program, source, "-lm")

    def c(self, *arguments):
        """Nanoseconds per step. What the loop computed is left in `c_result`."""
        nanoseconds, self.c_result = map(float, command(self.program, *arguments).split())
        return nanoseconds

    def store(self):
        return self.folder / f"{uuid.uuid4().hex}.zarr"

    @contextlib.contextmanager
    def workers(self, count=1):
        """Gives a function that times `ensemble.run` on workers that have started."""
        with pinned(count), local(count)(Need(1e9, 0)) as pool:
            pool.client.wait_for_workers(count)
            self.client = pool.client

            def timed(study):
                shutil.rmtree(self.folder / "last.zarr", ignore_errors=True)
                start = time.perf_counter()
                self.result = ensemble_run(
                    study, self.folder / "last.zarr", pool.client, progress=False
                )
                return time.perf_counter() - start

            yield timed

    def worker_peak(self):
        """Bytes, the interpreter and its libraries included."""

        def peak():
            status = Path("/proc/self/status").read_text()
            return 1024 * int(status.partition("VmHWM:")[2].split()[0])

        return max(self.client.run(peak).values())

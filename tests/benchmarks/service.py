"""What surrounds the kernels: workers, start-up, the driver's limits, and growth with size."""

import contextlib
import functools
import operator
import os
import pickle
import time
from unittest import mock

import numpy as np
import threadpoolctl

from ensemble.engine import task
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need
from ensemble.engine.plan import Plan
from ensemble.running import run_on
from tests.benchmarks import exact
from tests.benchmarks.bench import ensemble, medians, seconds, study


def exact_solver(_):
    found = exact.measure()
    ours, plain = found["ours_seconds"], found["baseline_seconds"]
    yield (
        "exact, 1,000 sites",
        f"{1e3 * ours:.2g} ms",
        f"{1e3 * plain:.3g} ms, sparse LU",
        f"{plain / ours:.0f}×",
    )
    yield (
        "exact, 10^6 sites",
        f"{found['million_seconds']:.2g} s, {found['million_bytes'] / 1e9:.2f} GB",
        "",
        "",
    )


def doubling(bench):
    """The baseline has only the matrix products of the same doublings, one pass for all times."""
    times = [1, 3, 10, 30, 100, 300, 1000, 3000, 10000]
    whole = study("exact", 1000, 1, 0.5, rates={"deposition": 1}, options={"times": times})
    # A level takes E², and E B Eᵀ. Each binary digit of a time, in units of 1/2, takes E A Eᵀ.
    products = 3 * 27 + 2 * sum((2 * time).bit_count() for time in times)
    matrix = np.random.default_rng(0).random((1000, 1000))

    def blas():
        with threadpoolctl.threadpool_limits(1):
            return seconds(lambda: [(matrix @ matrix).size for _ in range(products)])

    with bench.workers() as timed:
        timed(whole.set(sites=50))
        ours, plain = medians(lambda: timed(whole), blas, rounds=3)
    work = "exact, gapless, 1,000 sites to time 10^4"
    yield work, f"{ours:.3g} s", f"{plain:.3g} s, BLAS alone", f"{ours / plain:.1f}× the cost"


def two_workers(bench):
    whole = study("simulation", 1000, 256, 0.7, options={"burn_in": 100, "duration": 20000})

    def on(count):
        with bench.workers(count) as timed:
            timed(whole.set(realizations=128))
            return timed(whole)

    one, two = medians(lambda: on(1), lambda: on(2))
    yield "two workers", f"{two:.3g} s", f"{one:.3g} s, one worker", f"{one / two:.2f}×"


def start_up(bench):
    def tiny(name, *settings, cache=None):
        words = [word for setting in ("realizations=4", *settings) for word in ("--set", setting)]
        with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(cache)} if cache else {}):
            return seconds(lambda: ensemble("run", name, "--store", bench.store(), *words))

    studies = {
        "simulation": ("density", "sites=20", "p=0.5", "w=0.2"),
        "localization": ("localization", "sites=2000", "omega=0.3"),
    }
    (asking,) = medians(lambda: seconds(lambda: ensemble("--help")))
    yield "`ensemble --help`", f"{asking:.2f} s", "", ""
    for kind, words in studies.items():
        first, later = medians(
            lambda words=words: tiny(*words, cache=bench.store()),
            lambda words=words: tiny(*words),
            rounds=3,
        )
        yield f"a tiny {kind}", f"{later:.1f} s", f"{first:.1f} s the first time", ""


def _answer_at_once(client):
    """Replace the workers' kernels by results that are as hard to compress as real ones.

    The function is a local one, so that it is sent whole. Workers cannot import the tests.
    """

    def answer(version, python, topic, message):
        _, pieces, _ = pickle.loads(message)
        rng, finished = np.random.default_rng(0), []
        for piece in pieces:
            shape = len(piece.points), len(piece.realizations)
            finished.append((piece, {name: rng.random(shape) for name in ("inv_xi_p", "inv_xi_q")}))
        return pickle.dumps(task.Outcome(finished), protocol=5)

    client.run(lambda: setattr(task, "answer", answer))


@contextlib.contextmanager
def _tasks_of(task_seconds):
    """Plan as for a cluster on which tasks are this long, and count them."""
    take, taken = Plan.take, []
    Plan.take = lambda plan, _: taken.append(1) or take(plan, task_seconds)
    try:
        yield taken
    finally:
        Plan.take = take


def driver(bench):
    """Per second of the driver's own processor time, its scheduler and its writing included."""
    sweep = {"omega": {"start": 0, "stop": 2, "num": 256}}
    whole = study("localization", 65536, 40000, 0.55, sweep=sweep)
    with local(2)(Need(1e9, 0)) as pool:
        pool.client.wait_for_workers(2)
        _answer_at_once(pool.client)
        pool.cores = 64

        def drive(whole, task_seconds):
            with _tasks_of(task_seconds) as taken:
                start = time.process_time()
                run_on(whole, bench.store(), lambda _: contextlib.nullcontext(pool), False)
                return len(taken), time.process_time() - start

        drive(whole.set(realizations=100), 1)
        small, large = medians(
            lambda: operator.truediv(*drive(whole.set(realizations=8000), 0.003)),
            lambda: 40000 * 256 * 16 / 1e6 / drive(whole, 50)[1],
            rounds=3,
        )
        yield "driver, small tasks", f"{small:.0f} tasks/s", "", ""
        yield "driver, large tasks", f"{large:.0f} MB/s", "", ""


def growth(bench):
    """Time and the worker's peak memory, at a size and at ten times that."""
    sweep = {"omega": {"start": 0.1, "stop": 2, "num": 32}}
    families = {
        "transfer": (study("localization", 10**6, 64, 0.55, sweep=sweep), 10**6),
        "flow": (study("flow", 10**6, 8, 0.55, sweep={"omega": [0.3, 1.8]}), 10**6),
        "Monte Carlo": (
            study("simulation", 10**5, 1, 0.7, options={"burn_in": 100, "duration": 400}),
            10**5,
        ),
        "exact": (study("exact", 10**5, 8, 0.7), 10**5),
    }
    for name, (whole, sites) in families.items():
        figures = []
        for size in (sites, 10 * sites):
            with bench.workers() as timed:
                timed(whole.set(sites=4096, realizations=1))
                (taken,) = medians(functools.partial(timed, whole.set(sites=size)), rounds=3)
                figures.append((taken, bench.worker_peak() / 1e9))
        before, after = (f"{time:.2g} s, {peak:.2f} GB" for time, peak in figures)
        ratio = f"{figures[1][0] / figures[0][0]:.0f}× the time"
        yield f"{name}, {10 * sites:,} sites", after, f"{before} at {sites:,}", ratio

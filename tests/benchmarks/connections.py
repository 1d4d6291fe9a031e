"""What a driver spends on each of many workers, measured with real connections over TLS.

The workers are dask's own, but 64 share a process, and they sleep in place of computing. So one
core can stand in for hundreds, and the other is left to the driver and its scheduler.
"""

import asyncio
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster, Security, Worker

from ensemble.engine import driver, task
from ensemble.engine.clusters.local import LEAN, LOOPBACK
from ensemble.engine.clusters.pool import Pool, quiet_dask
from ensemble.running import run_on
from tests.benchmarks.bench import study
from tests.support import ROOT

TLS = LOOPBACK | {"protocol": "tls://"}
SECONDS = 20
IN_A_PROCESS = 64


def _sleep_through(version, python, topic, message):
    _, pieces, _ = pickle.loads(message)
    outcome = task.Outcome(work=sum(piece.seconds for piece in pieces))
    time.sleep(outcome.work)
    for piece in pieces:
        values = np.random.default_rng(0).random((len(piece.points), len(piece.realizations)))
        outcome.finished.append((piece, {"inv_xi_p": values, "inv_xi_q": values}))
    return pickle.dumps(outcome)


async def _serve(address, count, security):
    task.answer = _sleep_through
    options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, "security": security}
    for _ in range(count):
        await Worker(address, **options, **TLS)
    await asyncio.Event().wait()


@contextlib.contextmanager
def _workers(count):
    security = Security.temporary()
    options = {"processes": False, "scheduler_kwargs": {"dashboard": False}, "security": security}
    with (
        quiet_dask(),
        dask.config.set(LEAN),
        LocalCluster(n_workers=0, **options, **TLS) as cluster,
        Client(cluster, set_as_default=False) as client,
        contextlib.ExitStack() as stack,
    ):
        command = sys.executable, "-m", __name__
        quiet = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "cwd": ROOT}
        for _ in range(count // IN_A_PROCESS):
            process = stack.enter_context(subprocess.Popen(command, **quiet))
            stack.callback(process.kill)
            process.stdin.write(pickle.dumps((cluster.scheduler_address, IN_A_PROCESS, security)))
            process.stdin.close()
        client.wait_for_workers(count, timeout=600)
        yield client


def _load(action):
    """The share of a core that this process takes meanwhile."""
    start, clock = time.process_time(), time.monotonic()
    action()
    return (time.process_time() - start) / (time.monotonic() - clock)


def _while_busy(bench, client, count):
    """The load, the tasks a second, and the share of the workers that have a task.

    Each is the median over five windows of time.
    """
    whole = study("localization", 2**23, 2 * 10**6, 0.55, sweep={"omega": np.linspace(0, 2, 16)})
    found, receive = [], driver._Run._receive

    def measure():
        time.sleep(SECONDS / 2)
        found.extend(np.median([window() for _ in range(5)], axis=0))

    def window():
        before, busy = client.cluster.scheduler.n_tasks, []

        def look():
            for _ in range(SECONDS // 5):
                time.sleep(1)
                busy.append(count - len(client.cluster.scheduler.idle))

        load = _load(look)
        return load, (client.cluster.scheduler.n_tasks - before) / len(busy), np.mean(busy) / count

    def until_measured(run, plan, dispatcher):
        if not watcher.ident:
            watcher.start()
        if found:
            raise KeyboardInterrupt
        receive(run, plan, dispatcher)

    watcher, driver._Run._receive = threading.Thread(target=measure), until_measured
    try:
        with contextlib.suppress(KeyboardInterrupt):
            run_on(whole, bench.store(), lambda _: contextlib.nullcontext(Pool(client)), False)
    finally:
        driver._Run._receive = receive
    return found


def many_workers(bench):
    for count in (64, 256, 512):
        with _workers(count) as client:
            time.sleep(3)
            idle = _load(lambda: time.sleep(SECONDS / 2))
            load, rate, busy = _while_busy(bench, client, count)
            memory = psutil.Process(os.getpid()).memory_info().rss / 1e9
        yield (
            f"{count} workers, {busy:.0%} of them busy",
            f"{load:.0%} of a core at {rate:.0f} tasks/s, {memory:.2f} GB",
            f"{idle:.0%} when idle",
            "",
        )


if __name__ == "__main__":
    dask.config.set(LEAN | {"distributed.admin.system-monitor.interval": "1h"})
    asyncio.run(_serve(*pickle.load(sys.stdin.buffer)))

"""The program of a local worker."""

import asyncio
import contextlib
import gc
import os
import threading
import time

import dask
import psutil
from distributed import Worker

import ensemble.engine.task  # noqa: F401 - so that a broken install fails here, and not in a task
from ensemble.engine.clusters.local import LEAN, LOOPBACK


def _end_with(driver: int) -> None:
    """End this worker when the driver has ended, however that happens.

    The driver's process is polled, because a blocking read of a pipe would hang imports on Windows.
    """
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(driver)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(0)


async def _serve(address: str) -> None:
    async with Worker(address, nthreads=1, memory_limit=0, dashboard=False, **LOOPBACK) as worker:
        await worker.finished()


def main(address: str, driver: str) -> None:
    threading.Thread(target=_end_with, args=[int(driver)], daemon=True).start()
    gc.freeze()
    gc.enable()
    dask.config.set(LEAN)
    asyncio.run(_serve(address))
    os._exit(0)

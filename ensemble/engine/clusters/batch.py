"""Workers in batch jobs, around a scheduler in the driver."""

import asyncio
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ensemble.engine.clusters import tls
from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.engine.clusters.jobs import Jobs
from ensemble.engine.clusters.local import LEAN
from ensemble.engine.clusters.pool import Need, Pool, PoolFactory, quiet_dask
from ensemble.errors import InputError


def batch(file: ClusterFile) -> PoolFactory:
    @contextlib.contextmanager
    def pool(need: Need) -> Iterator[Pool]:
        import dask
        from distributed import Client

        check_memory(file, need.task_bytes)
        with (
            quiet_dask(),
            dask.config.set(LEAN),
            tls.for_one_run(file) as security,
            _scheduler(file, security) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            jobs = Jobs(file, cluster.scheduler, security, need.seconds)
            keeper = asyncio.run_coroutine_threadsafe(jobs.keep(), cluster.loop.asyncio_loop)

            def tend(seconds_left: float) -> None:
                jobs.seconds_left = seconds_left
                if keeper.done():
                    keeper.result()

            try:
                yield Pool(client, 1, tend, jobs.describe, file.lifetime, holdup=jobs.holdup)
            finally:
                try:
                    cluster.sync(jobs.close)
                finally:
                    # A second Ctrl-C does not wait for the queue, but the jobs are still named.
                    jobs.report_leftovers()

    return pool


def check_memory(file: ClusterFile, task_bytes: int) -> None:
    per_core = file.job_bytes / file.cores
    if per_core < task_bytes:
        raise InputError(
            f"{file.path}: memory gives each core {per_core / 1e9:.2g} GB, and a task needs"
            f" {task_bytes / 1e9:.2g} GB; raise memory or lower cores"
        )


def job_script(file: ClusterFile) -> str:
    security = tls.keys_in(Path(file.key_folder) / ".ensemble-keys-XXXX") if file.uses_tls else None
    return file.sample_job(security).job_script()


def _scheduler(file: ClusterFile, security: Any) -> Any:
    from distributed import Scheduler, SpecCluster

    options = {
        "protocol": file.options.get("protocol") or ("tls://" if security else "tcp://"),
        "security": security,
        "dashboard": "dashboard_address" in file.scheduler_options,
        "dashboard_address": "127.0.0.1:0",
    }
    if "host" not in file.scheduler_options:
        options["interface"] = file.setting("interface")
    try:
        spec = {"cls": Scheduler, "options": options | file.scheduler_options}
        return SpecCluster(scheduler=spec, security=security, silence_logs=False)
    except (RuntimeError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{file.path}: cannot start the scheduler: {error}") from None

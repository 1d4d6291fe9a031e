"""A forked child inherits dask's pools of threads without the threads, and would wait on them."""

import concurrent.futures
import os
import sys
from typing import Any


def _renew_pools() -> None:
    threaded: Any = sys.modules.get("dask.threaded")
    if hasattr(threaded, "default_pool") and hasattr(threaded, "pools"):
        threaded.default_pool = None
        threaded.pools.clear()
    utils: Any = sys.modules.get("distributed.utils")
    if hasattr(utils, "_offload_executor"):
        utils._offload_executor = concurrent.futures.ThreadPoolExecutor(1, "Dask-Offload")


def prepare() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_renew_pools)

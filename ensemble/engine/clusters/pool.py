"""What the driver knows of its workers, and the caller's own client as such a pool."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from ensemble import __version__
from ensemble.engine import remote
from ensemble.errors import InputError, RunError


@dataclasses.dataclass(frozen=True)
class Need:
    """What a run needs: `seconds` of one core in all, and `task_bytes` for each task.

    `python` is the version that workers must have, if the study has functions.
    """

    seconds: float
    task_bytes: int
    python: str | None = None


@dataclasses.dataclass
class Pool:
    """A dask `client`, or None for threads of the driver. `cores` is how many are expected.

    The driver calls `tend` often, with the work left. Workers retire after `lifetime` seconds.
    `last_death` gives a remark on how the latest worker died, and `holdup` one on why there are
    no workers, if that is known.
    """

    client: Any
    cores: int = 1
    tend: Callable[[float], None] = lambda _: None
    queued: Callable[[], str] = lambda: "workers"
    lifetime: float = math.inf
    last_death: Callable[[], str] = lambda: ""
    holdup: Callable[[], str] = lambda: ""

    def __post_init__(self) -> None:
        self.address = self.client.scheduler.address if self.client else ""

    def waiting_for(self) -> str:
        return f"{self.queued()} to connect to {self.address}{self.holdup()}"


PoolFactory = Callable[[Need], contextlib.AbstractContextManager[Pool]]


def of_client(client: Any) -> PoolFactory:
    """The workers of the caller's client, which is left open afterwards."""
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.status != "running" or client.asynchronous:
        raise InputError("client must be open, and not asynchronous")

    @contextlib.contextmanager
    def pool(need: Need) -> Iterator[Pool]:
        check_workers(client, need)
        yield Pool(client)

    return pool


def check_workers(client: Any, need: Need) -> None:
    """Refuse workers that could not run our tasks, and name them."""
    problems = {
        address: f"lacks ensemble ({found})"
        if isinstance(found, BaseException)
        else remote.unfitness(__version__, need.python, found)
        for address, found in sorted(remote.identify(client).items())
        if not isinstance(found, OSError)
    }
    if lines := [f"\n  {address} {problem}" for address, problem in problems.items() if problem]:
        raise RunError(f"some workers cannot run this study:{''.join(lines)}")


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence dask's log.

    Workers come and go routinely here, and the driver reports what matters.
    """
    import distributed  # noqa: F401 - sets the levels that are restored

    names = ("distributed", "distributed.client", "tornado", "asyncio", "dask_jobqueue", "bokeh")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)

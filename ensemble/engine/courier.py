"""Getting a specification to the workers: a small one with each task, a large one only once.

A worker that lacks a large one answers a task with its address, and is then sent it. That needs
nothing of the scheduler, and serves workers that join late.
"""

import asyncio
import collections
import contextlib
import hashlib
import pickle
import threading
import time
from typing import Any

from ensemble.engine import remote
from ensemble.study.record.specification import Specification

Parcel = tuple[str, bytes | None]
"""The digest of a pickled specification, and the pickle if it is small."""

_SMALL_BYTES = 2**15
_KEPT = 4
"""How many specifications a worker keeps, since several runs may share it."""

_received: collections.OrderedDict[str, Any] = collections.OrderedDict()
_lock = threading.RLock()


class Courier:
    """Sends a specification from the driver to those workers that ask for it."""

    def __init__(self, study: Specification) -> None:
        self.study, self.content = study, pickle.dumps(study, protocol=5)
        self.digest = hashlib.sha256(self.content).hexdigest()
        self.parcel: Parcel = (
            self.digest,
            self.content if len(self.content) < _SMALL_BYTES else None,
        )
        self._deliveries: dict[str, asyncio.Task[float]] = {}

    async def deliver(self, client: Any, worker: str, asked_at: float) -> None:
        """Send the specification to a worker that lacked it for a task submitted at `asked_at`.

        Nothing is sent if the worker has been given it since then.
        """
        earlier = self._deliveries.get(worker)
        if earlier is None or (earlier.done() and earlier.result() < asked_at):
            self._deliveries[worker] = asyncio.create_task(self._send(client, worker))
        await self._deliveries[worker]

    async def _send(self, client: Any, worker: str) -> float:
        hand_over = remote.call(__name__, "receive")
        # If the worker has died, its task goes to another, which asks for itself.
        with contextlib.suppress(OSError, KeyError):
            await client.run(
                hand_over, {"arguments": (self.digest, self.content)}, workers=[worker]
            )
        return time.monotonic()


def receive(digest: str, content: bytes) -> None:
    with _lock:
        _received.setdefault(digest, content)
        while len(_received) > _KEPT:
            _received.popitem(last=False)


def opened(parcel: Parcel) -> Specification | None:
    """On a worker: the specification in a parcel, or None if it has not yet been delivered."""
    digest, content = parcel
    with _lock:
        if content is not None:
            receive(digest, content)
        if digest not in _received:
            return None
        _received.move_to_end(digest)
        if isinstance(_received[digest], bytes):
            _received[digest] = pickle.loads(_received[digest])
        return _received[digest]

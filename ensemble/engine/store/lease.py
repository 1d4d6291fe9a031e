"""One driver to a store, and a record of how its run is going.

The system's lock settles it on one machine. Across machines and on S3 there may be none, so the
driver also renews its record every few seconds, and a record that has stopped counts as dead.
A driver that was only suspended is kept from writing again by the folder's `fence`.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil

from ensemble.engine.store.folder import PRIVATE, Folder, Overtaken, busy
from ensemble.errors import RunError, report

RENEWAL_SECONDS = 1.0
LEASE_SECONDS = 30.0
_KEY = f"{PRIVATE}/run.json"

Record = dict[str, Any]


def _machine() -> str:
    """A name for this machine.

    It includes the namespace of process numbers, since two containers may share a host name.
    """
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"  # noqa: PTH115
    except OSError:
        return socket.gethostname()


def read(folder: Folder) -> Record:
    """The last run's record, in which a driver that has died has the state 'killed'."""
    try:
        record = json.loads(folder.get(_KEY) or b"")
        if record["state"] == "running" and not _is_alive(record):
            record["state"] = "killed"
    except (ValueError, KeyError, TypeError):
        return {}
    return record


def _is_alive(record: Record) -> bool:
    if record["machine"] != _machine():
        return time.time() - record["time"] < LEASE_SECONDS
    try:
        process = psutil.Process(record["pid"])
        return (
            process.status() != psutil.STATUS_ZOMBIE and process.create_time() < record["time"] + 2
        )
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


class Lease:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.token = folder, uuid.uuid4().hex
        self.progress: Record = {}
        self._is_lost, self._renewed, self._turn = False, time.time(), threading.Lock()
        self._failure, self._ended = "", threading.Event()

    def check(self, afresh: bool = False) -> None:
        """Raise `Overtaken` if another run has the store.

        The record is read again after a long pause, or if `afresh` is true.
        """
        if afresh or time.time() - self._renewed > LEASE_SECONDS / 3:
            self._renew()
        if self._is_lost:
            raise Overtaken(self.folder)

    def _write(self, state: str) -> None:
        owner = {"token": self.token, "machine": _machine(), "pid": os.getpid()}
        record = owner | {"state": state, "time": time.time()} | self.progress
        self.folder.put(_KEY, json.dumps(record).encode(), sync=False)

    def _renew(self, state: str = "running") -> None:
        """Write the record again, or note in `_failure` why that cannot be done.

        A failure does not end the run. It may pass, and the fence guards the store meanwhile.
        """
        with self._turn:
            started = time.time()
            try:
                self._is_lost |= read(self.folder).get("token", self.token) != self.token
                if not self._is_lost:
                    self._write(state)
                    self._renewed = started
                self._failure = ""
            except RunError as error:
                self._failure = str(error)

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            self._renew()

    def _keep_watch(self) -> None:
        """Report each spell without renewals once, whether they fail or hang.

        It counts its own waits and not the clock's time, which also passes in a suspended driver.
        """
        renewed, waits = self._renewed, 0
        patience = max(round(LEASE_SECONDS / 3 / RENEWAL_SECONDS), 2)
        while not self._ended.wait(RENEWAL_SECONDS) and not self._is_lost:
            renewed, waits = self._renewed, waits + 1 if self._renewed == renewed else 0
            if waits == patience:
                report(
                    f"the lease on {self.folder} cannot be renewed"
                    f" ({self._failure or 'the storage does not answer'}). This run goes on, but"
                    " from another machine it will look dead, and a run there could take over"
                )

    def _release(self, state: str) -> None:
        self._renew(state)
        # A run that has failed ends with an error of its own, which usually has the same cause.
        if self._failure and state != "failed":
            report(
                f"the end of this run is not recorded ({self._failure}). Its results are kept, but"
                " `ensemble status` will take it for running or killed"
            )

    def _take(self, is_locked: bool) -> None:
        first = now = read(self.folder)
        while now.get("state") == "running":
            is_here = now["machine"] == _machine()
            if is_here and is_locked:
                break
            if is_here or now["time"] != first["time"]:
                raise busy(self.folder, f" (process {now['pid']} on {now['machine'].split()[0]})")
            if time.time() < now["time"] - LEASE_SECONDS:
                # The other machine's clock is ahead of ours, so wait and see whether its record is
                # renewed.
                time.sleep(LEASE_SECONDS)
                if read(self.folder) == now:
                    break
            time.sleep(RENEWAL_SECONDS / 2)
            now = read(self.folder)
        try:
            self.folder.fence()
            self._write("running")
        except Overtaken:
            raise busy(self.folder) from None
        if not is_locked:
            time.sleep(RENEWAL_SECONDS)
            if read(self.folder).get("token") != self.token:
                raise busy(self.folder)

    @classmethod
    @contextlib.contextmanager
    def on(cls, folder: Folder) -> Iterator["Lease"]:
        lease, state = cls(folder), "failed"
        with folder.exclusive() as is_locked:
            lease._take(is_locked)
            chores = lease._keep_renewing, lease._keep_watch
            threads = [threading.Thread(target=chore, daemon=True) for chore in chores]
            for thread in threads:
                thread.start()
            try:
                yield lease
                state = "complete"
            except KeyboardInterrupt:
                state = "interrupted"
                raise
            finally:
                lease._ended.set()
                for thread in threads:
                    thread.join()
                lease._release(state)

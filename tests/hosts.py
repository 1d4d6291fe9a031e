"""Several hosts on one machine: namespaces, each with a private home, and a poor network between.

Each host's only interface is a tunnel that ends in the test's own process, which passes the packets
on. So nothing outside can reach them, and packets can be delayed and lost on any kernel.
"""

import contextlib
import fcntl
import heapq
import os
import random
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

from tests.support import ROOT, started

_TUNSETIFF, _TUNNEL_WITHOUT_HEADER = 0x400454CA, 0x1001


class Host:
    def __init__(self, address, home, stack):
        self.address, self.home, self.stack = address, home, stack
        ours, theirs = socket.socketpair()
        with ours, theirs:
            command = (
                "unshare",
                "-nm",
                sys.executable,
                "-m",
                __name__,
                address,
                home,
                theirs.fileno(),
            )
            holder = stack.enter_context(started(*command, pass_fds=[theirs.fileno()], cwd=ROOT))
            theirs.close()
            (self.tunnel,) = socket.recv_fds(ours, 1, 1)[1]
        stack.callback(os.close, self.tunnel)
        self.pid = holder.pid

    def start(self, *words, env, **options):
        env = env | {"HOME": str(self.home), "TMPDIR": str(self.home)}
        enter = "nsenter", "-t", self.pid, "-n", "-m", "env", "-C", self.home
        return self.stack.enter_context(started(*enter, *words, env=env, **options))

    @property
    def files(self):
        """Its home, as the test can see it."""
        return Path(f"/proc/{self.pid}/root{self.home}")


class Network:
    """Packets to and from the addresses in `cut` vanish. `lost` counts those lost by chance."""

    def __init__(self, hosts, delay, loss):
        self.tunnels = {host.address: host.tunnel for host in hosts}
        self.delay, self.loss, self.cut, self.lost = delay, loss, set(), 0
        self._is_closed = False

    def _route(self):
        rng, waiting = random.Random(0), []
        while not self._is_closed:
            pause = max(waiting[0][0] - time.monotonic(), 0) if waiting else 0.1
            for tunnel in select.select([*self.tunnels.values()], [], [], pause)[0]:
                packet = os.read(tunnel, 2**16)
                source, target = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
                if target not in self.tunnels or {source, target} & self.cut:
                    continue
                if rng.random() < self.loss:
                    self.lost += 1
                else:
                    due = time.monotonic() + self.delay * rng.uniform(0.9, 1.1)
                    heapq.heappush(waiting, (due, self.tunnels[target], packet))
            while waiting and waiting[0][0] <= time.monotonic():
                os.write(*heapq.heappop(waiting)[1:])

    @contextlib.contextmanager
    def running(self):
        router = threading.Thread(target=self._route)
        router.start()
        try:
            yield self
        finally:
            self._is_closed = True
            router.join()


def _hold(address, home, descriptor):
    """Inside the new namespaces: set the host up, hand its tunnel over, and keep it alive."""
    tunnel = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tunnel, _TUNSETIFF, struct.pack("16sH", b"net", _TUNNEL_WITHOUT_HEADER))
    for words in ("link set lo up", f"addr add {address}/24 dev net", "link set net mtu 9000 up"):
        subprocess.run(["ip", *words.split()], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "none", home], check=True)
    socket.send_fds(socket.socket(fileno=int(descriptor)), [b"."], [tunnel])
    time.sleep(3600)


if __name__ == "__main__":
    _hold(*sys.argv[1:])

"""The hops over single bonds.

Where particles come and go only at the ends of the chain, these follow from the hops over all bonds
and from the configurations, by the equation of continuity. Otherwise the kernels must count them.
"""

from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.measuring.halves import Windows
from ensemble.physics.monte_carlo.measuring.schedule import Protocol


class Bonds:
    """What some lanes have carried over single bonds. Its arrays are over (species, lane, ...).

    It is told of each of the protocol's `moments`, and takes differences between them.
    """

    def __init__(self, shape: Shape, protocol: Protocol, lanes: Any, is_counted: bool) -> None:
        self.shape, self.protocol, self.lanes = shape, protocol, lanes
        self.is_counted, self.wanted = is_counted, protocol.counted(shape).bonds

        def size(count: int) -> tuple[int, ...]:
            return shape.species, len(lanes), count

        times = (1 + len(protocol.times)) * protocol.wants("crossings_t")
        self.counted = np.zeros(size(len(self.wanted) * is_counted), np.int64)
        self.at_times = np.zeros(size(times), np.int64)
        bonds = shape.bonds * protocol.wants("bond_current")
        self.in_window = Windows(size(bonds), protocol.keeps_noise)

    def arrays(self) -> Arrays:
        found = {"counted": self.counted, "at_times": self.at_times, "window": self.in_window.sums}
        return {f"bonds {name}": values for name, values in found.items()}

    def collect(self, counts: Any) -> None:
        """Take over the kernel's counts, over (species and bond, lane)."""
        self.counted += counts.reshape(self.shape.species, -1, len(self.lanes)).swapaxes(1, 2)

    def note(self, moment: int, planes: Any, hops: Any) -> None:
        """Enter a moment, with the words of its sites and the hops of its lanes, by species."""
        if moment < (times := self.at_times.shape[-1]):
            self.at_times[..., moment] = self._over_one_bond(planes, hops)
        elif self.protocol.wants("bond_current"):
            self.in_window.note(moment - times, self._over_all_bonds(planes, hops))

    def _over_all_bonds(self, planes: Any, hops: Any) -> Any:
        """The hops so far times the number of bonds, but for a constant of each bond."""
        bonds = self.shape.bonds
        if self.is_counted:
            return bonds * self.counted
        # Bond b has passed what bond 0 has, less the gain of the sites 1 to b.
        held = self._occupied(planes)
        held[..., 0] = 0
        np.cumsum(held, axis=-1, out=held)
        return (hops[:, self.lanes] + held.sum(axis=-1))[..., None] - bonds * held

    def _over_one_bond(self, planes: Any, hops: Any) -> Any:
        bonds, bond = self.shape.bonds, self.protocol.measurement.bond
        if self.is_counted:
            return bonds * self.counted[..., self.wanted.index(bond)]
        sites = np.arange(bonds)
        return hops[:, self.lanes] + self._occupied(planes) @ (bonds * (sites > bond) - sites)

    def _occupied(self, planes: Any) -> Any:
        words = planes[:, None, : self.shape.bonds].astype(np.uint64).view(np.int64)
        return (words >> self.lanes[:, None]) & 1

    def sums(self) -> Arrays:
        """The hops times the number of bonds, over (species, time or bond, lane)."""
        found = {"crossings": self.at_times[..., 1:] - self.at_times[..., :1]}
        found |= self.in_window.named("bonds")
        return {name: hops.swapaxes(1, 2) for name, hops in found.items()}

"""How often each move is made.

The kernels count that. Passage times do not, but on a chain that hops one way it follows from the
hops and from the configurations, by the equation of continuity.
"""

from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.model.moves import ONE_WAY, Shape, directions
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.measuring.halves import Windows
from ensemble.physics.monte_carlo.measuring.schedule import Protocol


class Firings:
    """The moves of the `cells` in some lanes, over (move, lane)."""

    def __init__(
        self, shape: Shape, protocol: Protocol, cells: dict[int, Cell], is_counted: bool
    ) -> None:
        self.shape, self.cells, self.is_counted = shape, cells, is_counted
        self.moves = protocol.counted(shape).moves
        self.counted = np.zeros((len(self.moves), len(cells)), np.int64)
        self.in_window = Windows(self.counted.shape, protocol.keeps_noise)

    def arrays(self) -> Arrays:
        return {"moves counted": self.counted, "moves window": self.in_window.sums}

    def note(self, moment: int, planes: Any, hops: Any) -> None:
        """Enter the start, the middle or the end of the window, as `Bonds.note` does."""
        if self.moves:
            so_far = self.counted if self.is_counted else self._by_continuity(planes[0], hops[0])
            self.in_window.note(moment, so_far)

    def _by_continuity(self, words: Any, hops: Any) -> Any:
        """The moves so far, but for a constant of each."""
        found, bonds = np.zeros(self.counted.shape), self.shape.bonds
        for slot, (lane, cell) in enumerate(self.cells.items()):
            direction = max(directions(cell.model))
            places = np.flatnonzero(words[::direction] >> np.uint64(lane) & np.uint64(1))
            forwards = direction * int(hops[lane])
            # A particle that has left has made a hop over each bond, and any other up to its place.
            exits = (forwards - int(places.sum())) // bonds * self.shape.ends
            entries = (exits + len(places)) * self.shape.ends
            for name, count in zip(ONE_WAY[direction], (entries, forwards, exits), strict=True):
                if name in self.moves:
                    found[self.moves.index(name), slot] = count
        return found.astype(np.int64)

    def sums(self) -> Arrays:
        return self.in_window.named("firings")

"""The one interface of the kernels: a batch of cells goes in, and the sums of each come out."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.costs import Effort
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Schedule
from ensemble.physics.monte_carlo.measuring.trajectory import Trajectory
from ensemble.physics.monte_carlo.pace import Pace

_T = TypeVar("_T")

PILOTS = 16
"""The most realizations in a pilot run."""


class Pass(NamedTuple):
    """Cells that a kernel carries at once. Their tables are made only when `begin` is called."""

    cells: Sequence[Cell]
    begin: Callable[[], Trajectory]


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """A way to simulate cells. Those whose samplers are equal can be given to one of them."""

    shape: Shape
    cadence: Cadence

    shares_clocks: ClassVar[bool] = False
    goes_abreast: ClassVar[bool] = False
    """Whether the points of a sweep cost much less together, if they have the same schedule."""

    def sums(self, cells: Sequence[Cell], schedule: Schedule, checkpoint: Checkpoint) -> Arrays:
        """Simulate cells of any points and realizations, which are all measured on one schedule.

        The arrays are those of `Trajectory.sums`, with the cells along their last axis. What a cell
        gives does not depend on which others are in the batch.
        """
        found, order = list[Arrays](), list[Cell]()
        for some, begin in self.passes(cells, schedule):
            shares = len(order) / len(cells), (len(order) + len(some)) / len(cells)
            run = functools.partial(_run, begin, checkpoint)
            found.append(checkpoint.once(f"pass {len(found)}", run, *shares))
            order += some
            # The tables of this pass are freed before the next pass makes its own.
            del begin, run
        sums = found[0]
        if len(found) > 1:
            sums = {name: np.concatenate([one[name].T for one in found]).T for name in sums}
        if order == list(cells):
            return sums
        place_of = {cell: place for place, cell in enumerate(order)}
        places = [place_of[cell] for cell in cells]
        return {name: values[..., places] for name, values in sums.items()}

    @abc.abstractmethod
    def passes(self, cells: Sequence[Cell], schedule: Schedule) -> Iterator[Pass]:
        """Pack the cells into passes, in an order that depends on nothing else."""

    @abc.abstractmethod
    def effort(self, cell: Cell) -> Effort:
        """Estimate what cells like this one cost."""

    def cohort(self, cell: Cell) -> range:
        """The realizations whose pilot chooses this cell's times."""
        return range(cell.realization, cell.realization + 1)

    def pace(self, cell: Cell) -> Pace:
        return cell.pace


def _run(begin: Callable[[], Trajectory], checkpoint: Checkpoint) -> Arrays:
    return begin().run(checkpoint)


def batched(items: Iterable[_T], by: Callable[[_T], Hashable], most: int) -> Iterator[list[_T]]:
    """Runs of at most so many items that are alike, in the order in which they first come."""
    alike: dict[Hashable, list[_T]] = {}
    for item in items:
        alike.setdefault(by(item), []).append(item)
    for some in alike.values():
        yield from (some[first : first + most] for first in range(0, len(some), most))

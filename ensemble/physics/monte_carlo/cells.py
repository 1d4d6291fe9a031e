"""What is simulated: a cell is one realization at one point of a sweep."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

from ensemble.errors import InputError
from ensemble.physics.chain import Chain
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.moves import MoveList, moves_of
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.pace import Pace, pace_of
from ensemble.physics.monte_carlo.starts import Start

ChainOf = Callable[[int], Chain]
_T = TypeVar("_T")

KEPT_SITES = 30_000
"""Up to this length, a point keeps all its chains. Of longer ones it keeps only the latest."""


class Point:
    """The chains of one point of a sweep, and what its cells have in common.

    Unless it `is_random`, all realizations have one chain, and one pilot run. `piloted` keeps what
    that has found, and may be shared with an earlier Point of the same chain and options.
    """

    def __init__(
        self,
        chain_of: ChainOf,
        initial: Initial,
        is_random: bool,
        shares_clocks: bool = False,
        piloted: dict[Hashable, Any] | None = None,
    ) -> None:
        self.piloted = {} if piloted is None else piloted
        self.chain_of, self.initial = chain_of, initial
        self.is_random, self.shares_clocks = is_random, shares_clocks
        self._models: dict[int, MoveList] = {}
        self._kept: dict[Hashable, Any] = {}

    def sample_of(self, realization: int) -> int:
        """A number that is the same for those realizations that have the same chain."""
        return realization * self.is_random

    def model_of(self, realization: int) -> MoveList:
        if (number := self.sample_of(realization)) not in self._models:
            if self._models and self._any_model.shape.sites > KEPT_SITES:
                self._models.clear()
            self._models[number] = moves_of(self.chain_of(realization))
        return self._models[number]

    @property
    def _any_model(self) -> MoveList:
        return next(iter(self._models.values()), None) or self.model_of(0)

    def valid(self, realizations: Iterable[int]) -> Iterator[tuple[int, MoveList]]:
        """The moves of realizations that others rely on, less any that has a bad rate."""
        for realization in realizations:
            with contextlib.suppress(InputError):
                yield realization, self.model_of(realization)

    @functools.cached_property
    def start(self) -> Start:
        return Start(self.initial, self._any_model.shape)

    def once(self, name: Hashable, find: Callable[[], _T]) -> _T:
        """Find something for all cells of this point that ask for it by the same name."""
        if name not in self._kept:
            self._kept[name] = find()
        return self._kept[name]


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """The `seed` keys the initial state and the noise. A pilot may have `states` to go on from."""

    point: Point
    realization: int
    protocol: Protocol
    seed: int
    states: Any = None

    @property
    def model(self) -> MoveList:
        return self.point.model_of(self.realization)

    @property
    def sample(self) -> int:
        return self.point.sample_of(self.realization)

    @property
    def pace(self) -> Pace:
        return self.point.once(("pace", self.sample), lambda: pace_of(self.model))

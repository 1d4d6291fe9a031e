"""A user's function among the `observables`. It is tried once, to learn the shape of its value."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.users_observables import UsersObservable
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.starts import typical_states
from ensemble.study.functions.function import Function
from ensemble.study.kinds.base import Labels, axis_names


class Observed:
    def __init__(self, function: Function) -> None:
        self.function, self.name = function, function.name
        self._shapes: dict[int, tuple[int, ...]] = {}
        self._is_open = False

    def at(self, value_of: Callable[[str], Any]) -> UsersObservable:
        """The observable at a point of the sweep, whose names have the values `value_of` gives."""
        remembered = functools.cache(value_of)
        return UsersObservable(self.name, lambda n: self._call(n, remembered))

    def _call(self, n: Any, value_of: Callable[[str], Any]) -> Any:
        return self.function(lambda: (n,), value_of, ("observable",))

    def try_on(self, shape: Shape, initial: Initial, value_of: Callable[[str], Any]) -> None:
        found = self.at(value_of).shape_on(typical_states(shape, initial))
        if any(len(other) != len(found) for other in self._shapes.values()):
            raise InputError(f"{self.name} must return as many axes for every length of chain")
        self._shapes[shape.sites], self._is_open = found, bool(shape.ends)

    def check_shape(self, found: tuple[int, ...], sites: int) -> None:
        if found != (tried := self._shapes.get(sites, found)):
            raise InputError(
                f"the observable {self.name} has the shape {found} here, but had {tried} at first;"
                " it must always have the same"
            )

    @property
    def variable(self) -> Variable:
        dims = axis_names(self.name, self._shapes, not self._is_open)
        return Variable(self.name, dims, error="scatter" if dims else "thermal")

    def coordinates(self, sites: int) -> dict[str, Labels]:
        sizes = zip(self.variable.dims, self._shapes[sites], strict=True)
        return {dim: Labels(dim, np.arange(size)) for dim, size in sizes}

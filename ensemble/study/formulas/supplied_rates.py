"""Rates that are neither numbers nor expressions: a function, an array, or a file's values."""

import abc
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.functions.function import Function
from ensemble.study.functions.generators import REMEDY, generator, not_repeatable
from ensemble.unwrapping import unmasked

ValueOf = Callable[[str], Any]

_SEEDING = {"seed", "default_rng", "RandomState", "Random", "Generator"}


def digest(values: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, float).data).hexdigest()[:32]


class Supplied(abc.ABC):
    """A rate whose values are supplied. `names` are the helpers and swept names that it reads."""

    names: frozenset[str] = frozenset()
    is_random = True
    """Whether it may differ from one realization to the next."""

    @abc.abstractmethod
    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats: ...

    @abc.abstractmethod
    def describe(self) -> Any:
        """What stands in its place in a store's attributes."""

    def continues(self, stored: Any) -> bool:
        """Whether it gives the realizations of a store what the `stored` one gave them."""
        return stored == self.describe()


class RateFunction(Supplied):
    """A rate that a user's function gives. `part` says what it has a value for."""

    def __init__(self, name: str, function: Function, part: str) -> None:
        self.name, self.function, self.part = name, function, part
        self.names = frozenset(function.keywords.values())

    def prepare(self, run: str, bonds: int, seed: int, value_of: ValueOf) -> None:
        """Pack the function, and try it: it must give a realization the same rates each time."""
        function = self.function
        function.prepare(run)
        first, again = (self.on_bonds(bonds, seed, 0, value_of) for _ in range(2))
        if not np.array_equal(first, again, equal_nan=True):
            raise not_repeatable(function.name)
        if function.call.names & _SEEDING and np.ptp(first) and self._ignores_rng(bonds, value_of):
            function.doubts.append(
                f"{function.name} sets a seed of its own, and so gives every realization the same"
                f" rates; unless that is meant, {REMEDY}"
            )

    def _ignores_rng(self, bonds: int, value_of: ValueOf) -> bool:
        rng, untouched = (generator(0, 0, self.name) for _ in range(2))
        self.function(lambda: (rng, bonds), value_of, ())
        has_spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
        return rng.bit_generator.state == untouched.bit_generator.state and not has_spawned

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        cell = seed, realization, self.name
        given = self.function(lambda: (generator(*cell), bonds), value_of, cell)
        values = np.asarray(unmasked(given))
        if values.dtype.kind not in "biuf" or values.shape not in ((), (bonds,)):
            found = f"{values.dtype} of shape {values.shape}" if values.ndim else repr(given)
            raise InputError(
                f"{self.function.name} must return a real number for each of the {bonds}"
                f" {self.part}s, or one for all, and not {found}"
            )
        return np.full(bonds, values, float)

    def describe(self) -> dict[str, Any]:
        return self.function.description

    def continues(self, stored: Any) -> bool:
        """Any function may stand for another, since a run then checks it."""
        return isinstance(stored, Mapping) and "function" in stored


class RateArray(Supplied):
    """Values over (realization, bond), or over the bonds alone."""

    def __init__(self, values: Floats) -> None:
        self.values, self.shape, self.is_random = values, values.shape, values.ndim == 2

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        if not self.is_random:
            return self.values
        if realization >= len(self.values):
            raise InputError(f"the array has {len(self.values)} rows, and none for {realization}")
        return self.values[realization]

    def describe(self) -> Any:
        size = {"rows" if self.is_random else "length": len(self.values)}
        return size | {"fingerprint": digest(self.values)}

    def continues(self, stored: Any) -> bool:
        """Whether it has the stored values.

        Rows may be added, and a list may stand in for a file.
        """
        if isinstance(stored, list):
            return np.array_equal(stored, self.values)
        return isinstance(stored, Mapping) and (
            ("rows" in stored) == self.is_random
            and stored.get("fingerprint") == digest(self.values[: stored.get("rows")])
        )


class Described(Supplied):
    """A function, array or file as a store's attributes describe it, without its values."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        self.description = dict(description)
        self.names = frozenset(description.get("takes", ()))
        self.is_random = "function" in description or "rows" in description

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        return np.broadcast_to(np.nan, bonds)

    def describe(self) -> dict[str, Any]:
        return self.description

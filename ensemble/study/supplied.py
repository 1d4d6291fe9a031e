"""Rates that are neither numbers nor expressions: a function, an array, or a file's values."""

import abc
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.function import Function, generator

ValueOf = Callable[[str], Any]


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
        return (
            isinstance(stored, Mapping) and stored["fingerprint"] == self.describe()["fingerprint"]
        )


class RateFunction(Supplied):
    """A rate that a user's function gives. `part` says whether it is for each bond or each site."""

    def __init__(
        self, name: str, given: Any, offered: Iterable[str], swept: Iterable[str], part: str
    ) -> None:
        self.name, self.part = name, part
        self.function = Function(given, ("rng", f"{part}s"), offered, swept)
        self.names = frozenset(self.function.keywords.values())

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        given = self.function((generator(seed, realization, self.name), bonds), value_of)
        values = np.asarray(given)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (bonds,)):
            found = f"{values.dtype} of shape {values.shape}" if values.ndim else repr(given)
            raise InputError(
                f"{self.function.name} must return a real number for each of the {bonds}"
                f" {self.part}s, or one for all, and not {found}"
            )
        return np.full(bonds, values, float)

    def describe(self) -> dict[str, Any]:
        return self.function.description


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
            and stored["fingerprint"] == digest(self.values[: stored.get("rows")])
        )


class Described(Supplied):
    """A function, array or file as a store's attributes describe it, without its values."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        self.description = dict(description)
        self.names = frozenset(description.get("takes", ()))

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        return np.broadcast_to(np.nan, bonds)

    def describe(self) -> dict[str, Any]:
        return self.description

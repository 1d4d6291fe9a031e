"""Rates that come from the caller's Python: a function, or an array over (realization, bond)."""

import abc
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.function import Function, generator

ValueOf = Callable[[str], Any]


class Supplied(abc.ABC):
    """`names` are the helpers and swept names that it reads."""

    names: frozenset[str] = frozenset()

    @abc.abstractmethod
    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats: ...

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """What a store keeps in its place."""

    def continues(self, stored: Any) -> bool:
        """Whether it gives the realizations of a store what the `stored` one gave them."""
        return (
            isinstance(stored, Mapping) and stored["fingerprint"] == self.describe()["fingerprint"]
        )


class RateFunction(Supplied):
    def __init__(self, name: str, given: Any, offered: Iterable[str], swept: Iterable[str]) -> None:
        self.name, self.function = name, Function(given, ("rng", "bonds"), offered, swept)
        self.names = frozenset(self.function.keywords.values())

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        given = self.function((generator(seed, realization, self.name), bonds), value_of)
        values = np.asarray(given)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (bonds,)):
            found = f"{values.dtype} of shape {values.shape}" if values.ndim else repr(given)
            raise InputError(
                f"{self.function.name} must return a real number for each of the {bonds} bonds,"
                f" or one for all, and not {found}"
            )
        return np.full(bonds, values, float)

    def describe(self) -> dict[str, Any]:
        return self.function.description


class RateArray(Supplied):
    def __init__(self, rows: Floats) -> None:
        self.rows = rows

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        if realization >= len(self.rows):
            raise InputError(f"the array has {len(self.rows)} rows, and none for {realization}")
        return self.rows[realization]

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(self.rows.data).hexdigest()[:32]
        return {"rows": len(self.rows), "fingerprint": digest}

    def continues(self, stored: Any) -> bool:
        """Rows may be added."""
        rows = stored.get("rows") if isinstance(stored, Mapping) else None
        return Supplied.continues(RateArray(self.rows[:rows]), stored)


class Described(Supplied):
    """What is left of either in a store. Its values are unknown."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        self.description = dict(description)

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        return np.broadcast_to(np.nan, bonds)

    def describe(self) -> dict[str, Any]:
        return self.description

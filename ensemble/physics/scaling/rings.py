"""The rings and the frequencies that scaling is asked about."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.model.recipes import Recipe
from ensemble.unwrapping import unmasked

Indices = NDArray[np.intp]


class Rings(NamedTuple):
    """Rings of one length. Their chains need not be made, if there is a `recipe` for their rates.

    `chain_of` gives the chain for each of the `realizations`.
    """

    chain_of: Callable[[int], Chain]
    realizations: Any
    sites: int
    recipe: Recipe | None = None

    @classmethod
    def of(cls, chains: Sequence[Chain]) -> "Rings":
        return cls(chains.__getitem__, range(len(chains)), chains[0].sites)

    def chain(self, row: int) -> Chain:
        return self.chain_of(int(self.realizations[row]))

    def of_rows(self, rows: Indices) -> "Rings":
        recipe = self.recipe.of_rows(rows) if self.recipe else None
        return self._replace(realizations=[self.realizations[k] for k in rows], recipe=recipe)


def check_ring(chain: Chain) -> None:
    if not chain.is_ring:
        raise InputError("boundary: scaling describes the bulk, so it needs a ring")


def compact_rates(chain: Chain) -> tuple[Floats, ...]:
    """The four rates, with a single value for one that is the same on all bonds."""
    return tuple(rate if rate.strides[0] else rate[:1] for rate in chain.rates)


def largest_rate(chain: Chain) -> float:
    return max(rate.max() for rate in compact_rates(chain))


def frequencies(omega: ArrayLike) -> Complexes:
    """The frequencies as complex numbers, refused unless finite."""
    unmasked(omega)
    try:
        values = np.asarray(omega, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"omega must be numbers, not {omega!r}") from None
    if not np.isfinite(values).all():
        raise InputError("omega must be finite")
    return values


def in_units(omega: Complexes, unit: float | Floats) -> Complexes:
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = omega * unit
    if not (np.abs(scaled) < 1e140).all():
        raise InputError("omega is more than 1e140 times the rates")
    return scaled

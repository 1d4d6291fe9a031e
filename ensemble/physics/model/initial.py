"""The state that a chain starts from: independent sites, or fixed numbers of particles."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.model.moves import Shape, moves_of
from ensemble.unwrapping import plain, unmasked

Independent: TypeAlias = str | float | Sequence[float] | NDArray[np.generic]
"""The name of a pattern, or the chance of holding species 1, for all sites or for each."""

PATTERNS = {"empty": [0.0], "full": [1.0], "alternating": [1.0, 0.0]}

_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True)
class Filling:
    """Fixed numbers of particles, of which every arrangement is equally likely.

    `share` is the number of particles over the number of sites, or has that for each species.
    """

    share: float | tuple[float, ...]

    def __post_init__(self) -> None:
        for share in self.shares:
            if not -_ROUNDING <= share <= 1 + _ROUNDING:
                raise InputError(
                    f"filling is {share:g}, but must lie between 0 and 1; it is the number of"
                    " particles over the number of sites"
                )

    @property
    def shares(self) -> tuple[float, ...]:
        return self.share if isinstance(self.share, tuple) else (self.share,)

    def numbers(self, sites: int) -> list[int]:
        """The number of particles of each species."""
        return [round(share * sites) for share in self.shares]

    def particles(self, sites: int) -> int:
        return sum(self.numbers(sites))

    def slots(self, shape: Shape) -> int:
        """The number of particles and empty sites in a row, with a large particle counted once."""
        # The last particle of an open chain needs no room beyond itself.
        crowding = max(self.particles(shape.sites) - shape.ends, 0)
        return shape.sites - crowding * (shape.size - 1)


Initial: TypeAlias = Independent | Filling

BOTH_GIVEN = "give either initial or filling, since each of them sets the initial state"


def occupation_probabilities(initial: Independent, sites: int) -> Floats:
    """The chance that each site starts occupied."""
    initial = plain(initial)
    if isinstance(initial, str):
        if initial not in PATTERNS:
            raise InputError(f"initial: unknown state '{initial}'; {suggestion(initial, PATTERNS)}")
        return np.tile(PATTERNS[initial], sites // len(PATTERNS[initial]) + 1)[:sites]
    chances = np.asarray(unmasked(initial), dtype=np.float64)
    if chances.ndim and chances.shape != (sites,):
        raise InputError(f"initial has {chances.size} values, but there are {sites} sites")
    if (is_outside := ~((chances >= 0) & (chances <= 1))).any():
        place = f" on site {is_outside.argmax()}" * chances.ndim
        value = chances.flat[is_outside.argmax()]
        raise InputError(f"initial must lie between 0 and 1, but is {value:g}{place}")
    return np.broadcast_to(chances, sites)


def spread_out(slots: Any, size: int) -> Any:
    """The sites of particles of a size that stand in these rising slots, along the last axis."""
    return slots + (size - 1) * np.arange(slots.shape[-1])


def check_shares(count: int, species: int) -> None:
    """Refuse a filling that has `count` numbers, unless that is one for each species."""
    if count == species:
        return
    if species == 1:
        raise InputError(
            f"filling has {count} numbers, but there is one species; to sweep it, give the values"
            " a name in [sweep], and write that name here in quotes"
        )
    raise InputError(
        f"filling needs a number for each of the {species} species that the rules have, as in"
        f" filling = {[0.25] + [0] * (species - 1)}"
    )


def check_default_start(chains: Iterable[Chain]) -> None:
    """Refuse to start empty by default, if none of these chains could ever leave that state."""
    if not any(moves_of(chain).can_leave(np.zeros(chain.sites, np.uint8)) for chain in chains):
        raise InputError(
            "the chain would start empty and stay so, since no move can put a particle on it; give"
            ' a start, such as filling = 0.5 or initial = "full", or initial = "empty" if that is'
            " meant"
        )


def check_start(initial: Initial, shape: Shape) -> None:
    """Refuse an initial state that does not fit on the chain."""
    if isinstance(initial, Filling):
        check_shares(len(initial.shares), shape.species)
        if (particles := initial.particles(shape.sites)) > initial.slots(shape):
            most = (shape.sites + shape.ends * (shape.size - 1)) // shape.size
            of_size = f" of size {shape.size}" * (shape.size > 1)
            raise InputError(
                f"filling asks for {particles} particles{of_size}, but {shape.sites} sites have"
                f" room for {most}"
            )
        return
    chances = occupation_probabilities(initial, shape.sites)
    if shape.size > 1 and len(places := np.flatnonzero(chances)):
        beyond = np.inf if shape.ends else places[0] + shape.sites
        if (is_near := np.diff(places, append=beyond) < shape.size).any():
            raise InputError(
                f"initial may put another particle within {shape.size - 1} sites of the one on site"
                f" {places[is_near.argmax()]}, but particle_size is {shape.size}; use filling,"
                " which keeps them apart"
            )

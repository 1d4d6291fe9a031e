"""One sample of the model: four rates on each bond of a ring or an open chain."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError, suggestion
from ensemble.unwrapping import plain

Floats: TypeAlias = NDArray[np.float64]
Initial: TypeAlias = str | float | Sequence[float] | NDArray[np.generic]

RATES = ("p", "q", "deposition", "evaporation")
FREE_FERMION_TOLERANCE = 1e-12
"""The largest |p + q - deposition - evaporation|, over their sum, that counts as rounding."""

_INFINITY_BITS = np.float64(np.inf).view(np.uint64)


@dataclasses.dataclass(frozen=True)
class Boundary:
    """The rates at which particles enter and leave the two end sites of an open chain."""

    left_in: float = 0.0
    left_out: float = 0.0
    right_in: float = 0.0
    right_out: float = 0.0

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            vars(self)[name] = rate = plain(given)
            if not (math.isfinite(rate) and rate >= 0):
                raise InputError(f"{name} is {rate:g}; a rate must be finite and not negative")


class Chain:
    """Bond l joins sites l and l + 1, and turns 10 into 01 at rate `p`, 01 into 10 at `q`,
    00 into 11 at `deposition`, and 11 into 00 at `evaporation`.

    Each rate is a number or has one number per bond. The chain is a ring unless `boundary` is
    given; an open chain has `sites - 1` bonds. `sites` is needed only if all rates are numbers.
    The attributes are read-only arrays over bonds, of stride 0 where a number was given.
    """

    def __init__(
        self,
        p: ArrayLike,
        q: ArrayLike,
        deposition: ArrayLike,
        evaporation: ArrayLike,
        *,
        sites: int | None = None,
        boundary: Boundary | None = None,
    ) -> None:
        given = zip(RATES, (p, q, deposition, evaporation), strict=True)
        rates = {name: _checked(name, rate) for name, rate in given}
        sites = plain(sites)
        missing_bonds = int(boundary is not None)
        if sites is None:
            lengths = [len(rate) for rate in rates.values() if rate.ndim]
            if not lengths:
                raise InputError("give sites, since every rate is a single number")
            sites = lengths[0] + missing_bonds
        if sites < 2 or sites != int(sites):
            raise InputError(f"sites is {sites}; a chain needs a whole number, at least 2")
        self.boundary = boundary
        self.sites = int(sites)
        self.bonds = self.sites - missing_bonds
        self.p, self.q, self.deposition, self.evaporation = (
            self._over_bonds(name, rate) for name, rate in rates.items()
        )

    def _over_bonds(self, name: str, rate: Floats) -> Floats:
        if rate.ndim and len(rate) != self.bonds:
            raise InputError(f"{name} has {len(rate)} values, but {self} has {self.bonds} bonds")
        # np.broadcast_to does the same, but costs as much as drawing a short chain.
        view = np.ndarray(self.bonds, np.float64, rate, 0, (8 * rate.ndim,))
        view.flags.writeable = False
        return view

    def __repr__(self) -> str:
        return f"{'a ring' if self.is_ring else 'an open chain'} of {self.sites} sites"

    @property
    def is_ring(self) -> bool:
        return self.boundary is None

    @property
    def rates(self) -> tuple[Floats, Floats, Floats, Floats]:
        """p, q, deposition and evaporation."""
        return self.p, self.q, self.deposition, self.evaporation

    @property
    def is_free_fermion(self) -> bool:
        """Whether p + q = deposition + evaporation on every bond."""
        return not self._interacting_bonds().any()

    def _interacting_bonds(self) -> NDArray[np.bool_]:
        hopping, dimers = self.p + self.q, self.deposition + self.evaporation
        return np.abs(hopping - dimers) > FREE_FERMION_TOLERANCE * (hopping + dimers)

    def require_free_fermion(self) -> None:
        """Refuse rates that break the free-fermion condition, naming the first such bond."""
        if (broken := self._interacting_bonds()).any():
            l = int(broken.argmax())
            raise InputError(
                f"bond {l} breaks the free-fermion condition: p + q = {self.p[l] + self.q[l]:.15g},"
                f" but deposition + evaporation = {self.deposition[l] + self.evaporation[l]:.15g}"
            )


def _checked(name: str, given: ArrayLike) -> Floats:
    try:
        rate = np.asarray(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        rate = None
    if rate is None or rate.ndim > 1:
        raise InputError(f"{name} must be a number, or a list with one number per bond")
    # As integers, the negative and non-finite doubles are the largest: one pass finds them all.
    bits = rate.view(np.uint64)
    if (bits.max(initial=0) if rate.ndim else bits.item()) >= _INFINITY_BITS:
        bad = np.flatnonzero(~(np.isfinite(rate) & (rate >= 0)))
        if bad.size:
            place = f" on bond {bad[0]}" if rate.ndim else ""
            raise InputError(
                f"{name} is {rate.flat[bad[0]]:g}{place}; a rate must be finite and not negative"
            )
        rate = np.asarray(np.abs(rate))
    return rate


def occupation_probabilities(initial: Initial, sites: int) -> Floats:
    """The chance that each site starts occupied. Sites start independently."""
    initial = plain(initial)
    if isinstance(initial, str):
        patterns = {"empty": [0.0], "full": [1.0], "alternating": [1.0, 0.0]}
        if initial not in patterns:
            raise InputError(f"initial: unknown state '{initial}'; {suggestion(initial, patterns)}")
        return np.tile(patterns[initial], sites // len(patterns[initial]) + 1)[:sites]
    chances = np.asarray(initial, dtype=np.float64)
    if chances.ndim and chances.shape != (sites,):
        raise InputError(f"initial has {chances.size} values, but there are {sites} sites")
    if not ((chances >= 0) & (chances <= 1)).all():
        raise InputError("initial must lie between 0 and 1")
    return np.broadcast_to(chances, sites)

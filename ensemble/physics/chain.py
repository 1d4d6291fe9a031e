"""One sample of the model: the rates on the bonds and the sites of a ring or an open chain."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError, naming
from ensemble.physics.model.fermion_rates import interaction
from ensemble.unwrapping import number, plain, unmasked

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Arrays: TypeAlias = dict[str, Any]
"""Arrays by name, such as the results of a computation or its saved state."""

RATES = ("p", "q", "deposition", "evaporation")
MONOMERS = ("adsorption", "desorption")

_INFINITY_BITS = np.float64(np.inf).view(np.uint64)
_ZERO = np.zeros(())


@dataclasses.dataclass(frozen=True)
class Boundary:
    """The rates at which particles enter and leave the two end sites of an open chain.

    Args:
        left_in: The rate at which the first site fills, which is α in the TASEP.
        left_out: The rate at which it empties.
        right_in: The rate at which the last site fills.
        right_out: The rate at which it empties, which is β in the TASEP.

    Example:
        >>> ends = ensemble.Boundary(left_in=0.3, right_out=0.7)
        >>> ensemble.Chain(1, 0, 0, 0, sites=10, boundary=ends).bonds
        9
    """

    left_in: float = 0.0
    left_out: float = 0.0
    right_in: float = 0.0
    right_out: float = 0.0

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            with naming(name):
                rate = plain(given)
                vars(self)[name] = rate = rate if isinstance(rate, float) else number(rate)
            if not (math.isfinite(rate) and rate >= 0):
                raise InputError(f"{name} is {rate:g}; a rate must be finite and not negative")


class Chain:
    """One sample of the model, in which bond l joins the sites l and l + 1.

    Each rate is a number, or has one number for each bond or site. The attributes of the same names
    are read-only copies, as arrays.

    Args:
        p: The rate of a hop to the right, which turns 10 into 01.
        q: The rate of a hop to the left, which turns 01 into 10.
        deposition: The rate at which 00 turns into 11.
        evaporation: The rate at which 11 turns into 00.
        sites: The length, which is needed only if all rates are numbers.
        boundary: The ends of an open chain, which has `sites - 1` bonds. By default it is a ring.
        adsorption: The rate at which a single site fills (Langmuir kinetics).
        desorption: The rate at which a single site empties.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=100)
        >>> chain.is_free_fermion
        True
    """

    _monomers = _ZERO, _ZERO

    def __init__(
        self,
        p: ArrayLike,
        q: ArrayLike,
        deposition: ArrayLike,
        evaporation: ArrayLike,
        *,
        sites: int | None = None,
        boundary: Boundary | None = None,
        adsorption: ArrayLike = _ZERO,
        desorption: ArrayLike = _ZERO,
    ) -> None:
        given = p, q, deposition, evaporation, adsorption, desorption
        self._take(map(_copied, (*RATES, *MONOMERS), given), plain(sites), boundary)

    def _take(self, given: Iterable[Any], sites: int | None, boundary: Boundary | None) -> None:
        *on_bonds, adsorption, desorption = given
        rates = {name: _checked(name, v, "bond") for name, v in zip(RATES, on_bonds, strict=True)}
        self._monomers = (
            _checked("adsorption", adsorption, "site"),
            _checked("desorption", desorption, "site"),
        )
        missing_bonds = int(boundary is not None)
        if sites is None:
            lengths = [len(rate) + missing_bonds for rate in rates.values() if rate.ndim]
            lengths += [len(rate) for rate in self._monomers if rate.ndim]
            if not lengths:
                raise InputError("give sites, since every rate is a single number")
            sites = lengths[0]
        if sites < 2 or sites != int(sites):
            raise InputError(f"sites is {sites}; a chain needs a whole number, at least 2")
        self.boundary = boundary
        self.sites = int(sites)
        self.bonds = self.sites - missing_bonds
        for name, rate in rates.items():
            if rate.ndim and len(rate) != self.bonds:
                raise InputError(
                    f"{name} has {len(rate)} values, but {self} has {self.bonds} bonds"
                )
        for name, rate in zip(MONOMERS, self._monomers, strict=True):
            if rate.ndim and len(rate) != self.sites:
                raise InputError(f"{name} has {len(rate)} values, but this is {self}")
        self.p, self.q, self.deposition, self.evaporation = (
            _spread(rate, self.bonds) for rate in rates.values()
        )

    @property
    def adsorption(self) -> Floats:
        return _spread(self._monomers[0], self.sites)

    @property
    def desorption(self) -> Floats:
        return _spread(self._monomers[1], self.sites)

    @property
    def has_monomers(self) -> bool:
        """Whether any site has adsorption or desorption."""
        return any(rate is not _ZERO and rate.any() for rate in self._monomers)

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
        """Whether p + q = deposition + evaporation on every bond, and there are no monomers."""
        return not (self.has_monomers or self._interacting_bonds().any())

    def _interacting_bonds(self) -> NDArray[np.bool_]:
        return interaction(*self.rates) > 0

    def require_free_fermion(self) -> None:
        """Refuse rates that break the free-fermion condition, naming the first such bond."""
        if self.has_monomers:
            raise InputError(
                "monomers break the free-fermion condition, which allows no adsorption or"
                " desorption on single sites"
            )
        if (broken := self._interacting_bonds()).any():
            l = int(broken.argmax())
            raise InputError(
                f"bond {l} breaks the free-fermion condition: p + q = {self.p[l] + self.q[l]:.15g},"
                f" but deposition + evaporation = {self.deposition[l] + self.evaporation[l]:.15g}"
            )


def chain_without_copies(rates: Mapping[str, Any], sites: int, boundary: Boundary | None) -> Chain:
    """A chain that keeps these very arrays, for a caller that will not change them."""
    chain = Chain.__new__(Chain)
    chain._take((rates.get(name, _ZERO) for name in (*RATES, *MONOMERS)), sites, boundary)
    return chain


def scaled(chain: Chain, factor: float) -> Chain:
    """The chain with all its rates times a factor."""
    if factor == 1:
        return chain
    given = {name: getattr(chain, name) for name in (*RATES, *MONOMERS)}
    rates = {name: factor * (v if v.strides[0] else v[0]) for name, v in given.items()}
    ends = chain.boundary and Boundary(*(factor * v for v in dataclasses.astuple(chain.boundary)))
    return chain_without_copies(rates, chain.sites, ends)


def _copied(name: str, given: ArrayLike) -> Any:
    """A copy of a user's rates, which they may go on to change."""
    if given is _ZERO:
        return given
    with naming(name):
        unmasked(given)
    try:
        values = np.array(given)
    except ValueError:
        return None
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(f"{name} is complex; a rate must be real")
    return values.real


def _spread(rate: Floats, count: int) -> Floats:
    # np.broadcast_to does the same, but costs as much as drawing a short chain.
    view = np.ndarray(count, np.float64, rate, 0, (8 * rate.ndim,))
    view.flags.writeable = False
    return view


def _checked(name: str, given: ArrayLike, part: str) -> Floats:
    """A rate as an array, refused if it is bad.

    `part` says whether it is for bonds or for sites.
    """
    if given is _ZERO:
        return _ZERO
    try:
        rate = None if given is None else np.asarray(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        rate = None
    if rate is None or rate.ndim > 1:
        raise InputError(f"{name} must be a number, or a list with one number per {part}")
    # As integers, the negative and non-finite doubles are the largest: one pass finds them all.
    bits = rate.view(np.uint64)
    if (bits.max(initial=0) if rate.ndim else bits.item()) >= _INFINITY_BITS:
        bad = np.flatnonzero(~(np.isfinite(rate) & (rate >= 0)))
        if bad.size:
            place = f" on {part} {bad[0]}" if rate.ndim else ""
            raise InputError(
                f"{name} is {rate.flat[bad[0]]:g}{place}; a rate must be finite and not negative"
            )
        rate = np.asarray(np.abs(rate))
    return rate

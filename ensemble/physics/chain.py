"""One sample of the model: the rates of its moves along a ring or an open chain."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError, naming
from ensemble.physics.model.fermion_rates import interaction
from ensemble.physics.model.rules import LARGEST_PARTICLE, Rule, Table, named_rules, species_in
from ensemble.unwrapping import number, plain, unmasked, whole

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Arrays: TypeAlias = dict[str, Any]
"""Arrays by name, such as the results of a computation or its saved state."""

RATES = ("p", "q", "deposition", "evaporation")
MONOMERS = ("adsorption", "desorption")
ENDS = ("left_in", "left_out", "right_in", "right_out")

_INFINITY_BITS = np.float64(np.inf).view(np.uint64)
_ZERO = np.zeros(())
_NAMES = {rule: name for name, (rule, _) in named_rules(1).items()}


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

    Each rate is a number, or has one number for each bond or site, and is 0 if it is left out. The
    attributes of the same names are read-only copies, as arrays. A rule that has a name, as
    "10 -> 01" has in `p`, is added to that attribute, and `rules` keeps the others.

    Args:
        p: The rate of a hop to the right, which turns 10 into 01.
        q: The rate of a hop to the left, which turns 01 into 10.
        deposition: The rate at which 00 turns into 11.
        evaporation: The rate at which 11 turns into 00.
        sites: The length, which is needed only if all rates are numbers.
        boundary: The ends of an open chain, which has `sites - 1` bonds. By default it is a ring.
        adsorption: The rate at which a single site fills (Langmuir kinetics).
        desorption: The rate at which a single site empties.
        particle_size: The least distance between two particles.
        rules: Further moves with their rates, such as {"10 -> 01": 1, "left": {"0 -> 1": 0.4}}. A
            rate is a number, or has one for each site on which the pattern can start. The tables
            "left" and "right" apply at that end only, and either of them opens the chain.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=100)
        >>> chain.is_free_fermion
        True
        >>> ensemble.Chain(p=1, rules={"1 -> 2": 0.1, "2 -> 1": 0.2}, sites=8).species
        2
    """

    # A chain that an earlier release has pickled lacks these.
    _monomers, particle_size = (_ZERO, _ZERO), 1
    _rules: Mapping[Rule, Floats] = {}

    def __init__(
        self,
        p: ArrayLike = 0.0,
        q: ArrayLike = 0.0,
        deposition: ArrayLike = 0.0,
        evaporation: ArrayLike = 0.0,
        *,
        sites: int | None = None,
        boundary: Boundary | None = None,
        adsorption: ArrayLike = _ZERO,
        desorption: ArrayLike = _ZERO,
        particle_size: int = 1,
        rules: Mapping[str, Any] | None = None,
    ) -> None:
        given = p, q, deposition, evaporation, adsorption, desorption
        rates = {n: _copied(n, v) for n, v in zip((*RATES, *MONOMERS), given, strict=True)}
        table = Table.read({} if rules is None else rules)
        of_rules = {rule: _copied(f"the rate of {rule}", v) for rule, v in table.values.items()}
        boundary = boundary or (Boundary() if table.sides else None)
        self._take(rates, plain(sites), boundary, of_rules, particle_size)

    def _take(
        self,
        given: Mapping[str, Any],
        sites: int | None,
        boundary: Boundary | None,
        rules: Mapping[Rule, Any],
        size: Any,
    ) -> None:
        rates = {name: _checked(name, given.get(name, _ZERO), "bond") for name in RATES}
        rates |= {name: _checked(name, given.get(name, _ZERO), "site") for name in MONOMERS}
        rules = {rule: _checked(f"the rate of {rule}", v, "site") for rule, v in rules.items()}
        self.boundary = boundary
        self.sites = _length(sites, rates, rules, self.is_ring)
        self.bonds = self.sites - (not self.is_ring)
        self._check_lengths(rates, rules)
        if not (type(size) is int and size == 1):
            self._take_size(size, rates, rules)
        if rules:
            self._take_rules(rules, rates)
        self._monomers = rates["adsorption"], rates["desorption"]
        self.p, self.q, self.deposition, self.evaporation = (
            _spread(rates[name], self.bonds) for name in RATES
        )

    def _check_lengths(self, rates: dict[str, Floats], rules: Mapping[Rule, Floats]) -> None:
        for name, rate in rates.items():
            if rate.ndim and len(rate) != (self.bonds if name in RATES else self.sites):
                room = f"{self} has {self.bonds} bonds" if name in RATES else f"this is {self}"
                raise InputError(f"{name} has {len(rate)} values, but {room}")
        for rule, rate in rules.items():
            places = len(rule.places(self.sites, self.is_ring))
            if rate.ndim and len(rate) != places:
                raise InputError(
                    f"{rule} has {len(rate)} rates, but fits at {places} place(s) on {self}"
                )

    def _take_size(self, size: Any, rates: dict[str, Floats], rules: Mapping[Rule, Floats]) -> None:
        with naming("particle_size"):
            self.particle_size = size = whole(size, 1, LARGEST_PARTICLE)
        others = [*(name for name in RATES[2:] if rates[name].any()), *rules]
        if size > 1 and others:
            raise InputError(
                f"particle_size is {size}, but {others[0]} is for particles of one site; large"
                " particles may hop, enter, leave, adsorb and desorb"
            )
        if self.is_ring and size > self.sites:
            raise InputError(f"particle_size is {size}, which is more than fits on {self}")

    def _take_rules(self, rules: Mapping[Rule, Floats], rates: dict[str, Floats]) -> None:
        """Add the rules that have names to the `rates` and to the boundary, and keep the others."""
        self._rules = {rule: rate for rule, rate in rules.items() if rule not in _NAMES}
        for name, rate in ((_NAMES[rule], v) for rule, v in rules.items() if rule in _NAMES):
            if name in rates:
                rates[name] = _checked(name, rates[name] + rate, "site")
            elif self.boundary:
                total = getattr(self.boundary, name) + rate.item()
                self.boundary = dataclasses.replace(self.boundary, **{name: total})

    @property
    def rate_names(self) -> tuple[str, ...]:
        """The names of the rates that may be other than 0."""
        has_monomers = self._monomers[0] is not _ZERO or self._monomers[1] is not _ZERO
        return RATES + MONOMERS * has_monomers + ENDS * (not self.is_ring)

    def named_rate(self, name: str) -> Floats:
        """The rate that has this name, with one number for each bond or site, or for an end."""
        if name in RATES or name in MONOMERS:
            return getattr(self, name)
        return _spread(np.array(getattr(self.boundary, name, 0.0), np.float64), 1)

    @property
    def other_rules(self) -> dict[Rule, Floats]:
        """The rate at each place of the rules that have no name."""
        counts = {rule: len(rule.places(self.sites, self.is_ring)) for rule in self._rules}
        return {rule: _spread(rate, counts[rule]) for rule, rate in self._rules.items()}

    @property
    def rules(self) -> dict[str, Any]:
        """The rules that have no name, as a table of the kind that `Chain` takes."""
        sides = dict.fromkeys(rule.side for rule in self._rules if rule.side)
        return Table(self.other_rules, tuple(sides)).written()

    @property
    def moves(self) -> tuple[str, ...]:
        """The names of the moves that have a rate anywhere, in the order of `firings`."""
        named = (name for name in self.rate_names if self.named_rate(name).any())
        return (*named, *(rule.label for rule, rate in self._rules.items() if rate.any()))

    @property
    def species(self) -> int:
        """The number of species of particle, which is the highest state in the rules."""
        return species_in(self._rules)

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
        """Whether it has just the four rates, and p + q = deposition + evaporation on all bonds."""
        return not (self.beyond_the_four_rates() or self._interacting_bonds().any())

    def beyond_the_four_rates(self) -> str:
        """What the chain has in the bulk or at its ends that the paper's model lacks, if any."""
        if self.has_monomers:
            return (
                "monomers break the free-fermion condition, which allows no adsorption or"
                " desorption on single sites"
            )
        if self.particle_size > 1:
            return (
                f"particle_size is {self.particle_size}, but the free-fermion condition needs"
                " particles of one site"
            )
        for rule, rate in self._rules.items():
            if rate.any() or species_in([rule]) > 1:
                return (
                    f"{rule} breaks the free-fermion condition, which allows only hops, and the"
                    " deposition and evaporation of dimers"
                )
        return ""

    def _interacting_bonds(self) -> NDArray[np.bool_]:
        return interaction(*self.rates) > 0

    def require_free_fermion(self) -> None:
        """Refuse rates that break the free-fermion condition, naming a move or bond that does."""
        if reason := self.beyond_the_four_rates():
            raise InputError(reason)
        if (broken := self._interacting_bonds()).any():
            l = int(broken.argmax())
            raise InputError(
                f"bond {l} breaks the free-fermion condition: p + q = {self.p[l] + self.q[l]:.15g},"
                f" but deposition + evaporation = {self.deposition[l] + self.evaporation[l]:.15g}"
            )


def chain_without_copies(
    rates: Mapping[str, Any],
    sites: int,
    boundary: Boundary | None,
    rules: Mapping[Rule, Any],
    particle_size: float,
) -> Chain:
    """A chain that keeps these very arrays, for a caller that will not change them."""
    chain = Chain.__new__(Chain)
    chain._take(rates, sites, boundary, rules, particle_size)
    return chain


def _length(
    sites: int | None, rates: dict[str, Floats], rules: Mapping[Rule, Floats], is_ring: bool
) -> int:
    """The number of sites, as it is given or as the first list of rates implies it."""
    if sites is None:
        spans = [(rate, 1 + (name in RATES)) for name, rate in rates.items()]
        spans += [(rate, rule.span) for rule, rate in rules.items() if not rule.side]
        lengths = [len(rate) + (span - 1) * (not is_ring) for rate, span in spans if rate.ndim]
        if not lengths:
            raise InputError("give sites, since every rate is a single number")
        sites = lengths[0]
    if sites < 2 or sites != int(sites):
        raise InputError(f"sites is {sites}; a chain needs a whole number, at least 2")
    return int(sites)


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

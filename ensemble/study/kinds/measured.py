"""The options and variables that `simulation` and `exact` share, so that one file serves both."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, model_validator

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.derived_observables import DERIVED, formulas_for, to_measure
from ensemble.physics.model.initial import (
    BOTH_GIVEN,
    PATTERNS,
    Filling,
    Initial,
    check_default_start,
    check_shares,
    check_start,
)
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.observables import (
    ALL_NAMES,
    DEFAULT_DISTANCES,
    OBSERVABLES,
    TIMED,
    WINDOW,
    Measurement,
    implied_observables,
    middle_bond,
    refuse_unclear_motion,
)
from ensemble.physics.model.rules import Rule
from ensemble.physics.model.users_observables import UsersObservable, name_of
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.auto.wish import AUTO, Wish, is_auto
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.study.formulas.definitions import Definitions
from ensemble.study.formulas.move_labels import move_labels
from ensemble.study.kinds.base import Kind, Labels
from ensemble.study.kinds.observed import Observed
from ensemble.study.schema import fields, limits, sweeps
from ensemble.unwrapping import whole


def _initial(value: Any) -> str | float | tuple[float, ...]:
    if fields.is_list(value := fields.plain(value)):
        return fields.numbers(value)
    word = value.strip().lower() if isinstance(value, str) else ""
    if word.isalpha() and difflib.get_close_matches(word, PATTERNS, cutoff=0.8):
        return fields.choice(word, PATTERNS)
    return _number_or_formula(value)


def _observables(value: Any) -> tuple[Any, ...]:
    """The names in their usual order, and then the user's functions."""
    listed = [value] if callable(value) else fields.plain(value)
    if not fields.is_list(listed):
        return fields.chosen(listed, ALL_NAMES)
    for entry in listed:
        fields.refuse_described(entry)
    functions = tuple(filter(callable, listed))
    names = [entry for entry in listed if not callable(entry)]
    return (*(fields.chosen(names, ALL_NAMES) if names or not functions else ()), *functions)


def _number_or_formula(value: Any) -> float | str:
    if fields.is_list(value) or isinstance(value, Mapping):
        raise InputError(
            "expected one number or expression; to sweep it, give the values a name in [sweep],"
            " and write that name here in quotes"
        )
    value = fields.formula(value)
    with contextlib.suppress(InputError):
        return fields.number(value)
    return value


def _positive(value: Any) -> float | str:
    value = _number_or_formula(value)
    return value if isinstance(value, str) else fields.positive(value)


def _time(validate: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: AUTO if is_auto(fields.plain(value)) else validate(value)


def _unless_none(validate: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: None if value is None else validate(value))


def _filling(value: Any) -> float | str | tuple[float | str, ...]:
    if fields.is_list(value := fields.plain(value)):
        return tuple(map(_number_or_formula, value))
    return _number_or_formula(value)


_Series = Annotated[tuple[float, ...], PlainValidator(lambda v: tuple(sorted(sweeps.series(v))))]


class Measured(Kind):
    burn_in: Annotated[Any, PlainValidator(_time(_number_or_formula))] = AUTO
    duration: Annotated[Any, PlainValidator(_time(_positive))] = AUTO
    max_time: Annotated[Any, _unless_none(_positive)] = None
    filling: Annotated[Any, _unless_none(_filling)] = None
    initial: Annotated[Any, PlainValidator(_initial)] = "empty"
    observables: Annotated[tuple[Any, ...], PlainValidator(_observables)] = ()
    times: _Series = ()
    lags: _Series = ()
    time_unit: Annotated[Any, PlainValidator(_positive)] = 1.0
    max_distance: Annotated[int, fields.counting(1, limits.SITES)] = 0
    bond: Annotated[Any, _unless_none(_number_or_formula)] = None
    tilts: _Series = ()
    checkpoint_seconds: fields.Positive = 180.0

    offered: ClassVar[tuple[str, ...]] = ALL_NAMES
    sweepable: ClassVar[tuple[str, ...]] = (*WINDOW, "filling", "initial", "time_unit", "bond")

    _species: int = PrivateAttr(1)
    _rules: tuple[Rule, ...] = PrivateAttr(())
    _moves: dict[str, str] = PrivateAttr({})
    _observed: tuple[Observed, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.filling is not None and "initial" in self.model_fields_set:
            raise InputError(BOTH_GIVEN)
        self.at(dict.fromkeys(self.formulas(), 1.0)).protocol(2)
        return self

    def for_model(self, model: Definitions, sites: int) -> Self:
        if self.filling is not None:
            with naming("options"):
                check_shares(len(self._shares or [self.filling]), model.species)
        kind = self.model_copy()
        kind._species, kind._rules = model.species, tuple(model.rules)
        kind._moves = move_labels(model, sites) if "firings" in kind.wanted else {}
        with naming("options.observables"):
            refuse_unclear_motion(kind.wanted, model.rules)
        return kind

    @property
    def functions(self) -> list[Any]:
        """The user's functions among the observables. In a store they are only described."""
        return [entry for entry in self.observables if not isinstance(entry, str)]

    @property
    def function_names(self) -> list[str]:
        return [f["function"] if isinstance(f, Mapping) else name_of(f) for f in self.functions]

    @property
    def observed(self) -> tuple[Observed, ...]:
        return self._observed

    def observing(self, observed: Iterable[Observed]) -> Self:
        """The kind that can call its `functions`, as these. It keeps only their descriptions."""
        observed = tuple(observed)
        described = (*self.wanted, *(one.function.description for one in observed))
        kind = self.model_copy(update={"observables": described} if observed else {})
        kind._observed = observed
        return kind

    @property
    def _shares(self) -> dict[str, float | str]:
        """The entries of a filling that is a list, under names that have their species."""
        listed = self.filling if isinstance(self.filling, tuple) else ()
        return {f"filling of species {k}": share for k, share in enumerate(listed, 1)}

    def formulas(self) -> dict[str, str]:
        found = super().formulas() | {n: v for n, v in self._shares.items() if isinstance(v, str)}
        words = {"initial": PATTERNS, "burn_in": [AUTO], "duration": [AUTO]}
        return {name: text for name, text in found.items() if text not in words.get(name, ())}

    def at(self, values: Mapping[str, Any]) -> Self:
        shares = self._shares
        if shares.keys() & values.keys():
            filling = tuple(values.get(name, share) for name, share in shares.items())
            values = {n: v for n, v in values.items() if n not in shares} | {"filling": filling}
        return super().at(values)

    @property
    def wanted(self) -> tuple[str, ...]:
        """The observables that are not the user's own."""
        if self.observables:
            return tuple(entry for entry in self.observables if isinstance(entry, str))
        given = [name for name in ("times", "lags", "tilts", "max_distance") if getattr(self, name)]
        given += ["bond"] * (self.bond is not None)
        return tuple(
            name for name in implied_observables(given, self._rules) if name in self.offered
        )

    @property
    def is_steady(self) -> bool:
        return bool(self.functions or {*self.wanted} - {*TIMED})

    @property
    def patience(self) -> float:
        return self.checkpoint_seconds

    @property
    def start(self) -> Initial:
        return self.initial if self.filling is None else Filling(self.filling)

    def _distances(self, sites: int) -> int:
        return self.max_distance or min(DEFAULT_DISTANCES, sites - 1)

    def measurement(self, sites: int, value_of: Callable[[str], Any] | None = None) -> Measurement:
        """Its functions can be called only if `value_of` gives the values of the point's names."""
        with naming("time_unit"):
            unit = fields.positive(self.time_unit)
        with naming("bond"):
            bond = middle_bond(sites) if self.bond is None else whole(self.bond, 0, limits.SITES)
        times, lags = (tuple(unit * t for t in values) for values in (self.times, self.lags))
        functions = [UsersObservable(name, abs) for name in self.function_names]
        if value_of:
            functions = [one.at(value_of) for one in self._observed]
        names, distances = to_measure(self.wanted, self.function_names), self._distances(sites)
        return Measurement(
            names, times, lags, distances, bond, self.tilts, tuple(functions), (*self._moves,)
        )

    def protocol(self, sites: int, value_of: Callable[[str], Any] | None = None) -> Protocol:
        """A time that is "auto" stands there as 1."""
        burn_in, duration = (1.0 if is_auto(t) else t for t in (self.burn_in, self.duration))
        return Protocol(self.measurement(sites, value_of), burn_in, duration)

    @property
    def wish(self) -> Wish:
        ceiling = 1.0 if isinstance(self.max_time, str) else self.max_time
        return Wish(is_auto(self.burn_in), is_auto(self.duration), ceiling)

    def _as_declared(self, results: Arrays, sites: int) -> Arrays:
        for one in self._observed:
            one.check_shape(results[one.name].shape[1:], sites)
        return {name: results[name] for name in self.variables()}

    def resolved_options(self) -> dict[str, Any]:
        implied = {
            "observables": (*self.wanted, *self.functions),
            "max_distance": self.max_distance or DEFAULT_DISTANCES,
        }
        return super().resolved_options() | implied

    def variables(self) -> dict[str, Variable]:
        own = {name: Variable(name) for name in self.function_names}
        own |= {one.name: one.variable for one in self._observed}
        return self._built_in() | own

    def _built_in(self) -> dict[str, Variable]:
        declared = OBSERVABLES | {name: derived.variable for name, derived in DERIVED.items()}
        return self._by_species({name: declared[name] for name in self.wanted})

    def _by_species(self, variables: Mapping[str, Variable]) -> dict[str, Variable]:
        """A move may concern several species, so its count belongs to none."""
        is_one = self._species == 1
        return {
            n: v if is_one or "move" in v.dims else v.by_species() for n, v in variables.items()
        }

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        unit = f"{self.time_unit:g}" if isinstance(self.time_unit, float) else self.time_unit
        in_units = f", in units of {unit}" * (unit != "1")
        labels = {
            "species": lambda: Labels("species", np.arange(self._species) + 1),
            "site": lambda: Labels("site", np.arange(sites)),
            "bond": lambda: Labels("bond", np.arange(sites - (not is_ring))),
            "distance": lambda: Labels("distance in sites", np.arange(self._distances(sites)) + 1),
            "time": lambda: Labels(f"time since the initial state{in_units}", np.array(self.times)),
            "lag": lambda: Labels(f"time lag{in_units}", np.array(self.lags)),
            "move": lambda: Labels("move", np.array([*self._moves.values()], object)),
            "tilt": lambda: Labels("tilt", np.array(self.tilts)),
        }
        declared = self._built_in().values()
        found = {dim: labels[dim]() for variable in declared for dim in variable.dims}
        for one in self._observed:
            found = one.coordinates(sites) | found
        return found

    def check_start(self, chains: Iterable[Chain]) -> None:
        if self.filling is None and "initial" not in self.model_fields_set:
            with naming("options"):
                check_default_start(chains)

    def check(self, chain: Chain) -> None:
        self.protocol(chain.sites).measurement.check_fits(Shape.of(chain))
        check_start(self.start, Shape.of(chain))
        formulas_for(self.wanted, chain)

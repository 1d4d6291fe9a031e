"""The options and variables that `simulation` and `exact` share, so that one file serves both."""

import contextlib
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, model_validator

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Chain
from ensemble.physics.model.initial import BOTH_GIVEN, Filling, Initial, check_shares, check_start
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.observables import (
    DEFAULT_DISTANCES,
    OBSERVABLES,
    Measurement,
    implied_observables,
)
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.study.kinds.base import Kind, Labels
from ensemble.study.schema import fields, limits, sweeps


def _initial(value: Any) -> str | float | tuple[float, ...]:
    value = fields.plain(value)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return fields.choice(value, ("empty", "full", "alternating"))
    return fields.numbers(value) if fields.is_list(value) else fields.number(value)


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


def _duration(value: Any) -> float | str:
    value = _number_or_formula(value)
    return value if isinstance(value, str) else fields.positive(value)


def _filling(value: Any) -> float | str | tuple[float | str, ...] | None:
    if fields.is_list(value := fields.plain(value)):
        return tuple(map(_number_or_formula, value))
    return None if value is None else _number_or_formula(value)


_Times = Annotated[tuple[float, ...], PlainValidator(lambda v: tuple(sorted(sweeps.series(v))))]


class Measured(Kind):
    burn_in: Annotated[Any, PlainValidator(_number_or_formula)] = 100.0
    duration: Annotated[Any, PlainValidator(_duration)] = 1000.0
    filling: Annotated[Any, PlainValidator(_filling)] = None
    initial: Annotated[Any, PlainValidator(_initial)] = "empty"
    observables: Annotated[tuple[str, ...], fields.some_of(OBSERVABLES)] = ()
    times: _Times = ()
    lags: _Times = ()
    max_distance: Annotated[int, fields.counting(1, limits.SITES)] = 0
    checkpoint_seconds: fields.Positive = 180.0

    offered: ClassVar[tuple[str, ...]] = tuple(OBSERVABLES)
    incidental: ClassVar[tuple[str, ...]] = ("checkpoint_seconds",)
    sweepable: ClassVar[tuple[str, ...]] = ("burn_in", "duration", "filling")

    _species: int = PrivateAttr(1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.filling is not None and "initial" in self.model_fields_set:
            raise InputError(BOTH_GIVEN)
        self.at(dict.fromkeys(self.formulas(), 1.0)).protocol(2)
        return self

    def for_species(self, species: int) -> Self:
        if self.filling is not None:
            with naming("options"):
                check_shares(len(self._shares or [self.filling]), species)
        kind = self.model_copy()
        kind._species = species
        return kind

    @property
    def _shares(self) -> dict[str, float | str]:
        """The entries of a filling that is a list, under names that have their species."""
        listed = self.filling if isinstance(self.filling, tuple) else ()
        return {f"filling of species {k}": share for k, share in enumerate(listed, 1)}

    def formulas(self) -> dict[str, str]:
        return super().formulas() | {n: v for n, v in self._shares.items() if isinstance(v, str)}

    def at(self, values: Mapping[str, Any]) -> Self:
        shares = self._shares
        if shares.keys() & values.keys():
            filling = tuple(values.get(name, share) for name, share in shares.items())
            values = {n: v for n, v in values.items() if n not in shares} | {"filling": filling}
        return super().at(values)

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.observables or implied_observables(
            [name for name in self.model_fields_set if getattr(self, name)]
        )

    @property
    def patience(self) -> float:
        return self.checkpoint_seconds

    @property
    def start(self) -> Initial:
        return self.initial if self.filling is None else Filling(self.filling)

    def measurement(self, sites: int) -> Measurement:
        distances = self.max_distance or min(DEFAULT_DISTANCES, sites - 1)
        return Measurement(self.wanted, self.times, self.lags, distances)

    def protocol(self, sites: int) -> Protocol:
        return Protocol(self.measurement(sites), self.burn_in, self.duration, self.start)

    def resolved_options(self) -> dict[str, Any]:
        implied = {
            "observables": self.wanted,
            "max_distance": self.max_distance or DEFAULT_DISTANCES,
        }
        return super().resolved_options() | implied

    def variables(self) -> dict[str, Variable]:
        return self._by_species({name: OBSERVABLES[name] for name in self.wanted})

    def _by_species(self, variables: Mapping[str, Variable]) -> dict[str, Variable]:
        return {name: v.by_species() if self._species > 1 else v for name, v in variables.items()}

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        distances = self.measurement(sites).max_distance
        labels = {
            "species": lambda: Labels("species", np.arange(self._species) + 1),
            "site": lambda: Labels("site", np.arange(sites)),
            "distance": lambda: Labels("distance in sites", np.arange(distances) + 1),
            "time": lambda: Labels("time since the initial state", np.array(self.times)),
            "lag": lambda: Labels("time lag", np.array(self.lags)),
        }
        declared = Measured.variables(self).values()
        return {dim: labels[dim]() for variable in declared for dim in variable.dims}

    def check(self, chain: Chain) -> None:
        self.protocol(chain.sites).measurement.check_fits(Shape.of(chain))
        check_start(self.start, Shape.of(chain))

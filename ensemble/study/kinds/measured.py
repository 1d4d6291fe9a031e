"""The options and variables that `simulation` and `exact` share, so that one file serves both."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, occupation_probabilities
from ensemble.physics.monte_carlo.schedule import Protocol
from ensemble.physics.observables import (
    DEFAULT_DISTANCES,
    OBSERVABLES,
    Measurement,
    implied_observables,
)
from ensemble.physics.variables import Variable
from ensemble.study import fields, limits
from ensemble.study.kinds.base import Kind, Labels


def _initial(value: Any) -> str | float | tuple[float, ...]:
    value = fields.plain(value)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return fields.choice(value, ("empty", "full", "alternating"))
    return fields.numbers(value) if fields.is_list(value) else fields.number(value)


def _observables(value: Any) -> tuple[str, ...]:
    value = fields.plain(value)
    words = value.split(",") if isinstance(value, str) else value
    if not fields.is_list(words) or not len(words):
        raise InputError(f"expected a list of some of {', '.join(OBSERVABLES)}")
    chosen = {fields.choice(word, OBSERVABLES) for word in words}
    return tuple(name for name in OBSERVABLES if name in chosen)


_Times = Annotated[tuple[float, ...], PlainValidator(lambda v: tuple(sorted(fields.series(v))))]


class Measured(Kind):
    burn_in: fields.Number = 100.0
    duration: fields.Positive = 1000.0
    initial: Annotated[Any, PlainValidator(_initial)] = "empty"
    observables: Annotated[tuple[str, ...], PlainValidator(_observables)] = ()
    times: _Times = ()
    lags: _Times = ()
    max_distance: Annotated[int, fields.counting(1, limits.SITES)] = 0
    checkpoint_seconds: fields.Positive = 180.0

    incidental: ClassVar[tuple[str, ...]] = ("checkpoint_seconds",)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self.protocol(2)
        return self

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.observables or implied_observables(self.times, self.lags, self.max_distance)

    @property
    def patience(self) -> float:
        return self.checkpoint_seconds

    def protocol(self, sites: int) -> Protocol:
        distances = self.max_distance or min(DEFAULT_DISTANCES, sites - 1)
        measurement = Measurement(self.wanted, self.times, self.lags, distances)
        return Protocol(measurement, self.burn_in, self.duration, self.initial)

    def resolved_options(self) -> dict[str, Any]:
        implied = {
            "observables": self.wanted,
            "max_distance": self.max_distance or DEFAULT_DISTANCES,
        }
        return super().resolved_options() | implied

    def variables(self) -> dict[str, Variable]:
        return {name: OBSERVABLES[name] for name in self.wanted}

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        distances = self.protocol(sites).measurement.max_distance
        labels = {
            "site": lambda: Labels("site", np.arange(sites)),
            "distance": lambda: Labels("distance in sites", np.arange(distances) + 1),
            "time": lambda: Labels("time since the initial state", np.array(self.times)),
            "lag": lambda: Labels("time lag", np.array(self.lags)),
        }
        return {dim: labels[dim]() for name in self.wanted for dim in OBSERVABLES[name].dims}

    def check(self, chain: Chain) -> None:
        self.protocol(chain.sites).measurement.check_fits(chain.sites)
        occupation_probabilities(self.initial, chain.sites)

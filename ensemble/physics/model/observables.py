"""What can be measured on the stochastic model, by simulation or exactly."""

import dataclasses
import math
from collections.abc import Collection, Iterable

from ensemble.errors import InputError, suggestion
from ensemble.physics.model.variables import Variable

_PROBABILITY = (0.0, 1.0)

OBSERVABLES = {
    "density": Variable("density", bounds=_PROBABILITY, error="thermal"),
    "current": Variable("net hopping current to the right", error="thermal"),
    "profile": Variable("density profile", ("site",), bounds=_PROBABILITY),
    "pair": Variable("pair correlation <n_i n_(i+distance)>", ("distance",), bounds=_PROBABILITY),
    "autocorrelation": Variable("autocorrelation <n_i(lag) n_i(0)>", ("lag",), bounds=_PROBABILITY),
    "density_t": Variable("density at a time", ("time",), bounds=_PROBABILITY),
    "profile_t": Variable(
        "density profile at a time", ("time", "site"), bounds=_PROBABILITY, error="occupation"
    ),
    "transport_t": Variable("net hops to the right since time 0, per bond", ("time",)),
}
"""The one declaration of each observable. Its `error` is that of a simulation."""

DEFAULT_DISTANCES = 10
_DIMENSIONS = {"times": "time", "lags": "lag", "max_distance": "distance"}
_WINDOW = "burn_in", "duration"


def implied_observables(
    times: tuple[float, ...], lags: tuple[float, ...], max_distance: int | None
) -> tuple[str, ...]:
    """The default observables: density, current, and those for which options are given."""
    options = {"pair": max_distance, "autocorrelation": lags, "density_t": times}
    return ("density", "current", *(name for name, given in options.items() if given))


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The observables wanted, and where to take them.

    `times` count from the initial state. `pair` has the distances 1 to `max_distance`.
    """

    observables: tuple[str, ...] = ("density", "current")
    times: tuple[float, ...] = ()
    lags: tuple[float, ...] = ()
    max_distance: int = 1

    def __post_init__(self) -> None:
        if not self.observables:
            raise InputError("observables is empty")
        for name in self.observables:
            if name not in OBSERVABLES:
                raise InputError(f"observables: unknown '{name}'; {suggestion(name, OBSERVABLES)}")
        for dimension, values in (("time", self.times), ("lag", self.lags)):
            if not all(math.isfinite(value) and value >= 0 for value in values):
                raise InputError(f"{dimension}s must be finite and not negative")
            for name in self.observables:
                if dimension in OBSERVABLES[name].dims and not values:
                    raise InputError(f"{name} needs {dimension}s, such as {dimension}s = [1, 2]")
        if self.max_distance < 1:
            raise InputError("max_distance must be at least 1")

    def check_fits(self, sites: int) -> None:
        """Refuse distances that a chain of this length does not have."""
        if "pair" in self.observables and self.max_distance >= sites:
            raise InputError(f"max_distance is {self.max_distance}, but there are {sites} sites")

    @property
    def is_steady(self) -> bool:
        """Whether any observable belongs to the steady state."""
        return any("time" not in OBSERVABLES[name].dims for name in self.observables)


def idle_options(given: Collection[str], observables: Iterable[str]) -> list[str]:
    """A warning for each of the `given` options that none of these observables reads."""
    wanted, found = {*observables}, []
    for option, dimension in _DIMENSIONS.items():
        readers = [name for name, variable in OBSERVABLES.items() if dimension in variable.dims]
        if option in given and not wanted & {*readers}:
            found.append(
                f"{option} has no effect, since only {' or '.join(readers)} would use it; add that"
                f" to observables, or remove {option}"
            )
    if all("time" in OBSERVABLES[name].dims for name in wanted):
        found += [
            f"{option} has no effect, since it serves steady observables only, and times count from"
            f" the initial state; remove {option}, and ask for later times if the chain must relax"
            for option in _WINDOW
            if option in given
        ]
    return found

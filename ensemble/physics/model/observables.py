"""What can be measured on the stochastic model, by simulation or exactly."""

import dataclasses
import math
from collections.abc import Collection, Iterable

from ensemble.errors import InputError, suggestion
from ensemble.physics.model.derived_observables import DERIVED
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.rules import Rule
from ensemble.physics.model.users_observables import UsersObservable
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
    "bond_current": Variable("net current over a bond", ("bond",)),
    "crossings_t": Variable("net hops over the bond since time 0", ("time",)),
    "firings": Variable("moves made per unit of time", ("move",), bounds=(0.0, None)),
    "scgf": Variable("scaled cumulant generating function", ("tilt",)),
    "current_variance": Variable("variance of the transport, per time"),
}
"""The one declaration of each observable that is not derived. `error` is that of a simulation."""

ALL_NAMES = (*OBSERVABLES, *DERIVED)
EXACT_ONLY = ("scgf", "current_variance")
SIMULATED = tuple(name for name in OBSERVABLES if name not in EXACT_ONLY)
TIMED = tuple(name for name, variable in OBSERVABLES.items() if "time" in variable.dims)
OF_HOPS = ("current", "bond_current", "transport_t", "crossings_t", *EXACT_ONLY)
"""These count the hops of particles."""

DEFAULT_DISTANCES = 10
_READERS = {
    "times": TIMED,
    "lags": ("autocorrelation",),
    "max_distance": ("pair",),
    "bond": ("crossings_t",),
    "tilts": ("scgf",),
    "time_unit": (*TIMED, "autocorrelation"),
}
"""For each option, the observables that use it. Unless any are named, it implies the first."""
WINDOW = "burn_in", "duration", "max_time"


def implied_observables(given: Collection[str], rules: Iterable[Rule]) -> tuple[str, ...]:
    """The default observables: density, current, and those that the `given` options are for.

    There is no current unless all the `rules` say what moves.
    """
    implied = {_READERS[option][0] for option in _READERS if option in {*given} - {"time_unit"}}
    implied |= {"density", *["current"] * all(rule.has_clear_motion for rule in rules)}
    return tuple(name for name in OBSERVABLES if name in implied)


def refuse_unclear_motion(observables: Collection[str], rules: Iterable[Rule]) -> None:
    for rule in (rule for rule in rules if not rule.has_clear_motion):
        for name in (name for name in OF_HOPS if name in observables):
            raise InputError(
                f"{name} counts hops, but {rule} does not say what has moved: it changes several"
                " sites and the number of particles, and neither only creates nor only removes."
                " Ask for firings, which counts each move, and add up those that are hops"
            )


def refuse_exact_only(observables: Iterable[str]) -> None:
    for name in (name for name in EXACT_ONLY if name in observables):
        raise InputError(
            f"{name} cannot be simulated; use kind 'exact' or solve, or else take the"
            " spread of transport_t over realizations"
        )


def middle_bond(sites: int) -> int:
    return sites // 2 - 1


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The observables that a solver is asked for, none of them derived, and where to take them.

    `times` count from the initial state. `pair` has the distances 1 to `max_distance`.
    `crossings_t` is for the `bond` from that site to the next. `functions` are wanted too, and
    are not among the `observables`. `firings` is for the `moves` of these names.
    """

    observables: tuple[str, ...] = ("density", "current")
    times: tuple[float, ...] = ()
    lags: tuple[float, ...] = ()
    max_distance: int = 1
    bond: int = 0
    tilts: tuple[float, ...] = ()
    functions: tuple[UsersObservable, ...] = ()
    moves: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (self.observables or self.functions):
            raise InputError("observables is empty")
        for name in self.observables:
            if name not in OBSERVABLES:
                raise InputError(f"observables: unknown '{name}'; {suggestion(name, ALL_NAMES)}")
        names = [function.name for function in self.functions]
        for name in (n for n in names if n in OBSERVABLES or names.count(n) > 1):
            raise InputError(f"observables: two are called {name}; rename the function")
        if not all(map(math.isfinite, self.tilts)):
            raise InputError("tilts must be finite")
        for dimension, values in (("time", self.times), ("lag", self.lags), ("tilt", self.tilts)):
            if dimension != "tilt" and not all(0 <= value < math.inf for value in values):
                raise InputError(f"{dimension}s must be finite and not negative")
            for name in self.observables:
                if dimension in OBSERVABLES[name].dims and not values:
                    raise InputError(f"{name} needs {dimension}s, such as {dimension}s = [1, 2]")
        if self.max_distance < 1:
            raise InputError("max_distance must be at least 1")

    def check_fits(self, shape: Shape) -> None:
        """Refuse distances and bonds that a chain does not have."""
        sites = shape.sites
        if "crossings_t" in self.observables and not 0 <= self.bond < shape.bonds:
            raise InputError(f"bond is {self.bond}, but the bonds are 0 to {shape.bonds - 1}")
        if "pair" in self.observables and self.max_distance >= sites:
            raise InputError(f"max_distance is {self.max_distance}, but there are {sites} sites")

    @property
    def is_steady(self) -> bool:
        """Whether any observable belongs to the steady state."""
        return bool(self.functions or {*self.observables} - {*TIMED})


def idle_options(given: Collection[str], observables: Iterable[str]) -> list[str]:
    """A warning for each of the `given` options that none of these observables reads."""
    wanted, found = {*observables}, []
    for option, readers in _READERS.items():
        if option in given and not wanted & {*readers}:
            found.append(
                f"{option} has no effect, since only {' or '.join(readers)} would use it; add that"
                f" to observables, or remove {option}"
            )
    if wanted <= {*TIMED}:
        found += [
            f"{option} has no effect, since it serves steady observables only, and times count from"
            f" the initial state; remove {option}, and ask for later times if the chain must relax"
            for option in WINDOW
            if option in given
        ]
    return found

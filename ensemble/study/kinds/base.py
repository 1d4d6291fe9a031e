"""What a kind of study declares. The planner, the driver and the store know no more than this."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pydantic
from numpy.typing import NDArray

from ensemble.errors import Doubt
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo.checks import DRIFTS
from ensemble.physics.monte_carlo.convergence import Evidence

Arrays = dict[str, NDArray[Any]]
ChainOf = Callable[[int], Chain]

INNER_DIMENSIONS = ("site", "distance", "time", "lag", "mode", "coefficient", "iteration")
LONG_NAMES = {
    "realization": "disorder realization",
    "group": "group of realizations that share random numbers",
    "site": "site",
    "distance": "distance in sites",
    "time": "time since the initial state",
    "lag": "time lag",
    "mode": "mode, by real part",
    "coefficient": "coefficient in the equations of motion",
    "iteration": "decimations",
    "inv_xi_p": "inverse localization length 1/ξ_p",
    "inv_xi_q": "inverse localization length 1/ξ_q",
    "log_magnitude": "natural log of the coefficient's magnitude",
    "phase": "phase of the coefficient",
    "density": "density",
    "current": "net hopping current to the right",
    "profile": "density profile",
    "pair": "pair correlation <n_i n_(i+distance)>",
    "autocorrelation": "autocorrelation <n_i(lag) n_i(0)>",
    "density_t": "density at a time",
    "profile_t": "density profile at a time",
    "thermal_error": "thermal standard error of one sample's density",
    "autocorrelation_time": "autocorrelation time of the density",
    "density_drift": "density in the first eighth less that in the last half",
    **{name: f"drift of the {what}, in thermal errors" for name, what in DRIFTS.items()},
    "check_time": "longest correlation time seen",
    "check_stuck": "share of the sites that have hardly moved",
    "eigenvalues": "eigenvalue of the spin matrix",
    "gap": "spectral gap",
}


@dataclasses.dataclass(frozen=True)
class Variable:
    """`dims` come after the swept dimensions and `realization`.

    A variable that `is_check` serves the warnings only, and cells of format 1 lack it.
    """

    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    is_check: bool = False


@dataclasses.dataclass(frozen=True)
class Cost:
    """`lanes` realizations are computed at once. Times are in core-seconds, memory in bytes."""

    setup: float
    per_frequency: float
    memory: int
    lanes: int = 1

    def seconds(self, frequencies: int) -> float:
        return self.setup + self.per_frequency * frequencies


@dataclasses.dataclass(frozen=True)
class Block:
    """Cells that share a point of the sweep but for their frequency.

    If realizations come in groups, these are all among the `members` of one.
    """

    chain_of: ChainOf
    realizations: range
    members: range | None
    sites: int
    omega: NDArray[np.complex128]
    seed: int
    saved: Arrays | None
    should_pause: Callable[[], bool]

    def chains(self) -> Iterator[Chain]:
        return map(self.chain_of, self.realizations)


@dataclasses.dataclass(frozen=True)
class Paused:
    """Unfinished work, to come back as a block's `saved`."""

    state: Arrays


@dataclasses.dataclass(frozen=True)
class Averages(Evidence):
    """With each point's length, and a way to its first chain and its frequency."""

    sites: Floats
    sample: Callable[[tuple[int, ...]], tuple[Chain, complex]]


class Kind(pydantic.BaseModel, abc.ABC):
    """The fields of a subclass are its `[options]`."""

    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)

    has_frequency: ClassVar[bool] = False
    has_groups: ClassVar[bool] = False
    """Whether realizations share random numbers, as `groups.Groups` says."""
    incidental: ClassVar[tuple[str, ...]] = ()
    """Options that change no result."""
    reviewed: ClassVar[tuple[str, ...]] = ()
    """The variables that `review` needs."""

    @abc.abstractmethod
    def variables(self) -> dict[str, Variable]: ...

    def coordinates(self, sites: int, is_ring: bool) -> Arrays:
        """The labels of the variables' own dimensions. A longer chain may only add labels."""
        return {}

    @abc.abstractmethod
    def check(self, chain: Chain) -> None:
        """Refuse, quickly, a chain that `compute` would refuse."""

    @abc.abstractmethod
    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        """Judged by the chain of realization 0, and if need be by others."""

    @abc.abstractmethod
    def compute(self, block: Block) -> Arrays | Paused:
        """Each variable over realization, then frequency if the kind has one, then its `dims`."""

    def review(self, averages: Averages) -> Iterable[Doubt]:
        """Reasons to distrust a finished study."""
        return ()

    @property
    def patience(self) -> float:
        """Seconds after which a task hands back what it has."""
        return 180.0

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in sorted(self.model_fields_set)}

    def identity(self) -> dict[str, Any]:
        return {n: getattr(self, n) for n in type(self).model_fields if n not in self.incidental}


def stacked(results: Iterable[Mapping[str, Any]]) -> Arrays:
    rows = list(results)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}

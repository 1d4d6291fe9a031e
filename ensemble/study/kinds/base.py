"""What a kind of study declares. The planner, the driver and the store know no more than this."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from ensemble.errors import Doubt
from ensemble.physics.chain import Arrays, Chain, Complexes, Floats
from ensemble.physics.model.recipes import Recipe
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.cells import ChainOf
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.costs import Company
from ensemble.physics.monte_carlo.measuring.convergence import Evidence
from ensemble.study.formulas.definitions import Definitions


@dataclasses.dataclass(frozen=True)
class Labels:
    """The coordinate along one of a variable's own dimensions."""

    long_name: str
    values: NDArray[Any]


@dataclasses.dataclass(frozen=True)
class Cost:
    """The cost of computing `lanes` realizations at once, in core-seconds and bytes.

    The times hold for a kind with this `effort`. A point that has a `company` costs less abreast of
    other points. In a mean over the points of a sweep, the share `left` of the time then remains.
    """

    setup: float
    per_frequency: float
    memory: int
    lanes: int = 1
    effort: float = 1.0
    company: Company | None = None
    left: float = 1.0

    def seconds(self, frequencies: int) -> float:
        return self.setup + self.per_frequency * frequencies

    def times(self, factor: float) -> "Cost":
        """The cost of a point that takes so many times as long to set up and to simulate."""
        company = self.company and self.company._replace(seconds=factor * self.company.seconds)
        return dataclasses.replace(self, setup=factor * self.setup, company=company)

    def seconds_abreast(self, points: int) -> float:
        """The seconds for so many points of the same company, if they go abreast."""
        if not self.company or points == 1:
            return points * self.setup
        passes = math.ceil(points / self.company.most)
        return passes * self.company.seconds + points * self.company.seconds_each


@dataclasses.dataclass(frozen=True)
class Step:
    """What a kind computes in one call: some realizations of one point, at its frequencies.

    `value_of` gives the value of a swept name or a helper at the `point`. `recipe_of` may give a
    way to the four rates of some rings that is quicker than making their chains.
    """

    chain_of: ChainOf
    realizations: range
    point: Mapping[str, float]
    omega: NDArray[np.complex128]
    seed: int
    value_of: Callable[[str], float]
    recipe_of: Callable[[range], Recipe | None] = lambda _: None

    @property
    def sites(self) -> int:
        return int(self.point["sites"])

    def chains(self) -> Iterator[Chain]:
        return map(self.chain_of, self.realizations)


@dataclasses.dataclass(frozen=True)
class Averages(Evidence):
    """The averages that a kind reviews, as arrays over the sweep.

    `sites` has each point's length, and `options` the values there of the options that are
    expressions. `sample` gives a point's first chain, if that is known, and its frequency.
    """

    sites: Floats
    options: Mapping[str, Floats]
    sample: Callable[[tuple[int, ...]], tuple[Chain | None, complex]]


class Kind(pydantic.BaseModel, abc.ABC):
    """A kind of study. The fields of a subclass are its `[options]`."""

    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)

    has_frequency: ClassVar[bool] = False
    has_noise: ClassVar[bool] = False
    """Whether its results have thermal noise."""
    uses_blas: ClassVar[bool] = True
    offered: ClassVar[tuple[str, ...]] = ()
    """What its option `observables` may choose from, if it has one."""
    incidental: ClassVar[tuple[str, ...]] = ()
    """Options that change no result."""
    sweepable: ClassVar[tuple[str, ...]] = ()
    """Options that may be expressions. The method `at` gives a kind with numbers in their place."""

    @property
    def has_groups(self) -> bool:
        """Whether realizations may share their clocks, in groups of `groups.SIZE`."""
        return False

    def check_realizations(self, count: int) -> None:
        """Refuse a number of realizations that would give no honest error."""

    @property
    def reviewed(self) -> tuple[str, ...]:
        """The variables that `review` needs."""
        return ()

    @property
    def free_options(self) -> tuple[str, ...]:
        """Those in which a study may differ from its store."""
        return self.incidental

    def for_model(self, model: Definitions, sites: int) -> Self:
        """The kind for a model, which tells it the species, the moves and the rest."""
        return self

    @abc.abstractmethod
    def variables(self) -> dict[str, Variable]: ...

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        """The labels of the variables' own dimensions. A longer chain may only add labels."""
        return {}

    @abc.abstractmethod
    def check(self, chain: Chain) -> None:
        """Refuse, quickly, a chain that `compute` would refuse."""

    def check_start(self, chains: Iterable[Chain]) -> None:
        """Refuse a start that makes no sense on any of these chains."""

    def check_frequencies(self, chain: Chain, omega: Complexes) -> None:
        """Refuse, quickly, frequencies at which `compute` would refuse this chain."""

    @abc.abstractmethod
    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        """Estimate the cost from the chain of realization 0, and if need be from others."""

    @abc.abstractmethod
    def compute(self, step: Step) -> Arrays:
        """Each variable over realization, then frequency if the kind has one, then its `dims`."""

    def compute_abreast(self, steps: Sequence[tuple[Self, Step]], checkpoint: Checkpoint) -> Arrays:
        """The same realizations at several points, each with the kind as it is there.

        Each variable is over (point, realization, ...), where a frequency counts as a point. A kind
        whose steps can be long may raise `Pause`, and later go on from the `checkpoint`.
        """
        ((kind, step),) = steps
        found = kind.compute(step).items()
        return {name: v.swapaxes(0, 1) if self.has_frequency else v[None] for name, v in found}

    def shortcut(self) -> "Shortcut | None":
        """A change of the options that might save much time."""
        return None

    def review(self, averages: Averages) -> Iterable[Doubt]:
        """Yield the reasons to distrust a finished study."""
        return ()

    @property
    def patience(self) -> float:
        """Seconds after which a task hands back what it has."""
        return 180.0

    @property
    def effort(self) -> float:
        """A number in proportion to the cost, as far as sweepable options decide that."""
        return 1.0

    def formulas(self) -> dict[str, str]:
        """The options that are given as expressions."""
        given = {name: getattr(self, name) for name in self.sweepable}
        return {name: text for name, text in given.items() if isinstance(text, str)}

    def at(self, values: Mapping[str, Any]) -> Self:
        """The same kind, with these values in place of its `formulas`."""
        return self.model_copy(update=values) if values else self

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in sorted(self.model_fields_set)}

    def resolved_options(self) -> dict[str, Any]:
        """Every option, with its default filled in."""
        return {name: getattr(self, name) for name in type(self).model_fields}


class Shortcut(NamedTuple):
    """The `kind` with other options, the `fewest` realizations that it takes, and it in words."""

    kind: Kind
    fewest: int
    advice: str


def axis_names(name: str, shapes: Mapping[int, tuple[int, ...]], is_ring: bool) -> tuple[str, ...]:
    """The dimensions of an array that a user's function gives, from its shape at each length."""
    dims: list[str] = []
    for axis in range(len(next(iter(shapes.values()), ()))):
        missing = {sites - shape[axis] for sites, shape in shapes.items()}
        dim = "site" if missing == {0} else "bond" if missing == {1} and not is_ring else ""
        dims.append(dim if dim and dim not in dims else f"{name}_{axis}")
    return tuple(dims)


def stacked(results: Iterable[Mapping[str, Any]]) -> Arrays:
    rows = list(results)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}

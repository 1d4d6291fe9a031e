"""A user's function as a kind. It is tried once, to learn what it returns and what it costs."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from pydantic import PrivateAttr

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.compiling import jit
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.measuring.checks import OF_AUTO
from ensemble.physics.monte_carlo.measuring.noise import OF_CURRENT
from ensemble.study.formulas.definitions import Point, as_label, seed_at
from ensemble.study.formulas.expression import NAME
from ensemble.study.formulas.model import Model
from ensemble.study.functions.function import Function
from ensemble.study.functions.generators import agree, generator, not_repeatable
from ensemble.study.kinds.base import ChainOf, Cost, Kind, Labels, Step, axis_names, stacked
from ensemble.unwrapping import unmasked

_REPEAT_BELOW_SECONDS = 10.0
"""A function that takes less than this is tried twice.

The second call leaves out the function's own start-up, and shows that the answer can be repeated.
"""


@dataclasses.dataclass(frozen=True)
class _Trial:
    """What the function returned for one length of chain."""

    answer: dict[str, Any]
    seconds: float


class UsersFunction(Kind):
    _function: Function = PrivateAttr()
    _variables: dict[str, Variable] = PrivateAttr()
    _trials: dict[int, _Trial] = PrivateAttr()

    @classmethod
    def tried(cls, function: Function, model: Model, points: list[Point]) -> Self:
        """Make the kind by trying the function at `points`, one for each length of chain."""
        kind = cls()
        kind._function = function
        kind._trials = {int(point["sites"]): kind._try(model, point) for point in points}
        answer = next(iter(kind._trials.values())).answer
        for sites, trial in kind._trials.items():
            kind._require_names(trial.answer, answer, f"for {sites} sites")
        kind._variables = _with_checks(
            {name: kind._declare(name, not model.is_open) for name in answer}
        )
        return kind

    @property
    def function(self) -> Function:
        return self._function

    def _call(
        self, chain: Chain, seed: int, point: Point, realization: int, value_of: Callable[..., Any]
    ) -> Any:
        def keyword(name: str) -> Any:
            return generator(seed, realization, "kind") if name == "rng" else value_of(name)

        cell = seed, realization, " ".join(f"{n}={as_label(point[n], 12)}" for n in sorted(point))
        # Without disorder all realizations have one chain, which the function might alter.
        answer = self._function(lambda: (copy.copy(chain),), keyword, cell)
        if not isinstance(answer, Mapping):
            name = getattr(answer, "name", None) or self._function.name
            answer = {name if NAME.fullmatch(str(name)) else "value": answer}
        # The results are copied, since the function may fill the same array at its next call.
        with naming(f"in what {self._function.name} returned"):
            return {
                name: v.copy() if hasattr(v, "dims") else np.array(unmasked(v))
                for name, v in answer.items()
            }

    def _try(self, model: Model, point: Point) -> _Trial:
        def timed() -> _Trial:
            value_of = functools.partial(model.value, point=point)
            with jit.watching() as watch:
                answer = self._call(
                    model.chain(point, 0), seed_at(point, model.seed), point, 0, value_of
                )
            return _Trial(answer, watch.seconds)

        first = timed()
        for name, values in first.answer.items():
            if not isinstance(name, str) or not NAME.fullmatch(name):
                raise InputError(f"{self._function.name} returned {name!r}, which is no plain name")
            if values.dtype.kind not in "biufc" or not values.size:
                raise InputError(f"{self._function.name} must return numbers for {name}")
        if not first.answer:
            raise InputError(f"{self._function.name} returned nothing to store")
        if first.seconds > _REPEAT_BELOW_SECONDS:
            return first
        second = timed()
        if not agree(first.answer, second.answer):
            raise not_repeatable(self._function.name)
        return second

    def _declare(self, name: str, is_ring: bool) -> Variable:
        found = {sites: trial.answer[name] for sites, trial in self._trials.items()}
        first = next(iter(found.values()))
        dims = getattr(first, "dims", None)
        if dims is None:
            dims = axis_names(name, {sites: v.shape for sites, v in found.items()}, is_ring)
        long_name = str(getattr(first, "attrs", {}).get("long_name", name))
        is_complex = any(values.dtype.kind == "c" for values in found.values())
        return Variable(long_name, tuple(map(str, dims)), "complex128" if is_complex else "float64")

    def variables(self) -> dict[str, Variable]:
        return self._variables

    def coordinates(self, sites: int, is_ring: bool) -> dict[str, Labels]:
        found: dict[str, Labels] = {}
        for name, values in self._trials[sites].answer.items():
            for dim, labels in self._labels(name, values).items():
                if not np.array_equal(found.setdefault(dim, labels).values, labels.values):
                    raise InputError(f"{self._function.name} returned two sets of labels for {dim}")
        return found

    def _labels(self, name: str, values: Any) -> dict[str, Labels]:
        labels, coords = {}, getattr(values, "coords", {})
        for dim, size in zip(self._variables[name].dims, values.shape, strict=True):
            given = np.asarray(coords[dim]) if dim in coords else np.arange(size)
            if given.dtype.kind not in "iuf" or not np.isfinite(given).all():
                given = given.astype(str).astype(object)
            long_name = coords[dim].attrs.get("long_name", dim) if dim in coords else dim
            labels[dim] = Labels(str(long_name), given)
        return labels

    def check(self, chain: Chain) -> None:
        """Refuse nothing, since only the function itself could tell a bad chain."""

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        return Cost(self._trials[chain.sites].seconds + 1e-5, 0.0, 100 * chain.sites)

    def compute(self, step: Step) -> Arrays:
        answers = (
            self._call(step.chain_of(r), step.seed, step.point, r, step.value_of)
            for r in step.realizations
        )
        return stacked(self._as_declared(answer, step.sites) for answer in answers)

    def _require_names(self, answer: Any, expected: Any, when: str) -> None:
        if answer.keys() != expected.keys():
            raise InputError(
                f"{self._function.name} returned {', '.join(map(str, answer))} {when}, but"
                f" {', '.join(expected)} at first; it must always return the same names"
            )

    def _as_declared(self, answer: dict[str, Any], sites: int) -> Arrays:
        """The answer as arrays, refused unless it has the names and shapes of the first."""
        self._require_names(answer, self._variables, "here")
        # A stored length that this run does not ask for has not been tried.
        first, results = self._trials[sites].answer if sites in self._trials else answer, {}
        for name, variable in self._variables.items():
            values, problem = answer[name], ""
            if _form(values) != _form(first[name]):
                problem = "other dimensions, lengths or labels than at first; keep them the same"
            elif not np.can_cast(values.dtype, variable.dtype, "same_kind"):
                problem = f"{values.dtype} values, but real ones at first; make them always complex"
            elif np.isnan(np.asarray(values)).any():
                problem = (
                    "NaN, which in a store means not yet computed; return a number or inf. If it is"
                    " from simulate, the chain has not relaxed, so give that a higher max_time"
                )
            if problem:
                raise InputError(f"for {name}, {self._function.name} returned {problem}")
            results[name] = np.asarray(values, variable.dtype)
        return results


def _with_checks(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Declare as checks the times and the current's error, which `simulate` returns.

    A store that was begun before `simulate` returned them can then still grow. If the function
    returns nothing else they are the results, since checks alone do not tell that a cell is done.
    """
    is_whole = "thermal_error" in variables or "current_thermal_error" in variables
    beside = OF_CURRENT | (OF_AUTO if is_whole else {})
    results = {name: v for name, v in variables.items() if name not in beside}
    checks = {
        name: dataclasses.replace(beside[name], dims=v.dims, dtype=v.dtype, role="check")
        for name, v in variables.items()
        if name in beside
    }
    return results | checks if results else variables


def _form(values: Any) -> Any:
    indexes = getattr(values, "indexes", {})
    return values.shape, getattr(values, "dims", None), {d: i.tolist() for d, i in indexes.items()}

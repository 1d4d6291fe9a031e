"""The warnings of a store. They follow from its averages, so every reader gets the same ones."""

import functools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.averages import NO_ERROR, average
from ensemble.analysis.tables import measured
from ensemble.engine.error_bars import needed_for
from ensemble.errors import AccuracyWarning, Doubt
from ensemble.physics.chain import Chain
from ensemble.study import groups
from ensemble.study.kinds.base import Averages
from ensemble.study.rare import realizations_to_meet
from ensemble.study.specification import Specification
from ensemble.study.stored import required_in, specification_in
from ensemble.study.unused import warnings_of

_MOST_POINTS = 6


def warn(doubts: list[str]) -> None:
    """Issue warnings that point at the caller of the public function that calls this."""
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


def of_cells(dataset: xr.Dataset) -> list[str]:
    """The warnings of a Dataset of cells.

    It reads only the variables that the warnings need, and one value of each cell to count them.
    """
    study = required_in(dataset.attrs)
    reviewed = study.reviewer.reviewed if study.reviewer else ()
    if not (study.reviewer or study.target):
        return warnings_of(study)
    name = next(iter(study.variables))
    corner = dataset[name].variable.isel(dict.fromkeys(study.variables[name].dims, 0))
    wanted = needed_for([*reviewed, *study.target])
    needed = [name for name in study.variables if name in wanted and name in dataset]
    counted = dataset if name in needed else dataset.assign({name: corner})
    return of_averages(average(counted[list(dict.fromkeys([name, *needed]))]))


def of_averages(averages: xr.Dataset) -> list[str]:
    if (study := specification_in(averages.attrs)) is None:
        return []
    sweep = _Sweep(study, averages)
    doubts = [*sweep.review(), sweep.without_errors(), *sweep.missed()]
    has_cells = sweep.count.values > 0
    doubts = [Doubt(np.where(has_cells, doubt.severity, 0), doubt.text) for doubt in doubts]
    return warnings_of(study) + [sweep.placed(doubt) for doubt in doubts if doubt.applies.any()]


class _Sweep:
    """The averages at each point of the sweep, and the doubts that can be raised about them."""

    def __init__(self, study: Specification, averages: xr.Dataset) -> None:
        self.study, self.averages = study, averages
        count = averages["count"]
        self.count = count.max([dim for dim in count.dims if dim not in study.sweep])
        self._chain = functools.lru_cache(1)(self._first_chain)

    def _first_chain(self, point: tuple[tuple[str, float], ...]) -> Chain | None:
        """The chain of realization 0, or None if it needs a function or an array."""
        return None if self.study.is_opaque else self.study.model.chain(dict(point), 0)

    def _worst(self, values: xr.DataArray) -> Any:
        """At each point of the sweep, the largest value along all other dimensions."""
        others = [dim for dim in values.dims if dim not in self.count.dims]
        worst = values.variable.max(others) if others else values.variable
        return worst.set_dims(self.count.sizes).values

    def _values(self, index: tuple[int, ...]) -> dict[str, Any]:
        coords = self.count[index].coords
        return {name: coords[name].item() for name in self.study.sweep if name in coords}

    def _sample(self, index: tuple[int, ...]) -> tuple[Chain | None, complex]:
        values = self._values(index)
        point = self.study.point(values)
        shared = {name: values.get(name, self.study.sweep[name][0]) for name in self.study.shared}
        omega = self.study.model.frequencies(point, shared).item()
        return self._chain(tuple(point.items())), omega

    def review(self) -> Iterable[Doubt]:
        kind = self.study.reviewer
        return kind.review(self._for_review(kind.reviewed)) if kind else ()

    def _for_review(self, reviewed: tuple[str, ...]) -> Averages:
        names = [name for name in reviewed if f"{name}_err" in self.averages]
        count = self.count.values
        sites = self.averages.coords.get("sites", xr.DataArray(self.study.lengths[0]))
        least_groups = np.maximum(np.minimum(count, groups.WAYS), count // groups.SIZE)
        return Averages(
            mean={name: self._worst(self.averages[name]) for name in names},
            error={name: self._worst(self.averages[f"{name}_err"]) for name in names},
            count=count,
            groups=np.where(self.without_errors().applies, 1, least_groups),
            sites=self._worst(sites),
            options=self._options(),
            sample=self._sample,
        )

    def _options(self) -> dict[str, Any]:
        """The value at each point of the sweep of every option that is an expression."""
        model = self.study.model
        found = {name: np.zeros(self.count.shape) for name in model.options}
        for index in np.ndindex(self.count.shape) if found else ():
            for name, value in model.option_values(self.study.point(self._values(index))).items():
                found[name][index] = value
        return found

    def without_errors(self) -> Doubt:
        name = measured(self.averages)[0]
        is_lacking = self.averages[f"{name}_err"].isnull() & self.averages[name].notnull()
        return Doubt(
            self._worst(is_lacking) & (self.count.values > 1),
            f"the errors are NaN, because realizations share their clocks in groups: {NO_ERROR}",
        )

    def missed(self) -> Iterator[Doubt]:
        """The points that have not reached the `[target]`."""
        goals = {n: goal for n, goal in self.study.target.items() if f"{n}_err" in self.averages}
        if not goals:
            return
        ratios = [self._worst(self.averages[f"{n}_err"]) / goal for n, goal in goals.items()]
        ratio, count = np.nan_to_num(np.max(ratios, axis=0), nan=np.inf, posinf=np.inf), self.count
        is_missed = (ratio > 1) & (count.values > 0)
        worst = np.max(ratio, where=is_missed, initial=0)
        needed = np.max(count.values * np.where(is_missed, ratio, 0) ** 2)
        how = f"up to {worst:.3g} times the target, and about {needed:.2g} realizations would do"
        yield Doubt(
            np.where(is_missed, ratio, 0),
            f"the target for {', '.join(goals)} was missed:"
            f" the error is {how if worst < np.inf else 'not yet known'}; raise realizations",
        )
        to_meet = np.zeros(count.shape)
        for index in map(tuple, np.argwhere(~is_missed & (count.values > 0))):
            to_meet[index] = realizations_to_meet(self.study, self.study.point(self._values(index)))
        yield Doubt(
            np.where(count.values < to_meet, to_meet, 0),
            f"the target for {', '.join(goals)} may have been missed: the rates have rare values"
            " that few samples or none have met, so the error may be far too small; raise"
            f" realizations to {to_meet.max():.0f}",
        )

    def placed(self, doubt: Doubt) -> str:
        """The text of a warning, followed by the points that it applies to, the worst first."""
        flat = np.argsort(-np.ravel(doubt.severity).astype(float), kind="stable")
        total = int(doubt.applies.sum())
        places = [
            ", ".join(f"{name} = {value:g}" for name, value in self._values(index).items())
            for k in flat[: min(total, _MOST_POINTS)]
            for index in [np.unravel_index(k, self.count.shape)]
        ]
        if not places[0]:
            return doubt.text
        more = [f"and {total - _MOST_POINTS} more"] * (total > _MOST_POINTS)
        heading = f"{doubt.text}. This is so at {total} of {self.count.size} point(s):"
        return "\n  ".join([heading, *places, *more])

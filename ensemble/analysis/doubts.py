"""The warnings of a store. They follow from its averages, so every reader gets the same ones."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.averages import NO_ERROR, average
from ensemble.analysis.tables import measured
from ensemble.errors import AccuracyWarning, Doubt
from ensemble.physics.chain import Chain
from ensemble.study import groups
from ensemble.study.kinds.base import Averages
from ensemble.study.rare import realizations_to_meet
from ensemble.study.study import Study, from_json

_MOST_POINTS = 6


def warn(doubts: list[str]) -> None:
    """On behalf of the public function that calls this."""
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


def of_cells(dataset: xr.Dataset, study: Study) -> list[str]:
    """Reads only the variables that the warnings need, or else one value of each cell."""
    needed = [name for name in dataset if name in (*study._kind.reviewed, *study.target)]
    first = dataset[next(iter(dataset))]
    corner = first.isel({dim: 0 for dim in first.dims if dim not in (*study.sweep, "realization")})
    corner = corner.drop_vars([name for name in corner.coords if not corner[name].ndim])
    return of_averages(average(dataset.assign(_first=corner)[["_first", *needed]]))


def of_averages(averages: xr.Dataset) -> list[str]:
    if "study" not in averages.attrs:
        return []
    sweep = _Sweep(from_json(averages.attrs["study"]), averages)
    doubts = [
        *sweep.study._kind.review(sweep.for_review()),
        sweep.without_errors(),
        *sweep.missed(),
    ]
    has_cells = sweep.count.values > 0
    doubts = [Doubt(np.where(has_cells, doubt.severity, 0), doubt.text) for doubt in doubts]
    return [sweep.placed(doubt) for doubt in doubts if doubt.applies.any()]


class _Sweep:
    """The averages, point by point."""

    def __init__(self, study: Study, averages: xr.Dataset) -> None:
        self.study, self.averages = study, averages
        count = averages["count"]
        self.count = count.max([dim for dim in count.dims if dim not in study.sweep])
        self._chain = functools.lru_cache(1)(lambda point: study._model.chain(dict(point), 0))

    def _worst(self, values: xr.DataArray) -> Any:
        """Over the sweep: the largest along any other dimensions."""
        others = [dim for dim in values.dims if dim not in self.count.dims]
        worst = values.variable.max(others) if others else values.variable
        return worst.set_dims(self.count.sizes).values

    def _values(self, index: tuple[int, ...]) -> dict[str, Any]:
        coords = self.count[index].coords
        return {name: coords[name].item() for name in self.study.sweep if name in coords}

    def _sample(self, index: tuple[int, ...]) -> tuple[Chain, complex]:
        values = self._values(index)
        point = self.study._point(values)
        shared = {name: values.get(name, self.study.sweep[name][0]) for name in self.study._shared}
        omega = self.study._model.frequencies(point, shared).item()
        return self._chain(tuple(point.items())), omega

    def for_review(self) -> Averages:
        names = [name for name in self.study._kind.reviewed if f"{name}_err" in self.averages]
        count = self.count.values
        sites = self.averages.coords.get("sites", xr.DataArray(self.study._lengths[0]))
        least_groups = np.maximum(np.minimum(count, groups.WAYS), count // groups.SIZE)
        return Averages(
            mean={name: self._worst(self.averages[name]) for name in names},
            error={name: self._worst(self.averages[f"{name}_err"]) for name in names},
            count=count,
            groups=np.where(self.without_errors().applies, 1, least_groups),
            sites=self._worst(sites),
            sample=self._sample,
        )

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
            to_meet[index] = realizations_to_meet(
                self.study, self.study._point(self._values(index))
            )
        yield Doubt(
            np.where(count.values < to_meet, to_meet, 0),
            f"the target for {', '.join(goals)} may have been missed: the rates have rare values"
            " that few samples or none have met, so the error may be far too small; raise"
            f" realizations to {to_meet.max():.0f}",
        )

    def placed(self, doubt: Doubt) -> str:
        """The text, with the points that it applies to, the worst first."""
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

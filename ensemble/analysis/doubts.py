"""The warnings of a store. They follow from its averages, so every reader gets the same ones."""

import collections
import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.averages import averages_of
from ensemble.analysis.tables import measured
from ensemble.engine.error_bars import needed_for
from ensemble.errors import Doubt
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo import groups
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.physics.monte_carlo.measuring.convergence import most_telling, unrelaxed
from ensemble.physics.monte_carlo.measuring.schedule import Window
from ensemble.study.formulas import rare_disorder
from ensemble.study.formulas.definitions import GENE, as_label
from ensemble.study.formulas.model import Model
from ensemble.study.kinds.base import Averages
from ensemble.study.record.older import miscounted_hops
from ensemble.study.record.recorded import required_in, specification_in
from ensemble.study.record.specification import Specification
from ensemble.study.record.unused_names import warnings_of
from ensemble.study.study import Study

_MOST_POINTS = 6
_WITHOUT_TARGET = 0.01
"""Without a target, the precision that decides which rare samples matter is this over the count.

That leaves out those that fewer than one study in a thousand would meet.
"""
_TRIALS_EACH, _TRIAL_SECONDS = 16, 0.5
"""A function's rates are tried for so many times the realizations, or for this long at a point."""


def of_cells(dataset: xr.Dataset, source: Study | None = None) -> list[str]:
    """The warnings of a Dataset of cells.

    It reads only the variables that the warnings need, and one value of each cell to count them.
    The study that was its `source` still has its functions, which can be tried for rare samples.
    """
    study = required_in(dataset.attrs)
    reviewed = study.reviewer.reviewed if study.reviewer else ()
    if not (study.reviewer or study.target or study.model.is_random):
        return warnings_of(study)
    name = next(iter(study.variables))
    corner = dataset[name].variable.isel(dict.fromkeys(study.variables[name].dims, 0))
    wanted = needed_for([*reviewed, *study.target])
    needed = [name for name in study.variables if name in wanted and name in dataset]
    counted = dataset if name in needed else dataset.assign({name: corner})
    averages = averages_of(counted[list(dict.fromkeys([name, *needed]))])
    return of_averages(averages, source._parts.model if source else None)


def of_averages(averages: xr.Dataset, model: Model | None = None) -> list[str]:
    if (study := specification_in(averages.attrs)) is None:
        return of_unrelaxed(averages)
    sweep = _Sweep(study, averages)
    doubts = [*sweep.review(), sweep.without_errors(), sweep.missed()]
    doubts.append(sweep.too_few_to_meet(model or study.model))
    return warnings_of(study) + _of_older_hops(study, averages) + sweep.placed(doubts)


def of_times(averages: xr.Dataset) -> list[str]:
    """Those of the warnings that say that a mean is wrong, and not only that it is uncertain."""
    if (study := specification_in(averages.attrs)) is None:
        return of_unrelaxed(averages)
    texts = _of_older_hops(study, averages)
    if study.is_simulation:
        sweep = _Sweep(study, averages)
        texts += sweep.placed(sweep.review())
    return texts


def of_unrelaxed(results: xr.Dataset | xr.Coordinates) -> list[str]:
    """The reason for the points that are NaN, which needs nothing but their coordinate."""
    coords = getattr(results, "coords", results)
    if UNRELAXED not in coords or not (share := coords[UNRELAXED]).any():
        return []
    return [_placed(unrelaxed(share.values, 0), share, map(str, share.dims))]


def _of_older_hops(study: Specification, averages: xr.Dataset) -> list[str]:
    return [*filter(None, [miscounted_hops(averages.attrs, study.tables, averages.data_vars)])]


def of_points(dataset: xr.Dataset, applies: xr.DataArray, text: str) -> list[str]:
    """A warning for the points of the sweep at which it `applies` anywhere, if there are any."""
    sweep = required_in(dataset.attrs).sweep
    points = applies.any([dim for dim in applies.dims if dim not in sweep])
    return [_placed(Doubt(points.values, text), points, sweep)] if points.any() else []


def _values(point: xr.DataArray, sweep: Iterable[str]) -> dict[str, Any]:
    return {name: point.coords[name].item() for name in sweep if name in point.coords}


def _placed(doubt: Doubt, points: xr.DataArray, sweep: Iterable[str]) -> str:
    """The text of a warning, followed by the points that it applies to, the worst first."""
    flat = np.argsort(-np.ravel(doubt.severity).astype(float), kind="stable")
    total, sweep = int(doubt.applies.sum()), [*sweep]
    places = [
        ", ".join(f"{n} = {as_label(v)}" for n, v in _values(points[index], sweep).items())
        for k in flat[: min(total, _MOST_POINTS)]
        for index in [np.unravel_index(k, points.shape)]
    ]
    if not places[0]:
        return doubt.text
    more = [f"and {total - _MOST_POINTS} more"] * (total > _MOST_POINTS)
    heading = f"{doubt.text}. This is so at {total} of {points.size} point(s):"
    return "\n  ".join([heading, *places, *more])


class _Sweep:
    """The averages at each point of the sweep, and the doubts that can be raised about them."""

    def __init__(self, study: Specification, averages: xr.Dataset) -> None:
        self.study, self.averages = study, averages
        count = averages["count"]
        self.count = count.max([dim for dim in count.dims if dim not in study.sweep])
        self.goals = {
            name: goal for name, goal in study.target.items() if f"{name}_err" in averages
        }
        labels = {n: count[n].values for n in study.sweep if n in self.count.coords}
        self._labels: Any = {n: v.tolist() for n, v in labels.items() if v.ndim}
        self._fixed = {name: v.item() for name, v in labels.items() if not v.ndim}
        self.unrelaxed = self._worst(averages.coords.get(UNRELAXED, xr.DataArray(0.0)))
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
        places = zip(self.count.dims, index, strict=True)
        return self._fixed | {str(d): self._labels[d][k] for d, k in places if d in self._labels}

    def _sample(self, index: tuple[int, ...]) -> tuple[Chain | None, complex]:
        values = self._values(index)
        point = self.study.point(values)
        shared = {name: values.get(name, self.study.sweep[name][0]) for name in self.study.shared}
        omega = self.study.model.frequencies(point, shared).item()
        return self._chain(tuple(point.items())), omega

    def placed(self, doubts: Iterable[Doubt]) -> list[str]:
        known = [Doubt(np.where(self.count.values > 0, d.severity, 0), d.text) for d in doubts]
        return [_placed(d, self.count, self.study.sweep) for d in known if d.applies.any()]

    def review(self) -> Iterable[Doubt]:
        kind = self.study.reviewer
        return kind.review(self._for_review(kind.reviewed)) if kind else ()

    def _telling(self, name: str) -> Any:
        """A mean and its error. Of several species, each point takes the one that is largest."""
        both = self.averages[name], self.averages[f"{name}_err"]
        if "species" in self.study.sweep or "species" not in both[0].dims:
            return both
        dims: Any = {"input_core_dims": [["species"]] * 2, "output_core_dims": [[], []]}
        return xr.apply_ufunc(most_telling, *both, **dims)

    def _for_review(self, reviewed: tuple[str, ...]) -> Averages:
        found = {name: self._telling(name) for name in reviewed if f"{name}_err" in self.averages}
        count = self.count.values
        sites = self.averages.coords.get("sites", xr.DataArray(self.study.lengths[0]))
        least_groups = count
        if self.study.has_groups:
            # There is no error with fewer than four groups, unless each is one realization.
            least_groups = np.maximum(np.minimum(count, 4), -(-count // groups.SIZE))
        return Averages(
            mean={name: self._worst(mean) for name, (mean, _) in found.items()}
            | {UNRELAXED: self.unrelaxed},
            error={name: self._worst(error) for name, (_, error) in found.items()},
            count=count,
            groups=np.where(self.without_errors().applies, 1, least_groups),
            sites=self._worst(sites),
            options=self._options(),
            sample=self._sample,
        )

    def _options(self) -> dict[str, Any]:
        """The value at each point of the sweep of each time that is an expression."""
        model = self.study.model
        found: dict[str, Any] = collections.defaultdict(lambda: np.zeros(self.count.shape))
        for index in np.ndindex(self.count.shape) if {*Window._fields} & {*model.options} else ():
            for name, value in model.option_values(self.study.point(self._values(index))).items():
                found[name][index] = value
        return dict(found)

    def without_errors(self) -> Doubt:
        name = measured(self.averages)[0]
        error = self.averages[f"{name}_err"]
        why = error.attrs.get("comment", "there are too few independent realizations")
        return Doubt(
            self._worst(error.isnull() & self.averages[name].notnull()) & (self.count.values > 1),
            f"the errors are NaN, because {why}; raise realizations",
        )

    def _in_targets(self, suffix: str) -> Any:
        """At each point, the largest mean or error in units of its target, or 0 without one."""
        ratios = [np.zeros(self.count.shape)]
        with np.errstate(over="ignore"):
            for name, goal in self.goals.items():
                ratios.append(self._worst(abs(self.averages[name + suffix])) / goal)
        return np.nan_to_num(np.max(ratios, axis=0), nan=np.inf, posinf=np.inf)

    def missed(self) -> Doubt:
        """The points that have not reached the `[target]`."""
        ratio, count = self._in_targets("_err"), self.count.values
        severity = np.where((ratio > 1) & (count > 0) & (self.unrelaxed == 0), ratio, 0)
        with np.errstate(over="ignore"):
            worst, needed = severity.max(), np.max(count * severity**2)
        how = f"up to {worst:.3g} times the target, and about {needed:.2g} realizations would do"
        return Doubt(
            severity,
            f"the target for {', '.join(self.goals)} was missed:"
            f" the error is {how if worst < np.inf else 'not yet known'}; raise realizations",
        )

    def too_few_to_meet(self, model: Model) -> Doubt:
        """The points whose rates have rare values, which their samples have seldom met."""
        count = self.count.values
        trials = np.clip(_TRIALS_EACH * count.max(), 16 * _TRIALS_EACH, rare_disorder.TRIALS)
        rarity = rare_disorder.Rarity(
            model, rare_disorder.TRIALS if self.goals else trials, _TRIAL_SECONDS
        )
        precision = _WITHOUT_TARGET / np.maximum(count, 1)
        if self.goals:
            precision = rare_disorder.precision_of(self.study, self._in_targets(""))
        # One sample claims no error for the disorder, and a missed target has the same remedy.
        where = (count > 1) & ~self.missed().applies
        needed = self._needed(rarity, np.asarray(precision), np.asarray(where))
        severity = np.where(where & (count < needed), needed, 0)
        missed = f"the target for {', '.join(self.goals)} may have been missed: "
        return Doubt(
            severity,
            f"{missed * bool(self.goals)}the rates have rare values that few samples or none have"
            " met, so the mean may be off by far more than its error; raise realizations to"
            f" {severity.max():.0f}",
        )

    def _needed(self, rarity: rare_disorder.Rarity, precision: Floats, where: Any) -> Floats:
        """The realizations that are needed, found at once along all that the rates do not read."""
        needed, sizes = np.zeros(self.count.shape), self.count.sizes
        reads = [str(dim).lower() in rarity.reads for dim in sizes]
        shape = [
            size if is_read else 1 for size, is_read in zip(sizes.values(), reads, strict=True)
        ]
        # Of all genes, the shortest is the least likely to meet a rare rate.
        genes = self.study.genes
        shortest = {GENE: genes.of_each_length()[genes.lengths[0]]} if genes else {}
        for index in np.ndindex(*shape) if rarity.reads else ():
            part = tuple(k if r else slice(None) for k, r in zip(index, reads, strict=True))
            # Labels that the user has changed may no longer give a chain.
            with contextlib.suppress(ValueError):
                if where[part].any():
                    point = self.study.point(self._values(index) | shortest)
                    needed[part] = rarity.needed(point, precision[part])
        return needed

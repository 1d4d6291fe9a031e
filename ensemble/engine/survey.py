"""A look at a few chains before any work: to refuse bad rates early, and to learn the cost."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ensemble.engine.store.layout import Layout
from ensemble.errors import InputError
from ensemble.physics.chain import Arrays
from ensemble.study.formulas.definitions import Point, as_label
from ensemble.study.kinds.base import Cost
from ensemble.study.record.specification import Specification
from ensemble.study.schema import limits

_CHAINS = 1000
_SITES = 4 * 10**6
_GENE_CLASSES, _GENES_OF_A_CLASS = 25, 8
"""The cost of many genes is estimated from a few in each of some classes of length."""


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The size and the cost of a whole study. `costs` has an entry for each length of chain."""

    costs: dict[int, Cost]
    cells: int
    seconds: float
    task_bytes: int
    store_bytes: int


def describe(study: Specification, point: Point, realizations: range) -> str:
    values = [f"{n} = {as_label(point[n.lower()])}" for n in study.sweep if n.lower() in point]
    first, last = realizations[0], realizations[-1]
    which = f"realization {first}" if first == last else f"realizations {first} to {last}"
    which += f" in steps of {realizations.step}" * (first != last and realizations.step > 1)
    return ", ".join([*values, which])


@contextlib.contextmanager
def _at(study: Specification, point: Point, realization: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = describe(study, point, range(realization, realization + 1))
        raise InputError(f"{error} (at {where})") from None


def _points(study: Specification, chains: list[Point], budget: int) -> list[Point]:
    """The points at which the chain differs. If they are too many, an even choice with the ends.

    All of the `chains` are among them, each of which is a length or a gene.
    """
    axes = {n.lower(): sorted(v) for n, v in study.swept_numbers.items() if n != "sites"}
    axes |= {name: axes[name][:1] for name in study.shared}
    counts = {name: len(values) for name, values in axes.items()}
    while len(chains) * math.prod(counts.values()) > budget and max(counts.values(), default=0) > 2:
        longest = max(counts, key=counts.__getitem__)
        counts[longest] = counts[longest] // 2 + 1
    chosen = [
        [values[k] for k in np.linspace(0, len(values) - 1, counts[name]).round().astype(int)]
        for name, values in axes.items()
    ]
    swept = [dict(zip(axes, values, strict=True)) for values in itertools.product(*chosen)]
    return [{**values, **chain} for chain in chains for values in swept]


def _some_frequencies(study: Specification) -> Arrays:
    """An even choice among the swept frequencies at which a chain is taken, with the ends."""
    axes = [np.sort(study.sweep[name]) for name in study.shared]
    chosen = [axis[np.unique(np.linspace(0, len(axis) - 1, 16).astype(int))] for axis in axes]
    return dict(zip(study.shared, map(np.ravel, np.meshgrid(*chosen)), strict=True))


def _cost(study: Specification, chains: list[Point], classes: int) -> Cost:
    """The mean cost of one of several classes of chains."""
    model, sites = study.model, max(chain["sites"] for chain in chains)
    budget = max(1, min(_CHAINS, _SITES // sites) // classes)
    points, costs = _points(study, chains, 4 * budget), []
    samples = min(study.realizations, max(1, budget // len(points))) if model.is_random else 1
    for realization, point in itertools.product(range(samples), points):
        with _at(study, point, realization):
            kind, chain = study.kind_at(point), model.chain(point, realization)
            kind.check(chain)
            if not realization:
                omega = model.frequencies(point, _some_frequencies(study))
                if point is points[0] or point is points[-1]:
                    kind.check_frequencies(chain, omega)
                costs.append(kind.cost(chain, functools.partial(model.chain, point)))
    lanes = max(cost.lanes for cost in costs)
    return Cost(
        float(np.mean([cost.setup * lanes / cost.lanes for cost in costs])),
        float(np.mean([cost.per_frequency for cost in costs])),
        max(cost.memory for cost in costs) + model.memory(sites),
        lanes,
        float(np.mean([cost.effort for cost in costs])),
        any(cost.is_grouped for cost in costs),
    )


def _costs(study: Specification) -> dict[int, Cost]:
    if not (genes := study.genes):
        return {s: _cost(study, [{"sites": s}], len(study.lengths)) for s in study.lengths}
    # If a table by gene gives a bad rate, it is most likely at one of its extremes.
    for name in genes.extremes():
        _cost(study, [genes.point(name)], _CHAINS)
    ranked, costs = sorted(genes.listed, key=lambda name: genes.listed[name].sites), {}
    classes = min(len(ranked), _GENE_CLASSES)
    for ranks in np.array_split(np.arange(len(ranked)), classes):
        chosen = np.unique(np.linspace(ranks[0], ranks[-1], _GENES_OF_A_CLASS).round().astype(int))
        chains: list[Point] = [genes.point(ranked[rank]) for rank in chosen]
        cost, mean = _cost(study, chains, classes), np.mean([chain["sites"] for chain in chains])
        for sites in {genes.listed[ranked[rank]].sites for rank in ranks}:
            costs[sites] = dataclasses.replace(cost, setup=float(cost.setup * sites / mean))
    return costs


def survey(study: Specification) -> Estimate:
    study.kind.check_realizations(study.realizations)
    layout, longest = Layout.new(study), max(study.lengths)
    _check_memory(2 * layout.cell_bytes(longest), longest)
    costs = _costs(study)
    task_bytes = max(c.memory + 2 * c.lanes * layout.cell_bytes(s) for s, c in costs.items())
    _check_memory(task_bytes, longest)
    cells = math.prod(layout.shape) * study.realizations
    frequencies = math.prod(len(study.sweep[name]) for name in study.shared)
    points = collections.Counter(layout.lengths.ravel().tolist())
    seconds = sum(
        points[sites]
        // frequencies
        * math.ceil(study.realizations / cost.lanes)
        * cost.seconds(frequencies)
        for sites, cost in costs.items()
    )
    store_bytes = study.realizations * sum(n * layout.cell_bytes(s) for s, n in points.items())
    return Estimate(costs, cells, seconds, task_bytes, store_bytes)


def _check_memory(needed: int, sites: int) -> None:
    if needed > limits.TASK_BYTES:
        raise InputError(
            f"at sites = {sites} a task needs {needed / 1e9:.3g} GB of memory, over the limit of"
            f" {limits.TASK_BYTES / 1e9:g} GB; lower sites, or ask for fewer times or observables"
        )

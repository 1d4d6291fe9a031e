"""A look at a few chains before any work: to refuse bad rates early, and to learn the cost."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.engine.store.layout import Layout
from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Chain
from ensemble.study.formulas.definitions import GENE, Point, as_label
from ensemble.study.kinds.base import Cost
from ensemble.study.record.specification import Specification
from ensemble.study.schema import limits

_CHAINS = 1000
_SITES = 4 * 10**6
_GENE_CLASSES, _GENES_OF_A_CLASS = 25, 8
"""The cost of many genes is estimated from a few in each of some classes of length."""
_LONG_SECONDS, _WORTH_ADVICE = 30.0, 4.0
"""A shortcut is advised if a study takes this long, and this many times as long as with it."""
_ABREAST_BYTES = 2**27
"""The results of the points that go abreast take at most this for each realization."""


@dataclasses.dataclass
class Costs:
    """The mean cost for each length of chain. Where points go abreast, some have their own too."""

    by_length: dict[int, Cost] = dataclasses.field(default_factory=dict)
    by_point: dict[frozenset[Any], Cost] = dataclasses.field(default_factory=dict)

    def at(self, point: Point) -> Cost:
        return self.by_point.get(frozenset(point.items())) or self.by_length[int(point["sites"])]


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The size and the cost of a whole study, and `advice` if a shortcut would save much of it."""

    costs: Costs
    cells: int
    seconds: float
    task_bytes: int
    store_bytes: int
    advice: str


def describe(study: Specification, point: Point, realizations: range) -> str:
    values = [f"{n} = {as_label(point[n.lower()])}" for n in study.sweep if n.lower() in point]
    first, last = realizations[0], realizations[-1]
    which = f"realization {first}" if first == last else f"realizations {first} to {last}"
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


def _some_chains(study: Specification) -> Iterator[Chain]:
    """Chains from all over the study, which are made only as far as they are asked for."""
    lengths = study.lengths[0], study.lengths[-1]
    chains: list[Point] = [{"sites": sites} for sites in dict.fromkeys(lengths)]
    if genes := study.genes:
        chains = [*map(genes.point, [next(iter(genes.listed)), *genes.extremes()])]
    budget = max(1, min(_CHAINS, _SITES // max(study.lengths)))
    points = _points(study, chains, budget)
    samples = min(study.realizations, max(1, budget // len(points))) if study.model.is_random else 1
    return (study.model.chain(point, r) for r in range(samples) for point in points)


def _some_frequencies(study: Specification) -> Arrays:
    """An even choice among the swept frequencies at which a chain is taken, with the ends."""
    axes = [np.sort(study.sweep[name]) for name in study.shared]
    chosen = [axis[np.unique(np.linspace(0, len(axis) - 1, 16).astype(int))] for axis in axes]
    return dict(zip(study.shared, map(np.ravel, np.meshgrid(*chosen)), strict=True))


def _sampled(study: Specification, chains: list[Point], classes: int) -> list[tuple[Point, Cost]]:
    """Check some points of one of several classes of chains, and return them with their costs."""
    model, sites = study.model, max(chain["sites"] for chain in chains)
    budget = max(1, min(_CHAINS, _SITES // sites) // classes)
    points, costs = _points(study, chains, 4 * budget), []
    samples = min(study.realizations, max(1, budget // len(points))) if model.is_random else 1
    for point, realization in itertools.product(points, range(samples)):
        with _at(study, point, realization):
            kind, chain = study.kind_at(point), model.chain(point, realization)
            kind.check(chain)
            if not realization:
                omega = model.frequencies(point, _some_frequencies(study))
                if point is points[0] or point is points[-1]:
                    kind.check_frequencies(chain, omega)
                costs.append((point, kind.cost(chain, functools.partial(model.chain, point))))
    return costs


def _mean(study: Specification, sampled: list[tuple[Point, Cost]], chains: int) -> Cost:
    """The mean cost of sampled points, which belong to so many lengths or genes."""
    costs, sites = [cost for _, cost in sampled], max(point["sites"] for point, _ in sampled)
    lanes = max(cost.lanes for cost in costs)
    mean = Cost(
        float(np.mean([cost.setup * lanes / cost.lanes for cost in costs])),
        float(np.mean([cost.per_frequency for cost in costs])),
        max(cost.memory for cost in costs) + study.model.memory(sites),
        lanes,
        float(np.mean([cost.effort for cost in costs])),
    )
    companies = collections.defaultdict(list)
    for point, cost in sampled:
        if cost.company:
            companies[cost.company.key, point.get(GENE)].append(cost)
    if len(largest := max(companies.values(), key=len, default=[])) < 2:
        return mean
    swept = math.prod(len(values) for n, values in study.swept_numbers.items() if n != "sites")
    stands_for, saved, extra = swept * chains / len(sampled), 0.0, 0
    for some in companies.values():
        cost, company, points = some[0], some[0].company, round(len(some) * stands_for)
        assert company
        saved += len(some) * (cost.setup - cost.seconds_abreast(points) / points)
        extra = max(extra, company.memory + min(points, company.most) * company.memory_each)
    left = 1 - saved * lanes / len(costs) / mean.setup
    return dataclasses.replace(
        mean, memory=mean.memory + extra, company=largest[0].company, left=left
    )


def _costs(study: Specification) -> Costs:
    costs = Costs()
    if not (genes := study.genes):
        for sites in study.lengths:
            sampled = _sampled(study, [{"sites": sites}], len(study.lengths))
            costs.by_length[sites] = mean = _mean(study, sampled, 1)
            costs.by_point |= {frozenset(p.items()): cost for p, cost in sampled if mean.company}
        return costs
    # If a table by gene gives a bad rate, it is most likely at one of its extremes.
    for name in genes.extremes():
        _sampled(study, [genes.point(name)], _CHAINS)
    ranked = sorted(genes.listed, key=lambda name: genes.listed[name].sites)
    classes = min(len(ranked), _GENE_CLASSES)
    for ranks in np.array_split(np.arange(len(ranked)), classes):
        chosen = np.unique(np.linspace(ranks[0], ranks[-1], _GENES_OF_A_CLASS).round().astype(int))
        chains: list[Point] = [genes.point(ranked[rank]) for rank in chosen]
        cost = _mean(study, _sampled(study, chains, classes), len(chains))
        length = np.mean([chain["sites"] for chain in chains])
        for sites in {genes.listed[ranked[rank]].sites for rank in ranks}:
            costs.by_length[sites] = cost.times(float(sites / length))
    return costs


def most_abreast(cost: Cost, cell_bytes: int) -> int:
    """The most points of a company that make one piece of work."""
    return max(min(cost.company.most, _ABREAST_BYTES // cell_bytes), 1) if cost.company else 1


def _seconds(study: Specification, points: dict[int, int], costs: Costs, count: int) -> float:
    """The time for `count` realizations, with so many `points` at each length."""
    frequencies = math.prod(len(study.sweep[name]) for name in study.shared)
    seconds = 0.0
    for sites, cost in costs.by_length.items():
        steps = points[sites] // frequencies * math.ceil(count / cost.lanes)
        seconds += steps * cost.seconds(frequencies) * cost.left
    return seconds


def _advice(study: Specification, points: dict[int, int], seconds: float) -> str:
    if seconds < _LONG_SECONDS or not (study.live and (shortcut := study.kind.shortcut())):
        return ""
    other = dataclasses.replace(study, live=(shortcut.kind, study.live[1]))
    # One realization of each point is enough here, since the rates have been checked.
    costs = _costs(other.extended(study.sweep, 1))
    factor = seconds / _seconds(study, points, costs, max(study.realizations, shortcut.fewest))
    rounded = float(f"{factor:.1g}")
    text = f"this study would run about {rounded:g} times as fast with {shortcut.advice}"
    return text * (factor >= _WORTH_ADVICE)


def survey(study: Specification) -> Estimate:
    study.kind.check_realizations(study.realizations)
    layout, longest = Layout.new(study), max(study.lengths)
    _check_memory(2 * layout.cell_bytes(longest), longest)
    costs, points = _costs(study), collections.Counter(layout.lengths.ravel().tolist())
    study.kind.check_start(_some_chains(study))
    task_bytes = 0
    for sites, cost in costs.by_length.items():
        size = layout.cell_bytes(sites)
        cells = max(cost.lanes, min(most_abreast(cost, size), points[sites]))
        task_bytes = max(task_bytes, cost.memory + 2 * cells * size)
    _check_memory(task_bytes, longest)
    seconds = _seconds(study, points, costs, study.realizations)
    store_bytes = study.realizations * sum(n * layout.cell_bytes(s) for s, n in points.items())
    cells, advice = math.prod(layout.shape) * study.realizations, _advice(study, points, seconds)
    return Estimate(costs, cells, seconds, task_bytes, store_bytes, advice)


def _check_memory(needed: int, sites: int) -> None:
    if needed > limits.TASK_BYTES:
        raise InputError(
            f"at sites = {sites} a task needs {needed / 1e9:.3g} GB of memory, over the limit of"
            f" {limits.TASK_BYTES / 1e9:g} GB; lower sites, or ask for fewer times or observables"
        )

"""From a Study to its specification. Functions are taken as they are at this moment."""

import collections
import dataclasses
import functools
import uuid
from typing import Any

from ensemble.errors import InputError, naming
from ensemble.physics.model.initial import Filling, check_start
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.rules import Table
from ensemble.study.formulas.definitions import Point, seed_at
from ensemble.study.formulas.model import Model
from ensemble.study.formulas.supplied_rates import RateFunction
from ensemble.study.kinds.base import Kind
from ensemble.study.kinds.measured import Measured
from ensemble.study.kinds.users_function import UsersFunction
from ensemble.study.record.specification import Dimension, Specification, frozen
from ensemble.study.schema import names
from ensemble.study.schema.fields import Frozen
from ensemble.study.study import Parts, Study


def resolve(study: Study) -> Specification:
    parts = Parts(study, study.realizations)
    model, kind, tables = parts.model, parts.kind, parts.tables
    firsts = {name.lower(): values[0] for name, values in study.sweep.items()}
    points: list[Point] = [firsts | {"sites": sites} for sites in parts.lengths]
    if parts.genes:
        genes = parts.genes.of_each_length()
        points = [firsts | parts.genes.point(genes[sites]) for sites in parts.lengths]
    run = uuid.uuid4().hex
    _prepare_rates(model, points[0], run)
    if parts.function:
        with naming("kind"):
            parts.function.prepare(run)
            kind = UsersFunction.tried(parts.function, model, points)
        names.check_results(kind.variables(), parts.labels, study.target)
        tables["kind"] = parts.function.description
    if isinstance(kind, Measured) and kind.observed:
        with naming("options.observables"):
            _try_observables(kind, model, points, run)
        names.check_results(kind.variables(), parts.labels, study.target)
        tables["options"] = kind.options()
    monomers, rules = tables.get("monomers", {}), Table.read(study.rules)
    of_rules = {r: model.supplied.get(model.rules[r], v) for r, v in rules.values.items()}
    live: dict[str, dict[str, Any]] = {
        "rates": {n: model.supplied.get(n.lower(), given) for n, given in study.rates.items()},
        "monomers": {n: model.supplied.get(n, v) for n, v in monomers.items()},
        "rules": Table(of_rules, rules.sides).written(),
        "boundary": study.boundary,
    }
    tables |= {name: _described(table) for name, table in live.items() if table}
    resolved = Specification(
        tables=frozen(tables),
        options=frozen(kind.resolved_options()),
        variables=Frozen(kind.variables()),
        dimensions=_dimensions(kind, parts.lengths, not model.is_open),
        shared=parts.shared,
        has_groups=kind.has_groups,
        live=(kind, frozen(live)),
        genes=parts.genes,
    )
    functions = resolved.functions.items()
    resolved = dataclasses.replace(resolved, sources=frozen({n: f.digests() for n, f in functions}))
    return resolved.with_doubts(f"{field}: {text}" for field, f in functions for text in f.doubts)


def _described(given: Any) -> Any:
    if isinstance(given, dict):
        return {name: _described(entry) for name, entry in given.items()}
    return given.describe() if hasattr(given, "describe") else given


def _prepare_rates(model: Model, point: Point, run: str) -> None:
    sites, value_of = int(point["sites"]), functools.partial(model.value, point=point)
    for name, given in model.supplied.items():
        if isinstance(given, RateFunction):
            with naming(model.field(name)):
                seed = seed_at(point, model.seed)
                given.prepare(run, len(model.places(name, sites)), seed, value_of)


def _try_observables(kind: Measured, model: Model, points: list[Point], run: str) -> None:
    for observed in kind.observed:
        observed.function.prepare(run)
    for point in points:
        shape, start = Shape.of(model.chain(point, 0)), kind.at(model.option_values(point)).start
        if isinstance(start, Filling):
            check_start(start, shape)
        for observed in kind.observed:
            observed.try_on(shape, start, functools.partial(model.value, point=point))


def _dimensions(kind: Kind, lengths: tuple[int, ...], is_ring: bool) -> Frozen:
    found: dict[str, Dimension] = {}
    sizes: dict[str, list[tuple[int, int]]] = collections.defaultdict(list)
    for sites in lengths:
        for name, labels in kind.coordinates(sites, is_ring).items():
            own = Dimension.of(sites, labels)
            if not own.agrees_with(found.setdefault(name, own)):
                raise InputError(
                    f"the labels of {name} differ between lengths of chain, and a longer chain may"
                    " only add to them; label it by index"
                )
            found[name] = max(found[name], own, key=Dimension.size)
            sizes[name] += own.sizes
    return Frozen({n: dataclasses.replace(dim, sizes=tuple(sizes[n])) for n, dim in found.items()})

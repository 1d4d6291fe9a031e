"""A study's tables as objects, checked against each other. No function is called."""

import math
from typing import TYPE_CHECKING

import pydantic

from ensemble.errors import InputError
from ensemble.study import fields, limits, names
from ensemble.study.function import Function
from ensemble.study.kinds import KINDS
from ensemble.study.kinds.base import Kind
from ensemble.study.kinds.measurement import UsersFunction
from ensemble.study.model import FREQUENCIES, Model, naming
from ensemble.study.supplied import RateArray

if TYPE_CHECKING:
    from ensemble.study.study import Study


class Parts:
    """`shared` are the swept frequencies along which the chain stays the same."""

    def __init__(self, study: "Study") -> None:
        self.kind, self.lengths = _kind(study), _lengths(study)
        names.check_defined(study.rates, study.sweep, self.kind)
        self.model = model = Model(study.rates, study.boundary, study.sweep, study.seed)
        self.function = _function(study, model) if callable(study.kind) else None
        taken = self.function.keywords.values() if self.function else ()
        names.check_used(model, study.sweep, self.kind, taken)
        for sites in self.lengths:
            model.check_lists(sites)
        _check_rows(model, study.realizations)
        if not self.function:
            names.check_results(self.kind.variables(), study.sweep, study.target)
        read = {name for d in model.definitions.values() for name in getattr(d, "names", ())}
        swept = study.sweep if self.kind.has_frequency else ()
        self.shared = tuple(name for name in swept if name in FREQUENCIES and name not in read)


def _kind(study: "Study") -> Kind:
    kind = UsersFunction if callable(study.kind) else KINDS[study.kind]
    with naming("options"):
        if study.options and not kind.model_fields:
            raise InputError(f"kind {getattr(study.kind, '__name__', study.kind)} has none")
        options = fields.table(study.options, kind.model_fields)
    try:
        return kind(**options)
    except pydantic.ValidationError as error:
        raise fields.plainly(error, "options") from None


def _lengths(study: "Study") -> tuple[int, ...]:
    if (study.sites is None) == ("sites" not in study.sweep):
        raise InputError("sites must be given once, at the top of the file or in [sweep]")
    with naming("sweep.sites"):
        given = study.sweep.get("sites", (study.sites,))
        lengths = tuple(fields.whole(sites, 2, limits.SITES) for sites in given)
    points = math.prod(map(len, study.sweep.values()))
    if points > limits.POINTS:
        raise InputError(f"sweep: {points:,} points are over the limit of {limits.POINTS:,}")
    if points * study.realizations > limits.CELLS:
        raise InputError(
            f"{points:,} points times {study.realizations:,} realizations are over the limit"
            f" of {limits.CELLS:,} cells"
        )
    return lengths


def _function(study: "Study", model: Model) -> Function:
    offered = {*model.definitions, *map(str.lower, study.sweep), "sites", "L", "rng"}
    with naming("kind"):
        function = Function(study.kind, ("chain",), offered, study.sweep)
        model.require_constant(function.keywords.values())
    return function


def _check_rows(model: Model, realizations: int) -> None:
    for name, given in model.supplied.items():
        if isinstance(given, RateArray) and len(given.rows) < realizations:
            raise InputError(
                f"rates.{name} has {len(given.rows)} rows, one for each realization, but"
                f" realizations = {realizations}"
            )

"""A study's tables as objects, checked against each other. No function is called."""

import math
from typing import TYPE_CHECKING

import pydantic

from ensemble.errors import InputError, naming
from ensemble.study import fields, limits, lists, names
from ensemble.study.definitions import FREQUENCIES
from ensemble.study.functions.function import Function, written_values
from ensemble.study.kinds import KINDS
from ensemble.study.kinds.base import Kind
from ensemble.study.kinds.measurement import UsersFunction
from ensemble.study.model import Model

if TYPE_CHECKING:
    from ensemble.study.study import Study


class Parts:
    """The parts of a study, as objects.

    `shared` are the swept frequencies along which the chain stays the same. `implied` names those
    of `sites` and `realizations` that follow from the size of a list, and `monomers` is the table
    of that name with the swept monomer rates added.
    """

    def __init__(self, study: "Study", realizations: int | None) -> None:
        self.kind, tables = _kind(study), study._tables()
        names.check_defined(study.rates, study.sweep, study.monomers, self.kind)
        model = Model(tables, self.kind.formulas())
        self.function = _function(study, model) if callable(study.kind) else None
        taken = [*self.function.keywords.values()] if self.function else []
        swept = names.swept_monomers(model, study.sweep, self.kind, taken)
        self.monomers = study.monomers | {name: name for name in swept}
        if swept:
            model = Model(tables | {"monomers": self.monomers}, self.kind.formulas())
        self.model, self.lengths = model, _lengths(study, model)
        rows = None if realizations else lists.realizations_implied(model)
        self.realizations = realizations or rows or 1
        self.implied = ["sites"] * (study.sites is None) + ["realizations"] * bool(rows)
        _check_size(study, self.realizations)
        names.check_used(model, study.sweep, self.kind, taken)
        for sites in self.lengths:
            lists.check_lengths(model, sites)
        lists.check_rows(model, self.realizations)
        if not self.function:
            names.check_results(self.kind.variables(), study.sweep, study.target)
        read = {name for given in model.given.values() for name in getattr(given, "names", ())}
        frequencies = study.sweep if self.kind.has_frequency else ()
        self.shared = tuple(n for n in frequencies if n in FREQUENCIES and n not in read)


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


def _lengths(study: "Study", model: Model) -> tuple[int, ...]:
    swept = study.sweep.get("sites")
    sites = study.sites or (None if swept else lists.sites_implied(model))
    if (sites is None) == (swept is None):
        raise InputError("sites must be given once, at the top of the file or in [sweep]")
    if isinstance(swept, fields.Ranged):
        swept = tuple(dict.fromkeys(map(round, swept)))
    with naming("sweep.sites" if swept else "sites, as the length of the rates gives it"):
        return tuple(fields.whole(count, 2, limits.SITES) for count in swept or [sites])


def _check_size(study: "Study", realizations: int) -> None:
    points = math.prod(map(len, study.sweep.values()))
    if points > limits.POINTS:
        raise InputError(f"sweep: {points:,} points are over the limit of {limits.POINTS:,}")
    if points * realizations > limits.CELLS:
        raise InputError(
            f"{points:,} points times {realizations:,} realizations are over the limit"
            f" of {limits.CELLS:,} cells"
        )


def _function(study: "Study", model: Model) -> Function:
    offered = {*model.given, *map(str.lower, study.sweep), "sites", "L", "rng"}
    with naming("kind"):
        written = written_values(study._tables())
        function = Function(study.kind, ("chain",), offered, study.sweep, written)
        model.require_constant(function.keywords.values())
    return function

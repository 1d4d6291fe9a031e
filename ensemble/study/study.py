"""A study: everything that decides a result, with its tables checked against each other."""

import contextlib
import functools
import json
import math
import os
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, PlainValidator

from ensemble.errors import InputError, naming
from ensemble.physics.chain import ENDS, MONOMERS, Chain
from ensemble.physics.model.rules import LARGEST_PARTICLE, Table
from ensemble.study.formulas import list_lengths
from ensemble.study.formulas.definitions import FREQUENCIES, GENE, SIZE
from ensemble.study.formulas.model import Model
from ensemble.study.functions.function import Function, written_values
from ensemble.study.kinds import KINDS
from ensemble.study.kinds.base import Kind
from ensemble.study.kinds.measured import Measured
from ensemble.study.kinds.observed import Observed
from ensemble.study.kinds.users_function import UsersFunction
from ensemble.study.rate_files.source import anchor
from ensemble.study.record.genes import Genes
from ensemble.study.schema import (
    fields,
    files,
    gene_entries,
    limits,
    names,
    settings,
    sweeps,
    unused,
)
from ensemble.study.schema.fields import Frozen

_Definition = Annotated[Any, PlainValidator(fields.definition)]
_AtAnEnd = Annotated[Any, PlainValidator(fields.at_an_end)]
_Swept = Annotated[Any, PlainValidator(sweeps.swept)]
_Table = BeforeValidator(fields.table)
_Ends = BeforeValidator(lambda value: fields.table(value, ENDS))
_Monomers = BeforeValidator(lambda value: fields.table(value, MONOMERS))


def _kind(value: Any) -> Any:
    fields.refuse_described(value)
    return value if callable(value) else fields.choice(value, KINDS)


def _sites(value: Any) -> int | None:
    if fields.is_list(value):
        raise InputError("expected one number; to sweep sites, put it in [sweep]")
    return None if value is None else fields.whole(value, 2, limits.SITES)


def _size(value: Any) -> float | str | None:
    if fields.is_list(value) or isinstance(value, Mapping):
        raise InputError(f"expected one number; to sweep {SIZE}, put it in [sweep]")
    if value is None or isinstance(fields.plain(value), str):
        return fields.plain(value)
    return fields.formula(fields.whole(value, 1, LARGEST_PARTICLE))


class Study(pydantic.BaseModel):
    """Everything that decides a result: the keys and tables of a study file, as keywords.

    Bad input raises an `InputError`. A Study cannot be edited, but `set` gives a changed copy.

    Args:
        kind: "simulation", "exact", "localization", "flow" or "spectrum", or a function of a chain.
        sites: The length of the chain, unless it is swept or follows from a list of rates.
        realizations: The number of samples of the disorder at each point of the sweep.
        seed: The whole number from which all random numbers follow.
        particle_size: The least distance between two particles, which is 1 by default.
        rates: `p`, `q`, `deposition` and `evaporation`, which are 0 if left out, and any helpers.
            Each is a number, an expression, a list, a file, a function of (rng, bonds), or an
            array over (realization, bond). A file with `sequences` gives a chain for each gene.
        boundary: The rates `left_in`, `left_out`, `right_in` and `right_out` of an open chain.
        monomers: The rates `adsorption` and `desorption` on each site.
        rules: Further moves with their rates, such as {"10 -> 01": 1, "left": {"0 -> 1": 0.4}}.
        sweep: A list or a range of values for each name that is to be a dimension of the results.
        options: The options of the kind, such as `observables` and `duration`.
        target: For some variables, the error at which a point needs no more realizations.

    Example:
        >>> study = ensemble.Study(
        ...     kind="simulation", sites=100, realizations=64, rates={"p": "uniform(0.5, 1)"},
        ...     boundary={"right_out": 1}, sweep={"left_in": [0.1, 0.5]},
        ... )
        >>> study.chain(left_in=0.5).bonds
        99
    """

    model_config = pydantic.ConfigDict(frozen=True)

    kind: Annotated[Any, PlainValidator(_kind)]
    sites: Annotated[int | None, PlainValidator(_sites)] = None
    realizations: Annotated[int, fields.counting(1, limits.REALIZATIONS)] = 1
    seed: Annotated[int, fields.counting(0, 2**128)] = 0
    particle_size: Annotated[Any, PlainValidator(_size)] = None
    rates: Annotated[dict[str, _Definition], _Table] = {}
    boundary: Annotated[dict[str, _AtAnEnd], _Ends] = {}
    monomers: Annotated[dict[str, _Definition], _Monomers] = {}
    rules: Annotated[Any, PlainValidator(fields.rules)] = {}
    sweep: Annotated[dict[str, _Swept], _Table] = {}
    options: Annotated[dict[str, Any], _Table] = {}
    target: Annotated[dict[str, fields.Positive], _Table] = {}

    def __init__(self, /, **tables: Any) -> None:
        self._take(tables)
        unused.refuse(self._parts.unused)

    @classmethod
    def _allowing(cls, tables: Mapping[str, Any], spare: Collection[str] | None = None) -> Self:
        """The study, in which the `spare` names may be unused. By default any may."""
        study = cls.__new__(cls)
        study._take(tables)
        if spare is not None:
            unused.refuse([name for name in study._parts.unused if name.lower() not in spare])
        return study

    def _take(self, tables: Mapping[str, Any]) -> None:
        tables = gene_entries.with_files_read(fields.table(tables, type(self).model_fields))
        try:
            super().__init__(**tables)
        except pydantic.ValidationError as error:
            raise fields.plainly(error) from None
        # Each table is put into its one spelling, and then frozen.
        defining = self.rates, self.boundary, self.monomers, Table.read(self.rules).values
        formulas, state = [given for table in defining for given in table.values()], vars(self)
        options = {name.lower(): given for name, given in self.options.items()}
        formulas.append(options.pop("initial", None))
        formulas += [str(given) for name, given in options.items() if name in settings.SWEEPABLE]
        formulas.append(self.particle_size)
        state.update(
            rates=names.respelt(self.rates, formulas), sweep=names.respelt(self.sweep, formulas)
        )
        if not callable(self.kind):
            state.update(target=names.respelt(self.target, ()))
        parts = self._parts
        state.update(options=parts.options, realizations=parts.realizations)
        if "sites" in self.sweep:
            self.sweep["sites"] = parts.lengths
        elif not parts.genes:
            state.update(sites=parts.lengths[0])
        state.update({name: Frozen(state[name]) for name in settings.TABLES})

    @classmethod
    def load(cls, source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Self:
        """Read a study file, or a shipped example.

        Args:
            source: The path of the file, or the name of the example.
            changes: Keys to change before the study is checked, as for `set`.

        Returns:
            The `Study`.

        Example:
            >>> ensemble.Study.load("tasep", {"sites": 200}).sites
            200
        """
        path = files.find(source)
        tables = files.read_toml(path)
        anchor(tables, path.parent)
        changed = settings.changed(tables, changes or {})
        anchor(changed, path.parent, if_missing=True)
        study, spare = cls._allowing(changed), set[str]()
        if study._parts.unused and changes:
            with contextlib.suppress(InputError):
                written = cls._allowing(tables)
                spare = _untouched(written.rates, changes) - {
                    *map(str.lower, written._parts.unused)
                }
        unused.refuse([name for name in study._parts.unused if name.lower() not in spare])
        return study

    def set(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Make a copy with some keys changed, as the command's `--set` does.

        Args:
            changes: New values by key. A key may be dotted, as "sweep.omega.num".
            **more: New values for bare keys, such as `seed`, `duration` or the name of a rate.

        Returns:
            The changed `Study`.

        Example:
            >>> ensemble.Study.load("density").set({"sweep.w": [0.1]}, seed=2).seed
            2
        """
        changes = {**(changes or {}), **more}
        tables = settings.changed(self._given(), changes)
        return self._allowing(tables, _untouched(self.rates, changes))

    def chain(self, realization: int = 0, **point: float | str) -> Chain:
        """Make the sample behind one cell of the results.

        Args:
            realization: Its number, from 0.
            **point: A value for each swept name that the rates use, and the name of the `gene`.

        Returns:
            The `Chain`, with the very rates that a run of the study uses.

        Example:
            >>> ensemble.Study.load("density").chain(7, p=0.5, w=0.2).deposition.shape
            (1000,)
        """
        parts, model = self._parts, self._parts.model
        known = [*map(str.lower, self.sweep), *[GENE] * bool(parts.genes)]
        given = fields.table(point, known or ["nothing swept"])
        of_gene = parts.genes.point(_chosen_gene(parts.genes, given)) if parts.genes else {}
        used = {"sites", *model.needs([*model.in_bulk, *model.at_ends, *model.size, *ENDS])}
        for name, values in self.sweep.items():
            if name.lower() in used - {*given} and len(values) > 1:
                raise InputError(f"{name} is swept; say which value, as {name}={values[0]}")
        values = {name.lower(): values[0] for name, values in self.sweep.items()}
        values |= {name: fields.number(value) for name, value in given.items()}
        number = fields.whole(realization, 0, limits.REALIZATIONS)
        return model.chain({"sites": parts.lengths[0]} | values | of_gene, number)

    @functools.cached_property
    def _parts(self) -> "Parts":
        given = self.realizations if "realizations" in self.model_fields_set else None
        return Parts(self, given)

    def _tables(self) -> dict[str, Any]:
        tables = {name: getattr(self, name) for name in type(self).model_fields}
        return {name: value for name, value in tables.items() if value not in (None, {})}

    def _given(self) -> dict[str, Any]:
        """The study's keys, less `sites` and `realizations` if they only follow from its rates."""
        implied = self._parts.implied
        return {name: value for name, value in self._tables().items() if name not in implied}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A checked copy.

        pydantic's own would skip the checks, and keep what it derived from old values.
        """
        spare = [name.lower() for name in self.rates]
        return self._allowing(self._given() | dict(update or {}), spare)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and _is_same(self._tables(), other._tables())

    def __reduce__(self) -> Any:
        return _rebuilt, (self._given(),)


def _untouched(rates: Mapping[str, Any], changes: Mapping[str, Any]) -> set[str]:
    """The names that some changes do not set. It is no fault if they leave one of these unused."""
    keys = (key.lower().removeprefix("rates.").partition(".")[0] for key in changes)
    return {*map(str.lower, rates)} - {*keys}


def _chosen_gene(genes: Genes, given: dict[str, Any]) -> str:
    """Take the gene's name out of the `given` values. With one gene it may be left out."""
    first = next(iter(genes.listed))
    if GENE not in given and len(genes.listed) > 1:
        raise InputError(f"there are several genes; say which, as gene={first!r}")
    return str(fields.plain(given.pop(GENE, first)))


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    is_array = isinstance(one, np.ndarray) or isinstance(other, np.ndarray)
    return np.array_equal(one, other) if is_array else one == other


def _rebuilt(tables: dict[str, Any]) -> Study:
    return Study._allowing(tables)


def from_json(text: str) -> Study:
    """Make a study from JSON. Pickles from the first release call this function by name."""
    return Study(**json.loads(text))


class Parts:
    """The parts of a study, as objects. No function of the user's is called to make them.

    `shared` are the swept frequencies along which the chain stays the same. `implied` names those
    of `sites` and `realizations` that follow from the size of a list. `tables` are the study's,
    with an entry added for each monomer rate and for the size of the particles if those are swept.
    `labels` are the names that the sweep and the `genes` take up in the results. Nothing reads the
    `unused` names.
    """

    def __init__(self, study: Study, realizations: int | None) -> None:
        self.kind = _kind_of(study)
        self.options = self.kind.options()
        names.check_defined(study.rates, study.sweep, self.kind)
        self.tables = names.with_swept_entries(study._tables())
        model = Model(self.tables, self.kind.formulas())
        self.function, measuring = None, []
        if callable(study.kind):
            self.function = _function(study, model, "kind", study.kind, "chain")
            measuring = [self.function]
        elif isinstance(self.kind, Measured):
            field = "options.observables"
            measuring = [_function(study, model, field, f, "n") for f in self.kind.functions]
            self.kind = self.kind.observing(map(Observed, measuring))
        taken = [name for function in measuring for name in function.keywords.values()]
        names.check_rates(model, study.rates, study.sweep, self.kind, taken)
        used = model.needs(model.roots(self.kind.has_frequency, taken))
        self.unused = [name for name in study.rates if name.lower() not in used]
        self.model, self.genes = model, None
        if model.has_genes:
            names.check_genes(model, study.sweep, study.sites is not None)
            self.genes = Genes.of(model)
        self.lengths = self.genes.lengths if self.genes else _lengths(study, model)
        self.kind = self.kind.for_model(model, self.lengths[0])
        self.labels = (*study.sweep, *(*names.OF_GENES, "sites") * model.has_genes)
        rows = None if realizations else list_lengths.realizations_implied(model)
        self.realizations = realizations or rows or 1
        self.implied = ["sites"] * (study.sites is None) + ["realizations"] * bool(rows)
        _check_size(study, self.realizations, len(self.genes.listed) if self.genes else 1)
        names.check_used(model, study.sweep, self.kind, taken)
        for sites in self.lengths:
            list_lengths.check_lengths(model, sites)
        list_lengths.check_rows(model, self.realizations)
        if not self.function:
            names.check_results(self.kind.variables(), self.labels, study.target)
        read = {name for given in model.given.values() for name in getattr(given, "names", ())}
        frequencies = study.sweep if self.kind.has_frequency else ()
        self.shared = tuple(n for n in frequencies if n in FREQUENCIES and n not in read)


def _kind_of(study: Study) -> Kind:
    kind = UsersFunction if callable(study.kind) else KINDS[study.kind]
    with naming("options"):
        if study.options and not kind.model_fields:
            raise InputError(f"kind {getattr(study.kind, '__name__', study.kind)} has none")
        options = fields.table(study.options, kind.model_fields)
    try:
        return kind(**options)
    except pydantic.ValidationError as error:
        raise fields.plainly(error, "options") from None


def _lengths(study: Study, model: Model) -> tuple[int, ...]:
    swept = study.sweep.get("sites")
    sites = study.sites or (None if swept else list_lengths.sites_implied(model))
    if (sites is None) == (swept is None):
        raise InputError("sites must be given once, at the top of the file or in [sweep]")
    if isinstance(swept, sweeps.Ranged):
        swept = tuple(dict.fromkeys(map(round, swept)))
    with naming("sweep.sites" if swept else "sites, as the length of the rates gives it"):
        return tuple(fields.whole(count, 2, limits.SITES) for count in swept or [sites])


def _check_size(study: Study, realizations: int, genes: int) -> None:
    points = genes * math.prod(map(len, study.sweep.values()))
    if points > limits.POINTS:
        raise InputError(f"sweep: {points:,} points are over the limit of {limits.POINTS:,}")
    if points * realizations > limits.CELLS:
        raise InputError(
            f"{points:,} points times {realizations:,} realizations are over the limit"
            f" of {limits.CELLS:,} cells"
        )


def _function(study: Study, model: Model, field: str, given: Any, first: str) -> Function:
    """A function that measures, which stands in a `field` and takes a `first` argument."""
    offered = {*model.given, *map(str.lower, study.sweep), "sites", "L"}
    offered |= {"rng"} if field == "kind" else set()
    with naming(field):
        written = written_values(study._tables())
        function = Function(given, (first,), offered, study.sweep, written)
        model.require_constant(function.keywords.values())
    return function

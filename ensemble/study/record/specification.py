"""A study resolved: all that the engine, the reader and the analysis know of it.

A store keeps it, so that what the store holds does not depend on later defaults or declarations.
"""

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from ensemble.physics.chain import ENDS
from ensemble.physics.model import rules
from ensemble.physics.model.variables import Variable
from ensemble.study.formulas.definitions import GENE, Point, field_of
from ensemble.study.formulas.model import Model
from ensemble.study.functions.function import Function
from ensemble.study.kinds import KINDS
from ensemble.study.kinds.base import Kind, Labels
from ensemble.study.record.genes import Genes
from ensemble.study.schema.fields import Frozen

Table = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Dimension:
    """One of the variables' own dimensions, with its size for each length of chain.

    A chain has the first of the `listed` labels, or else whole numbers from `first` on.
    """

    long_name: str
    sizes: tuple[tuple[int, int], ...]
    first: int = 0
    listed: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, sites: int, labels: Labels) -> Self:
        values, sizes = labels.values, ((sites, len(labels.values)),)
        if values.dtype.kind in "iu" and (np.diff(values) == 1).all():
            return cls(labels.long_name, sizes, int(values[0]))
        return cls(labels.long_name, sizes, listed=tuple(values.tolist()))

    @functools.cached_property
    def _by_length(self) -> dict[int | None, int]:
        return {**dict(self.sizes), None: max(size for _, size in self.sizes)}

    @property
    def is_ragged(self) -> bool:
        return len({size for _, size in self.sizes}) > 1

    def size(self, sites: int | None = None) -> int:
        """The size for a chain of this length, or else the largest size."""
        return self._by_length[sites]

    def labels(self) -> Any:
        if self.listed is None:
            return np.arange(self.first, self.first + self.size())
        return np.array(self.listed, object if isinstance(self.listed[0], str) else None)

    def agrees_with(self, other: "Dimension") -> bool:
        """Whether the labels of the longer of the two begin with those of the shorter."""
        common = min(self.size(), other.size())
        is_counted = self.listed is None and other.listed is None and self.first == other.first
        return is_counted or np.array_equal(self.labels()[:common], other.labels()[:common])

    def joined(self, other: "Dimension") -> "Dimension | None":
        """The dimension for the lengths of both, or None if a size or a label disagrees."""
        sizes = dict(self.sizes) | dict(other.sizes)
        if not (self.agrees_with(other) and {*self.sizes} <= {*sizes.items()}):
            return None
        longer = max(self, other, key=Dimension.size)
        return dataclasses.replace(longer, sizes=tuple(sizes.items()))


@dataclasses.dataclass(frozen=True)
class Specification:
    """A study with nothing left to be looked up. `tables` are the study as it was given.

    In them, any function or array is replaced by a description. `options` have all defaults filled
    in. The chain stays the same along the `shared` swept frequencies. If it `has_groups`,
    some cells may share their clocks. `doubts` are the warnings about its functions, and `sources`
    their digests. Its `genes`, if it has any, are the first dimension of its `sweep`.

    `live` is the kind and the tables of rates, as objects that can compute. A specification that is
    read from a store has none, so nothing in a store is ever run.
    """

    tables: Table
    options: Table
    variables: Mapping[str, Variable]
    dimensions: Mapping[str, Dimension]
    shared: tuple[str, ...]
    has_groups: bool
    live: tuple[Kind, Table] | None = dataclasses.field(default=None, compare=False)
    doubts: tuple[str, ...] = ()
    genes: Genes | None = None
    sources: Table = dataclasses.field(default_factory=Frozen)

    @property
    def name(self) -> str:
        kind = self.tables["kind"]
        return kind if isinstance(kind, str) else kind["function"]

    @property
    def seed(self) -> int:
        return self.tables["seed"]

    @property
    def realizations(self) -> int:
        return self.tables["realizations"]

    @property
    def swept_numbers(self) -> Mapping[str, tuple[float, ...]]:
        return self.tables.get("sweep", {})

    @functools.cached_property
    def sweep(self) -> Mapping[str, tuple[Any, ...]]:
        return {**({GENE: tuple(self.genes.listed)} if self.genes else {}), **self.swept_numbers}

    @property
    def target(self) -> Mapping[str, float]:
        return self.tables.get("target", {})

    @functools.cached_property
    def lengths(self) -> tuple[int, ...]:
        if self.genes:
            return self.genes.lengths
        return tuple(map(int, self.sweep.get("sites") or [self.tables["sites"]]))

    @property
    def is_ring(self) -> bool:
        has_rates = any(name in ENDS for name in (*self.tables.get("boundary", ()), *self.sweep))
        return not (has_rates or rules.Table.read(self.tables.get("rules", {})).sides)

    @property
    def descriptions(self) -> list[Table]:
        """What stands in the tables for its functions, arrays and long files."""
        parts = self.tables["kind"], *rates_in(self.tables).values(), *self.own_observables
        return [part for part in parts if isinstance(part, Mapping)]

    @property
    def own_observables(self) -> list[Table]:
        """The descriptions of the user's functions among the observables."""
        return [part for part in self.options.get("observables", ()) if isinstance(part, Mapping)]

    @property
    def measures_by_function(self) -> bool:
        """Whether a function makes its results, so that these can change while the rates do not."""
        return bool(self.own_observables) or not isinstance(self.tables["kind"], str)

    @property
    def has_functions(self) -> bool:
        return any("function" in given for given in self.descriptions)

    @property
    def has_rate_functions(self) -> bool:
        rates = rates_in(self.tables).values()
        return any(isinstance(given, Mapping) and "function" in given for given in rates)

    @property
    def functions(self) -> dict[str, Function]:
        """The user's functions in a study that can compute, by the field that each stands in."""
        rates = {self.model.field(name): given for name, given in self.model.supplied.items()}
        own = {
            f"options.observables ({one.name})": one for one in getattr(self.kind, "observed", ())
        }
        parts = {"kind": self.kind, **own, **rates}.items()
        return {field: part.function for field, part in parts if hasattr(part, "function")}

    @property
    def is_opaque(self) -> bool:
        """Whether its tables alone cannot give its chains and results."""
        return bool(self.descriptions)

    @property
    def kind(self) -> Kind:
        assert self.live, "a specification from a store cannot compute"
        return self.live[0]

    def kind_at(self, point: Point) -> Kind:
        """The kind, with the numbers at this point for the options that are expressions."""
        return self.kind.at(self.model.option_values(point) | self.model.initial_values(point))

    @functools.cached_property
    def reviewer(self) -> Kind | None:
        """The shipped kind with the stored options, which gives the warnings.

        A function has none.
        """
        known = KINDS.get(self.name) if isinstance(self.tables["kind"], str) else None
        return known.model_construct(**self.options) if known else None

    @property
    def is_simulation(self) -> bool:
        return self.reviewer is not None and self.reviewer.has_noise

    @functools.cached_property
    def model(self) -> Model:
        tables = {**self.tables, **(self.live[1] if self.live else {})}
        return Model(tables, self.reviewer.formulas() if self.reviewer else {})

    def point(self, swept: Table) -> dict[str, Any]:
        """What decides a chain: `sites` and the swept values, by default the first of each."""
        names = (name for name in self.sweep if name not in self.shared)
        values = {name.lower(): swept.get(name, self.sweep[name][0]) for name in names}
        if self.genes:
            return values | self.genes.point(str(values[GENE]))
        return values | {"sites": int(values.get("sites", self.lengths[0]))}

    def extended(self, sweep: Table, realizations: int, **more: Any) -> Self:
        """The same study with other swept values, which may include some of its own genes."""
        sweep = dict(sweep)
        if self.genes and GENE in sweep:
            more = {"genes": self.genes.only(sweep.pop(GENE))} | more
        extent = {"sweep": frozen(sweep)} if sweep else {}
        tables = Frozen({**self.tables, **extent, "realizations": realizations})
        return dataclasses.replace(self, tables=tables, **more)

    def with_doubts(self, doubts: Iterable[str]) -> Self:
        return dataclasses.replace(self, doubts=(*self.doubts, *doubts))

    def attributes(self) -> dict[str, str]:
        """The specification as the attributes that a store keeps."""
        resolved = {
            "options": self.options,
            "variables": {name: vars(variable) for name, variable in self.variables.items()},
            "dimensions": {name: dataclasses.asdict(dim) for name, dim in self.dimensions.items()},
            "shared": self.shared,
            "has_groups": self.has_groups,
            "doubts": self.doubts,
            "sources": self.sources,
        }
        found = {}
        if self.genes:
            resolved["genes"] = vars(self.genes)
            found["skipped_genes"] = json.dumps(self.genes.skipped)
        return {"study": json.dumps(self.tables), "specification": json.dumps(resolved)} | found

    @classmethod
    def from_json(cls, study: str, specification: str) -> Self:
        plain = json.loads(specification)
        genes = Genes.from_json(plain.pop("genes")) if "genes" in plain else None
        resolved = {**frozen(plain), "genes": genes}
        for field, part in ("variables", Variable), ("dimensions", Dimension):
            resolved[field] = Frozen({name: part(**v) for name, v in resolved[field].items()})
        return cls(frozen(json.loads(study)), **resolved)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def rates_in(tables: Table) -> dict[str, Any]:
    """By their fields, the rates of a study that may be lists, files, arrays or functions."""
    named = "rates", "boundary", "monomers"
    found = {f"{t}.{n}": v for t in named for n, v in tables.get(t, {}).items()}
    of_rules = rules.Table.read(tables.get("rules", {})).values
    return found | {field_of(rule): given for rule, given in of_rules.items()}


def frozen(value: Any) -> Any:
    """Tables and lists, to any depth, as ones that cannot be changed."""
    if isinstance(value, Mapping):
        return Frozen({name: frozen(part) for name, part in value.items()})
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value) if value and isinstance(value[0], list | tuple) else value)
    return value

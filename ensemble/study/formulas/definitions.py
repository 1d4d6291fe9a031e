"""The names that a study defines, checked and put in the order in which they are needed."""

import functools
import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming, suggestion
from ensemble.physics import streams
from ensemble.physics.chain import ENDS, RATES
from ensemble.physics.model.rules import Rule, Table, species_in
from ensemble.study.formulas.expression import CALLS, Expression
from ensemble.study.formulas.supplied_rates import Described, RateArray, RateFunction, Supplied
from ensemble.study.functions.function import Function, written_values
from ensemble.study.genes.tables import CodonTable, GeneTable

Point = Mapping[str, Any]
"""A number for `sites` and for each swept name, in lower case.

In a study of genes it also has the name of one, and the numbers that tables by gene give it.
"""

GENE = "gene"
FREQUENCIES = ("omega", "omega_im")
SIZE = "particle_size"
INITIAL = "options.initial"
"""The one option whose expression has a value on each site."""
BUILT_IN = ("pi", "l", "L", "sites")


def _parsed(given: Any) -> Any:
    if isinstance(given, Supplied):
        return given
    if isinstance(given, Mapping):
        return Described(given)
    if isinstance(given, str):
        return Expression(given)
    values = np.asarray(given, float)
    return RateArray(values) if values.ndim == 2 else values[()]


def _is_by_gene(given: Any) -> bool:
    return isinstance(given, GeneTable) or (isinstance(given, Mapping) and "by" in given)


def _is_by_codon(given: Any) -> bool:
    return isinstance(given, CodonTable) or (isinstance(given, Mapping) and "sequences" in given)


def is_own_name(name: str, given: Any) -> bool:
    """Whether an entry only says that its value is the swept one of the same name."""
    return isinstance(given, str) and given.strip().lower() == name


def as_label(value: Any, digits: int = 6) -> str:
    """A value of a point in words: a number, or the name of a gene."""
    return value if isinstance(value, str) else f"{value:.{digits}g}"


def seed_at(point: Point, seed: int) -> int:
    """The seed of a point. Each gene has its own, so that no two share their random numbers."""
    return streams.key(seed, GENE, point[GENE]) if isinstance(point.get(GENE), str) else seed


def _key_of(rule: Rule) -> str:
    """The name of a rule's rate. Its draws depend on that, so it must never change."""
    pattern = f"{rule.before}_to_{rule.after}".replace(".", "x")
    return ".".join(filter(None, ["rules", rule.side, pattern]))


def field_of(rule: Rule) -> str:
    """A rule as its key in a study file."""
    return ".".join(filter(None, ["rules", rule.side, f'"{rule.text}"']))


class Definitions:
    """The names that a study's `tables` define, with the `formulas` among its options.

    `given` has a number, an array, an `Expression` or a `Supplied` under the name by which
    expressions read it. An option and a rule stand there under the names that `options` and `rules`
    give. `monomers` has the monomer rates that are given or swept, and `size` likewise the size of
    the particles. A rate on the bonds that is left out stands there as 0. A table `by_gene` stands
    there as NaN, since the points have its numbers.
    """

    def __init__(self, tables: Mapping[str, Any], formulas: Mapping[str, str]) -> None:
        spelt = list(tables.get("sweep", ()))
        swept, boundary = [name.lower() for name in spelt], tables.get("boundary", {})
        self.seed, self.ends = tables["seed"], (*boundary, *(n for n in swept if n in ENDS))
        known = [*map(str.lower, (*tables.get("rates", ()), *boundary)), *swept, *BUILT_IN]
        self.left_out = left_out = [name for name in RATES if name not in known]
        self.monomers, self.size = tuple(tables.get("monomers", ())), (SIZE,) * (SIZE in tables)
        own = {name: (f"monomers.{name}", tables["monomers"][name]) for name in self.monomers}
        own |= dict.fromkeys(self.size, (SIZE, tables.get(SIZE)))
        rules = Table.read(tables.get("rules", {}))
        self.rules, self.sides = {rule: _key_of(rule) for rule in rules.values}, rules.sides
        self.is_open, self.species = bool(self.ends or rules.sides), species_in(rules.values)
        self.options = {name: f"options.{name}" for name in formulas}
        known += [*left_out, *own]
        entries = {
            **{n: (f"rates.{n}", 0.0) for n in left_out},
            **{n.lower(): (f"rates.{n}", v) for n, v in tables.get("rates", {}).items()},
            **{n: (f"boundary.{n}", v) for n, v in boundary.items()},
            **{name: entry for name, entry in own.items() if name not in swept},
            **{key: (field_of(rule), rules.values[rule]) for rule, key in self.rules.items()},
            **{key: (key, formulas[n]) for n, key in self.options.items()},
        }
        self._rule_of = {key: rule for rule, key in self.rules.items()}
        self._fields = {name: field.lower() for name, (field, _) in entries.items()}
        self.has_genes = any(_is_by_codon(given) for _, given in entries.values())
        self.by_gene = {name: given for name, (_, given) in entries.items() if _is_by_gene(given)}
        self.given: dict[str, Any] = {}
        for name, (field, given) in entries.items():
            with naming(field):
                if callable(given):
                    wanted = [name for name in spelt if name not in FREQUENCIES]
                    part = self.part(name)
                    leading, offered = ("rng", f"{part}s"), {*known} - {name, "l", "pi"}
                    function = Function(given, leading, offered, wanted, written_values(tables))
                    given = RateFunction(name, function, part)
                self.given[name] = _parsed(np.nan if name in self.by_gene else given)
        self._order = self._in_order(known)
        self.supplied = {n: d for n, d in self.given.items() if isinstance(d, Supplied)}
        self.is_local = all(getattr(given, "is_local", True) for given in self.given.values())
        self.is_random = self._is_random(self.given)
        # The evaluation keeps here what the realizations of its latest points have in common.
        self.at_points: dict[Any, Any] = {}
        self.inputs_of = functools.cache(self._inputs_of)
        for name, given in self.supplied.items():
            with naming(self.field(name)):
                self.require_constant(given.names)
        for key in (*self.options.values(), *self.size):
            if key == INITIAL and self._is_random([key]):
                raise InputError(
                    f"{key}: it cannot depend on the disorder. Give each site's probability, from"
                    " which every realization draws a state of its own"
                )
            if key != INITIAL and self.varies(key):
                raise InputError(
                    f"{self.field(key)}: it cannot differ between bonds or between samples"
                )

    def field(self, name: str) -> str:
        return self._fields.get(name, f"sweep.{name}")

    @property
    def in_bulk(self) -> tuple[str, ...]:
        """The names of the rates that have a value at each of many places."""
        of_rules = (key for rule, key in self.rules.items() if not rule.side)
        return (*RATES, *self.monomers, *of_rules)

    @property
    def at_ends(self) -> tuple[str, ...]:
        """The names of the rates at the ends of an open chain."""
        return (*self.ends, *(key for rule, key in self.rules.items() if rule.side))

    def roots(self, has_frequency: bool, taken: Iterable[str]) -> list[str]:
        """The names that a study reads for its results, with those `taken` by its function."""
        of_chain = *self.in_bulk, *self.at_ends, *self.size, "sites"
        return [*taken, *of_chain, *self.options.values(), *FREQUENCIES * has_frequency]

    def part(self, name: str) -> str:
        """What a list under this name has a value for."""
        if name in self._rule_of:
            return "place"
        return "site" if name in self.monomers else "bond"

    def places(self, name: str, sites: int) -> range:
        """The values of `l` at which a name is read. For a boundary rate it is the nearest bond."""
        if name in self._rule_of:
            return self._rule_of[name].places(sites, not self.is_open)
        everywhere = range(sites if name in self.monomers else self.bonds(sites))
        if name in ENDS:
            return everywhere[:1] if "left" in name else everywhere[-1:]
        return everywhere

    def _in_order(self, known: list[str]) -> list[str]:
        graph = {name: sorted(getattr(given, "names", ())) for name, given in self.given.items()}
        for name, reads in graph.items():
            for read in reads:
                if read not in known:
                    hint = "it is a function" if read in CALLS else suggestion(read, known)
                    raise InputError(f"{self.field(name)}: unknown name '{read}'; {hint}")
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            field = self.field(cycle[0])
            raise InputError(f"{field}: circular definition, {' -> '.join(cycle)}") from None

    def needs(self, names: Iterable[str], through_once: bool = True) -> list[str]:
        """These names and all that they read, each after those that it reads."""
        wanted = set(names)
        for name in reversed(self._order):
            if name in wanted:
                given = self.given.get(name)
                reads: Any = getattr(given, "names", set())
                wanted |= reads if through_once else getattr(given, "bulk_names", reads)
        return [name for name in self._order if name in wanted] + sorted(wanted - set(self._order))

    def _inputs_of(self, *names: str) -> list[str]:
        """These names, and all that has to be evaluated on the same bonds as they are."""
        return self.needs(names, through_once=False)

    def _has_draws(self, names: Iterable[str]) -> bool:
        return any(getattr(self.given.get(name), "draws", ()) for name in self.needs(names))

    def _is_random(self, names: Iterable[str]) -> bool:
        reads = self.needs(names)
        supplied = (self.supplied[name] for name in reads if name in self.supplied)
        return self._has_draws(reads) or any(given.is_random for given in supplied)

    def varies(self, name: str) -> bool:
        """Whether a name may differ from bond to bond, or from sample to sample."""
        reads = self.needs([name])
        is_listed = any(isinstance(self.given.get(read), np.ndarray | Supplied) for read in reads)
        return is_listed or self._has_draws([name]) or "l" in reads

    def require_constant(self, names: Iterable[str]) -> None:
        for name in names:
            if self.varies(name):
                raise InputError(
                    f"a function cannot take '{name}', which differs from bond to bond or from"
                    " sample to sample"
                )

    def bonds(self, sites: int) -> int:
        return sites - self.is_open

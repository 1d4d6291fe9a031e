"""The names that a study defines, checked and put in the order in which they are needed."""

import functools
import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming, suggestion
from ensemble.physics.chain import RATES
from ensemble.study.formulas.expression import CALLS, Expression
from ensemble.study.formulas.supplied_rates import Described, RateArray, RateFunction, Supplied
from ensemble.study.functions.function import Function, written_values

Point = Mapping[str, float]
"""A value for `sites` and for each swept name, in lower case."""

FREQUENCIES = ("omega", "omega_im")
ENDS = ("left_in", "left_out", "right_in", "right_out")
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


class Definitions:
    """The names that a study's `tables` define, with the `formulas` among its options.

    `given` has a number, an array, an `Expression` or a `Supplied` under the name by which
    expressions read it. An option stands there under its field, and so does a monomer rate that
    shares its name with a helper, as "monomers.adsorption". `monomers` and `options` give those
    names.
    """

    def __init__(self, tables: Mapping[str, Any], formulas: Mapping[str, str]) -> None:
        spelt = list(tables.get("sweep", ()))
        swept, boundary = [name.lower() for name in spelt], tables.get("boundary", {})
        self.seed, self.ends = tables["seed"], (*boundary, *(n for n in swept if n in ENDS))
        known = [*map(str.lower, (*tables.get("rates", ()), *boundary)), *swept, *BUILT_IN]
        self.monomers = {
            name: f"monomers.{name}" if name in known else name
            for name in tables.get("monomers", ())
        }
        self.options = {name: f"options.{name}" for name in formulas}
        known += [name for name in self.monomers if name not in known]
        entries = {
            **{n.lower(): (f"rates.{n}", v) for n, v in tables.get("rates", {}).items()},
            **{n: (f"boundary.{n}", v) for n, v in boundary.items()},
            **{key: (f"monomers.{n}", tables["monomers"][n]) for n, key in self.monomers.items()},
            **{key: (key, formulas[n]) for n, key in self.options.items()},
        }
        self._fields = {name: field.lower() for name, (field, _) in entries.items()}
        self.given: dict[str, Any] = {}
        for name, (field, given) in entries.items():
            with naming(field):
                if callable(given):
                    wanted = [name for name in spelt if name not in FREQUENCIES]
                    part = "site" if name in self.monomers.values() else "bond"
                    leading, offered = ("rng", f"{part}s"), {*known} - {name, "l", "pi"}
                    function = Function(given, leading, offered, wanted, written_values(tables))
                    given = RateFunction(name, function, part)
                self.given[name] = _parsed(given)
        self._order = self._in_order(known)
        self.supplied = {n: d for n, d in self.given.items() if isinstance(d, Supplied)}
        self.is_local = all(getattr(given, "is_local", True) for given in self.given.values())
        self.is_random = self._has_draws(self.given) or any(
            given.is_random for given in self.supplied.values()
        )
        self.inputs_of = functools.cache(self._inputs_of)
        for name, given in self.supplied.items():
            with naming(self.field(name)):
                self.require_constant(given.names)
        for key in self.options.values():
            if self.varies(key):
                raise InputError(f"{key}: it cannot differ between bonds or between samples")

    def field(self, name: str) -> str:
        return self._fields.get(name, f"sweep.{name}")

    @property
    def in_bulk(self) -> tuple[str, ...]:
        """The names of the rates on the bonds and on the sites."""
        return (*RATES, *self.monomers.values())

    def roots(self, has_frequency: bool, taken: Iterable[str]) -> list[str]:
        """The names that a study reads for its results, with those `taken` by its function."""
        frequencies = FREQUENCIES if has_frequency else ()
        return [*taken, *self.in_bulk, *self.ends, *self.options.values(), "sites", *frequencies]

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
        return sites - bool(self.ends)

"""The rules for the names that a study defines and sweeps."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import ENDS, MONOMERS, RATES
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.auto.wish import AUTO
from ensemble.physics.monte_carlo.groups import RECORD, SHARES
from ensemble.study.formulas.definitions import FREQUENCIES, GENE, SIZE, is_own_name
from ensemble.study.formulas.expression import CALLS, NAME
from ensemble.study.formulas.model import Model
from ensemble.study.kinds.base import Kind
from ensemble.study.record import format1
from ensemble.study.schema import limits
from ensemble.study.schema.settings import SCALARS

OF_GENES = (GENE, "codon")
"""The labels that a study of genes adds to its results, beside `sites`."""

_FIXED = (*RATES, *FREQUENCIES, *ENDS, "sites")
_TAKEN = {AUTO: "the word for a time that a pilot run chooses", GENE: "the name of a gene"}
_PLAIN = "a name is a letter, then letters, digits or _ (all ASCII)"
_COORDINATES = ("realization", "group", SHARES, "disorder_seed", "count")
_IN_RESULTS = (*_COORDINATES, "groups", *format1.VARIABLES, *format1.DIMENSIONS)
_FREE = (
    *("beta", "correlated", "shift", "once"),
    *("filling", "observables", "bond", "tilts", "time_unit", "max_time"),
)
"""Functions and options whose names a study may also use for values of its own."""


def respelt(table: Mapping[str, Any], formulas: Iterable[Any]) -> dict[str, Any]:
    """Spell the names of a table in lower case, unless expressions use a helper's capitals too."""
    used = {word for text in formulas if isinstance(text, str) for word in NAME.findall(text)}
    return {
        name if name in used and name.lower() not in _FIXED else name.lower(): value
        for name, value in table.items()
    }


def check_defined(rates: Iterable[str], sweep: Iterable[str], kind: Kind) -> None:
    fixed, swept = [name.lower() for name in rates], [name.lower() for name in sweep]
    if len(fixed) + len(swept) > limits.NAMES or len(swept) > limits.DIMENSIONS:
        raise InputError(f"the limit is {limits.NAMES} names, {limits.DIMENSIONS} of them swept")
    for table, names in (("rates", fixed), ("sweep", swept)):
        for name in names:
            if problem := _problem(table, name, kind):
                raise InputError(f"{table}.{name}: {problem}")
    for name in FREQUENCIES[: kind.has_frequency]:
        if name not in fixed + swept:
            close = difflib.get_close_matches(name, {*fixed, *swept} - {*_FIXED}, n=1)
            hint = f"; did you mean '{name}' for '{close[0]}'?" if close else ""
            raise InputError(f"{name} is missing from [rates] and [sweep]{hint}")


def _problem(table: str, name: str, kind: Kind) -> str | None:
    if not NAME.fullmatch(name):
        return "a rule belongs in [rules], with its rate" if "->" in name else _PLAIN
    if name == "l":
        return "l is the bond number and L the length; give the length as sites"
    if name == "pi" or (name in CALLS and name not in _FREE):
        return "that name is built in"
    if name in _TAKEN:
        return f"that is {_TAKEN[name]}; give this value another name"
    if table == "rates" and name in MONOMERS:
        return "it belongs in [monomers]; a helper needs another name"
    if table == "rates" and name in (*SCALARS, SIZE):
        return "it belongs at the top of the file, before any table"
    if table == "rates" and name in ENDS:
        return "it belongs in [boundary]"
    if table == "rates" and name in type(kind).model_fields and name not in _FREE:
        return "it belongs in [options]"
    if table == "sweep" and (name.removesuffix("_err") in _IN_RESULTS):
        return "the results use that name; choose another"
    return None


def check_results(
    variables: Mapping[str, Variable], sweep: Iterable[str], target: Iterable[str]
) -> None:
    """Refuse names that would clash, since variables, errors and dimensions share one Dataset."""
    # A simulation declares `SHARES` among its variables, but the Dataset has it as a coordinate.
    variables = {name: v for name, v in variables.items() if v != RECORD.get(name)}
    dims = {dim for variable in variables.values() for dim in variable.dims}
    names = [*_COORDINATES, *sweep, *dims, *variables, *(f"{name}_err" for name in variables)]
    for name in [*dims, *variables]:
        if not NAME.fullmatch(name):
            raise InputError(f"the results cannot have the name '{name}': {_PLAIN}")
    for name in names:
        # Some file systems ignore letter case.
        if [other.lower() for other in names].count(name.lower()) > 1:
            raise InputError(f"the results would use the name '{name}' twice; choose another")
    for name in target:
        if name not in variables:
            raise InputError(f"target.{name}: no such variable; {suggestion(name, variables)}")


def check_genes(model: Model, sweep: Iterable[str], has_sites: bool) -> None:
    """Refuse what a study of genes cannot have."""
    swept = [name.lower() for name in sweep]
    if has_sites or "sites" in swept:
        raise InputError("sites: each gene has one for each of its codons; leave it out")
    for name in (name for name in OF_GENES if name in swept or name in model.given):
        raise InputError(f"{model.field(name)}: a study of genes uses that name; choose another")
    if not model.is_open:
        raise InputError(
            "the genes have no entry rate; under [boundary], give left_in as a number, or as a"
            ' table by gene such as { file = "initiation.csv", column = "alpha" }'
        )


def with_swept_entries(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The tables, with an entry that names itself for a swept monomer rate or size of particles."""
    found, swept = dict(tables), [name.lower() for name in tables.get("sweep", ())]
    for name in (name for name in (*MONOMERS, SIZE) if name in swept):
        table = found if name == SIZE else dict(found.get("monomers", {}))
        if not is_own_name(name, table.get(name, name)):
            home = "at the top of the file" if name == SIZE else "in [monomers]"
            raise InputError(
                f"sweep.{name}: it is {home} too; give it once, or sweep a helper of another name"
            )
        table[name] = name
        found |= {} if name == SIZE else {"monomers": table}
    return found


def check_rates(
    model: Model, rates: Iterable[str], sweep: Iterable[str], kind: Kind, taken: Iterable[str]
) -> None:
    """Refuse a study without any rate, and an unused name that is nearly that of a missing rate."""
    used = model.needs(model.roots(kind.has_frequency, taken))
    given = [name.lower() for name in (*rates, *sweep)]
    missing = [name for name in RATES if name not in given]
    for name in (name for name in given if name not in used):
        if close := difflib.get_close_matches(name, missing, n=1):
            raise InputError(
                f"{model.field(name)} is not used, and {close[0]} is left out, which makes it 0;"
                f" did you mean '{close[0]}' for '{name}'?"
            )
    if len(missing) == len(model.in_bulk) and not model.at_ends:
        raise InputError(
            "the study has no rates, so nothing could move; give p, q, deposition or evaporation in"
            " [rates] or [sweep], or give [rules]"
        )


def check_used(model: Model, sweep: Iterable[str], kind: Kind, taken: Iterable[str]) -> None:
    """Refuse a swept name that nothing reads.

    `taken` are the names that the kind's function takes.
    """
    roots = model.roots(kind.has_frequency, taken)
    used = model.needs(roots)
    for name in (name.lower() for name in sweep):
        if name in model.given:
            raise InputError(f"sweep.{name}: it is in {model.field(name)} too; give it once")
        if name not in used:
            raise InputError(f"sweep.{name} is swept, but {_not_used(name, kind, roots)}")
    for name in FREQUENCIES if kind.has_frequency else ():
        if model.varies(name):
            raise InputError(f"rates.{name}: a frequency cannot differ between bonds or samples")


def _not_used(name: str, kind: Kind, roots: list[str]) -> str:
    if name in kind.sweepable:
        how = f'to sweep it, add {name} = "{name}" under [options]'
        hint = "; for a number of particles, sweep filling" * (name == "initial")
        return f"the option does not use it; {how}{hint}"
    if name in ("times", "lags", "tilts") and name in type(kind).model_fields:
        return "it belongs in [options], where it takes a list or a range"
    if name in (*type(kind).model_fields, *SCALARS):
        return f"that setting cannot be; run a study for each value, with --set {name}=VALUE"
    close = difflib.get_close_matches(name, [root for root in roots if "." not in root], n=1)
    return "no rate uses it" + (f"; {suggestion(name, close)}" if close else "")

"""What a store's study and a later one may differ in, and the study that covers both."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.model.variables import Variable
from ensemble.study.formulas.definitions import SIZE
from ensemble.study.formulas.expression import Expression
from ensemble.study.formulas.supplied_rates import RateArray, Supplied
from ensemble.study.record.groups import KERNEL
from ensemble.study.record.specification import Dimension, Specification, frozen, rates_in
from ensemble.study.record.unused_names import unused
from ensemble.study.schema import sweeps
from ensemble.study.schema.fields import Frozen


def differences(stored: Specification, asked: Specification) -> list[str]:
    """A line for each difference between two studies that would change a result."""
    incidental = asked.reviewer.free_options if asked.reviewer else ()
    old, new = (_identity(study, incidental) for study in (stored, asked))
    files = {}
    for name, given in asked.model.given.items():
        values = RateArray(given) if isinstance(given, np.ndarray) else given
        if isinstance(values, Supplied) and (field := asked.model.field(name)) in new:
            files[field] = getattr(values, "name", None) if isinstance(values, RateArray) else None
            if values.continues(old.get(field)):
                old[field] = new[field]
    if isinstance(old["kind"], Mapping) and isinstance(new["kind"], Mapping):
        # Whether two functions differ is told by their sources, and by computing cells again.
        old["kind"] = new["kind"]
    fields = ["kind"] if old["kind"] != new["kind"] else {**old, **new}
    lines = [_line(field, old.get(field), new.get(field), files.get(field)) for field in fields]
    if not any(lines) and stored.genes and asked.genes:
        lines = stored.genes.changes(asked.genes, asked.model)
    return [line for line in lines if line] or _other_results(stored, asked)


def _identity(study: Specification, incidental: tuple[str, ...]) -> dict[str, Any]:
    found = {name: study.tables.get(name) for name in ("kind", "sites", "seed")}
    found |= {f"sweep.{name}": "swept" for name in study.sweep}
    # A store that is older than an option was made as by that option's default.
    defaults = study.reviewer.resolved_options() if study.reviewer else {}
    found |= {f"options.{name}": value for name, value in {**defaults, **study.options}.items()}
    found |= {f"rules.{side}": "given" for side in study.model.sides}
    described = {field.lower(): given for field, given in rates_in(study.tables).items()}
    for name, given in study.model.given.items():
        if name in study.model.by_gene:
            found[study.model.field(name)] = "a table by gene"
        elif isinstance(given, Supplied):
            found[study.model.field(name)] = described[study.model.field(name)]
        else:
            plain = given.text if isinstance(given, Expression) else np.asarray(given).tolist()
            found[study.model.field(name)] = plain if isinstance(plain, list) else str(plain)
    # An older store may have swept a mere helper of the name of one of these.
    found |= {name: "swept" for name in study.model.monomers if name not in study.model.given}
    found.setdefault(SIZE, "swept" if study.model.size else "1.0")
    ignored = {f"options.{n}" for n in incidental} | {f"rates.{n.lower()}" for n in unused(study)}
    return json.loads(json.dumps({field: v for field, v in found.items() if field not in ignored}))


def _line(field: str, old: Any, new: Any, file: str | None = None) -> str:
    """Describe one difference. `file` is the rate file that the new values come from, if any."""
    if old == new:
        return ""
    if field == "options.share_clocks":
        return (
            f"{field}: {json.dumps(old)} in the store, {json.dumps(new)} now. A store keeps the"
            " choice that it was begun with, and one from before release 0.5 counts as false"
        )
    if file and isinstance(old, list | Mapping):
        return f"{field}: the file {file} has other values than the store{_first_change(old, new)}"
    shared = old.keys() & new.keys() if isinstance(old, dict) and isinstance(new, dict) else ()
    if "codons" in shared:
        before, now = old["codons"], new["codons"]
        codon = next(codon for codon in before if before[codon] != now.get(codon))
        change = f"{codon} was {before[codon]} and is {_shown(now.get(codon))}"
        return f"{field}: the file {new['file']} has other values than the store ({change})"
    if "rows" in shared:
        return f"{field}: the array does not begin with the {old['rows']} rows that it had"
    return f"{field}: {_shown(old)} in the store, {_shown(new)} now{_first_change(old, new)}"


def _first_change(old: Any, new: Any) -> str:
    if isinstance(old, list) and isinstance(new, list):
        for k, (a, b) in enumerate(zip(old, new, strict=False)):
            if a != b:
                return f" (entry {k} was {a} and is {b})"
        return f" (there were {len(old)} entries, and are {len(new)})"
    return ""


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        names = (f"the {word} {value[word]}" for word in ("function", "file") if word in value)
        return next(names, "an array")
    text = "not given" if value is None else str(value)
    return text if len(text) < 70 else text[:66] + " ..."


def _other_results(stored: Specification, asked: Specification) -> list[str]:
    """Describe the variables and labels that differ. A check that one study lacks is no matter."""
    both = stored.variables.keys() & asked.variables.keys()
    old, new = (
        {n: (v.dims, v.dtype) for n, v in study.variables.items() if v.role != "check" or n in both}
        for study in (stored, asked)
    )
    lines = [_line(f"variable {name}", old.get(name), new.get(name)) for name in {**old, **new}]
    return [line for line in lines if line] or [
        f"the labels of {name} are not those in the store"
        for name, dim in stored.dimensions.items()
        if dim.joined(asked.dimensions.get(name, dim)) is None
    ]


def as_stored(stored: Specification, asked: Specification) -> Specification:
    """The asked study, with the stored value for each swept one that equals it to rounding."""
    sweep = {n: sweeps.matched(v, stored.sweep.get(n, ())) for n, v in asked.swept_numbers.items()}
    return asked.extended(sweep, asked.realizations)


def covering(stored: Specification, asked: Specification, place: str) -> Specification:
    """The study that has the points and realizations of both.

    Swept values stay in the order they were added, so that growth only ever appends.
    """
    if lines := differences(stored, asked):
        heading = (
            f"{place} holds a different study; choose another store."
            f" Only realizations{', genes' * bool(asked.genes)} and swept values can be added."
        )
        raise InputError("\n  ".join([heading, *lines]))
    new = as_stored(stored, asked).sweep
    sweep = {
        n: [*values, *sorted({*new[n]} - {*values})] for n, values in stored.swept_numbers.items()
    }
    return asked.extended(
        sweep,
        max(asked.realizations, stored.realizations),
        variables=Frozen(_variables(stored, asked)),
        dimensions=Frozen(_dimensions(stored, asked)),
        has_groups=stored.has_groups,
        sources=_sources(stored, asked),
        genes=stored.genes.joined(asked.genes) if stored.genes and asked.genes else None,
    )


def _sources(stored: Specification, asked: Specification) -> Frozen:
    """The asked digests. A value that a function has once been seen to alter keeps having none."""
    return frozen(
        {
            field: {
                p: own if stored.sources.get(field, {}).get(p, own) else {}
                for p, own in parts.items()
            }
            for field, parts in asked.sources.items()
        }
    )


def _variables(stored: Specification, asked: Specification) -> dict[str, Variable]:
    """The asked variables, and an older store's record of its kernels.

    A variable that is stored as a result stays so, even if it is now a check.
    """
    old, new = stored.variables, asked.variables
    found = {n: old[n] if n in old and old[n].role != v.role else v for n, v in new.items()}
    return found | ({KERNEL: old[KERNEL]} if KERNEL in old and stored.has_groups else {})


def _dimensions(stored: Specification, asked: Specification) -> dict[str, Dimension | None]:
    """The dimensions for the lengths of chain of both studies.

    One that comes with a new check has its largest size for the lengths that are not asked for.
    """
    found: dict[str, Dimension | None] = {}
    for name, dim in asked.dimensions.items():
        sizes = dict.fromkeys(stored.lengths, dim.size()) | dict(dim.sizes)
        unseen = dataclasses.replace(dim, sizes=tuple(sizes.items()))
        found[name] = stored.dimensions.get(name, unseen).joined(dim)
    return found

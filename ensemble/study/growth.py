"""What a store's study and a later one may differ in, and the study that covers both."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.study import twins
from ensemble.study.expression import Expression
from ensemble.study.frozen import Frozen
from ensemble.study.specification import Specification
from ensemble.study.supplied import Supplied


def differences(stored: Specification, asked: Specification) -> list[str]:
    """A line for each thing but realizations, swept values and options that change no result."""
    incidental = asked.reviewer.incidental if asked.reviewer else ()
    old, new = (_identity(study, incidental) for study in (stored, asked))
    for name, given in asked.model.supplied.items():
        if given.continues(old.get(field := asked.model.field(name))):
            old[field] = new[field]
    if _fingerprint(old["kind"]) == _fingerprint(new["kind"]):
        old["kind"] = new["kind"]
    fields = ["kind"] if old["kind"] != new["kind"] else {**old, **new}
    lines = [_line(field, old.get(field), new.get(field)) for field in fields]
    return [line for line in lines if line] or _other_results(stored, asked)


def _fingerprint(kind: Any) -> Any:
    return kind["fingerprint"] if isinstance(kind, Mapping) else kind


def _identity(study: Specification, incidental: tuple[str, ...]) -> dict[str, Any]:
    found = {name: study.tables.get(name) for name in ("kind", "sites", "seed")}
    found |= {f"sweep.{name}": "swept" for name in study.sweep}
    found |= {f"options.{n}": value for n, value in study.options.items() if n not in incidental}
    described = {name.lower(): given for name, given in study.tables.get("rates", {}).items()}
    for name, given in study.model.definitions.items():
        if isinstance(given, Supplied):
            found[study.model.field(name)] = described[name]
        else:
            plain = given.text if isinstance(given, Expression) else np.asarray(given).tolist()
            found[study.model.field(name)] = plain if isinstance(plain, list) else str(plain)
    return json.loads(json.dumps(found))


def _line(field: str, old: Any, new: Any) -> str:
    if old == new:
        return ""
    if isinstance(old, Mapping) and isinstance(new, Mapping) and old.keys() == new.keys():
        if "rows" in old:
            return f"{field}: the array does not begin with the {old['rows']} rows that it had"
        if old["python"] != new["python"]:
            return (
                f"{field}: {old['function']} was run on Python {old['python']}, and on"
                f" {new['python']} it cannot be shown to be the same function"
            )
        return f"{field}: the function {old['function']}, or something that it reads, has changed"
    line = f"{field}: {_shown(old)} in the store, {_shown(new)} now"
    if isinstance(old, list) and isinstance(new, list):
        for k, (a, b) in enumerate(zip(old, new, strict=False)):
            if a != b:
                return f"{line} (entry {k} was {a} and is {b})"
    return line


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"the function {value['function']}" if "function" in value else "an array"
    text = "not given" if value is None else str(value)
    return text if len(text) < 70 else text[:66] + " ..."


def _other_results(stored: Specification, asked: Specification) -> list[str]:
    old, new = (
        {n: (v.dims, v.dtype) for n, v in study.variables.items() if v.role != "check"}
        for study in (stored, asked)
    )
    lines = [_line(f"variable {name}", old.get(name), new.get(name)) for name in {**old, **new}]
    return [line for line in lines if line] or [
        f"the labels of {name} are not those in the store"
        for name, dim in stored.dimensions.items()
        if dim.joined(asked.dimensions[name]) is None
    ]


def as_stored(stored: Specification, asked: Specification) -> Specification:
    """The asked study, with the stored value in place of each swept one that is its twin."""
    sweep = {n: twins.matched(v, stored.sweep.get(n, ())) for n, v in asked.sweep.items()}
    return asked.extended(sweep, asked.realizations)


def covering(stored: Specification, asked: Specification, place: str) -> Specification:
    """Swept values stay in the order they were added, so that growth only ever appends."""
    if lines := differences(stored, asked):
        heading = (
            f"{place} holds a different study; choose another store."
            " Only realizations and swept values can be added."
        )
        raise InputError("\n  ".join([heading, *lines]))
    new = as_stored(stored, asked).sweep
    sweep = {n: [*values, *sorted({*new[n]} - {*values})] for n, values in stored.sweep.items()}
    dimensions = {
        name: dim.joined(asked.dimensions[name]) for name, dim in stored.dimensions.items()
    }
    realizations = max(asked.realizations, stored.realizations)
    return asked.extended(sweep, realizations, dimensions=Frozen(dimensions))

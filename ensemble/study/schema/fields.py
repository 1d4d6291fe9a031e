"""The kinds of value in a study, as people write them, and pydantic's complaints in plain words."""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, NoReturn

import numpy as np
import pydantic
from pydantic import PlainValidator

from ensemble.errors import InputError, naming, suggestion
from ensemble.physics.model.rules import Table
from ensemble.study.genes.tables import CodonTable, GeneTable
from ensemble.study.rate_files.source import RateFile
from ensemble.unwrapping import Whole, shown, unmasked
from ensemble.unwrapping import number as number
from ensemble.unwrapping import plain as plain
from ensemble.unwrapping import whole as whole


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def numbers(values: Any) -> tuple[float, ...]:
    """The numbers in a list, an array or a mask."""
    values = plain(values)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biuf":
        values = values.astype(float) + 0.0
        if np.isfinite(values).all():
            return tuple(values.tolist())
    return tuple(float(v) if isinstance(plain(v), bool) else number(v) for v in values)


def counting(least: int, most: int) -> PlainValidator:
    return PlainValidator(lambda value: whole(value, least, most))


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise InputError(f"must be positive, not {shown(value)}")
    return number(value)


def choice(value: Any, known: Iterable[str]) -> str:
    value = plain(value)
    word = value.strip().lower() if isinstance(value, str) else shown(value)
    if word not in known:
        raise InputError(f"unknown value '{word}'; {suggestion(word, known)}")
    return word


def chosen(value: Any, known: Collection[str]) -> tuple[str, ...]:
    """The known words that are in a list, or in a text with commas, in the known order."""
    value = plain(value)
    words = value.split(",") if isinstance(value, str) else value
    if not is_list(words) or not len(words):
        raise InputError(f"expected a list of some of {', '.join(known)}")
    given = {choice(word, known) for word in words}
    return tuple(name for name in known if name in given)


def some_of(known: Collection[str]) -> PlainValidator:
    return PlainValidator(lambda value: chosen(value, known))


def as_written(value: Any) -> float:
    return Whole(number(value)) if isinstance(plain(value), int | Whole) else number(value)


def formula(value: Any) -> float | str:
    return plain(value) if isinstance(plain(value), str) else as_written(value)


def at_an_end(value: Any) -> Any:
    """A number, an expression or a table by gene."""
    if isinstance(value, GeneTable):
        return value
    if isinstance(value, Mapping | CodonTable):
        raise InputError(
            "a rate at an end is one number; a file can give one for each gene, if another rate"
            " has sequences"
        )
    return formula(value)


def definition(value: Any) -> Any:
    """A number, an expression, a number for each bond, an array of those, a file or a function."""
    refuse_described(value)
    if callable(value) or isinstance(value, RateFile | CodonTable | GeneTable):
        return value
    if isinstance(value, Mapping):
        return RateFile(**file_entry(value))
    if set(getattr(value, "dims", ())) > {"realization"}:
        value = value.transpose("realization", ...)
    if not is_list(value):
        return formula(value)
    return _rows(value) if len(value) and is_list(value[0]) else numbers(value)


def rules(value: Any) -> "Frozen":
    """A table of rules. One at an end has a number or an expression, as a boundary rate has."""
    table = Table.read(value)
    for rule, rate in table.values.items():
        with naming(f"the rate of {rule}"):
            table.values[rule] = at_an_end(rate) if rule.side else definition(rate)
    return Frozen({k: Frozen(v) if k in table.sides else v for k, v in table.written().items()})


def file_entry(value: Mapping[str, Any]) -> dict[str, Any]:
    refuse_described(value)
    if {"start", "stop", "num"} & {str(key).lower() for key in value}:
        raise InputError("a range belongs in [sweep]")
    given = table(value, ("file", "column", "sequences"))
    if "file" not in given:
        raise InputError('a table of rates needs a file, as in { file = "rates.csv" }')
    return given


def _rows(value: Any) -> Any:
    unmasked(value)
    try:
        rows = np.array(value)
    except ValueError:
        rows = np.array(None)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise InputError("expected numbers over bonds, or over (realization, bond)")
    if not np.isfinite(rows).all():
        realization, bond = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(f"it is not finite in realization {realization}, on bond {bond}")
    rows = np.ascontiguousarray(rows, float)
    rows.flags.writeable = False
    return rows


def refuse_described(value: Any) -> None:
    """Refuse the description that a store keeps of a function or array, as it cannot be run."""
    if isinstance(value, Mapping) and "file" in value and ("codons" in value or "by" in value):
        raise InputError(f"this only describes the file {value['file']}; give that file")
    if isinstance(value, Mapping) and ("fingerprint" in value or "function" in value):
        if "file" in value:
            raise InputError(
                f"this only describes the file {value['file']}; give that file, or its values from"
                " the store's group rate-files"
            )
        what = f"the function {value['function']}" if "function" in value else "an array"
        raise InputError(f"this only describes {what}; give the thing itself, from Python")


def table(value: Any, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A table with its keys in lower case, if they come from a fixed set, or else as given."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table of names and values, not {shown(value)}")
    spellings: dict[str, str] = {}
    for name in value:
        word = str(name).lower()
        if word in spellings:
            raise InputError(f"'{spellings[word]}' and '{name}' are one name, as case is ignored")
        if known is not None and word not in known:
            raise InputError(f"unknown key '{name}'; {suggestion(word, known)}")
        spellings[word] = name
    return {(str(k) if known is None else word): value[k] for word, k in spellings.items()}


Positive = Annotated[float, PlainValidator(positive)]


def plainly(error: pydantic.ValidationError, within: str = "") -> InputError:
    """The first of pydantic's complaints, in plain words and with the field that it is about."""
    first = error.errors()[0]
    field = ".".join(map(str, ([within] if within else []) + list(first["loc"])))
    if first["type"] == "missing":
        return InputError(f"{field} is missing")
    cause = first.get("ctx", {}).get("error", first["msg"])
    return InputError(f"{field}: {cause}" if field else str(cause))


class Frozen(dict[str, Any]):
    """A dict that refuses changes. As a true dict it can be copied, joined and written as JSON."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a Study cannot be edited; study.set(...) gives a changed copy")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> Any:
        return Frozen, (dict(self),)

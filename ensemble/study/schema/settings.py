"""Changes to a study's tables by key, as `--set KEY=VALUE` makes them."""

import contextlib
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import ENDS, MONOMERS, RATES
from ensemble.physics.model import rules
from ensemble.study.formulas.definitions import FREQUENCIES, SIZE
from ensemble.study.formulas.expression import NAME
from ensemble.study.genes.tables import CodonTable, GeneTable
from ensemble.study.kinds import KINDS
from ensemble.study.rate_files.source import RateFile
from ensemble.study.schema.fields import is_list, plain

SCALARS = ("kind", "sites", "realizations", "seed")
TABLES = ("rates", "boundary", "monomers", "rules", "sweep", "options", "target")
SWEEPABLE = {name for kind in KINDS.values() for name in kind.sweepable}

Tables = dict[str, Any]


def parse(settings: Iterable[str]) -> dict[str, Any]:
    """Read settings of the form KEY=VALUE.

    Each value is TOML, or else text that needs no quotes.
    """
    changes: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {setting}: expected KEY=VALUE, such as realizations=100")
        changes[key] = text
        if text.startswith("[") and text.endswith("]"):
            changes[key] = [word.strip(" \"'") for word in text[1:-1].split(",")]
        with contextlib.suppress(ValueError, RecursionError):
            changes[key] = tomllib.loads(f"value = {text}")["value"]
    return changes


def changed(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> Tables:
    """A copy of the tables with the changes made.

    A key is dotted, as `sweep.omega.num`, or bare if the study leaves no doubt where it goes.
    """
    result = copied(tables)
    for key, value in sorted(changes.items(), key=lambda item: item[0].lower() != "kind"):
        path = _path_of_rule(result, key) or key.split(".")
        is_helper = any(_spelt(_table(result, table), path[0]) for table in ("rates", "sweep"))
        if path[0].lower() not in TABLES or (key.lower() in ("monomers", "rules") and is_helper):
            path = _home(result, path[0].lower(), value) + path
        _put(result, path, value)
        _drop_replaced(result, [part.lower() for part in path])
    return result


def _path_of_rule(tables: Tables, key: str) -> list[str]:
    """Where the rule stands that a key such as `rules.left.0 -> 1` names, if it names one.

    It may have dots of its own, and the study may have it with other spaces.
    """
    found = re.fullmatch(r"""(?i)(?:rules\.)?(?:(left|right)\.)?["']?(.*[>→].*?)["']?""", key)
    if not found:
        return []
    side = (found[1] or "").lower()
    rule, table = rules.parse(found[2], side), _table(tables, "rules")
    table = _table(table, side) if side else table
    spelt = (text for text in table if text.lower() not in rules.SIDES)
    same = (text for text in spelt if rules.parse(text, side) == rule)
    return ["rules", *filter(None, [side]), next(same, rule.text)]


def copied(value: Any) -> Any:
    """Copy nested tables but not their values, since only the tables are changed in place."""
    is_table = isinstance(value, Mapping)
    return {key: copied(part) for key, part in value.items()} if is_table else value


def _spelt(table: Any, name: str) -> str | None:
    keys = table if isinstance(table, dict) else ()
    return next((key for key in keys if key.lower() == name.lower()), None)


def _table(tables: Tables, name: str) -> Tables:
    found = tables.get(_spelt(tables, name) or name)
    return found if isinstance(found, dict) else {}


def _kind(tables: Tables) -> Any:
    return KINDS.get(str(plain(tables.get(_spelt(tables, "kind") or ""))).lower())


def _options(tables: Tables) -> Iterable[str]:
    return kind.model_fields if (kind := _kind(tables)) else ()


def _home(tables: Tables, name: str, value: Any) -> list[str]:
    is_many = is_list(value) or isinstance(value, Mapping)
    if _spelt(_table(tables, "sweep"), name) or (name in ("sites", *FREQUENCIES) and is_many):
        return ["sweep"]
    if name == SIZE:
        return ["sweep"] * is_many
    if name in SCALARS:
        return []
    homes = dict.fromkeys(FREQUENCIES, "sweep") | dict.fromkeys(ENDS, "boundary")
    homes |= dict.fromkeys(RATES, "rates")
    homes |= dict.fromkeys(MONOMERS, "monomers") | dict.fromkeys(_options(tables), "options")
    homes |= {key.lower(): "rates" for key in _table(tables, "rates")}
    if name not in homes:
        known = [*SCALARS, SIZE, *_table(tables, "sweep"), *homes]
        raise InputError(
            f"cannot set unknown key '{name}' (a new helper is rates.{name});"
            f" {suggestion(name, known)}"
        )
    return [homes[name]]


def _put(table: Any, path: list[str], value: Any) -> None:
    for depth, part in enumerate(path):
        if not isinstance(table, dict):
            raise InputError(f"cannot set {'.'.join(path)}: {path[depth - 1]} is not a table")
        key = _spelt(table, part) or part
        if depth == len(path) - 1:
            table[key] = copied(value)
        elif isinstance(table.get(key), RateFile | CodonTable | GeneTable):
            table[key] = table[key].table()
        table = table.setdefault(key, {})


def _drop_replaced(tables: Tables, path: list[str]) -> None:
    """Remove what a change makes obsolete.

    A name may have moved between fixed and swept, and a new kind sheds the old kind's options.
    """
    match path:
        case ["sweep", "sites" | "particle_size" as name]:
            tables.pop(_spelt(tables, name) or "", None)
        case ["sweep" | "rates" | "boundary" | "monomers" as home, name]:
            fixed = "boundary" if name in ENDS else "monomers" if name in MONOMERS else "rates"
            other = _table(tables, fixed if home == "sweep" else "sweep")
            other.pop(_spelt(other, name) or "", None)
        case ["options", "initial" | "filling" as name]:
            options = _table(tables, "options")
            options.pop(_spelt(options, "filling" if name == "initial" else "initial") or "", None)
        case ["kind"]:
            _drop_foreign_options(tables)


def _drop_foreign_options(tables: Tables) -> None:
    options = _table(tables, "options")
    foreign = {name for kind in KINDS.values() for name in kind.model_fields} - {*_options(tables)}
    asked = options.get(_spelt(options, "observables") or "", "")
    offered = {*getattr(_kind(tables), "offered", ())}
    # The kinds that offer a profile also take the user's functions.
    has_function = "profile" in offered and any(map(callable, asked if is_list(asked) else [asked]))
    if not (has_function or {*NAME.findall(str(asked).lower())} & offered):
        foreign.add("observables")
    for key in [key for key in options if key.lower() in foreign]:
        del options[key]

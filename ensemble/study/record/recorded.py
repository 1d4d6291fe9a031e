"""The specification that travels in the attributes of a store, and of Datasets made from it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from ensemble.errors import InputError
from ensemble.physics.model.variables import Variable
from ensemble.study.record import format1, older
from ensemble.study.record.specification import Specification, frozen


def specification_in(attributes: Mapping[Any, Any]) -> Specification | None:
    study, resolved = attributes.get("study"), attributes.get("specification", "")
    return _parsed(study, resolved) if isinstance(study, str) else None


@functools.lru_cache(maxsize=8)
def _parsed(study: str, resolved: str) -> Specification | None:
    try:
        found = (
            Specification.from_json(study, resolved) if resolved else format1.specification(study)
        )
        tables = frozen(older.without_double_names(found.tables))
        options = frozen(older.without_helper_auto(found.tables, found.options))
        return dataclasses.replace(found, tables=tables, options=options)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None


def required_in(attributes: Mapping[Any, Any]) -> Specification:
    if found := specification_in(attributes):
        return found
    raise InputError("this needs the Dataset's attrs, which open_store gives it")


def variables_in(attributes: Mapping[Any, Any]) -> Mapping[str, Variable]:
    """The declarations of the variables.

    Data that has lost its attributes gets those of format 1.
    """
    found = specification_in(attributes)
    return found.variables if found else format1.VARIABLES


def dimensions_in(attributes: Mapping[Any, Any]) -> list[str]:
    """The variables' own dimensions, as opposed to swept ones."""
    found = specification_in(attributes)
    return list(found.dimensions if found else format1.DIMENSIONS)


def with_role(attributes: Mapping[Any, Any], role: str) -> list[str]:
    return [name for name, variable in variables_in(attributes).items() if variable.role == role]

"""Rates from NumPy's .npy files."""

import io
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.study.rate_files import columns, positions
from ensemble.study.rate_files.reading import Reading


def read(content: bytes, column: str | int | None) -> Reading:
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, MemoryError):
        raise InputError("it is damaged, or holds Python objects in place of numbers") from None
    if names := list(array.dtype.names or ()):
        return _from_table([array[name] for name in names], names, column)
    if column is not None and array.ndim in (1, 2) and array.size:
        return _from_table(list(array.reshape(len(array), -1).T), [], column)
    return Reading(_checked(array))


def _from_table(table: list[Any], names: list[str], asked: str | int | None) -> Reading:
    numeric = [k for k, values in enumerate(table) if values.dtype.kind in "biuf"]
    column = columns.choose(asked, [names] if names else [], numeric, len(table))
    values, place = _checked(table[column]), columns.shown(column, names)
    found = {
        k: table[k].astype(float)
        for k in numeric
        if positions.may_count(k, column, names) and table[k].ndim == 1
        if np.isfinite(table[k]).all()
    }
    if values.ndim == 2 or (k := positions.chosen(found, names)) is None:
        return Reading(values, place)
    if problem := positions.fault(found[k], k, names, lambda i: f"the row with index {i}"):
        raise InputError(f"{problem}. If the rows are right as they are, save the rates alone")
    return Reading(values, place, (positions.remark(found[k]),))


def _checked(array: Any) -> Any:
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"it holds {array.dtype} of shape {array.shape}, but rates are real numbers over"
            " bonds, or over (realization, bond)"
        )
    if array.ndim == 2 and array.shape[1] == 1:
        raise InputError(
            f"its shape {array.shape} means one bond in each of {len(array)} realizations; for"
            " the rates along one chain, add column = 0"
        )
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        index = ", ".join(map(str, where))
        raise InputError(f"it has {array[*where]} at index {index} (counting from 0)")
    values = np.ascontiguousarray(array, float) + 0.0
    if values.shape[1:] == (2,) and len(values) > 3 and (np.diff(values[:, 0]) == 1).all():
        raise InputError(
            f"its shape {array.shape} means two bonds in each of {len(array)} realizations, but the"
            " first column counts the rows; for the rates in the second, add column = 1"
        )
    return values

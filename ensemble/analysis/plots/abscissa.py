"""A horizontal axis that is an expression in the coordinates, such as "site / sites"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.errors import InputError, naming, suggestion
from ensemble.study.formulas.expression import (
    Apply,
    Draw,
    Expression,
    Node,
    Once,
    Shift,
    fold,
    walk,
)
from ensemble.study.record.recorded import specification_in

_ALIASES = {"L": "sites", "l": "site"}
"""These mean what they do in the expressions of a study."""


class Abscissa:
    """An expression whose names are known to be among a Dataset's `coordinates`, or constants."""

    def __init__(self, text: str, dataset: xr.Dataset) -> None:
        self.text = text.strip()
        known = _known(dataset)
        with naming("x"):
            expression = Expression(text)
            if any(isinstance(node, Draw | Shift | Once) for node in walk(expression.tree)):
                raise InputError("an axis cannot use random draws, shift or once")
            for name in sorted(expression.names - {*known}):
                raise InputError(_why_unknown(name, dataset, known))
        self._tree = expression.tree
        self._meanings = {name: known[name] for name in sorted(expression.names)}
        self.coordinates = [found for found in self._meanings.values() if isinstance(found, str)]

    def on(self, array: xr.DataArray) -> xr.DataArray:
        """Its values, over those dimensions of an array that it reads."""
        values = {
            name: array[found].variable.to_base_variable().astype(float)
            if isinstance(found, str)
            else xr.Variable((), found)
            for name, found in self._meanings.items()
        }
        with np.errstate(all="ignore"):
            result = _evaluated(self._tree, values)
        coords = {dim: array[dim].variable for dim in result.dims}
        named = array[self.text].attrs if self.text in array.coords else {}
        return xr.DataArray(result, coords, attrs={"long_name": self.text} | named)


def _known(dataset: xr.Dataset) -> dict[str, str | float]:
    """For each name that an expression may use, the coordinate or the number that it stands for."""
    known: dict[str, str | float] = {"pi": np.pi}
    if (study := specification_in(dataset.attrs)) and len(study.lengths) == 1:
        known["sites"] = float(study.lengths[0])
    for name in map(str, [*dataset.dims, *dataset.coords]):
        if dataset[name].dtype.kind in "iuf" and "realization" not in dataset[name].dims:
            known[fold(name)] = name
    return {alias: known[name] for alias, name in _ALIASES.items() if name in known} | known


def _why_unknown(name: str, dataset: xr.Dataset, known: Mapping[str, Any]) -> str:
    if name in ("L", "sites"):
        return (
            f"these results do not say what {name} is, since they have neither the coordinate sites"
            " nor the attrs of a study of one length; write the number in its place"
        )
    names = [other for other in known if other != "pi"]
    if name in [fold(str(other)) for other in dataset.variables]:
        return (
            f"an expression takes only coordinates that are numbers, and {name} is not one;"
            f" choose from {', '.join(names) or 'none'}"
        )
    advice = suggestion(name, names) if names else "nothing is swept"
    return f"these results have no coordinate '{name}'; {advice}"


def _evaluated(node: Node, values: Mapping[str, xr.Variable]) -> xr.Variable:
    match node:
        case str():
            return values[node]
        case Apply(function, operands):
            return xr.apply_ufunc(function, *(_evaluated(part, values) for part in operands))
    return xr.Variable((), node)

"""What the caller asks of a figure, checked against the data, and the part of the data it needs."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.plots.abscissa import Abscissa
from ensemble.engine.error_bars import needed_for
from ensemble.errors import InputError, naming, suggestion
from ensemble.physics.monte_carlo.methods import KERNEL
from ensemble.study.formulas.expression import NAME
from ensemble.study.record.recorded import specification_in

RELAXATION = "relaxation"
"""The name by which the distance of `density_t` from `density` is asked for."""

_SCALES = ("linear", "log")
_NEAR = 0.01
"""A selected number stands for a label that lies within this fraction of it."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `plot`. Whatever is None or empty is chosen to suit the data.

    If `x` is an expression, then `checked` parses it into the `abscissa`.
    """

    variables: tuple[str, ...] = ()
    x: str | None = None
    y: str | None = None
    select: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    xscale: str | None = None
    yscale: str | None = None
    cscale: str | None = None
    realization: int | None = None
    histogram: bool = False
    title: str | None = None
    abscissa: Abscissa | None = None

    def checked(self, dataset: xr.Dataset) -> "Request":
        """The same request, with every name spelt as the Dataset spells it."""
        for option in ("xscale", "yscale", "cscale"):
            if (scale := getattr(self, option)) not in (None, *_SCALES):
                raise InputError(f"{option} is 'linear' or 'log', not {scale!r}")
        if self.histogram and (self.x or self.y or self.realization is not None):
            raise InputError(
                "a histogram is over all realizations, so it takes no x, y or realization"
            )
        if not isinstance(self.select, Mapping):
            raise InputError("select must be a dict, such as {'p': 0.5}")
        names = [
            str(n) for n in dataset if n not in ("count", KERNEL) and not _is_error(n, dataset)
        ]
        dims = [str(dim) for dim in dataset.dims if dim != "realization"]
        offered = names + [RELAXATION] * has_relaxation(dataset)
        variables = [_spelt("variable", name, offered) for name in self.variables]
        abscissa = _abscissa(self.x, dims + names, dataset)
        x = self.x if abscissa else self.x and _spelt("x", self.x, dims + names)
        y = self.y and _spelt("y", self.y, dims + offered)
        if x and x == y:
            raise InputError(f"x and y are both {x}")
        if y and y not in dims:
            variables, y = [*variables, y], None
        if y and abscissa:
            raise InputError(f"an expression for x gives curves, and y = {y} a map; leave one out")
        labelled = list(dict.fromkeys(map(str, [*dataset.dims, *dataset.coords])))
        select = {_spelt("select", name, labelled): v for name, v in self.select.items()}
        if self.realization is not None:
            select["realization"] = self.realization
        variables = list(dict.fromkeys(variables))
        return dataclasses.replace(
            self, variables=tuple(variables), x=x, y=y, select=select, abscissa=abscissa
        )


def _abscissa(x: Any, known: list[str], dataset: xr.Dataset) -> Abscissa | None:
    """The expression that `x` is, or None if it is a plain name."""
    if not (x and isinstance(x, str)) or NAME.fullmatch(x) or x.lower() in map(str.lower, known):
        return None
    return Abscissa(x, dataset)


def has_relaxation(dataset: xr.Dataset) -> bool:
    is_possible = {"density", "density_t"} <= {*dataset} and "realization" in dataset.dims
    return is_possible and dataset.sizes.get("time", 0) > 1 and RELAXATION not in dataset


def _is_error(name: Any, dataset: xr.Dataset) -> bool:
    return str(name).endswith("_err") and str(name).removesuffix("_err") in dataset


def _spelt(option: str, name: Any, known: list[str]) -> str:
    spellings = {"l": "sites"} if "sites" in known else {}
    spellings |= {other.lower(): other for other in known}
    if str(name).lower() not in spellings:
        advice = suggestion(str(name), known) if known else "nothing is swept"
        raise InputError(f"{option}: these results have no '{name}'; {advice}")
    return name if name in known else spellings[str(name).lower()]


def parse_selection(words: Iterable[str]) -> dict[str, Any]:
    """Read the command line's NAME=VALUE, NAME=VALUE,VALUE,... and NAME=LOW:HIGH."""
    select: dict[str, Any] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not (name and text):
            raise InputError(f"--select {word}: expected NAME=VALUE, NAME=A,B,C or NAME=LOW:HIGH")
        if name in select:
            raise InputError(f"--select names {name} twice; write {name}=A,B for several values")
        low, colon, high = (part.strip() for part in text.partition(":"))
        listed = [part.strip() for part in text.strip("[]").split(",")]
        select[name] = slice(low or None, high or None) if colon else listed
    return select


def selected(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """The variables and labels that the figure and its warnings need, in rising order."""
    if request.variables:
        study = specification_in(dataset.attrs)
        reviewed = study.reviewer.reviewed if study and study.reviewer else ()
        kept = {*request.variables, request.x, *reviewed, *(study.target if study else ())}
        kept |= {"count", "density", "eigenvalues", "density_t" if RELAXATION in kept else None}
        kept = {*needed_for(kept)}
        dataset = dataset[[n for n in dataset if {n, str(n).removesuffix("_err")} & kept]]
    for dim, wanted in request.select.items():
        with naming("realization" if dim == "realization" else f"select {dim}"):
            if dim == "realization" and dim not in dataset.dims:
                raise InputError("these are averages, which no longer have their realizations")
            if dim not in dataset.dims and dim not in dataset.coords:
                raise InputError("the chosen variables do not have this dimension")
            labels = dataset[dim]
            places = _places(np.atleast_1d(labels.values), wanted)
            dataset = dataset.isel(dict.fromkeys(labels.dims, places))
    numeric = [d for d in dataset.indexes if d != "realization" and dataset[d].dtype.kind in "iuf"]
    return dataset.sortby([d for d in numeric if not dataset.indexes[d].is_monotonic_increasing])


def _places(labels: Any, wanted: Any) -> Any:
    if not isinstance(wanted, slice):
        if not np.size(wanted):
            raise InputError("no value is given")
        return list(dict.fromkeys(_place(labels, value) for value in np.ravel(wanted)))
    if labels.dtype.kind not in "iuf":
        raise InputError("its labels are words, so list them in place of a range")
    low = -np.inf if wanted.start is None else _number(wanted.start)
    high = np.inf if wanted.stop is None else _number(wanted.stop)
    is_inside = (labels >= low - 1e-9 * abs(low)) & (labels <= high + 1e-9 * abs(high))
    if not is_inside.any():
        raise InputError(f"nothing lies between {low:g} and {high:g}; {_extent(labels)}")
    return np.flatnonzero(is_inside)[:: wanted.step]


def _place(labels: Any, value: Any) -> int:
    if labels.dtype.kind not in "iuf":
        words = list(map(str, labels))
        if str(value) not in words:
            raise InputError(f"there is no '{value}'; {suggestion(str(value), words)}")
        return words.index(str(value))
    number = _number(value)
    place = int(np.argmin(abs(labels - number)))
    slack = _NEAR * abs(number) if labels.dtype.kind == "f" else 0
    if not abs(labels[place] - number) <= slack < np.inf:
        raise InputError(
            f"there is no {number:g}; the nearest is {labels[place]:g}, and {_extent(labels)}"
        )
    return place


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"expected a number, not '{value}'") from None


def _extent(labels: Any) -> str:
    return f"the values run from {labels.min():g} to {labels.max():g}"

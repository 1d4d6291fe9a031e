"""What the caller asks of a figure, checked against the data, and the part of the data it needs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ensemble.analysis import selection
from ensemble.analysis.plots.abscissa import Abscissa
from ensemble.analysis.selection import spelt
from ensemble.errors import InputError
from ensemble.study.formulas.expression import NAME

RELAXATION = "relaxation"
"""The name by which the distance of `density_t` from `density` is asked for."""

_SCALES = ("linear", "log")


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `plot`. Whatever is None or empty is chosen to suit the data.

    If `x` is an expression, then `checked` parses it into the `abscissa`. Without `variables`, the
    panels are chosen among the `offered` ones, or else among all.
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
    offered: tuple[str, ...] = ()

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
        names = selection.variables_of(dataset)
        dims = [str(dim) for dim in dataset.dims if dim != "realization"]
        offered = names + [RELAXATION] * has_relaxation(dataset)
        variables = [spelt("variable", name, offered) for name in self.variables]
        abscissa = _abscissa(self.x, dims + names, dataset)
        x = self.x if abscissa else self.x and spelt("x", self.x, dims + names)
        y = self.y and spelt("y", self.y, dims + offered)
        if x and x == y:
            raise InputError(f"x and y are both {x}")
        if y and y not in dims:
            variables, y = [*variables, y], None
        if y and abscissa:
            raise InputError(f"an expression for x gives curves, and y = {y} a map; leave one out")
        select = selection.spelt_selection(self.select, dataset)
        if self.realization is not None:
            select["realization"] = self.realization
        variables = list(dict.fromkeys(variables))
        return dataclasses.replace(
            self, variables=tuple(variables), x=x, y=y, select=select, abscissa=abscissa
        )

    def part_of(self, dataset: xr.Dataset) -> xr.Dataset:
        """The variables and labels that the figure and its warnings need."""
        if self.variables:
            relaxing = ["density_t"] * (RELAXATION in self.variables)
            kept = [*self.variables, self.x, "density", "eigenvalues", *relaxing]
            dataset = selection.only(dataset, kept)
        return selection.selected(dataset, self.select)


def _abscissa(x: Any, known: list[str], dataset: xr.Dataset) -> Abscissa | None:
    """The expression that `x` is, or None if it is the name of a dimension or a variable."""
    if selection.has_genes(dataset) and str(x).lower() in ("sites", "l"):
        return Abscissa("sites", dataset)
    if not (x and isinstance(x, str)) or NAME.fullmatch(x) or x.lower() in map(str.lower, known):
        return None
    return Abscissa(x, dataset)


def has_relaxation(dataset: xr.Dataset) -> bool:
    is_possible = {"density", "density_t"} <= {*dataset} and "realization" in dataset.dims
    return is_possible and dataset.sizes.get("time", 0) > 1 and RELAXATION not in dataset

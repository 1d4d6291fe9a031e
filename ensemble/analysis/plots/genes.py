"""Panels of a number that each gene has. No line joins the genes, since they have no order."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.analysis.plots import scales
from ensemble.analysis.plots.curves import MOST_CURVES, Measured
from ensemble.analysis.plots.labels import Family, add_to_title, label, literal, note_left_out
from ensemble.analysis.plots.request import Request
from ensemble.analysis.samples import Values
from ensemble.study.formulas.definitions import GENE

MOST_NAMED = 30
"""So many names fit under an axis."""
_MOST_NAMED_POINTS = 12
_MOST_BARS = 200
_MOST_CLOUDS = 5
_LETTERS_ACROSS = 45


def by_gene(axes: Axes, y: Measured, request: Request, x: Measured | None = None) -> None:
    """A point for each gene, against `x`. Without that, few go by name and many by length."""
    names = [literal(str(name)) for name in y.mean[GENE].values]
    is_listed = x is None and len(names) <= MOST_NAMED
    x = x or _default_abscissa(y.mean, is_listed or request.x == GENE)
    family = Family.of(y.mean, [GENE], MOST_CURVES if is_listed else _MOST_CLOUDS)
    abscissae, ordinates, errors = [], [], []
    for k, where in enumerate(family.shown):
        (across, across_error), (mean, error) = x.at(where).finite(), y.at(where).finite()
        if is_listed:
            across = across + 0.4 * ((k + 0.5) / len(family.shown) - 0.5)
        _points(axes, across, mean, across_error, error, family.style(where))
        abscissae.append(across)
        ordinates.append(mean)
        errors.append(error)
    axes.set(xlabel=GENE if is_listed else label(x.mean), ylabel=label(y.mean))
    across, upward = np.array(abscissae), np.array(ordinates)
    scales.apply(axes, "y", request.yscale or scales.of_points(upward), upward)
    if is_listed:
        _list_names(axes, names)
    else:
        scales.apply(axes, "x", request.xscale or scales.of_points(across), across)
    if not is_listed and len(names) <= _MOST_NAMED_POINTS:
        _name_points(axes, names, across[-1], upward[-1])
    if len(names) > _MOST_BARS and (known := np.array(errors)[np.isfinite(errors)]).any():
        add_to_title(axes, f"median error {np.median(known):.2g}")
    note_left_out(
        axes, int((np.isinf(y.mean.variable) | np.isinf(x.mean.variable)).sum()), "infinite"
    )
    note_left_out(axes, int(y.mean.isnull().sum()), "missing")
    family.add_legend(axes)


def _default_abscissa(mean: xr.DataArray, is_in_order: bool) -> Measured:
    if is_in_order or "sites" not in mean.coords:
        words = {"long_name": "place of the gene in the list"}
        places = np.arange(mean.sizes[GENE])
        return Measured.exact(xr.DataArray(places, {GENE: mean[GENE].variable}, attrs=words))
    return Measured.exact(mean["sites"])


def _points(
    axes: Any, x: Values, y: Values, x_error: Values, error: Values, style: dict[str, Any]
) -> None:
    style = {"marker": "o"} | style | {"linestyle": ""}
    if len(x) > _MOST_BARS:
        size, alpha = (2.0, 0.45) if len(x) > 5 * _MOST_BARS else (3.0, 0.7)
        axes.plot(x, y, ms=size, mew=0, alpha=alpha, rasterized=True, **style)
    else:
        across = x_error if np.isfinite(x_error).any() else None
        size = 4 if len(x) <= MOST_NAMED else 2.5
        axes.errorbar(x, y, error, across, ms=size, lw=size / 4, **style)


def _list_names(axes: Axes, names: list[str]) -> None:
    is_crowded = len(names) * (1 + max(map(len, names))) > _LETTERS_ACROSS
    turned: Any = {"rotation": 90, "fontsize": "x-small"} if is_crowded else {}
    axes.set_xticks(range(len(names)), names, **turned)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _name_points(axes: Axes, names: list[str], x: Values, y: Values) -> None:
    axes.margins(0.12)
    style: Any = {"textcoords": "offset points", "fontsize": "x-small", "ha": "center"}
    for name, place in zip(names, zip(x, y, strict=True), strict=True):
        if np.isfinite(place).all():
            axes.annotate(name, place, (0, 5), **style)

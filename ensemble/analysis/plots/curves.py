"""Curves with their errors, against a dimension, another variable or an expression."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.analysis.plots import scales
from ensemble.analysis.plots.labels import Family, add_to_title, label, legend_beside, note_left_out
from ensemble.analysis.plots.request import Request
from ensemble.analysis.samples import Values
from ensemble.engine.store.sequences import CODON
from ensemble.errors import InputError
from ensemble.physics.spectra.modes import participation

MOST_CURVES = 10
_MOST_MARKERS = 40
_MOST_BAND_POINTS = 2000
_MOST_CODONS = 50


@dataclasses.dataclass(frozen=True)
class Measured:
    """A real variable's mean and its standard error, which have the same dimensions."""

    mean: xr.DataArray
    error: xr.DataArray

    @classmethod
    def exact(cls, values: xr.DataArray) -> "Measured":
        return cls(values, xr.full_like(values, np.nan, float))

    def at(self, where: dict[Any, Any]) -> "Measured":
        inside = {dim: value for dim, value in where.items() if dim in self.mean.dims}
        return Measured(self.mean.sel(inside), self.error.sel(inside))

    def finite(self) -> tuple[Values, Values]:
        mean, error = (np.where(np.isfinite(a), a, np.nan) for a in (self.mean, self.error))
        return mean, error


def curves(
    axes: Axes, y: Measured, along: str, request: Request, x: Measured | None = None
) -> None:
    """One curve runs `along` a dimension, whose labels are the abscissa unless `x` is given."""
    family, labels = Family.of(y.mean, [along], MOST_CURVES), y.mean[along].values
    abscissae, ordinates = [], []
    for where in family.shown:
        across, across_error = x.at(where).finite() if x else (labels, None)
        mean, error = y.at(where).finite()
        _curve(axes, across, mean, error, across_error, _style(family, where, y))
        abscissae.append(across)
        ordinates.append(mean)
    axes.set(xlabel=label(x.mean if x else y.mean[along]), ylabel=label(y.mean))
    xscale = request.xscale or ("linear" if x else scales.of_labels(labels))
    _set_scales(axes, abscissae, ordinates, xscale, request)
    note_left_out(axes, int(np.isinf(y.mean).sum()), "infinite")
    family.add_legend(axes)
    if x is None and CODON in y.mean.coords and y.mean[CODON].dims == (along,):
        _write_codons(axes, labels, y.mean[CODON].values)


def _write_codons(axes: Axes, sites: Values, codons: Values) -> None:
    """Each codon stands above its site, if there is room for them all."""
    if np.ptp(sites) < _MOST_CODONS and axes.get_xscale() == "linear":
        above = axes.secondary_xaxis("top")
        size = 5.5 if np.ptp(sites) > 30 else 7
        above.set_xticks(sites, list(codons), rotation=90, fontsize=size, family="monospace")
        above.tick_params(length=2, pad=1)


def collapsed(axes: Axes, y: Measured, along: str, request: Request, x: xr.DataArray) -> None:
    """Curves that run `along` a dimension, against the values `x` of an expression.

    Points are skipped where that is not finite, and where a shorter chain is padded with NaN.
    """
    has_place = x.copy(data=np.isfinite(x.values))
    if not has_place.any():
        raise InputError(f"x: {label(x)} is not finite at any point")
    # A curve that has no point, as at time 0 against site / time, takes no room in the legend.
    kept = {d: has_place.any([e for e in x.dims if e != d]).values for d in x.dims}
    y, x = Measured(y.mean.isel(kept), y.error.isel(kept)), x.isel(kept)
    family, abscissae, ordinates = Family.of(y.mean, [along], MOST_CURVES), [], []
    for where in family.shown:
        across = x.sel({dim: value for dim, value in where.items() if dim in x.dims}).values
        mean, error = y.at(where).finite()
        shown = np.isfinite(across) & np.isfinite(mean)
        _curve(axes, across[shown], mean[shown], error[shown], None, _style(family, where, y))
        abscissae.append(across[shown])
        ordinates.append(mean[shown])
    axes.set(xlabel=label(x), ylabel=label(y.mean))
    _set_scales(axes, abscissae, ordinates, request.xscale or scales.of_several(abscissae), request)
    note_left_out(axes, int(np.isinf(y.mean).sum()), "infinite")
    family.add_legend(axes)


def _style(family: Family, where: dict[Any, Any], y: Measured) -> dict[str, Any]:
    """The profile of a gene jumps from codon to codon, so a long one needs a thin line."""
    is_jagged = CODON in y.mean.coords and y.mean.sizes.get("site", 0) > 4 * _MOST_CODONS
    return family.style(where) | ({"lw": 0.6} if is_jagged else {})


def _set_scales(
    axes: Axes, abscissae: list[Values], ordinates: list[Values], xscale: str, request: Request
) -> None:
    yscale = request.yscale or scales.of_curves(ordinates, xscale)
    scales.apply(axes, "x", xscale, np.concatenate(abscissae))
    scales.apply(axes, "y", yscale, np.concatenate(ordinates))


def _curve(
    axes: Any, x: Values, y: Values, error: Values, x_error: Values | None, style: dict[str, Any]
) -> None:
    if len(x) <= _MOST_MARKERS:
        axes.errorbar(x, y, error, x_error, ms=3.5, capsize=2, **{"marker": "o", "lw": 1.2} | style)
    elif x_error is not None:
        axes.errorbar(x, y, error, x_error, **style | {"marker": ".", "linestyle": "", "lw": 0.5})
    else:
        (line,) = axes.plot(x, y, **{"lw": 1.3} | style | {"marker": ""})
        # A band of very many points is slow to draw, so it is the envelope of short stretches.
        starts = np.arange(0, len(x), 1 + len(x) // _MOST_BAND_POINTS)
        low, high = np.fmin.reduceat(y - error, starts), np.fmax.reduceat(y + error, starts)
        axes.fill_between(x[starts], low, high, color=line.get_color(), alpha=0.25, lw=0)


def extreme_modes(axes: Axes, weights: xr.DataArray, request: Request) -> None:
    """The narrowest and the widest of one sample's modes. `weights` is over (mode, site)."""
    weights = weights.dropna("mode", how="all").dropna("site", how="all")
    widths = participation(weights.values)
    for k in dict.fromkeys([widths.argmin(), widths.argmax()]):
        words = f"{weights['mode'].values[k]}, on {widths[k]:.3g} sites"
        axes.plot(weights["site"], weights[k], lw=1.3, label=words)
    axes.set(xlabel=label(weights["site"]), ylabel=label(weights))
    scales.apply(axes, "x", request.xscale or "linear", weights["site"].values)
    axes.set_yscale(request.yscale or "log")
    if axes.get_yscale() == "log":
        axes.set_ylim(max(axes.get_ylim()[0], 1e-16), 2)
    add_to_title(axes, "the narrowest and the widest mode")
    legend_beside(axes, "mode")

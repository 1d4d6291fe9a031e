"""A variable over two dimensions, in colour: phase diagrams and space-time images."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes

from ensemble.analysis.plots import scales
from ensemble.analysis.plots.curves import Measured
from ensemble.analysis.plots.labels import add_to_title, label, literal, note_left_out
from ensemble.analysis.plots.request import Request
from ensemble.analysis.samples import Values
from ensemble.physics.spectra.eigenvalues import eigenvalues
from ensemble.study.record.specification import Specification

_MOST_PIXELS = 1500
_SPECTRUM_SITES = 400


def heat_map(axes: Axes, z: Measured, x: str, y: str, request: Request) -> None:
    values = z.mean.where(np.isfinite(z.mean)).transpose(y, x)
    for dim in (x, y):
        if (width := -(-values.sizes[dim] // _MOST_PIXELS)) > 1:
            values = values.coarsen({dim: width}, boundary="pad").mean()
            add_to_title(axes, f"means over {width} values of {dim}")
    axes.set(xlabel=label(z.mean[x]), ylabel=label(z.mean[y]))
    across = _edges(axes, "x", values[x].values, request.xscale)
    upward = _edges(axes, "y", values[y].values, request.yscale)
    palette = _palette(values.values, z.mean, request.cscale)
    mesh = axes.pcolormesh(across, upward, values.values, rasterized=True, **palette)
    bar = axes.figure.colorbar(mesh, ax=axes, label=label(z.mean))
    if request.cscale != "log":
        bar.ax.set_yscale("linear")
    else:
        note_left_out(axes, int((values <= 0).sum()), "non-positive")
    note_left_out(axes, int(np.isinf(z.mean).sum()), "infinite")
    errors = z.error.values[np.isfinite(z.error.values)]
    if errors.size and errors.max() > 0:
        add_to_title(axes, f"errors up to {errors.max():.2g}")


def _edges(axes: Axes, side: str, labels: Values, scale: str | None) -> Values:
    """Set one axis up, and give the borders between its labels, halfway as the eye sees it."""
    axis = getattr(axes, f"{side}axis")
    if labels.dtype.kind not in "iuf":
        axis.set_ticks(np.arange(len(labels)), [literal(str(words)) for words in labels])
        axis.set_tick_params(labelsize=min(10, 190 / len(labels)))
        return np.arange(len(labels) + 1) - 0.5
    scale = scale or scales.of_labels(labels)
    scales.apply(axes, side, "symlog" if scale == "log" and 0 in labels else scale, labels)
    transform = axis.get_transform()
    seen = transform.transform(labels.astype(float))
    padded = np.concatenate([[2 * seen[0] - seen[1]], seen, [2 * seen[-1] - seen[-2]]])
    return transform.inverted().transform((padded[1:] + padded[:-1]) / 2)


def _palette(values: Values, variable: xr.DataArray, scale: str | None) -> dict[str, Any]:
    """Occupied sites are dark, and a variable that changes sign has a colour for each sign."""
    if scale == "log":
        scales.check_positive(values, label(variable))
        top = np.nanmax(values)
        return {"norm": colors.LogNorm(max(values[values > 0].min(), 1e-16 * top), top)}
    if variable.name == "profile_t":
        return {"cmap": "Greys"}
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    if min(-low, high) > max(0.02 * (high - low), 1e-9):
        return {"cmap": "RdBu_r", "norm": colors.TwoSlopeNorm(0, low, high)}
    return {}


def add_eigenvalues(axes: Axes, mean: xr.DataArray, study: Specification, sample: int) -> None:
    """A sample's eigenvalues lie where 1/ξ_p is 0, or on the real axis outside that curve."""
    if study.is_opaque or {*study.sweep} - {*mean.coords}:
        return
    point = {name.lower(): mean[name].item() for name in study.sweep if not mean[name].ndim}
    sites = int(min(point.get("sites", study.lengths[0]), _SPECTRUM_SITES))
    if sites < max(study.lengths) and _has_listed_rates(study):
        return
    values = eigenvalues(study.model.chain(point | {"sites": sites}, sample))
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.plot(values.real, values.imag, ".", color="black", markersize=2)
    axes.set(**limits)
    add_to_title(axes, f"dots: the eigenvalues of a sample of {sites} sites")


def _has_listed_rates(study: Specification) -> bool:
    """A list of rates fixes the length, so that no shorter sample can be made."""
    return any(isinstance(rate, tuple) for rate in study.tables.get("rates", {}).values())

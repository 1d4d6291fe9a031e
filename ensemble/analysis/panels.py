"""The panels that figures of averages are made of."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from ensemble.analysis.tables import with_error

_MOST_CURVES = 10
_MOST_MARKERS = 40
_MOST_POINTS = 4000
_SYMBOLS = {"omega": "ω", "omega_im": "Im ω"}


def label(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name", array.name))


def describe(where: Mapping[Any, Any]) -> str:
    return ", ".join(
        value if isinstance(value, str) else f"{_SYMBOLS.get(dim, dim)} = {value:.6g}"
        for dim, value in where.items()
    )


def choices(array: xr.DataArray, kept: tuple[Any, ...], most: int) -> Iterator[dict[Any, Any]]:
    """Labels along the other dimensions: all of them, or `most` at even intervals."""
    dims = [dim for dim in array.dims if dim not in kept]
    shape = [array.sizes[dim] for dim in dims]
    count = math.prod(shape)
    for flat in np.linspace(0, count - 1, min(count, most)).round().astype(int):
        index = np.unravel_index(flat, shape)
        yield {dim: array[dim].values[k] for dim, k in zip(dims, index, strict=True)}


def _legend(axes: Axes, shown: int, total: int) -> None:
    if shown > 1:
        title = f"{shown} of {total} shown" if shown < total else None
        axes.legend(fontsize="small", ncols=1 + (shown > 6), title=title)


def curves(axes: Axes, mean: xr.DataArray, error: xr.DataArray, own: list[str]) -> None:
    """Against a dimension of the variable's own if it has one, or else the longest sweep."""
    own = [str(dim) for dim in reversed(mean.dims) if dim in own]
    along = own[0] if own else max(reversed(mean.dims), key=mean.sizes.__getitem__)
    x = mean[along].values
    thinned = {along: slice(None, None, 1 + len(x) // _MOST_POINTS)}
    mean, error, x = mean.isel(thinned), error.isel(thinned), x[thinned[along]]
    lines = list(choices(mean, (along,), _MOST_CURVES))
    for where in lines:
        y, bar = (np.where(np.isfinite(a), a, np.nan) for a in (mean.sel(where), error.sel(where)))
        if len(x) <= _MOST_MARKERS:
            axes.errorbar(x, y, bar, fmt="o-", ms=3, lw=1, capsize=2, label=describe(where))
        else:
            (line,) = axes.plot(x, y, lw=1.2, label=describe(where))
            axes.fill_between(x, y - bar, y + bar, color=line.get_color(), alpha=0.25, lw=0)
    if infinite := int(np.isinf(mean).sum()):
        axes.text(0.02, 0.02, f"{infinite} infinite values not drawn", transform=axes.transAxes)
    if not own and x.dtype.kind in "if" and x.min() > 0 and x.max() > 4 * np.median(x):
        axes.set_xscale("log")
    elif x.dtype.kind == "i":
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel=label(mean[along]), ylabel=label(mean))
    _legend(axes, len(lines), mean.size // len(x))


def signed_map(axes: Axes, mean: xr.DataArray) -> None:
    """Over the complex frequency, with each sign in its own colour."""
    from matplotlib.colors import TwoSlopeNorm

    values = mean.transpose("omega_im", "omega").where(np.isfinite(mean))
    low, high = (float(end) for end in (values.fillna(0).min(), values.fillna(0).max()))
    if low < -1e-9 < 1e-9 < high:
        colours: Any = {"cmap": colormaps["RdBu_r"], "norm": TwoSlopeNorm(0, low, high)}
    else:
        colours = {"cmap": colormaps["Reds"]}
    mesh = axes.pcolormesh(values["omega"], values["omega_im"], values, rasterized=True, **colours)
    bar = axes.figure.colorbar(mesh, ax=axes, label=label(mean))
    bar.ax.set_yscale("linear")
    axes.set(xlabel="Re ω", ylabel="Im ω")


def complex_plane(axes: Axes, values: xr.DataArray, title: str) -> None:
    points = list(choices(values, ("mode",), _MOST_CURVES))
    for where in points:
        z = values.sel(where).compute(scheduler="sync").values
        axes.plot(z.real, z.imag, ".", markersize=3, label=describe(where))
    axes.set(xlabel="eigenvalue, real part", ylabel="eigenvalue, imaginary part")
    axes.set_title(title, fontsize="medium")
    _legend(axes, len(points), values.size // values.sizes.get("mode", 1))


def histogram(axes: Axes, samples: xr.DataArray, mean: xr.DataArray, error: xr.DataArray) -> None:
    """With nothing swept, the samples themselves are what there is to see."""
    values = samples.compute(scheduler="sync").values.ravel()
    values = values[np.isfinite(values)]
    if len(values):
        half = max(np.ptp(values), 1e-6 * abs(values[0]), 1e-12) / 2
        middle = (values.min() + values.max()) / 2
        span = middle - 1.01 * half, middle + 1.01 * half
        axes.hist(values, bins=min(41, 2 * math.isqrt(len(values)) + 1), range=span, color="0.75")
        axes.axvline(mean.item(), color="C3")
    axes.set(xlabel=label(mean), ylabel="realizations")
    axes.set_title(f"mean {with_error(mean.item(), error.item())}", fontsize="medium")

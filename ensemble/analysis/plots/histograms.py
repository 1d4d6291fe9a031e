"""Panels that show the samples themselves: histograms, and the eigenvalues of a spectrum."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.analysis.plots import bins, scales
from ensemble.analysis.plots.curves import MOST_CURVES, Measured
from ensemble.analysis.plots.labels import Family, add_to_title, label, note_left_out
from ensemble.analysis.plots.request import Request
from ensemble.analysis.samples import Values
from ensemble.analysis.tables import with_error
from ensemble.study.formulas.definitions import GENE

_MOST_HISTOGRAMS = 6
_VALUES_AT_A_TIME = 2**22
_REAL = 1e-7
"""A spectrum counts as real if its imaginary parts are under this fraction of its magnitude."""


def _values(samples: xr.DataArray) -> Iterator[Values]:
    """The finished values, a few realizations at a time, since all may not fit in memory."""
    count = samples.sizes.get("realization", 1)
    step = max(1, _VALUES_AT_A_TIME * count // samples.size)
    for start in range(0, count, step):
        some = samples.isel(realization=slice(start, start + step), missing_dims="ignore")
        values = some.compute(scheduler="threads").values.ravel()
        yield values[~np.isnan(values)]


def is_real(eigenvalues: xr.DataArray) -> bool:
    return all(
        abs(z.imag).max(initial=0) <= _REAL * abs(z).max(initial=0) for z in _values(eigenvalues)
    )


def _bins(members: list[xr.DataArray], is_log: bool) -> Values:
    finite = (values[np.isfinite(values)] for samples in members for values in _values(samples))
    blocks = (np.log(v[v > 0] + 0.0) if is_log else v.astype(float) for v in finite)
    edges = bins.edges_for(blocks, len(members))
    if edges is None:
        if is_log:
            scales.check_positive(np.zeros(1), label(members[0]))
        return np.linspace(0, 1, 2)
    return np.exp(edges) if is_log else edges


def _draw(axes: Axes, samples: xr.DataArray, pooled: list[str], request: Request) -> Family:
    """Draw the probability density of the values along the `pooled` dimensions.

    On a logarithmic axis it is that of their logarithm, so that equal areas are equal shares.
    """
    family = Family.of(samples, pooled, _MOST_HISTOGRAMS)
    members = [samples.sel(where) for where in family.shown]
    is_log = request.xscale == "log"
    edges, hidden = _bins(members, is_log), 0
    for where, member in zip(family.shown, members, strict=True):
        counts, total = np.zeros(len(edges) - 1), 0
        for values in _values(member):
            counts, total = counts + np.histogram(values + 0.0, edges)[0], total + values.size
        hidden += total - int(counts.sum())
        style = {"fill": True, "alpha": 0.6} if len(members) == 1 else family.style(where)
        style.pop("marker", None)
        axes.stairs(
            counts / max(total, 1) / np.diff(np.log(edges) if is_log else edges),
            edges,
            linewidth=1.3,
            **style,
        )
    axes.set_xlabel(label(samples))
    scales.apply(axes, "x", request.xscale or "linear", edges)
    if not is_log:
        axes.locator_params(axis="x", nbins=4, integer=bool((edges % 1 == 0.5).all()))
    axes.set_yscale(request.yscale or "linear")
    note_left_out(axes, hidden, "non-positive or infinite" if is_log else "infinite")
    family.add_legend(axes)
    return family


def _density(words: str, request: Request) -> str:
    return words + ", per unit of ln x" * (request.xscale == "log")


def histogram(axes: Axes, samples: xr.DataArray, found: Measured, request: Request) -> None:
    """The distribution over realizations. A single one also shows its mean."""
    family = _draw(axes, samples, ["realization"], request)
    axes.set_ylabel(_density("probability density", request))
    if family.total == 1:
        mean, error = found.mean.item(), found.error.item()
        if np.isfinite(mean):
            axes.axvline(mean, color="C3")
        add_to_title(axes, f"mean {with_error(mean, error)}")


def over_genes(axes: Axes, means: xr.DataArray, request: Request) -> None:
    """The distribution of the genes' own means."""
    _draw(axes, means, [GENE], request)
    axes.set_ylabel(_density("probability density over genes", request))


def density_of_states(axes: Axes, eigenvalues: xr.DataArray, request: Request) -> None:
    """The distribution of the real parts, over all modes and realizations."""
    real = eigenvalues.real.assign_attrs(long_name="eigenvalue ω")
    _draw(axes, real, ["realization", "mode"], request)
    axes.set_ylabel(_density("density of states", request))


def complex_plane(axes: Axes, eigenvalues: xr.DataArray, request: Request) -> None:
    family = Family.of(eigenvalues, ["mode"], MOST_CURVES)
    for where in family.shown:
        z = eigenvalues.sel(where).compute(scheduler="threads").values
        style = family.style(where)
        axes.plot(z.real, z.imag, ".", ms=3, label=style["label"], color=style.get("color"))
    axes.set(xlabel="eigenvalue, real part", ylabel="eigenvalue, imaginary part")
    axes.set(xscale=request.xscale or "linear", yscale=request.yscale or "linear")
    family.add_legend(axes)

"""A labelled figure of the disorder averages, for any kind of study and any sweep."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.analysis import doubts, panels
from ensemble.analysis.averages import averages_of
from ensemble.analysis.resampling import jackknife
from ensemble.analysis.tables import measured
from ensemble.engine.store.folder import Location
from ensemble.engine.store.reader import open_store
from ensemble.errors import InputError
from ensemble.study.stored import dimensions_in, specification_in, with_role

Panel = Callable[[Axes], None]

_MOST_PANELS = 6
_SPECTRUM_SITES = 400


def plot(source: xr.Dataset | Location, reduce_variance: bool = False) -> Figure:
    """A pyplot figure of a store, of its Dataset or a selection from it, or of its `average`.

    It repeats the warnings of the run.
    """
    from matplotlib import pyplot

    dataset = source if isinstance(source, xr.Dataset) else open_store(source)
    averages = averages_of(dataset, reduce_variance)
    doubts.warn(doubts.of_averages(averages))
    return draw(dataset, averages, pyplot.figure)


def draw(
    dataset: xr.Dataset, averages: xr.Dataset, new_figure: Callable[..., Any] = Figure
) -> Figure:
    if not averages["count"].max():
        raise InputError("there is nothing to plot: no cell has been computed yet")
    chosen = list(_panels(dataset, averages))
    columns = 3 if len(chosen) in (3, 5, 6) or len(chosen) > 8 else min(len(chosen), 2)
    rows = math.ceil(len(chosen) / columns)
    figure = new_figure(figsize=(5.4 * columns, 4.1 * rows + 0.3), layout="constrained")
    for k, panel in enumerate(chosen):
        panel(figure.add_subplot(rows, columns, k + 1))
    figure.suptitle(_title(averages), fontsize="medium")
    return figure


def save(figure: Figure, path: Path) -> Path:
    path = path if path.suffix else path.with_suffix(".png")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    return path


def _title(averages: xr.Dataset) -> str:
    words = [averages.attrs.get("kind", "disorder averages")]
    if (study := specification_in(averages.attrs)) and (sites := study.tables.get("sites")):
        words.append(f"{sites:,} sites")
    fixed = [name for name, values in averages.coords.items() if values.size == 1]
    words += [panels.describe({name: averages[name].item()}) for name in fixed]
    least, most = int(averages["count"].min()), int(averages["count"].max())
    count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    return ", ".join([*words, f"{count} realization{'s' * (most > 1)}"])


def _panels(dataset: xr.Dataset, averages: xr.Dataset) -> Iterator[Panel]:
    left_out = with_role(averages.attrs, "diagnostic") + ["phase"] * (
        "coefficient" in averages.coords
    )
    names = [name for name in measured(averages) if name not in left_out]
    for name in names or measured(averages):
        mean, error = averages[name].squeeze(), averages[f"{name}_err"].squeeze()
        if name == "eigenvalues" and "mode" in averages[name].dims and mean.dtype.kind == "c":
            has_samples = "realization" in dataset.dims
            values = dataset[name].isel(realization=0) if has_samples else mean
            title = "the first realization" if has_samples else "mean, mode by mode"
            yield functools.partial(panels.complex_plane, values=values, title=title)
        elif {"coefficient", "iteration"} <= {*mean.dims}:
            for where in panels.choices(mean, ("coefficient", "iteration"), _MOST_PANELS):
                yield functools.partial(
                    _flow, mean=mean.sel(where), error=error.sel(where), at=where
                )
        elif {"omega", "omega_im"} <= {
            d for d in mean.dims if mean.sizes[d] > 5
        } and mean.dtype.kind != "c":
            for where in panels.choices(mean, ("omega", "omega_im"), _MOST_PANELS // 2):
                yield functools.partial(_map, mean=mean.sel(where), at=where, averages=averages)
        else:
            for part in _parts(mean):
                if mean.ndim:
                    own = dimensions_in(averages.attrs)
                    yield functools.partial(panels.curves, mean=part(mean), error=error, own=own)
                else:
                    samples = part(dataset[name])
                    yield functools.partial(
                        panels.histogram, samples=samples, mean=part(mean), error=error
                    )
    if {"density", "density_t"} <= {*dataset} and "realization" in dataset.dims:
        yield functools.partial(_relaxation, dataset=dataset[["density", "density_t"]])


def _parts(mean: xr.DataArray) -> list[Callable[[xr.DataArray], xr.DataArray]]:
    """A complex variable is drawn as its two parts."""

    def part(name: str, words: str) -> Callable[[xr.DataArray], xr.DataArray]:
        return lambda z: getattr(z, name).assign_attrs(long_name=f"{panels.label(mean)}, {words}")

    is_complex = mean.dtype.kind == "c"
    return (
        [part("real", "real part"), part("imag", "imaginary part")] if is_complex else [lambda x: x]
    )


def _flow(axes: Axes, mean: xr.DataArray, error: xr.DataArray, at: dict[Any, Any]) -> None:
    panels.curves(axes, mean, error, ["iteration"])
    axes.set_yscale("symlog", linthresh=1)
    axes.set_title(panels.describe(at), fontsize="medium")


def _relaxation(axes: Axes, dataset: xr.Dataset) -> None:
    left = jackknife(dataset, lambda mean: abs(mean["density_t"] - mean["density"])).squeeze()
    mean = left["value"].where(left["value"] > 1e-11)
    mean.attrs = {"long_name": "distance of the density from its steady value"}
    if "time" in mean.dims and mean.notnull().any():
        panels.curves(axes, mean, left["value_err"], ["time"])
        axes.set_yscale("log")
    else:
        axes.remove()


def _map(axes: Axes, mean: xr.DataArray, at: dict[Any, Any], averages: xr.Dataset) -> None:
    """A sample's eigenvalues lie where 1/xi_p is 0, or on the real axis outside that curve."""
    panels.signed_map(axes, mean)
    axes.set_title(panels.describe(at), fontsize="medium")
    study = specification_in(averages.attrs)
    if mean.name != "inv_xi_p" or study is None or study.is_opaque:
        return
    from ensemble.physics.spectrum import eigenvalues

    point = {
        n.lower(): mean[n].item() for n in study.sweep if n in mean.coords and not mean[n].ndim
    }
    sites = int(min(point.get("sites", study.lengths[0]), _SPECTRUM_SITES))
    if {*study.sweep} - {*study.shared} - {*mean.coords} or len(study.shared) < 2:
        return
    values = eigenvalues(study.model.chain(point | {"sites": sites}, 0))
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    label = f"eigenvalues of one sample of {sites} sites"
    axes.plot(values.real, values.imag, ".", color="black", markersize=2.5, label=label)
    axes.set(**limits)
    axes.legend(fontsize="small", loc="upper right")

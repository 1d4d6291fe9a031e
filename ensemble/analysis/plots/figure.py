"""A whole figure: its panels side by side, under a title."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.analysis import doubts
from ensemble.analysis.averages import averages_of
from ensemble.analysis.plots import arithmetic, profiles
from ensemble.analysis.plots.labels import describe, literal
from ensemble.analysis.plots.panels import Panels, titled
from ensemble.analysis.plots.request import Request
from ensemble.analysis.samples import as_dataset
from ensemble.analysis.selection import has_genes, variables_of
from ensemble.analysis.tables import measured
from ensemble.engine.store.locations import Location
from ensemble.engine.store.reader import open_store
from ensemble.errors import InputError, warn
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import specification_in

_PANEL_INCHES = 5.0, 3.6
"""Small, so that the lettering stays legible when the figure is on a slide."""


def plot(
    source: xr.Dataset | xr.DataArray | Location,
    reduce_variance: bool = False,
    *,
    variable: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    select: Mapping[str, Any] | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    cscale: str | None = None,
    realization: int | None = None,
    histogram: bool = False,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw disorder averages with their errors, and repeat the warnings of the run.

    Whatever is not given is chosen to suit the data.

    Args:
        source: A store, its Dataset or a selection from it, or the result of `average`, `spread`
            or another function that gives `NAME` and `NAME_err`. What is computed from these, such
            as a ratio, is drawn without error bars.
        reduce_variance: Whether to use control variates, as in `average`.
        variable: The variable to draw, or a list of them. By default each result has a panel.
        x: The horizontal axis of curves, which is a dimension, another variable, or an expression
            in the coordinates and `L`, such as "site / L".
        y: A second dimension, which makes the panel a heat map.
        select: For some dimensions, the value, the list of values or the `slice` to keep.
        xscale, yscale, cscale: "linear" or "log", for the two axes and a map's colours.
        realization: The number of one sample, to draw in place of the average.
        histogram: Whether to draw the distribution over realizations in place of the average.
        title: The text above the figure.
        ax: A matplotlib `Axes` to draw on, or one for each panel. Without `variable`, they take
            as many of the panels as they can.

    Returns:
        The matplotlib `Figure`.

    Example:
        >>> ds = ensemble.run("defect", "defect.zarr")
        >>> figure = ensemble.plot(ds, variable="profile", select={"defect": [0, 1]})
        >>> figure.savefig("profile.pdf")
    """
    from matplotlib import pyplot

    dataset = source if isinstance(source, xr.Dataset | xr.DataArray) else open_store(source)
    names = (variable,) if isinstance(variable, str) else tuple(variable or ())
    request = Request(
        names, x, y, select or {}, xscale, yscale, cscale, realization, histogram, title
    )
    chosen, texts = prepare(_whole(dataset), request, reduce_variance)
    warn(*texts)
    if ax is not None:
        return _draw_onto(list(np.ravel(ax)), chosen)
    figure = pyplot.figure()
    try:
        return draw(chosen, lambda: figure)
    except BaseException:
        pyplot.close(figure)
        raise


def _whole(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return given if isinstance(given, xr.Dataset) else given.to_dataset(name=given.name or "value")


def prepare(
    dataset: xr.Dataset, request: Request, reduce_variance: bool
) -> tuple[Panels, list[str]]:
    """The panels that answer a request, and the warnings that go with them."""
    dataset, lost = arithmetic.vetted(dataset)
    dataset = as_dataset(dataset)
    dataset = profiles.along_genes(dataset) if has_genes(dataset) else dataset
    request = request.checked(dataset)
    dataset = request.part_of(dataset)
    whole = [profiles.Part(dataset, request)]
    parts = list(profiles.parts(dataset, request)) if has_genes(dataset) else whole
    each = [Panels(p.dataset, _averages(p, reduce_variance), p.request) for p in parts]
    # The first part speaks for the figure, unless it is only one of several genes.
    chosen, texts = each[0], []
    for panels in each:
        if panels is chosen or parts[0].words:
            review = doubts.of_averages if "count" in panels.averages else doubts.of_unrelaxed
            texts += review(panels.averages)
    chosen.panels = [
        titled(panel, *map(literal, part.words))
        for part, panels in zip(parts, each, strict=True)
        for panel in panels.panels
    ]
    if lost := [name for name in lost if any(name in panels.names for panels in each)]:
        names = f"{', '.join(lost)} {'are' if lost[1:] else 'is'}"
        texts.append(arithmetic.NO_ERRORS.format(names=names))
    if len(parts) > 1 and parts[0].words:
        chosen.averages = chosen.averages.drop_vars([GENE, "sites"], errors="ignore")
    return chosen, list(dict.fromkeys(texts))


def _averages(part: profiles.Part, reduce_variance: bool) -> xr.Dataset:
    """The means to be drawn, each with an error, which is NaN where none is known."""
    dataset, request = part.dataset, part.request
    if "realization" in dataset.dims:
        averages = averages_of(dataset, reduce_variance, request.realization is not None)
    else:
        averages = _with_errors(dataset.compute(scheduler="threads"), request)
    if "count" in averages and not averages["count"].max():
        which = "of those selected " * bool(request.select)
        raise InputError(f"there is nothing to plot: no cell {which}has been computed yet")
    return averages


def _with_errors(derived: xr.Dataset, request: Request) -> xr.Dataset:
    """Give NaN as its error to a variable that has none, if it is asked for or no other has one.

    Examples are a fit's `p_value`, and a ratio of two means.
    """
    numbers = [name for name in variables_of(derived) if derived[name].dtype.kind in "biufc"]
    if not numbers:
        raise InputError("there are no numbers to plot")
    names = [n for n in numbers if n in (*request.variables, request.x) or not measured(derived)]
    lacking = [name for name in names if f"{name}_err" not in derived]
    return derived.assign({f"{n}_err": xr.full_like(derived[n], np.nan, float) for n in lacking})


def draw(chosen: Panels, new_figure: Callable[[], Figure] = Figure) -> Figure:
    count = len(chosen.panels)
    columns = 3 if count in (3, 5, 6) or count > 8 else min(count, 2)
    rows, (width, height) = math.ceil(count / columns), _PANEL_INCHES
    figure = new_figure()
    figure.set_size_inches(width * columns, height * rows + 0.3)
    figure.set_layout_engine("constrained")
    for k, panel in enumerate(chosen.panels):
        panel(figure.add_subplot(rows, columns, k + 1))
    if (title := chosen.request.title) is None:
        title = textwrap.fill(_title(chosen), 60 * columns)
    if title:
        figure.suptitle(title, fontsize="medium")
    return figure


def _draw_onto(given: list[Any], chosen: Panels) -> Figure:
    if not given or not all(isinstance(axes, Axes) for axes in given):
        raise InputError("ax must be a matplotlib Axes, or a list of them")
    if chosen.request.variables and len(chosen.panels) > len(given):
        raise InputError(
            f"this makes {len(chosen.panels)} panels, and ax has room for {len(given)};"
            " give more axes, or select less"
        )
    for axes, panel in zip(given, chosen.panels, strict=False):
        panel(axes)
        if chosen.request.title is not None:
            axes.set_title(chosen.request.title)
    return given[0].figure.figure


def _title(chosen: Panels) -> str:
    averages, dataset = chosen.averages, chosen.dataset
    words = [averages.attrs.get("kind", "disorder averages")]
    if (study := specification_in(averages.attrs)) and (sites := study.tables.get("sites")):
        words.append(f"{sites:,} sites")
    if chosen.genes > 1:
        words.append(f"{chosen.genes:,} genes")
    fixed = [
        name for name, values in averages.coords.items() if values.size == 1 and name != UNRELAXED
    ]
    fixed.sort(key=lambda name: name != GENE)
    words += [describe({name: averages[name].item()}) for name in fixed]
    if chosen.has_samples and dataset.sizes["realization"] == 1:
        words.append(f"realization {dataset['realization'].item()}")
    elif "count" in averages:
        least, most = int(averages["count"].min()), int(averages["count"].max())
        count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        words.append(f"{count} realization{'s' * (most > 1)}")
    return ", ".join(words + chosen.constants)


def save(figure: Figure, path: Path) -> Path:
    path = path if path.suffix else path.with_suffix(".png")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=200)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    return path

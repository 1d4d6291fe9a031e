"""Whether an axis is linear or logarithmic."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ensemble.analysis.plots.labels import note_left_out
from ensemble.analysis.samples import Values
from ensemble.errors import InputError


def _unevenness(values: Values) -> float:
    return abs((values - values[0]) / np.ptp(values) - np.linspace(0, 1, len(values))).max()


def of_labels(labels: Values) -> str:
    """Logarithmic if the labels lie more evenly that way, and "symlog" if they also include 0."""
    if labels.dtype.kind not in "iuf" or labels.min() < 0:
        return "linear"
    positive = np.unique(labels[labels > 0]).astype(float)
    if len(positive) < 3 or not _unevenness(np.log(positive)) < _unevenness(positive) / 2 - 1e-9:
        return "linear"
    if labels.min() > 0:
        return "log"
    return "symlog" if positive[-1] >= 100 * positive[0] else "linear"


def of_several(abscissae: list[Values]) -> str:
    """The scale that suits the longest of several curves, unless it would hide part of another."""
    longest, every = max(abscissae, key=len), np.concatenate(abscissae)
    scale = of_labels(longest) if longest.size and every.min() >= 0 else "linear"
    return "symlog" if scale == "log" and every.min() == 0 else scale


def of_curves(curves: list[Values], xscale: str) -> str:
    """Logarithmic for a power law, and for a tail that a linear axis would hide."""
    values = np.concatenate(curves)
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if not positive.size or values.min() < 0:
        return "linear"
    top = positive.max()
    if xscale == "log" and positive.size == values.size and 1e-12 < positive.min() < top / 20:
        return "log"
    steps = [np.diff(curve[np.isfinite(curve)]) for curve in curves]
    is_monotonic = all((step >= 0).all() or (step <= 0).all() for step in steps)
    is_hidden = (positive < top / 300) & (positive > 1e-12 * top)
    return "log" if is_monotonic and is_hidden.sum() > max(values.size / 10, 2) else "linear"


def of_points(values: Values) -> str:
    """Logarithmic if most of the points would crowd at the low end of a linear axis."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() <= 0:
        return "linear"
    return "log" if values.max() > 8 * np.median(values) else "linear"


def check_positive(values: Values, what: str) -> None:
    if not (values > 0).any():
        raise InputError(f"a logarithmic scale needs positive values, and {what} has none")


def apply(axes: Axes, side: str, scale: str, values: Values) -> None:
    """Set the scale of the side "x" or "y", and say how many of its values that hides."""
    if values.dtype.kind not in "iuf":
        return
    axis, set_scale = getattr(axes, f"{side}axis"), getattr(axes, f"set_{side}scale")
    if scale == "log":
        check_positive(values, axis.get_label_text())
        set_scale("log")
        note_left_out(axes, int((values <= 0).sum()), "non-positive")
        _write_plainly(axis, values[values > 0])
    elif scale == "symlog":
        set_scale("symlog", linthresh=abs(values[values != 0]).min(), linscale=0.5)
    elif axis.get_scale() == "linear":
        if values.dtype.kind in "iu":
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        elif side == "x":
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        if isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
            axis.get_major_formatter().set_useOffset(False)


def _write_plainly(axis: Any, values: Values) -> None:
    """An axis of about a decade is labelled 0.2, 0.5, 1 rather than in powers of ten."""
    ratio = values.max() / values.min()
    if ratio < 30:
        steps = (1, 2, 5) if ratio > 4 else (1, 1.5, 2, 3, 4, 5, 6, 8)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())

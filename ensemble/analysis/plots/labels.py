"""The words on a panel: axis labels, titles, and a legend that stands beside the data."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

Where = dict[Any, Any]
"""A label for each of some dimensions."""

_SYMBOLS = {"omega": "ω", "omega_im": "Im ω", "sites": "L"}
_NAMES = {
    "sites": "number of sites L",
    "left_in": "entry rate α (left_in)",
    "right_out": "exit rate β (right_out)",
}
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^D"


def label(array: xr.DataArray) -> str:
    name = str(array.attrs.get("long_name", "value" if array.name is None else array.name))
    return _NAMES.get(name, name).replace("ξ_p", r"$\xi_p$").replace("ξ_q", r"$\xi_q$")


def literal(words: str) -> str:
    """A name as it is, although matplotlib reads $ as mathematics and hides a label like _this."""
    return " " * words.startswith("_") + words.replace("$", r"\$")


def _text(value: Any, digits: int = 6) -> str:
    if isinstance(value, str):
        return literal(value)
    return str(value) if isinstance(value, int | np.integer) else f"{value:.{digits}g}"


def _short(value: Any, among: list[Any]) -> str:
    """With as few digits as tell it from the others, but at least three."""
    enough = (n for n in range(3, 17) if len({_text(other, n) for other in among}) == len(among))
    digits = next(enough, 17)
    # Fewer digits than a large number has before its point would only add an exponent.
    return _text(value, max(digits, 6) if "e+" in _text(value, digits) else digits)


def describe(where: Mapping[Any, Any]) -> str:
    return ", ".join(
        _text(value) if isinstance(value, str) else f"{_SYMBOLS.get(dim, dim)} = {_text(value)}"
        for dim, value in where.items()
    )


def add_to_title(axes: Axes, words: str) -> None:
    """Remarks go above the panel, where they cover no data."""
    if words:
        before = axes.get_title()
        joint = "\n" if len(before.rpartition("\n")[2]) + len(words) > 44 else "; "
        axes.set_title(before + joint * bool(before) + words, fontsize="small")


def note_left_out(axes: Axes, count: int, which: str) -> None:
    """Say how many values the panel cannot show. `which` describes them, as "infinite" does."""
    if count:
        add_to_title(axes, f"{count:,} {which} value{'s' * (count > 1)} not drawn")


@dataclasses.dataclass(frozen=True)
class Family:
    """The members of a family of curves or panels that are `shown`, out of a `total`."""

    shown: list[Where]
    total: int

    @classmethod
    def of(cls, array: xr.DataArray, kept: Collection[Any], most: int) -> "Family":
        """One member for each point along the dimensions that are not `kept`.

        If those are more than `most`, the longer dimensions are thinned out evenly.
        """
        sizes = {dim: size for dim, size in array.sizes.items() if dim not in kept}
        counts = {dim: min(size, most) for dim, size in sizes.items()}
        while math.prod(counts.values()) > most:
            counts[max(counts, key=counts.__getitem__)] -= 1
        shown: list[Where] = [{}]
        for dim, count in counts.items():
            places = np.linspace(0, sizes[dim] - 1, count).round().astype(int)
            shown = [where | {dim: v} for where in shown for v in array[dim].values[places]]
        return cls(shown, math.prod(sizes.values()))

    @property
    def remark(self) -> str:
        return f"{len(self.shown)} of {self.total:,} shown" if len(self.shown) < self.total else ""

    def style(self, where: Where) -> dict[str, Any]:
        """Where two dimensions vary, the shorter sets the dashes and the other the colour."""
        values = {dim: list(dict.fromkeys(w[dim] for w in self.shown)) for dim in where}
        style: dict[str, Any] = {"label": ", ".join(_short(where[d], values[d]) for d in where)}
        varying = sorted((d for d in values if values[d][1:]), key=lambda d: -len(values[d]))
        if len(varying) == 2 and len(values[varying[1]]) <= len(_DASHES):
            k = values[varying[1]].index(where[varying[1]])
            style |= {"linestyle": _DASHES[k], "marker": _MARKERS[k]}
        elif len(varying) != 1:
            return style
        ordered = values[varying[0]]
        k = ordered.index(where[varying[0]])
        if len(ordered) > 4 and not isinstance(ordered[0], str):
            return style | {"color": colormaps["viridis"](0.9 * k / (len(ordered) - 1))}
        return style | {"color": f"C{k}"} if "marker" in style else style

    def add_legend(self, axes: Axes) -> None:
        if len(self.shown) > 1:
            title = ", ".join(_SYMBOLS.get(dim, str(dim)) for dim in self.shown[0])
            legend_beside(axes, title, [self.style(where)["label"] for where in self.shown])
        elif self.shown[0]:
            add_to_title(axes, describe(self.shown[0]))
        add_to_title(axes, self.remark)


def legend_beside(axes: Axes, title: str, order: Sequence[str] = ()) -> None:
    """On the right of the axes, which give up the room if their figure does not arrange itself.

    matplotlib lists plain lines before curves with error bars, so the labels' `order` is restored.
    """
    handles, labels = axes.get_legend_handles_labels()
    if sorted(labels) == sorted({*order}):
        handles, labels = [handles[labels.index(words)] for words in order], list(order)
    is_first = axes.get_legend() is None
    legend = axes.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
    )
    for handle in legend.get_lines():
        # The dots of a crowded panel are too faint to be told apart in its legend.
        if handle.get_alpha():
            handle.set(alpha=1, markersize=4)
    figure: Any = axes.figure
    if is_first and figure.figure.get_layout_engine() is None:
        share = legend.get_window_extent().width / axes.get_window_extent().width
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, bottom, width * max(1 - share, 0.5), height))
        axes.set_in_layout(True)

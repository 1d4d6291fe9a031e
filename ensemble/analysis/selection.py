"""The part of the results that `--variable` and `--select` ask for, in a table or a figure."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.engine.error_bars import needed_for
from ensemble.errors import InputError, naming, suggestion
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.groups import KERNEL
from ensemble.study.record.recorded import specification_in

_NEAR = 0.01
"""A selected number stands for a label that lies within this fraction of it."""


class Typed(str):
    """Values as typed. Only the labels can tell whether a comma or a colon separates them."""

    __slots__ = ()

    def values(self) -> slice | list[str]:
        low, colon, high = (part.strip() for part in self.partition(":"))
        listed = [part.strip() for part in self.strip("[]").split(",")]
        return slice(low or None, high or None) if colon else listed


def parse_selection(words: Iterable[str]) -> dict[str, Typed]:
    """Read the command line's NAME=VALUE, NAME=VALUE,VALUE,... and NAME=LOW:HIGH."""
    select: dict[str, Typed] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not (name and text):
            raise InputError(f"--select {word}: expected NAME=VALUE, NAME=A,B,C or NAME=LOW:HIGH")
        if name in select:
            raise InputError(f"--select names {name} twice; write {name}=A,B for several values")
        select[name] = Typed(text)
    return select


def has_genes(dataset: xr.Dataset | xr.DataArray) -> bool:
    """Whether there are genes, as opposed to a swept number that happens to be called gene."""
    return GENE in dataset.coords and dataset[GENE].dtype.kind in "OUT"


def variables_of(dataset: xr.Dataset) -> list[str]:
    """The variables that can be asked for."""
    errors = [f"{name}_err" for name in dataset]
    return [str(name) for name in dataset if name not in ("count", KERNEL, *errors)]


def spelt(option: str, name: Any, known: list[str]) -> str:
    """The name as the results spell it."""
    spellings = {"l": "sites"} if "sites" in known else {}
    spellings |= {other.lower(): other for other in known}
    if str(name).lower() not in spellings:
        advice = suggestion(str(name), known) if known else "nothing is swept"
        raise InputError(f"{option}: these results have no '{name}'; {advice}")
    return name if name in known else spellings[str(name).lower()]


def spelt_selection(select: Mapping[str, Any], dataset: xr.Dataset) -> dict[str, Any]:
    labelled = list(dict.fromkeys(map(str, [*dataset.dims, *dataset.coords])))
    return {spelt("select", name, labelled): values for name, values in select.items()}


def behind_warnings(dataset: xr.Dataset) -> list[str]:
    """The variables from which the warnings follow."""
    study = specification_in(dataset.attrs)
    reviewed = study.reviewer.reviewed if study and study.reviewer else ()
    return needed_for([*reviewed, *(study.target if study else ())])


def only(dataset: xr.Dataset, names: Iterable[Any]) -> xr.Dataset:
    """These variables, with all that their errors and the warnings need."""
    kept = {*needed_for(names), *behind_warnings(dataset), "count"}
    return dataset[[name for name in dataset if {name, str(name).removesuffix("_err")} & kept]]


def selected(dataset: xr.Dataset, select: Mapping[str, Any]) -> xr.Dataset:
    """The labels that are asked for, with numbers in rising order."""
    for dim, wanted in select.items():
        with naming("realization" if dim == "realization" else f"select {dim}"):
            if dim == "realization" and dim not in dataset.dims:
                raise InputError("these are averages, which no longer have their realizations")
            if dim not in dataset.dims and dim not in dataset.coords:
                raise InputError("the chosen variables do not have this dimension")
            labels = dataset[dim]
            if labels.ndim > 1:
                along = " and ".join(map(str, labels.dims))
                raise InputError(f"it varies along {along}, so select those in its place")
            if dim == GENE and has_genes(dataset):
                places = _genes(dataset, wanted)
            else:
                values = wanted.values() if isinstance(wanted, Typed) else wanted
                places = _places(np.atleast_1d(labels.values), values)
                if labels.dims == (GENE,):
                    # Several genes may have the same length.
                    places = np.flatnonzero(np.isin(labels.values, labels.values[places])).tolist()
            dataset = dataset.isel(dict.fromkeys(labels.dims, places))
    if has_genes(dataset) and "site" in select and "sites" in dataset.coords:
        longest = int(dataset["sites"].max())
        if dataset["site"].min() >= longest:
            raise InputError(f"select site: the last site of these genes is {longest - 1}")
    numeric = [d for d in dataset.indexes if d != "realization" and dataset[d].dtype.kind in "iuf"]
    return dataset.sortby([d for d in numeric if not dataset.indexes[d].is_monotonic_increasing])


def _genes(dataset: xr.Dataset, wanted: Any) -> list[int]:
    """The places of genes, whose names are matched exactly."""
    places = {str(name): k for k, name in enumerate(np.atleast_1d(dataset[GENE].values))}
    study = specification_in(dataset.attrs)
    skipped = study.genes.skipped if study and study.genes else {}
    if isinstance(wanted, slice):
        raise InputError("its labels are words, so list them in place of a range")
    if isinstance(wanted, Typed):
        wanted = _names_in(wanted, {*places, *skipped})
    if not (names := [str(name) for name in np.ravel(np.array(wanted, object))]):
        raise InputError("no value is given")
    for name in names:
        if name not in places and name in skipped:
            raise InputError(f"the gene {name} was skipped: {skipped[name]}")
        if name not in places:
            raise InputError(f"there is no gene '{name}'; {suggestion(name, places)}")
    return list(dict.fromkeys(places[name] for name in names))


def _names_in(text: str, known: Collection[str]) -> list[str]:
    """Split a list at its commas, except where one is part of a known name."""
    is_bracketed = text[0] + text[-1] == "[]" and not {text, text.partition(",")[0]} & {*known}
    parts = [part.strip() for part in (text[1:-1] if is_bracketed else text).split(",")]
    names, longest = [], 1 + max(name.count(",") for name in known)
    while parts:
        count = next((n for n in range(longest, 1, -1) if ",".join(parts[:n]) in known), 1)
        names.append(",".join(parts[:count]))
        del parts[:count]
    return names


def _places(labels: Any, wanted: Any) -> Any:
    if not isinstance(wanted, slice):
        if not np.size(wanted):
            raise InputError("no value is given")
        return list(dict.fromkeys(_place(labels, value) for value in np.ravel(wanted)))
    if labels.dtype.kind not in "iuf":
        raise InputError("its labels are words, so list them in place of a range")
    low = -np.inf if wanted.start is None else _number(wanted.start)
    high = np.inf if wanted.stop is None else _number(wanted.stop)
    is_inside = (labels >= low - 1e-9 * abs(low)) & (labels <= high + 1e-9 * abs(high))
    if not is_inside.any():
        raise InputError(f"nothing lies between {low:g} and {high:g}; {_extent(labels)}")
    return np.flatnonzero(is_inside)[:: wanted.step]


def _place(labels: Any, value: Any) -> int:
    if labels.dtype.kind not in "iuf":
        words = list(map(str, labels))
        if str(value) not in words:
            raise InputError(f"there is no '{value}'; {suggestion(str(value), words)}")
        return words.index(str(value))
    number = _number(value)
    place = int(np.argmin(abs(labels - number)))
    slack = _NEAR * abs(number) if labels.dtype.kind == "f" else 0
    if not abs(labels[place] - number) <= slack < np.inf:
        raise InputError(
            f"there is no {number:g}; the nearest is {labels[place]:g}, and {_extent(labels)}"
        )
    return place


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"expected a number, not '{value}'") from None


def _extent(labels: Any) -> str:
    return f"the values run from {labels.min():g} to {labels.max():g}"

"""Whether a folder is still the store that its attributes describe, so that a run may go on.

xarray copies the attributes into every selection that it saves, and overwrites them when it
appends. So they are believed only as far as the arrays bear them out.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ensemble.engine.store import documents, metadata, users_arrays
from ensemble.engine.store.documents import ROOT, SPARE, Document
from ensemble.engine.store.folder import PRIVATE, Folder
from ensemble.engine.store.layout import Layout
from ensemble.errors import InputError
from ensemble.study.record import growth
from ensemble.study.record.groups import GROUP
from ensemble.study.schema import sweeps

_ENCODING = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


@dataclasses.dataclass(frozen=True)
class Found:
    """What a store holds. `nodes` has the document of each array and group, the user's included."""

    layout: Layout
    attributes: Document
    nodes: dict[str, Document]
    to_convert: tuple[str, ...] = ()
    """The user's variables that must become floats before they can grow."""

    def grown(self, grown: Layout, folder: Folder) -> "Found":
        """The same with a larger layout.

        It refuses to grow into a user's variable, or to pad one with numbers that look real.
        """
        for name in _names(grown) & self.nodes.keys() - _names(self.layout):
            raise InputError(f"{folder} has a variable {name} of yours, and now needs that name")
        for name, node in (unpadded := self._unpadded(grown)).items():
            if not users_arrays.can_be_floats(node):
                raise InputError(
                    f"{folder} cannot grow, because your variable {name} has no NaN to mark the new"
                    f" cells with; save it as floats, or move its folder to another store"
                )
        return dataclasses.replace(self, layout=grown, to_convert=(*unpadded,))

    def _unpadded(self, grown: Layout) -> dict[str, Document]:
        """The user's variables that have to grow, and have no value for their new cells."""
        before, after, ours = _sizes(self.layout), _sizes(grown), _names(self.layout)
        return {
            name: node
            for name, node in self.nodes.items()
            if name not in ours and "/" not in name and not users_arrays.can_pad(node)
            if any(before.get(dim) != after.get(dim) for dim in node.get("dimension_names") or ())
        }


def _sizes(layout: Layout) -> dict[str, int]:
    own = {name: dim.size() for name, dim in layout.study.dimensions.items()}
    return (
        dict(zip(layout.axes, layout.shape, strict=True))
        | own
        | {"realization": layout.study.realizations}
    )


def _names(layout: Layout) -> set[str]:
    beside = [GROUP] * bool(layout.groups) + [metadata.SEED] * layout.has_seeds
    beside += ["sites"] * bool(layout.study.genes)
    return {*_sizes(layout), *layout.study.variables, *beside}


def inspect(folder: Folder) -> Found | None:
    """What a store holds, or None if one may be made here.

    A folder with anything else is refused.
    """
    entries = {*folder.entries()} - {".DS_Store"}
    root, spare = (documents.attributes(documents.read(folder, key)) for key in (ROOT, SPARE))
    shown, kept = (metadata.layout_in(attributes, folder) for attributes in (root, spare))
    # The spare copy of the attributes is written first, and xarray never touches it.
    layout = kept or shown
    if layout is None:
        if entries <= {PRIVATE}:
            return None
        raise InputError(_why_no_store(folder, entries))
    nodes = _nodes(folder, entries - {PRIVATE})
    if kept:
        found = Found(layout, root | spare, nodes)
    else:
        found = Found(_as_selected(folder, layout, nodes), root, nodes)
    problem = _changed_arrays(folder, found, is_original=bool(kept))
    if not problem and kept and shown and growth.differences(shown.study, kept.study):
        problem = "it has been given the attributes of another study, and perhaps its cells"
    if problem:
        raise InputError(
            f"{folder} is no longer as a run left it: {problem}. It can be read, but a run needs"
            " the original, or a new store"
        )
    return found


def require(folder: Folder) -> Found:
    if found := inspect(folder):
        return found
    raise InputError(f"there is no store at {folder}")


def _as_selected(folder: Folder, layout: Layout, nodes: dict[str, Document]) -> Layout:
    """The layout of a copy that has some of the swept values and the first realizations.

    Such a copy is the store of a smaller study.
    """
    study, sweep = layout.study, dict(layout.study.sweep)
    for name, values in study.sweep.items():
        labels = _labels(folder, name, nodes[name]) if name in nodes else None
        chosen = labels.tolist() if labels is not None and labels.ndim == 1 else []
        if chosen and len({*chosen} & {*values}) == len(chosen):
            sweep[name] = tuple(chosen)
    count = math.prod(nodes.get("realization", {}).get("shape", ())) or 1
    return dataclasses.replace(layout, study=study.extended(sweep, min(count, study.realizations)))


def _why_no_store(folder: Folder, entries: set[str]) -> str:
    if PRIVATE in entries:
        return f"both {ROOT} and its copy {SPARE} in {folder} are damaged or missing"
    if (documents.read(folder, ".zattrs") or {}).get("software") == "ensemble":
        return (
            f"{folder} is a copy in zarr's format 2. It can be read, but a run needs the original"
        )
    return f"{folder} is not an ensemble store, and is not empty; it was left as it is"


def _nodes(folder: Folder, entries: set[str]) -> dict[str, Document]:
    found = documents.read_all(folder, [f"{entry}/{ROOT}" for entry in sorted(entries)])
    groups = [key.rpartition("/")[0] for key, node in found.items() if "shape" not in node]
    below = [key for group in groups for key in folder.keys(group) if key.endswith(ROOT)]
    found |= documents.read_all(folder, below)
    return {key.rpartition("/")[0]: node for key, node in found.items()}


def _changed_arrays(folder: Folder, found: Found, is_original: bool) -> str:
    """Describe the arrays that differ from what the attributes say.

    In the original store, a missing or short array is no fault: a run was killed while it grew.
    """
    expected, _ = metadata.arrays(found.layout)
    labels = metadata.coordinates(found.layout)
    for name, array in expected.items():
        node = found.nodes.get(name)
        if node is None:
            if not is_original:
                return f"it lacks {name}"
        elif node.get("dimension_names") != array["dimension_names"]:
            return f"{name} has other dimensions"
        elif problem := _changed_size(node, array, is_original):
            return problem
    for name, node in found.nodes.items():
        if name in labels and not _has_labels(folder, name, node, labels[name][1]):
            return f"{name} has other values than the run gave it, or has them in another order"
    for name, array in expected.items():
        node = found.nodes.get(name, array)
        is_filled = name in labels or node.get("fill_value") == array["fill_value"]
        if not is_filled or any(node.get(key) != array[key] for key in _ENCODING):
            return f"{name} has been saved with other chunks or another encoding"
    return ""


def _changed_size(node: Document, array: Document, is_original: bool) -> str:
    for dim, size, room in zip(
        array["dimension_names"], node["shape"], array["shape"], strict=True
    ):
        if size > room:
            return f"something has been appended along {dim}, which has {size} values for {room}"
        if size < room and not is_original:
            return f"it is a selection, with {size} of the {room} values of {dim}"
    return ""


def _has_labels(folder: Folder, name: str, node: Document, expected: Any) -> bool:
    """Whether a coordinate has the expected labels.

    Damaged ones pass, since a run rewrites them.
    """
    labels = _labels(folder, name, node)
    if labels is not None and labels.dtype.kind == "f" and labels.ndim == 1 and len(labels):
        # `run` labels its cells with the study's own values, which may differ by rounding.
        labels = np.array(sweeps.matched(labels.tolist(), expected.tolist()))
    return labels is None or np.array_equal(
        labels.astype(object) if labels.dtype.kind == "T" else labels, expected[: len(labels)]
    )


def _labels(folder: Folder, name: str, node: Document) -> Any:
    from ensemble.engine.store.guard import DamageError

    try:
        return np.asarray(users_arrays.opened(folder, name, node)[...])
    except DamageError:
        return None

"""All of a store but its results: zarr's documents and the coordinates, made from the layout.

The root document carries the layout and the consolidated metadata, so that replacing that one
file is what makes a store larger for its readers.
"""

import functools
import importlib.metadata
import json
import platform
import zlib
from typing import Any

import numpy as np

from ensemble import __version__
from ensemble.engine.store import chunks
from ensemble.engine.store.documents import ROOT, SPARE, Document
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.layout import Layout
from ensemble.errors import InputError
from ensemble.physics.monte_carlo.groups import SHARES
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record import format1
from ensemble.study.record.groups import GROUP
from ensemble.study.record.recorded import specification_in

FORMAT_VERSION = 4
SEED = "disorder_seed"

_COVERED = {
    "study": 1,
    "chunks": 1,
    "specification": 2,
    "older_realizations": 2,
    "gained_variables": 3,
    "older_groups": 4,
}
"""The attributes that the checksum covers, each with the first format that has it."""

_LONG_NAMES = {
    "omega": "frequency ω (real part)",
    "omega_im": "frequency ω (imaginary part)",
    "p": "rate p of hops to the right",
    "q": "rate q of hops to the left",
    "realization": "disorder realization",
    GROUP: "group of realizations, which is independent of all other groups",
    SEED: "seed of the study",
}


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "distributed", "xarray", "zarr")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"ensemble": __version__, "python": platform.python_version(), **found}


def _checksum(attributes: Document) -> str:
    version = attributes["format_version"]
    covered = "".join(str(attributes[n]) for n, since in _COVERED.items() if since <= version)
    return str(zlib.crc32(covered.encode()))


def attributes_for(layout: Layout, before: Document) -> Document:
    """The attributes of a store.

    Those that the user added stay, as do the versions of earlier runs.
    """
    versions = json.loads(before.get("versions", "{}"))
    for name, version in _versions().items():
        versions[name] = ", ".join(
            dict.fromkeys([*versions.get(name, version).split(", "), version])
        )
    attributes = before | {
        "format_version": FORMAT_VERSION,
        "software": "ensemble",
        "kind": layout.study.name,
        **layout.study.attributes(),
        "chunks": json.dumps(layout.chunks),
        "older_realizations": layout.older,
        "gained_variables": json.dumps(layout.gained),
        "older_groups": layout.before_4,
        "versions": json.dumps(versions),
    }
    return attributes | {"checksum": _checksum(attributes)}


def layout_in(attributes: Document, folder: Folder) -> Layout | None:
    """The layout that attributes describe, or None unless they are ours and intact."""
    version = attributes.get("format_version") if attributes.get("software") == "ensemble" else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, which is newer than the"
            f" {FORMAT_VERSION} that ensemble {__version__} reads; upgrade ensemble"
        )
    try:
        if not version or str(attributes["checksum"]) != _checksum(attributes):
            return None
        study = specification_in(attributes)
        if study is None:
            return None
        older, gained, has_seeds = format1.remains(attributes, study)
        if version >= _COVERED["gained_variables"]:
            gained = json.loads(attributes["gained_variables"])
        before_4 = study.realizations * study.has_groups
        if version >= _COVERED["older_groups"]:
            before_4 = attributes["older_groups"]
        return Layout(study, json.loads(attributes["chunks"]), gained, older, has_seeds, before_4)
    except (ValueError, KeyError, TypeError):
        return None


def seeds(layout: Layout) -> Any:
    """The seed, repeated for each realization so that it stays right when runs are joined."""
    seed, count = layout.study.seed, layout.study.realizations
    return np.full(count, seed, np.int64) if seed < 2**63 else np.full(count, str(seed), object)


def coordinates(layout: Layout) -> dict[str, tuple[str, Any]]:
    """The dimension and the values of each coordinate that follows from the layout, by name."""
    study, realizations = layout.study, np.arange(layout.study.realizations)
    own = {name: dim.labels() for name, dim in study.dimensions.items()}
    found = {n: (n, v) for n, v in {**layout.axes, "realization": realizations, **own}.items()}
    if study.genes:
        found |= {
            GENE: (GENE, layout.axes[GENE].astype(object)),
            "sites": (GENE, layout.gene_sites),
        }
    if layout.groups:
        found[GROUP] = "realization", layout.groups.labels(study.realizations)
    return found | {SEED: ("realization", seeds(layout))} if layout.has_seeds else found


def arrays(layout: Layout) -> tuple[dict[str, Document], dict[str, bytes]]:
    """The document of each array by name, and the chunks of the coordinates by key."""
    study, labelled = layout.study, coordinates(layout)
    long_names = _LONG_NAMES | {name: dim.long_name for name, dim in study.dimensions.items()}
    long_names |= {"sites": "length in codons"} if study.genes else {}
    found: dict[str, Document] = {}
    files: dict[str, bytes] = {}
    for name, (dim, values) in labelled.items():
        written: dict[str, Any] = {}
        dtype = str if values.dtype == object else values.dtype
        size = 2**16 if dim in ("realization", "site") else 2**10
        chunks.array_in(written, shape=values.shape, chunks=(size,), dtype=dtype)[:] = values
        document = json.loads(written.pop(ROOT).to_bytes())
        found[name] = _named(document, [dim], {"long_name": long_names.get(name, name)})
        files |= {f"{name}/{key}": content.to_bytes() for key, content in written.items()}
    beside = [name for name, (dim, _) in labelled.items() if name != dim]
    # These are written like results. As coordinates, they go along with every selection.
    beside += [
        name for name in (SHARES, UNRELAXED) if study.is_simulation and name in study.variables
    ]
    for name, variable in study.variables.items():
        dims = [*layout.axes, "realization", *variable.dims]
        shape = tuple(len(labelled[dim][1]) for dim in dims)
        document = _of_results(shape, tuple(layout.chunks[dim] for dim in dims), variable.dtype)
        described = {"long_name": variable.long_name}
        if beside and name not in beside:
            described["coordinates"] = " ".join(beside)
        found[name] = _named(document, dims, described)
    return found, files


@functools.lru_cache(maxsize=16)
def _of_results(shape: tuple[int, ...], chunk_shape: tuple[int, ...], dtype: str) -> Document:
    written: dict[str, Any] = {}
    fill = chunks.blank((), dtype)[()]
    chunks.array_in(written, shape=shape, chunks=chunk_shape, dtype=dtype, fill_value=fill)
    return json.loads(written[ROOT].to_bytes())


def _named(document: Document, dims: list[str], attributes: Document) -> Document:
    return document | {"dimension_names": dims, "attributes": attributes}


def files(layout: Layout, attributes: Document, present: dict[str, Document]) -> dict[str, Any]:
    """Documents and chunks by key, in an order that is safe to write and to stop at any point.

    The user's arrays among those `present` stay, and grow with their dimensions. So do the
    attributes that the user has given to ours.
    """
    ours, labels = arrays(layout)
    sizes = {n: array["shape"][0] for n, array in ours.items() if array["dimension_names"] == [n]}
    theirs = {name: node for name, node in present.items() if name not in ours}
    nodes = {name: node if "/" in name else _resized(node, sizes) for name, node in theirs.items()}
    for name, array in ours.items():
        nodes[name] = array | {"attributes": _merged(array, present.get(name, {}))}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    apart = {f"{name}/{ROOT}": node for name, node in nodes.items()}
    return {SPARE: group} | labels | apart | {ROOT: group | {"consolidated_metadata": consolidated}}


def _merged(ours: Document, present: Document) -> Document:
    both = ours["attributes"], present.get("attributes", {})
    beside = dict.fromkeys(" ".join(part.get("coordinates", "") for part in both).split())
    return both[0] | both[1] | ({"coordinates": " ".join(beside)} if beside else {})


def _resized(node: Document, sizes: dict[str, int]) -> Document:
    if not node.get("dimension_names"):
        return node
    old = zip(node["dimension_names"], node["shape"], strict=True)
    return node | {"shape": [sizes.get(dim, size) for dim, size in old]}


def write(folder: Folder, wanted: dict[str, Any]) -> None:
    """Write those files that differ from what the folder has."""
    for key, file in wanted.items():
        content = file if isinstance(file, bytes) else json.dumps(file, indent=2).encode()
        if folder.get(key) != content:
            folder.put(key, content)

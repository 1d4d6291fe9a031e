"""A store as a lazy xarray Dataset, and how far along it is."""

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.engine.store import documents, inspection, lease, metadata, sequences
from ensemble.engine.store.documents import ROOT, SPARE
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.identity import identity_of
from ensemble.engine.store.layout import Layout
from ensemble.engine.store.locations import Location, folder_at
from ensemble.engine.store.tiles import Tiles
from ensemble.errors import InputError, warn
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.groups import GROUP, with_shares
from ensemble.study.record.recorded import specification_in
from ensemble.study.record.unrelaxed import with_unrelaxed

if TYPE_CHECKING:
    import xarray as xr

_SMALL_BYTES = 2**22


def open_store(store: Location) -> "xr.Dataset":
    """Open a store, whether it is finished or still being written.

    Cells that are not yet computed are NaN. Nothing is read until it is needed, and reading raises
    a `RunError` if the store has been moved or replaced meanwhile.

    Args:
        store: A folder, a zip file, or an address s3://bucket/name. It may be a copy by xarray.

    Returns:
        A lazy xarray Dataset of the whole store, with the swept values in rising order.

    Example:
        >>> _ = ensemble.run("defect", "defect.zarr")
        >>> ensemble.open_store("defect.zarr").defect.values
        array([0. , 0.4, 0.8, 1. ])
    """
    dataset = open_unsorted(store)
    study = specification_in(dataset.attrs)
    swept = [name for name in (study.swept_numbers if study else ()) if name in dataset.indexes]
    return dataset.isel(
        {n: np.argsort(dataset[n].values) for n in swept if (np.diff(dataset[n]) < 0).any()}
    )


def open_unsorted(store: Location) -> "xr.Dataset":
    """The same, with the swept values in the order in which they were added."""
    return _open(folder_at(store), is_lazy=True)


def open_for_command(store: Location) -> "xr.Dataset":
    """As `open_unsorted`, for a process that ends once it has read the store.

    A small store is then read directly, which is quicker than through dask's graphs.
    """
    folder = folder_at(store)
    layout = metadata.layout_in(documents.attributes(documents.read(folder, SPARE)), folder)
    is_small = layout is not None and layout.bytes < _SMALL_BYTES
    return _open(folder, is_lazy=not is_small)


def _open(folder: Folder, is_lazy: bool) -> "xr.Dataset":
    spare = documents.attributes(documents.read(folder, SPARE))
    layout = metadata.layout_in(spare, folder)
    dataset = _opened(folder, layout is not None, is_lazy)
    dataset.attrs = spare | dataset.attrs
    if "checksum" in dataset.attrs:
        # The checksum is given as text, since as a number it can be too large for netCDF.
        dataset.attrs["checksum"] = str(dataset.attrs["checksum"])
    if layout:
        _warn_of_relabelling(dataset, layout, folder)
        dataset = _with_codons(_with_seeds(dataset, layout), layout, folder, is_lazy)
    dataset, study = with_unrelaxed(with_shares(dataset)), specification_in(dataset.attrs)
    declared = [name for name in (study.variables if study else ()) if name in dataset]
    dataset = dataset[list(dict.fromkeys([*declared, *dataset.variables]))]
    dataset = dataset.drop_encoding()
    for name in dataset:
        # Arithmetic drops this mark and a selection keeps it, so plots can tell what was changed.
        dataset.variables[name].encoding["source"] = str(folder)
    return dataset


def _opened(folder: Folder, can_mend: bool, is_lazy: bool) -> "xr.Dataset":
    """Open a store by its documents or, if they are damaged, by those that its layout implies."""
    from ensemble.engine.store.guard import DamageError

    identity, found = identity_of(folder), documents.as_xarray_sees(folder)
    attributes = documents.attributes(found.get(ROOT)) or found.get(".zattrs", {})
    is_ours = metadata.layout_in(attributes, folder) or attributes.get("software") == "ensemble"
    if not can_mend:
        documents.require_safe(found, folder)
    if found and not documents.unsafe_codecs(found):
        try:
            dataset = _through_xarray(folder, identity, found, is_lazy)
        except (DamageError, ValueError, KeyError, TypeError) as error:
            if not can_mend:
                raise InputError(f"{folder} cannot be opened: {error}") from None
        else:
            if is_ours or can_mend or "realization" in dataset.dims:
                return dataset
    mended = inspection.require(folder)
    documents.require_safe(mended.nodes, folder)
    files = metadata.files(mended.layout, mended.attributes, mended.nodes)
    return _through_xarray(folder, identity, files, is_lazy)


def _through_xarray(
    folder: Folder, identity: str | None, files: dict[str, Any], is_lazy: bool
) -> "xr.Dataset":
    import xarray as xr

    from ensemble.engine.store.guard import guarded

    is_consolidated = ".zmetadata" in files or bool(
        files.get(ROOT, {}).get("consolidated_metadata")
    )
    options: Any = {"consolidated": is_consolidated, "zarr_format": 3 if ROOT in files else 2}
    options |= {} if is_lazy else {"chunks": None}
    # There was no identity if the store came into being while it was being opened.
    identity = identity or identity_of(folder)
    dataset = xr.open_zarr(guarded(folder, identity, files), **options)
    for name in {GROUP, metadata.SEED, "sites"} & {*dataset.coords} - {*dataset.indexes}:
        labels = dataset[name].variable.load(scheduler="sync")
        # A seed over 2**63 is kept as text, which as objects can be joined with numbers.
        labels.data = labels.data.astype(object) if labels.dtype.kind == "T" else labels.data
    if GENE in dataset.indexes and dataset[GENE].dtype.kind == "T":
        # As objects, the names can be aligned with those of a table from pandas.
        names = dataset[GENE].variable
        dataset = dataset.assign_coords({GENE: (GENE, names.values.astype(object), names.attrs)})
    return dataset


def _with_seeds(dataset: "xr.Dataset", layout: Layout) -> "xr.Dataset":
    """Add the coordinate of seeds to a store that lacks it, unless cells have been appended."""
    if (
        metadata.SEED in dataset.coords
        or dataset.sizes.get("realization") != layout.study.realizations
    ):
        return dataset
    return dataset.assign_coords({metadata.SEED: ("realization", metadata.seeds(layout))})


def _with_codons(
    dataset: "xr.Dataset", layout: Layout, folder: Folder, is_lazy: bool
) -> "xr.Dataset":
    """Label the sites of genes. Labels that xarray has written there may lack the later genes."""
    has_sites = layout.study.genes and {GENE, "site"} <= {*dataset.indexes}
    if not has_sites:
        return dataset
    genes, sites = dataset.sizes[GENE], dataset.sizes["site"]
    if dataset[GENE].values.tolist() != layout.axes[GENE][:genes].tolist():
        return dataset
    labels = sequences.labels(folder, layout, genes, sites)
    data = labels if is_lazy else labels.compute(scheduler="sync")
    return dataset.assign_coords({sequences.CODON: ((GENE, "site"), data, {"long_name": "codon"})})


def _warn_of_relabelling(dataset: "xr.Dataset", layout: Layout, folder: Folder) -> None:
    """Warn if the store's labels are not those of its study.

    That happens when a variable is added with `to_zarr`, which rewrites the coordinates too.
    """
    for name, stored in layout.axes.items():
        shown = dataset[name].values if name in dataset.indexes else stored
        if not np.array_equal(shown, stored) and np.array_equal(np.sort(shown), np.sort(stored)):
            warn(
                f"{name} in {folder} has been rewritten in another order than the run's, which was"
                f" {stored.tolist()}; variables that were not rewritten with it are mislabelled"
            )


@dataclasses.dataclass(frozen=True)
class Status:
    """How far along a store is. `run` is the record of the latest run, if there is one."""

    kind: str
    done: int
    cells: int
    damaged: int
    has_target: bool
    run: lease.Record


def status(store: Location) -> Status:
    """Count the cells that are done. It reads every chunk, so that damage is found too."""
    folder = folder_at(store)
    layout = inspection.require(folder).layout
    study, tiles = layout.study, Tiles(folder, layout)
    numbers = range(math.ceil(study.realizations / layout.tile_length))
    done = sum(
        int(cells.sum()) for cells in tiles.done(itertools.product(layout.regions(), numbers))
    )
    cells = math.prod(layout.shape) * study.realizations
    record = lease.read(folder)
    return Status(study.name, done, cells, len(tiles.damaged), bool(study.target), record)

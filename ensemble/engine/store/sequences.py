"""The sequences of a store's genes: kept end to end, and read as the labels `codon`."""

import contextlib
import functools
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine import padding
from ensemble.engine.store import chunks, rate_files
from ensemble.engine.store.documents import ROOT, Document
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.identity import identity_of
from ensemble.engine.store.layout import Layout
from ensemble.study.genes.fasta import CODONS
from ensemble.study.record.genes import codon_tables
from ensemble.study.record.specification import Specification

CODON = "codon"
ARRAY = f"{rate_files.GROUP}/gene-sequences"
"""The hyphen keeps its name apart from those of the rates."""

_UNKNOWN = len(CODONS)
_LABELS = np.array([*CODONS, ""])
_CHUNK_CODONS = 2**18
_BLOCK_GENES = 64


def _array_in(files: dict[str, Any], count: int) -> Any:
    return chunks.array_in(
        files,
        shape=(count,),
        chunks=(_CHUNK_CODONS,),
        dtype="uint8",
        fill_value=_UNKNOWN,
        dimension_names=["codons_of_all_genes"],
        attributes={"long_name": "the genes end to end, as indices of codons", "codons": CODONS},
    )


def _edges(layout: Layout) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(layout.gene_sites))


def _opened(folder: Folder, count: int) -> Any:
    import zarr

    from ensemble.engine.store.guard import guarded

    files: dict[str, Any] = {}
    _array_in(files, count)
    document = {f"{ARRAY}/{ROOT}": json.loads(files[ROOT].to_bytes())}
    store = guarded(folder, identity_of(folder), document)
    return zarr.open_array(store, path=ARRAY, mode="r", zarr_format=3)


def arrays(
    layout: Layout, asked: Specification, folder: Folder
) -> tuple[dict[str, Document], dict[str, bytes]]:
    """The documents by name and the chunks by key. Genes that are not `asked` for are kept."""
    from ensemble.engine.store.guard import DamageError

    if not (layout.study.genes and asked.genes):
        return {}, {}
    edges = _edges(layout)
    numbers = np.full(edges[-1], _UNKNOWN, np.uint8)
    if len(asked.genes.listed) < len(layout.study.genes.listed):
        stored = _opened(folder, len(numbers))
        for start in range(0, len(numbers), _CHUNK_CODONS):
            with contextlib.suppress(DamageError):
                numbers[start : start + _CHUNK_CODONS] = stored[start : start + _CHUNK_CODONS]
    codons = next(iter(codon_tables(asked.model).values())).sequences.codons
    for name, start, stop in zip(layout.study.genes.listed, edges, edges[1:], strict=False):
        if name in asked.genes.listed:
            numbers[start:stop] = codons[name][: stop - start]
    written: dict[str, Any] = {}
    _array_in(written, len(numbers))[:] = numbers
    return rate_files.in_group(ARRAY, written)


def labels(folder: Folder, layout: Layout, genes: int, sites: int) -> Any:
    """A dask array over (gene, site) of the codons of the first genes, and "" beyond their ends."""
    edges = _edges(layout)[: genes + 1]
    array = _opened(folder, int(edges[-1]))
    parts = [edges[k : k + _BLOCK_GENES + 1] for k in range(0, genes, _BLOCK_GENES)]
    blocks = [padding.Block(len(some) - 1, functools.partial(_rows, array, some)) for some in parts]
    return padding.lazily(blocks, (genes, sites), 0, np.array("", _LABELS.dtype))


def _rows(array: Any, edges: NDArray[np.int64]) -> NDArray[np.str_]:
    lengths = np.diff(edges)
    numbers = np.full((len(lengths), lengths.max()), _UNKNOWN, np.uint8)
    numbers[np.arange(lengths.max()) < lengths[:, None]] = array[edges[0] : edges[-1]]
    return _LABELS[numbers]

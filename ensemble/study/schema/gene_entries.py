"""Reading the entries of a study that name sequences, or a table by gene.

They are read together, because a file means something else in a study that has sequences.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from ensemble.errors import InputError, naming
from ensemble.study.genes.fasta import Sequences
from ensemble.study.genes.tables import CodonTable, GeneTable
from ensemble.study.rate_files.source import RateFile
from ensemble.study.schema import fields
from ensemble.study.schema.settings import copied

_WITH_RATES = ("rates", "boundary", "monomers", "rules")
_KEYS = ("sequences", "file", "column", "skip_bad", "stops")


def _entries(table: Any, field: str) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each rate's field, the table that it stands in, and its key there."""
    for key in table if isinstance(table, dict) else ():
        if field == "rules" and str(key).lower() in ("left", "right"):
            yield from _entries(table[key], f"{field}.{key}")
        else:
            yield f"{field}.{key}", table, key


def _has_sequences(given: Any) -> bool:
    return isinstance(given, Mapping) and "sequences" in {str(key).lower() for key in given}


def with_files_read(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The tables with a `CodonTable` or a `GeneTable` for each file, if they name sequences."""
    result = {n: copied(table) if n in _WITH_RATES else table for n, table in tables.items()}
    entries = [entry for name in _WITH_RATES for entry in _entries(result.get(name), name)]
    read: dict[str, Sequences] = {}
    for field, table, key in entries:
        if _has_sequences(table[key]):
            with naming(field):
                table[key] = _codon_table(table[key], read)
    given = (table[key] for _, table, key in entries)
    genes = next((entry.sequences for entry in given if isinstance(entry, CodonTable)), None)
    for field, table, key in entries:
        with naming(field):
            table[key] = _by_gene(table[key], genes)
    return result


def _codon_table(entry: Mapping[str, Any], read: dict[str, Sequences]) -> CodonTable:
    """A file of sequences that has been `read` for another entry is not read again."""
    fields.refuse_described(entry)
    given = fields.table(entry, _KEYS)
    if "file" not in given:
        raise InputError('sequences need a table of codons, as in file = "codons.csv"')
    source = str(given["sequences"])
    table = CodonTable(**given | {"sequences": read.get(source, given["sequences"])})
    read[source] = table.sequences
    return table


def _by_gene(entry: Any, genes: Sequences | None) -> Any:
    if genes is None:
        return entry.table() if isinstance(entry, GeneTable) else entry
    entry = entry.table() if isinstance(entry, RateFile) else entry
    if not isinstance(entry, Mapping):
        return entry
    given = fields.file_entry(entry)
    return GeneTable(given["file"], given.get("column"), genes)

"""Which genes a study can simulate, and one report on all those that it cannot."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError
from ensemble.study.genes.fasta import CODONS, Fault, Sequences
from ensemble.study.genes.tables import CodonTable, GeneTable

_STOP_INSIDE = "a stop codon inside"
_MOST_LISTED = 5
"""A report names this many genes for each kind of fault."""

Faults = Iterator[tuple[str, Fault]]


class Genome(NamedTuple):
    """The number of `sites` of each good gene, and the reason why each other one is `skipped`."""

    sites: dict[str, int]
    skipped: dict[str, str]
    sequences: Sequences


def assemble(
    codon_tables: Mapping[str, CodonTable], gene_tables: Mapping[str, GeneTable]
) -> Genome:
    """Check every gene against the tables, which are keyed by their fields, such as 'rates.p'."""
    field, first = next(iter(codon_tables.items()))
    _check_alike(codon_tables)
    sequences = first.sequences
    sites = _sites(sequences, _unlisted_stops(codon_tables))
    faults: dict[str, Fault] = {}
    # A gene gets only its first fault, since a shifted frame brings stops and rare codons with it.
    for name, fault in _faults(codon_tables, gene_tables, sites):
        faults.setdefault(name, fault)
    faults = {name: faults[name] for name in sequences.names if name in faults}
    good = {name: count for name, count in sites.items() if name not in faults}
    if not good:
        raise InputError(f"{field}: {_report(sequences, faults)}\nNo gene is left to simulate.")
    if faults and not any(table.skip_bad for table in codon_tables.values()):
        raise InputError(
            f"{field}: {_report(sequences, faults)}\nTo go on with the other {len(good):,} and"
            " record which were left out, add skip_bad = true to the table that has `sequences`,"
            f" or give --set {field}.skip_bad=true"
        )
    return Genome(good, {name: fault.text for name, fault in faults.items()}, sequences)


def _check_alike(tables: Mapping[str, CodonTable]) -> None:
    (field, first), *others = tables.items()
    for other, table in others:
        if table.sequences != first.sequences:
            raise InputError(
                f"{field} and {other} have different sequences, in {first.sequences.path} and"
                f" {table.sequences.path}; give them the same file"
            )
        if table.stops != first.stops:
            raise InputError(
                f"{field} has the stop codons {list(first.stops)} and {other} has"
                f" {list(table.stops)}; give them the same `stops`"
            )


def _unlisted_stops(tables: Mapping[str, CodonTable]) -> set[str]:
    """The stop codons that no table lists, and which are therefore no sites."""
    stops = next(iter(tables.values())).stops
    return {stop for stop in stops if not any(stop in table.values for table in tables.values())}


def _mask(codons: set[str]) -> NDArray[np.bool_]:
    return np.array([codon in codons for codon in CODONS])


def _sites(sequences: Sequences, unlisted: set[str]) -> dict[str, int]:
    last = sequences.joined[sequences.bounds[1:] - 1]
    counts = np.diff(sequences.bounds) - _mask(unlisted)[last]
    return dict(zip(sequences.codons, counts.tolist(), strict=True))


def _faults(
    codon_tables: Mapping[str, CodonTable],
    gene_tables: Mapping[str, GeneTable],
    sites: Mapping[str, int],
) -> Faults:
    first = next(iter(codon_tables.values()))
    sequences, unlisted = first.sequences, _unlisted_stops(codon_tables)
    for name, text in sequences.faults.items():
        yield name, Fault(sequences.kinds[name], text)
    for name, site, codon in _first_of(sequences, set(first.stops)):
        if site < (last := len(sequences.codons[name]) - 1):
            text = f"it has the stop {codon} inside, at codon {site} (counting from 0 to {last})"
            yield name, Fault(_STOP_INSIDE, text)
    for field, table in codon_tables.items():
        yield from _lacking_codons(field, table, unlisted)
    for name in (name for name, count in sites.items() if count < 2):
        text = f"it has {'one site' if sites[name] else 'no site'}, and a chain needs at least two"
        yield name, Fault("fewer than two sites", text)
    for field, by_gene in gene_tables.items():
        for name in (name for name in sites if name not in by_gene.values):
            kind = f"no value in {by_gene.name} ({field})"
            reason = by_gene.faults.get(name, "no row has its name")
            yield name, Fault(kind, f"it has {kind}: {reason}")


def _lacking_codons(field: str, table: CodonTable, unlisted: set[str]) -> Faults:
    lacking = set(CODONS) - table.values.keys() - unlisted
    for name, site, codon in _first_of(table.sequences, lacking):
        text = f"it has {codon} at codon {site} (counting from 0), which {table.name} lacks"
        if codon in table.stops:
            text += "; a stop codon that one table lists is a site, so all must list it"
        yield name, Fault(f"a codon that {table.name} ({field}) lacks", text)


def _first_of(sequences: Sequences, codons: set[str]) -> Iterator[tuple[str, int, str]]:
    """Each gene that has one of these codons, with the site of the first and its letters."""
    if not codons:
        return
    # Translating bytes is several times faster than indexing with an array, and needs less memory.
    marks = sequences.joined.tobytes().translate(_mask(codons).tobytes().ljust(256, b"\0"))
    bounds = sequences.bounds.tolist()
    for name, start, stop in zip(sequences.codons, bounds, bounds[1:], strict=False):
        if (found := marks.find(1, start, stop)) >= 0:
            yield name, found - start, CODONS[sequences.joined[found]]


def _report(sequences: Sequences, faults: Mapping[str, Fault]) -> str:
    by_kind: dict[str, list[str]] = {}
    for name, fault in faults.items():
        by_kind.setdefault(fault.kind, []).append(name)
    total = len(sequences.names)
    which = f"{len(faults):,} of the {total:,} genes" if total > 1 else "the gene"
    lines = [f"{which} in {sequences.name} cannot be simulated."]
    for kind, names in by_kind.items():
        lines.append(f"  {len(names):,} with {kind}:")
        lines += [f"    {name[:80]}: {faults[name].text}" for name in names[:_MOST_LISTED]]
        if len(names) > _MOST_LISTED:
            lines.append(f"    and {len(names) - _MOST_LISTED:,} more")
    if 10 * len(by_kind.get(_STOP_INSIDE, ())) > total > 10:
        lines.append(
            'If the genetic code is another, list its stops, as in stops = ["TAA", "TAG"].'
        )
    return "\n".join(lines)

"""Tables of values by codon, which give rates along a gene, and tables of values by gene."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming
from ensemble.physics.chain import Floats
from ensemble.study.formulas.supplied_rates import Supplied, ValueOf
from ensemble.study.genes.fasta import CODONS, Sequences
from ensemble.study.rate_files import cells, columns, labelled, source
from ensemble.study.rate_files.labelled import Entry, Labelled, Labelling
from ensemble.unwrapping import plain

STOPS = ("TAA", "TAG", "TGA")
"""The stop codons of the standard genetic code."""

_CODON_HEADING = re.compile(r"((dna|m?rna|sense) ?)?(codon|triplet)s?( ?(dna|m?rna|seq\w*))?")
_ANTICODON_HEADING = re.compile(r"anti.?codon|trna", re.IGNORECASE)
_GENE_HEADING = re.compile(
    r"(\w+[ .])?(gene|orf|locus|transcript|name|id)s?([ .]?(id|name|symbol|tag))?"
)
_VERSION = re.compile(r"\.\d+$")


class CodonTable(Supplied):
    """A value for each codon, which gives a gene of `sequences` a value at each of its sites."""

    is_random = False

    def __init__(
        self,
        sequences: Any,
        file: Any,
        column: Any = None,
        skip_bad: Any = False,
        stops: Any = None,
    ) -> None:
        if not isinstance(skip_bad := plain(skip_bad), bool):
            raise InputError(f"skip_bad must be true or false, not {skip_bad!r}")
        self.skip_bad, self.column = skip_bad, columns.reference(column)
        self.stops = STOPS if stops is None else _stops(stops)
        self._has_stops = stops is not None
        path = source.located(file)
        self.path, self.name = str(path), path.name
        found = _read(path, self.column, _BY_CODON)
        with naming(self.name):
            self.values = _by_codon(found.entries, self.stops)
        self.sequences = sequences if isinstance(sequences, Sequences) else Sequences(sequences)
        self.account = _account(self.values, "codon", self.name, found.place) + _passed_over(found)
        self._by_number = np.array([self.values.get(codon, np.nan) for codon in CODONS])

    def on_bonds(self, bonds: int, seed: int, realization: int, value_of: ValueOf) -> Floats:
        return self._by_number[self.sequences.codons[value_of("gene")][: int(value_of("sites"))]]

    def describe(self) -> dict[str, Any]:
        return {"sequences": self.sequences.name, "file": self.name, "codons": dict(self.values)}

    def continues(self, stored: Any) -> bool:
        """Whether every stored codon keeps its value. Codons may be added, and files renamed."""
        codons = stored.get("codons") if isinstance(stored, Mapping) else None
        return isinstance(codons, Mapping) and all(
            self.values.get(codon) == value for codon, value in codons.items()
        )

    def table(self) -> dict[str, Any]:
        """The table by which a study names these files."""
        given = {
            "column": self.column,
            "skip_bad": self.skip_bad or None,
            "stops": list(self.stops) if self._has_stops else None,
        }
        paths = {"sequences": self.sequences.path, "file": self.path}
        return paths | {key: value for key, value in given.items() if value is not None}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, CodonTable)
            and (self.values, self.stops) == (other.values, other.stops)
            and self.skip_bad == other.skip_bad
            and self.sequences == other.sequences
        )

    def __repr__(self) -> str:
        return repr(self.table())


class GeneTable:
    """A value for each gene. `faults` says why a gene of `sequences` that it lists has none."""

    def __init__(self, file: Any, column: Any, sequences: Sequences) -> None:
        path, self.column = source.located(file), columns.reference(column)
        self.path, self.name = str(path), path.name
        known = {name: name for name in sequences.names}
        labelling = Labelling(
            "gene", known.get, _GENE_HEADING, _gene_columns, lambda text: _no_genes(text, sequences)
        )
        found = _read(path, self.column, labelling)
        self.values, faults = _by_label(found.entries)
        self.faults = {name: fault for name, fault in faults.items() if name in known}
        self.account = _account(self.values, "gene", self.name, found.place)
        if others := len(self.values.keys() - known.keys()):
            verb = "are" if others > 1 else "is"
            self.account += f"; {others:,} of them {verb} not in {sequences.name}"

    def table(self) -> dict[str, Any]:
        """The table by which a study names this file."""
        return {"file": self.path} | ({} if self.column is None else {"column": self.column})

    def describe(self) -> dict[str, Any]:
        return {"file": self.name, "by": "gene"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GeneTable) and self.values == other.values

    def __repr__(self) -> str:
        return repr(self.table())


def _read(path: Path, column: str | int | None, labelling: Labelling) -> Labelled:
    content = source.content(path)
    with naming(path.name):
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            raise InputError(f"save it as CSV, with a column that names each {labelling.noun}")
        text = source.as_text(content, "the table as CSV")
        if not text.strip():
            raise InputError("it is empty")
        if text.lstrip().startswith(">"):
            raise InputError("it is a FASTA file, which belongs under `sequences`, and no table")
        found = labelled.read(text, column, labelling)
        if all(entry.is_empty for entry in found.entries):
            raise InputError(f"there are no values in {found.place}")
        return found


def _by_label(entries: list[Entry]) -> tuple[dict[str, float], dict[str, str]]:
    """The labels that have one value, and what is wrong with the others."""
    first: dict[str, Entry] = {}
    faults: dict[str, str] = {}
    for entry in entries:
        earlier = first.setdefault(entry.label, entry)
        if entry.value is None:
            faults.setdefault(entry.label, entry.problem)
        elif entry.value != earlier.value:
            faults.setdefault(
                entry.label,
                f"it is listed with {earlier.value} in line {earlier.line} and with {entry.value}"
                f" in line {entry.line}",
            )
    good = (entry for entry in first.values() if entry.label not in faults)
    return {entry.label: entry.value for entry in good if entry.value is not None}, faults


def _account(values: Mapping[str, float], noun: str, file: str, place: str) -> str:
    labels = list(values)
    ends = labels if len(labels) < 5 else labels[:2] + labels[-2:]
    shown = [f"{label} {values[label]:.8g}" for label in ends]
    if len(labels) > len(ends):
        shown.insert(2, "...")
    count = f"{len(labels):,} {noun}{'s' * (len(labels) != 1)}"
    return f"read the values of {count} from {file}, {place}: {', '.join(shown)}"


def _codon(cell: str) -> str | None:
    """A codon as DNA in upper case, or None for any other text."""
    spelled = cell.upper().replace("U", "T")
    return spelled if len(spelled) == 3 and spelled in CODONS else None


def _stops(given: Any) -> tuple[str, ...]:
    if isinstance(given := plain(given), list | tuple | set | frozenset | np.ndarray):
        codons = {_codon(stop) if isinstance(stop, str) else None for stop in given}
        if None not in codons:
            return tuple(codon for codon in CODONS if codon in codons)
    raise InputError(f'stops must be a list of codons, such as ["TAA", "TAG"], not {given!r}')


def _by_codon(entries: list[Entry], stops: Sequence[str]) -> dict[str, float]:
    listed = [e for e in entries if e.label in CODONS and not (e.is_empty and e.label in stops)]
    values, faults = _by_label(listed)
    if faults:
        codon, fault = next(iter(faults.items()))
        raise InputError(f"the codon {codon} needs one value, but {fault}")
    if not values:
        raise InputError("no codon has a value in that column")
    return dict(sorted(values.items()))


def _passed_over(found: Labelled) -> str:
    """A remark on rows that have a value but no codon, which may be mistyped."""
    others = [e for e in found.entries if e.label not in CODONS and e.value is not None]
    shown = ", ".join(f"{entry.label[:20]!r} in line {entry.line}" for entry in others[:3])
    more = f" and {len(others) - 3:,} more" * (len(others) > 3)
    return f"; passed over as no codon: {shown}{more}" if others else ""


def _codon_columns(found: Mapping[int, set[str]], names: Sequence[str]) -> list[int]:
    """The columns that could hold the codons. Only a header tells them from anticodons."""
    most = max(map(len, found.values()))
    if named := [k for k in found if _CODON_HEADING.fullmatch(columns.bare(cells.at(names, k)))]:
        return named
    full = [k for k in found if 4 * len(found[k]) > most]
    if others := [k for k in full if not _ANTICODON_HEADING.search(cells.at(names, k))]:
        return others
    raise InputError(
        f"{columns.shown(full[0], names)} seems to hold anticodons; add a column called 'codon'"
        " with the codons that they read"
    )


def _no_codons(text: str) -> InputError:
    return InputError("none of its columns holds codons; begin each row with one, as in 'GCT,1.5'")


_BY_CODON = Labelling("codon", _codon, _CODON_HEADING, _codon_columns, _no_codons)


def _gene_columns(found: Mapping[int, set[str]], names: Sequence[str]) -> list[int]:
    """The columns that name most genes.

    An index or a count may match names that are numbers, and so yields to a heading such as 'gene'.
    """
    named = [k for k in found if _GENE_HEADING.fullmatch(columns.bare(cells.at(names, k)))]
    likely = [k for k in found if k in named or not (named and all(map(cells.is_number, found[k])))]
    most = max(len(found[k]) for k in likely)
    best = [k for k in likely if len(found[k]) == most]
    return [k for k in best if k in named] or best


def _no_genes(text: str, sequences: Sequences) -> InputError:
    """The error for a table that names no gene, with a hint if it nearly does."""
    start = f"none of its columns names a gene of {sequences.name}"
    near = {_VERSION.sub("", name).casefold(): name for name in sequences.names}
    for word in re.findall(r"[^\s,;\"']+", text):
        name = near.get(_VERSION.sub("", word).casefold())
        if name and name != word and not cells.is_number(word):
            difference = "letter case" if name.casefold() == word.casefold() else "version suffix"
            return InputError(
                f"{start}; it has '{word}' where that file has '{name}', but the {difference} must"
                " be the same too"
            )
    return InputError(
        f"{start}; a gene is named by the first word of its header, such as '{sequences.names[0]}'"
    )

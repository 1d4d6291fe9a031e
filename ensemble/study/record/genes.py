"""The genes of a study, as its store records them."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

from ensemble.errors import InputError, suggestion
from ensemble.study.formulas.definitions import GENE, Definitions
from ensemble.study.genes.genome import assemble
from ensemble.study.genes.tables import CodonTable

_MOST_LISTED = 5


class Gene(NamedTuple):
    """`fingerprint` is that of its codons, and `numbers` are what tables by gene give it."""

    sites: int
    fingerprint: str
    numbers: Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class Genes:
    """The genes in the order they were added, and the reason for each that was `skipped`."""

    listed: Mapping[str, Gene]
    skipped: Mapping[str, str]

    @classmethod
    def of(cls, model: Definitions) -> Self:
        """The genes of a model that has its files. Bad ones are refused, or else skipped."""
        genome = assemble(
            {model.field(name): table for name, table in codon_tables(model).items()},
            {model.field(name): table for name, table in model.by_gene.items()},
        )
        listed = {
            name: Gene(
                sites,
                hashlib.sha256(genome.sequences.codons[name][:sites].tobytes()).hexdigest()[:16],
                {key: table.values[name] for key, table in model.by_gene.items()},
            )
            for name, sites in genome.sites.items()
        }
        return cls(listed, genome.skipped)

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Self:
        return cls(
            {name: Gene(*gene) for name, gene in record["listed"].items()}, record["skipped"]
        )

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(sorted({gene.sites for gene in self.listed.values()}))

    def point(self, name: str) -> dict[str, Any]:
        """What a gene adds to a point of the sweep."""
        if name in self.skipped and name not in self.listed:
            raise InputError(f"the gene {name} was skipped: {self.skipped[name]}")
        if name not in self.listed:
            raise InputError(f"there is no gene {name!r}; {suggestion(str(name), self.listed)}")
        return {GENE: name, "sites": self.listed[name].sites, **self.listed[name].numbers}

    def of_each_length(self) -> dict[int, str]:
        """The first gene of each length."""
        return {gene.sites: name for name, gene in reversed([*self.listed.items()])}

    def extremes(self) -> list[str]:
        """The genes that have the least and the greatest number in each table by gene."""
        found = []
        for key in next(iter(self.listed.values())).numbers:
            numbers = {name: gene.numbers[key] for name, gene in self.listed.items()}
            found += [end(numbers, key=numbers.__getitem__) for end in (min, max)]
        return found

    def only(self, names: Iterable[str]) -> Self:
        return dataclasses.replace(self, listed={name: self.listed[name] for name in names})

    def joined(self, later: "Genes") -> "Genes":
        """These genes, and after them the new ones of a later study."""
        listed = {**self.listed, **later.listed}
        skipped = {**self.skipped, **later.skipped}
        return Genes(listed, {name: why for name, why in skipped.items() if name not in listed})

    def changes(self, later: "Genes", model: Definitions) -> list[str]:
        """A line for each way in which a later study has altered genes that are stored."""
        both = [(n, old, later.listed[n]) for n, old in self.listed.items() if n in later.listed]
        altered = {"the sequence": [n for n, old, new in both if old[:2] != new[:2]]}
        for key in model.by_gene:
            altered[model.field(key)] = [
                f"{n} (it was {old.numbers[key]} and is {new.numbers[key]})"
                for n, old, new in both
                if old.numbers[key] != new.numbers[key]
            ]
        return [
            f"{what} has changed for {len(names):,} stored gene(s): {_some(names, ', ')}"
            for what, names in altered.items()
            if names
        ]

    def warnings(self) -> list[str]:
        if not self.skipped:
            return []
        reasons = _some([f"{name}: {why}" for name, why in self.skipped.items()], "\n  ")
        return [
            f"{len(self.skipped):,} bad gene(s) were skipped, and the attribute skipped_genes has"
            f" the reason for each:\n  {reasons}"
        ]


def codon_tables(model: Definitions) -> dict[str, CodonTable]:
    return {name: given for name, given in model.supplied.items() if isinstance(given, CodonTable)}


def _some(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_LISTED:,} more"] * (len(items) > _MOST_LISTED)
    return separator.join(items[:_MOST_LISTED] + more)

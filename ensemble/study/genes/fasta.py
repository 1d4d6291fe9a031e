"""Coding sequences from a FASTA file, as the numbers of their codons."""

import functools
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError, naming
from ensemble.study.rate_files import source
from ensemble.study.schema import files, limits

CODONS = tuple(map("".join, itertools.product("ACGT", repeat=3)))
"""The codons as DNA, in alphabetical order. A codon's number is its index here."""

_SPACES = b" \t\n\v\f"
_UNKNOWN = 4
_BASES = dict(zip(b"ACGTUacgtu", (0, 1, 2, 3, 3) * 2, strict=True))
_NUMBERS = bytes(_BASES.get(letter, _UNKNOWN) for letter in range(256))
_HEADER = re.compile(r"\n[ \t]*>")
_COMMENT = re.compile(r"^[ \t]*;.*", re.MULTILINE)
_NO_BASE = re.compile(r"[^ACGTUacgtu \t\n\v\f]")
_OTHER_FORMATS = {"@": "FASTQ", "LOCUS ": "GenBank", "ID   ": "EMBL", "##gff": "GFF"}
_OTHER_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_MOST_LINES = 5
_BLOCK_BYTES = 2**22


class Fault(NamedTuple):
    """Why a gene cannot be simulated. Genes are counted by `kind`, and `text` gives the place."""

    kind: str
    text: str


class _Record(NamedTuple):
    """A gene whose header is in `line`. `letters` are the lines below it, without comments."""

    name: str
    line: int
    letters: str


class Sequences:
    """The genes of a FASTA file, each named by the first word of its header.

    `names` has all of them in the order of the file. Each is either in `codons` or in `faults`,
    which says what is wrong with it; `kinds` then has the kind of that fault. `joined` holds the
    well-formed genes end to end, and the k-th of them lies between `bounds[k]` and `bounds[k + 1]`.
    """

    def __init__(self, path: Any) -> None:
        path = source.located(path, "sequences")
        self.path, self.name, content = str(path), path.name, source.content(path)
        with naming(self.name):
            bases, faults, self.names = _genes(_text(content))
        self.faults = {name: fault.text for name, fault in faults.items()}
        self.kinds = {name: fault.kind for name, fault in faults.items()}
        self.bounds = np.cumsum([0, *map(len, bases)]) // 3
        letters = np.frombuffer(b"".join(bases), np.uint8)
        self.joined: NDArray[np.uint8] = 16 * letters[::3] + 4 * letters[1::3] + letters[2::3]

    @functools.cached_property
    def codons(self) -> dict[str, NDArray[np.uint8]]:
        """The numbers of the codons of each well-formed gene, with its final stop codon."""
        self.joined.flags.writeable = False
        names = (name for name in self.names if name not in self.faults)
        spans = itertools.pairwise(self.bounds.tolist())
        return {name: self.joined[a:b] for name, (a, b) in zip(names, spans, strict=True)}

    def __getstate__(self) -> dict[str, Any]:
        """One long array travels to a worker much faster than thousands of short ones."""
        return {key: value for key, value in vars(self).items() if key != "codons"}

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Sequences)
            and (self.names, self.kinds) == (other.names, other.kinds)
            and np.array_equal(self.bounds, other.bounds)
            and np.array_equal(self.joined, other.joined)
        )

    def __repr__(self) -> str:
        return f"Sequences({self.path!r})"


def _text(content: bytes) -> str:
    # A download of a gzipped file is sometimes gzipped once more on its way.
    for _ in range(2):
        content = _unzipped(content) if content.startswith(b"\x1f\x8b") else content
    if content.startswith(_OTHER_ARCHIVES) or content[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("it is an archive or a document; give a FASTA file, plain or gzipped")
    text = files.decoded(content, fallback="cp1252")
    if "\0" in text:
        raise InputError("it has zero bytes in it, as text does not; give a FASTA file")
    return text


def _unzipped(content: bytes) -> bytes:
    blocks, size = [], 0
    try:
        with gzip.open(io.BytesIO(content)) as file:
            while size <= limits.RATE_FILE_BYTES and (block := file.read(_BLOCK_BYTES)):
                blocks.append(block)
                size += len(block)
    except EOFError:
        raise InputError("this gzip file is cut short; download or copy it again") from None
    except (OSError, zlib.error):
        raise InputError("this gzip file is damaged; download or copy it again") from None
    if size > limits.RATE_FILE_BYTES:
        raise InputError(f"unpacked, it is over the limit of {limits.RATE_FILE_BYTES:,} bytes")
    return b"".join(blocks)


def _genes(text: str) -> tuple[list[bytes], dict[str, Fault], tuple[str, ...]]:
    """The bases of the well-formed genes as 0 to 3, the faults of the others, and all the names."""
    copies: dict[str, list[_Record]] = {}
    for record in _records(text):
        copies.setdefault(record.name, []).append(record)
    _check_nucleotides([record for record, *_ in itertools.islice(copies.values(), 100)])
    good, faults = [], {}
    for name, records in copies.items():
        bases = records[0].letters.encode("ascii", "replace").translate(_NUMBERS, _SPACES)
        if fault := _repeated(records) or _fault(records[0], bases):
            faults[name] = fault
        else:
            good.append(bases)
    return good, faults, tuple(copies)


def _records(text: str) -> Iterator[_Record]:
    above, *parts = _HEADER.split("\n" + text)
    _check_start(_COMMENT.sub("", above), bool(parts))
    line = above.count("\n") + 1
    for part in parts:
        header, _, letters = part.partition("\n")
        if not (words := header.split(maxsplit=1)):
            raise InputError(f"the header in line {line} has no name; write one after the '>'")
        yield _Record(words[0], line, _COMMENT.sub("", letters) if ";" in letters else letters)
        line += part.count("\n") + 1


def _check_start(above: str, has_genes: bool) -> None:
    """Refuse anything but blank lines `above` the first header."""
    if not (text := above.lstrip()):
        if not has_genes:
            raise InputError("it is empty; a gene needs a line '>name', and its letters below that")
        return
    for mark, name in _OTHER_FORMATS.items():
        if text.startswith(mark):
            raise InputError(f"it looks like a {name} file; give the coding sequences as FASTA")
    line, first = above.count("\n", 0, len(above) - len(text)), text[:40].partition("\n")[0]
    if has_genes:
        raise InputError(
            f"line {line}, '{first}', stands before the first header; remove it, or put a line"
            " '>name' above it if it is a gene"
        )
    raise InputError(
        f"it is no FASTA file, since no line begins with '>'; line {line} is '{first}', where a"
        " header such as '>name' should be"
    )


def _check_nucleotides(records: list[_Record]) -> None:
    """Refuse proteins. A third of their letters stand for no base, not even an uncertain one."""
    starts = [record.letters[:300].partition(">")[0].upper() for record in records]
    proteins = sum(10 * sum(map(start.count, "EFILPQ")) > len(start) for start in starts)
    if 2 * proteins > len(records):
        raise InputError(
            "it holds proteins, whose amino acids do not tell the codons; give the coding"
            " sequences (CDS) as DNA or RNA"
        )


def _repeated(records: list[_Record]) -> Fault | None:
    if len(records) == 1:
        return None
    lines = [str(record.line) for record in records[:_MOST_LINES]]
    last = f"{len(records) - _MOST_LINES:,} more" if len(records) > _MOST_LINES else lines.pop()
    return Fault("a repeated name", f"its name is repeated, in lines {', '.join(lines)} and {last}")


def _fault(record: _Record, bases: bytes) -> Fault | None:
    if not bases:
        return Fault("no sequence", f"it has no sequence below its header in line {record.line}")
    if _UNKNOWN in bases and (found := _NO_BASE.search(record.letters)):
        position = bases.index(_UNKNOWN)
        line = record.line + 1 + record.letters.count("\n", 0, found.start())
        hint = "; a header must begin on a new line" * (found[0] == ">")
        return Fault(
            "an unknown letter",
            f"it has the unknown letter {found[0]!r} in line {line}, at nucleotide {position} in"
            f" codon {position // 3} (counting from 0){hint}",
        )
    if len(bases) % 3:
        return Fault(
            "a length that is no multiple of three",
            f"its length of {len(bases):,} is no multiple of three (header in line {record.line})",
        )
    return None

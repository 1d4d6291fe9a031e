"""Whether the labels of a row are of the same sort as those of the other rows."""

import enum
import re
from collections.abc import Iterable, Sequence

from ensemble.study.rate_files import cells, columns

_CODON = re.compile(r"[ACGTUN]{3}", re.IGNORECASE)
_END = re.compile(r"start|first|entry|init\w*|stop|last|exit|end|ter(m\w*)?|\*", re.IGNORECASE)
_POSITION = re.compile(
    r"((codon|nt|aa|lattice|residue) ?)?(pos|posi(tion|tie|ci[oó]n|zione|ção)|site|bond|residue)s?"
    r"[ .]?(no\.?|nr\.?|number|index|id)?|codon[ .]?(no\.?|nr\.?|number)"
)
_HEADING = re.compile(r"(codon|triplet|name|label|gene|sample|run|row|id|index)s?|no\.?")


class Likeness(enum.Enum):
    """How a row's labels compare with the others'. Free text tells nothing, and is UNKNOWN."""

    ALIKE = enum.auto()
    UNKNOWN = enum.auto()
    ODD = enum.auto()


def names_positions(name: str) -> bool:
    return _POSITION.fullmatch(columns.bare(name)) is not None


def is_heading(cell: str) -> bool:
    """Whether it is a word that heads a column of labels or of positions."""
    return names_positions(cell) or _HEADING.fullmatch(columns.bare(cell)) is not None


def names_an_end(label: str) -> bool:
    """Whether it is a word for an end of the chain, such as 'start' or 'exit'."""
    return _END.fullmatch(label) is not None


def likeness(row: list[str], others: Sequence[list[str]], among: Iterable[int]) -> Likeness:
    """Compare a row with the others in the columns `among`. One odd label makes it odd."""
    found = {_compare(cells.at(row, k), [cells.at(other, k) for other in others]) for k in among}
    if Likeness.ODD in found:
        return Likeness.ODD
    return Likeness.ALIKE if found == {Likeness.ALIKE} else Likeness.UNKNOWN


def _compare(label: str, others: list[str]) -> Likeness:
    if label in others or names_an_end(label):
        return Likeness.ALIKE
    others = [other for other in others if not names_an_end(other)]
    if len(others) < 2:
        return Likeness.UNKNOWN
    for is_of_sort in (_CODON.fullmatch, cells.is_number, _is_numbered):
        if all(map(is_of_sort, others)):
            return Likeness.ALIKE if is_of_sort(label) else Likeness.ODD
    lengths = {*map(len, others)}
    is_other_length = len(lengths) == 1 and len(others) > 3 and len(label) not in lengths
    return Likeness.ODD if is_other_length or not label else Likeness.UNKNOWN


def _is_numbered(label: str) -> bool:
    return any(map(str.isdecimal, label))

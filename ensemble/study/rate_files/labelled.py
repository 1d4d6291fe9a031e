"""Tables whose rows are known by a label, such as a codon or a gene, and not by their order.

The labels show how the file is laid out, so that titles and totals need no judging.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.study.rate_files import cells, columns, labels, summaries
from ensemble.study.rate_files.layout import Layout
from ensemble.study.rate_files.rows import Numbers, Row

_SEPARATORS = ("\t", ";", "|", ",", None)
_JUDGED_LINES = 200
_WORD = re.compile(r"[^\s,;\"']+")


class Labelling(NamedTuple):
    """What labels the rows.

    `label` gives the known label that a cell stands for, or None. `heading` matches the words that
    head a column of labels. `rivals` takes the labels found in each column and the header, and
    gives the columns that could be meant. `absent` gives the error for a text without any label.
    """

    noun: str
    label: Callable[[str], str | None]
    heading: re.Pattern[str]
    rivals: Callable[[Mapping[int, set[str]], Sequence[str]], list[int]]
    absent: Callable[[str], InputError]


class Entry(NamedTuple):
    """A row's `value`, or else the `problem` with it. `is_empty` if the value was left out."""

    label: str
    line: int
    value: float | None
    problem: str = ""
    is_empty: bool = False


class Labelled(NamedTuple):
    """The rows of a table, and the `place` in the file that they were read from."""

    entries: list[Entry]
    place: str


def read(text: str, asked: str | int | None, labelling: Labelling) -> Labelled:
    """The entries of the column that is `asked` for. Unknown labels are kept as they stand."""
    layout = _LabelledLayout(text.split("\n"), asked, labelling)
    column, names = layout.chosen(asked), layout.header(asked)
    layout.check_column(column, names)
    numbers = Numbers(layout.separator)
    entries = list(_entries(layout, column, names, numbers))
    numbers.check_decimal_mark()
    place = f"{columns.shown(column, names)}, with the {labelling.noun}s in column {layout.key}"
    return Labelled(entries, place)


def _entries(
    layout: "_LabelledLayout", column: int, names: list[str], numbers: Numbers
) -> Iterator[Entry]:
    name, known = cells.at(names, column), layout.labelling.label
    for line, row in enumerate(layout.rows[layout.start :], layout.start + 1):
        cell = cells.at(row, layout.key)
        label = known(cell)
        if label is None and any(map(cells.is_number, row)):
            # A cell too many or too few moves a label out of its column.
            label = None if layout.fits(row) else next(filter(None, map(known, row)), None)
        elif label is None and name and name in row and cells.at(row, column) != name:
            raise InputError(
                f"line {line} is a second header, with '{name}' in another column; keep one table"
                " in each file"
            )
        if label or (cell and not summaries.is_named(cell)):
            yield _entry(layout, label or cell, Row(line, row), column, numbers)


def _entry(layout: Layout, label: str, row: Row, column: int, numbers: Numbers) -> Entry:
    fits, cell = layout.fits(row.cells), cells.at(row.cells, column)
    if cells.is_missing(cell) and (fits or not any(map(cells.is_number, row.cells[1:]))):
        found = f"'{cell}'" if cell else "nothing"
        return Entry(label, row.line, None, f"line {row.line} has {found} for it", True)
    if not fits:
        problem = (
            f"line {row.line} has {len(row.cells)} cells, where others have {layout.width}; fill"
            " empty cells with NA, and put decimal commas and text with spaces in quotes"
        )
        return Entry(label, row.line, None, problem)
    try:
        return Entry(label, row.line, numbers.read(row, column))
    except InputError as error:
        return Entry(label, row.line, None, str(error))


class _LabelledLayout(Layout):
    """The layout of a table with its labels in the column `key`. `data` are the labelled rows."""

    def __init__(self, lines: list[str], asked: str | int | None, labelling: Labelling) -> None:
        self.lines, self.labelling, self.below_header = lines, labelling, 0
        self.name = asked if isinstance(asked, str) else None
        self.separator = _separator(lines, labelling)
        self.rows = [cells.split(line, self.separator) for line in lines]
        found: dict[int, set[str]] = collections.defaultdict(set)
        for row in self.rows:
            for k, cell in enumerate(row):
                if label := labelling.label(cell):
                    found[k].add(label)
        if not found:
            raise labelling.absent("\n".join(lines))
        # The header helps to choose the column of labels, but is itself found from the labels.
        self._arrange(max(sorted(found), key=lambda k: len(found[k])))
        if (key := self._key(found, asked)) != self.key:
            self._arrange(key)
        self._check_header()

    def _arrange(self, key: int) -> None:
        rows, label = self.rows, self.labelling.label
        labelled = [k for k, row in enumerate(rows) if label(cells.at(row, key))]
        filled = [k for k in labelled if _has_number(rows[k], key)]
        if not filled:
            raise InputError(
                f"no row has both a {self.labelling.noun} and a number, as line {labelled[-1] + 1},"
                f" '{self.lines[labelled[-1]].strip()[:60]}', shows; give each"
                f" {self.labelling.noun} a row, with its value as a plain number"
            )
        self.key = key
        self.width = collections.Counter(len(rows[k]) for k in filled).most_common(1)[0][0]
        first = next(k for k in labelled if k == filled[0] or not self._is_title(rows[k]))
        self.data = [rows[k] for k in labelled if k >= first]
        if self.separator not in (",", None):
            # Some last columns may be empty in most rows, and no decimal comma can add a cell here.
            longer = (row for row in self.data if any(map(cells.is_number, row[self.width :])))
            self.width = max(map(len, longer), default=self.width)
        self.numeric = [k for k in range(self.width) if self._is_numeric(k)]
        self.start = self._top(first)
        if self.separator == ",":
            self.width = max(self.width, min(len(self.header()), max(map(len, self.data))))

    def _is_title(self, row: list[str]) -> bool:
        """Whether a line without numbers is a sentence that happens to have a label in it."""
        return self.separator is None and len(row) > self.width

    def _top(self, first: int) -> int:
        """The index of the first row of data. Those above `first` have unknown labels."""
        for k in range(first - 1, -1, -1):
            comment = cells.split(cells.uncommented(self.lines[k]) or "", self.separator)
            if self._heads_labels(cells.at(comment, self.key)):
                break
            if len(row := self.rows[k]) < 2:
                continue
            there = [cells.at(row, j) for j in self.numeric]
            has_values = any(there) and all(cells.is_number(c) or cells.is_spoilt(c) for c in there)
            if not (has_values and row[0] and self.fits(row)) or self._is_header(k):
                break
            first = k
        return first

    def _is_header(self, index: int) -> bool:
        """Whether a row is a header although its names are numbers, such as temperatures."""
        row = self.rows[index]
        if self.name is None or not columns.called(self.name, row):
            return self._heads_labels(cells.at(row, self.key))
        is_first = all(len(above) != len(row) for above in self.rows[:index])
        return is_first or self._heads_labels(cells.at(row, self.key))

    def _heads_labels(self, name: str) -> bool:
        return self.labelling.heading.fullmatch(columns.bare(name)) is not None

    def _key(self, found: Mapping[int, set[str]], asked: str | int | None) -> int:
        names = self.header(asked)
        values = columns.called(asked, names) if isinstance(asked, str) else [asked]
        others = {k: found[k] for k in sorted(found) if k not in values} or found
        first, *rest = rivals = self.labelling.rivals(others, names)
        label, noun = self.labelling.label, self.labelling.noun
        if any(label(cells.at(r, k)) != label(cells.at(r, first)) for k in rest for r in self.data):
            raise InputError(
                f"columns {', '.join(map(str, rivals[:-1]))} and {rivals[-1]} (counting from 0)"
                f" could each hold the {noun}s; give each {noun} a row of its own, and call just"
                f" one column '{noun}' in a header"
            )
        return first

    def _check_header(self) -> None:
        """Refuse a header with too few names, as when decimal commas split the numbers."""
        if self.header():
            return
        for k in reversed(range(self.start)):
            row = self.rows[k]
            is_headed = len(row) > 1 and self._heads_labels(cells.at(row, self.key))
            if (is_headed and self.separator == ",") or (
                self.name and columns.called(self.name, row)
            ):
                raise InputError(
                    f"the header in line {k + 1} has {len(row)} name{'s' * (len(row) > 1)}, but"
                    f" there are {self.width} columns; give each one a name, that of the"
                    f" {self.labelling.noun}s too, and put decimal commas and names with spaces in"
                    " quotes"
                )

    def check_column(self, column: int, names: list[str]) -> None:
        """Refuse the column of labels, and one whose name may belong to an earlier column."""
        listing = columns.listed([names] if names else [], max(self.width, len(names)))
        if column == self.key:
            raise InputError(
                f"{columns.shown(column, names)} holds the {self.labelling.noun}s; give the column"
                f" of their values; {listing}"
            )
        has_rival = any(self.key < k < column for k in self.numeric)
        if self.name and has_rival and len(names) > self.width:
            pairs = zip(self.lines[self.start :], self.rows[self.start :], strict=True)
            if all(len(cells.uncut(line, self.separator)) < len(names) for line, r in pairs if r):
                raise InputError(
                    f"the header has {len(names)} names, but no row has so many cells; give each"
                    f" column one name, or give the column by its number; {listing}"
                )

    def names_in(self, line: str) -> list[str]:
        """In a CSV file, a last column of notes needs no name."""
        if (names := super().names_in(line)) or self.separator not in (",", ";"):
            return names
        names = cells.split(line, self.separator)
        covers = len(names) > max([self.key, *self.numeric])
        is_header = covers and self._heads_labels(names[self.key])
        return names + [""] * (self.width - len(names)) if is_header else []

    def _has_row_names(self, header: str) -> bool:
        """R leaves its row names without a heading. They are the labels, or count the rows."""
        name = cells.at(cells.split(header, self.separator), max(self.key - 1, 0))
        is_headed = self._heads_labels(name)
        if not self.key and is_headed and 1 in self.numeric:
            return False
        is_plain = is_headed if self.key else self.width == 2
        return is_plain or super()._has_row_names(header)

    def holds_numbers(self, column: int) -> bool:
        """Whether a column could hold the values, as an index from pandas or R cannot."""
        if column >= self.width or not self._is_numeric(column):
            return False
        name = cells.at(names := self.header(), column)
        is_index = names and column < self.key and (not name or labels.is_heading(name))
        return not (is_index and all(map(str.isdecimal, self.cells_in(column))))

    def _is_numeric(self, column: int) -> bool:
        """The first rows that have a value in a column are enough to tell."""
        given = (cell for cell in self.cells_in(column) if not cells.is_missing(cell))
        judged = list(itertools.islice(given, _JUDGED_LINES))
        return column != self.key and 2 * sum(map(cells.is_number, judged)) >= max(len(judged), 1)


def _has_number(row: list[str], label: int) -> bool:
    """Whether a row has a number besides the one that its cell `label` may be."""
    return any(map(cells.is_number, row[:label] + row[label + 1 :]))


def _separator(lines: list[str], labelling: Labelling) -> cells.Separator:
    """The separator that sets a label beside a number in most of the lines."""
    indices = _with_labels(lines, labelling)
    scores = {
        s: sum(_is_entry(cells.split(lines[k], s), labelling) for k in indices) for s in _SEPARATORS
    }
    best = next(s for s, score in scores.items() if score >= 0.6 * max(scores.values()))
    if not scores[best]:
        return max(_SEPARATORS, key=lambda s: len(cells.split(lines[indices[-1]], s)))
    return None if best == "\t" and _is_aligned(lines, indices) else best


def _with_labels(lines: list[str], labelling: Labelling) -> list[int]:
    """The indices of the first lines with a word that is a label, or else of the first lines."""
    found = []
    for k, line in enumerate(lines):
        words = [*_WORD.findall(line), *line.split("|")]
        if any(map(labelling.label, words)) and cells.uncommented(line) is None:
            found.append(k)
            if len(found) == _JUDGED_LINES:
                break
    return found or list(range(min(len(lines), _JUDGED_LINES)))


def _is_entry(row: list[str], labelling: Labelling) -> bool:
    return any(_has_number(row, k) for k, cell in enumerate(row) if labelling.label(cell))


def _is_aligned(lines: list[str], indices: list[int]) -> bool:
    """Whether tabs only line the columns up, so that two in a row enclose no empty cell."""
    above = [line for line in lines[: indices[0]] if len(cells.split(line, "\t")) > 1]
    judged = above[-1:] + [lines[k] for k in indices]
    by_tabs = {line.count("\t") for line in judged}
    return len(by_tabs) > 1 and len({len(cells.split(line, None)) for line in judged}) == 1

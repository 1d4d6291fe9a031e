"""Tables whose rows are known by a label, such as a codon or a gene, and not by their order.

The labels show how the file is laid out, so that titles and totals need no judging.
"""

import collections
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.study.rate_files import cells, columns, summaries
from ensemble.study.rate_files.layout import Layout
from ensemble.study.rate_files.rows import Numbers, Row

_SEPARATORS = ("\t", ";", "|", ",", None)
_JUDGED_LINES = 200
_WORD = re.compile(r"[^\s,;\"']+")


class Labelling(NamedTuple):
    """What labels the rows.

    `label` gives the known label that a cell stands for, or None. `heading` finds the words that
    head a column of labels. `rivals` takes the number of different labels in each column and the
    header, and gives the columns that could be meant. `absent` words the error if there are none.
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
    if column == layout.key:
        raise InputError(
            f"{columns.shown(column, names)} holds the {labelling.noun}s; give the column of their"
            f" values; {columns.listed([names] if names else [], layout.width)}"
        )
    numbers = Numbers(layout.separator)
    entries = list(_entries(layout, column, names, numbers))
    numbers.check_decimal_mark()
    place = f"{columns.shown(column, names)}, with the {labelling.noun}s in column {layout.key}"
    return Labelled(entries, place)


def _entries(
    layout: "_LabelledLayout", column: int, names: list[str], numbers: Numbers
) -> Iterator[Entry]:
    name = cells.at(names, column)
    for line, row in enumerate(layout.rows, 1):
        cell = cells.at(row, layout.key)
        if label := layout.labelling.label(cell):
            if line > layout.start:
                yield _entry(layout, label, Row(line, row), column, numbers)
        elif line > layout.start and cell and not summaries.is_named(cell):
            if name and name in row and row != names and not any(map(cells.is_number, row)):
                _check_second_header(row, line, column, name)
            yield _entry(layout, cell, Row(line, row), column, numbers)


def _check_second_header(row: list[str], line: int, column: int, name: str) -> None:
    if cells.at(row, column) != name:
        raise InputError(
            f"line {line} is a second header, with '{name}' in another column; keep one table in"
            " each file"
        )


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
        self._check_header(asked)

    def _arrange(self, key: int) -> None:
        rows, label = self.rows, self.labelling.label
        labelled = [k for k, row in enumerate(rows) if label(cells.at(row, key))]
        filled = [k for k in labelled if any(map(cells.is_number, _without(rows[k], key)))]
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
        self.numeric = [k for k in range(self.width) if self.holds_numbers(k)]
        self.start = self._top(first)
        if self.separator is not None:
            # The last columns may be empty in most rows.
            self.width = max(self.width, min(len(self.header()), max(map(len, self.data))))

    def _is_title(self, row: list[str]) -> bool:
        """Whether a line without numbers is a sentence that happens to have a label in it."""
        return self.separator is None and len(row) > self.width

    def _top(self, first: int) -> int:
        """The index of the first row of data. Those above `first` have unknown labels."""
        for k in range(first - 1, -1, -1):
            if len(row := self.rows[k]) < 2:
                continue
            there = [cells.at(row, j) for j in self.numeric]
            has_values = any(there) and all(cells.is_number(c) or cells.is_spoilt(c) for c in there)
            label = cells.at(row, self.key)
            if not (has_values and row[0]) or self.labelling.heading.fullmatch(columns.bare(label)):
                break
            first = k
        return first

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

    def _check_header(self, asked: str | int | None) -> None:
        """Refuse a header with too few names, as when decimal commas split the numbers."""
        for k in reversed(range(self.start)):
            row = self.rows[k]
            is_named = isinstance(asked, str) and columns.called(asked, row)
            is_header = is_named or (len(row) > 1 and self._heads_labels(row))
            if is_header and not self.names_in(self.lines[k]) and not self.header(asked):
                raise InputError(
                    f"the header in line {k + 1} has {len(row)} names, but the rows have"
                    f" {self.width} cells; give each column one name, and put decimal commas and"
                    " names with spaces in quotes"
                )

    def _heads_labels(self, row: list[str]) -> bool:
        heading = self.labelling.heading.fullmatch(columns.bare(cells.at(row, self.key)))
        return self.separator == "," and heading is not None

    def names_in(self, line: str) -> list[str]:
        """A last column of notes needs no name."""
        if names := super().names_in(line):
            return names
        names = cells.split(line, self.separator)
        covers = self.separator is not None and len(names) > max([self.key, *self.numeric])
        return names + [""] * (self.width - len(names)) if covers else []

    def _has_row_names(self, header: str) -> bool:
        """R leaves its row names without a heading. They are the labels, or count the rows."""
        first = columns.bare(cells.at(cells.split(header, self.separator), 0))
        if self.key:
            is_quoted = self.lines[self.start].startswith('"')
            is_counted = all(map(str.isdecimal, self.cells_in(0)))
            at_key = columns.bare(cells.at(cells.split(header, self.separator), self.key - 1))
            is_headed = self.labelling.heading.fullmatch(at_key) is not None
            return is_counted and (is_headed or (is_quoted and self.separator != ","))
        is_headed = self.labelling.heading.fullmatch(first) is not None
        return not is_headed and (self.width == 2 or super()._has_row_names(header))

    def holds_numbers(self, column: int) -> bool:
        return column != self.key and super().holds_numbers(column)


def _without(row: list[str], column: int) -> list[str]:
    return row[:column] + row[column + 1 :]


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
    labelled = (k for k, cell in enumerate(row) if labelling.label(cell))
    return any(any(map(cells.is_number, _without(row, k))) for k in labelled)


def _is_aligned(lines: list[str], indices: list[int]) -> bool:
    """Whether tabs only line the columns up, so that two in a row enclose no empty cell."""
    above = [line for line in lines[: indices[0]] if len(cells.split(line, "\t")) > 1]
    judged = above[-1:] + [lines[k] for k in indices]
    by_tabs = {line.count("\t") for line in judged}
    return len(by_tabs) > 1 and len({len(cells.split(line, None)) for line in judged}) == 1

"""How a text file of rates is laid out, judged by its first lines."""

import collections
import re

from ensemble.errors import InputError
from ensemble.study.rate_files import cells, columns, labels


class Layout:
    """The data begin in the line with the index `start`, and most rows have `width` cells.

    `numeric` are the columns in which most rows have a number. If the column of rates is given by
    name, `below_header` is the index of the line after the one with that name, and else it is 0.
    """

    def __init__(self, lines: list[str], column: str | int | None) -> None:
        self.lines = lines
        self.separator = cells.separator_of(lines, isinstance(column, int) and column > 0)
        self.rows = [cells.split(line, self.separator) for line in lines]
        self.below_header = after = self._after_name(column) if isinstance(column, str) else 0
        numeric = [row for row in self.rows[after:] if any(map(cells.is_number, row))]
        if not numeric:
            raise _no_numbers(lines, after)
        self.width = collections.Counter(map(len, reversed(numeric))).most_common(1)[0][0]
        usual = [row for row in numeric if len(row) == self.width]
        self.numeric = [
            k
            for k in range(self.width)
            if 2 * sum(cells.is_number(r[k]) for r in usual) > len(usual)
        ]
        self.start = next(k for k in range(after, len(lines)) if self._is_data(self.rows[k], usual))
        if self._is_numbered_header():
            self.start = next(k for k in range(self.start + 1, len(lines)) if self.rows[k])
        self.data = [row for row in self.rows[self.start :] if row]

    def _after_name(self, name: str) -> int:
        """Where the data start, given a column's name.

        All above its header is a title, even with numbers.
        """
        named = [k for k, row in enumerate(self.rows) if columns.called(name, row)]
        is_header = named and not any(map(cells.is_number, self.rows[named[0]]))
        return named[0] + 1 if is_header and len(self.rows[named[0]]) > 1 else 0

    def _is_data(self, row: list[str], usual: list[list[str]]) -> bool:
        there = [cells.at(row, k) for k in self.numeric]
        is_whole = all(cells.is_number(cell) or cells.is_missing(cell) for cell in there)
        return row is usual[-1] or (is_whole and any(map(cells.is_number, there)))

    def _is_numbered_header(self) -> bool:
        """Whether the first row is a header from pandas, which numbers unnamed columns."""
        first, *later = [row for row in self.rows[self.start :] if row]
        names = first[1:] if not first[0] else first
        if not later or names[0] != "0" or not cells.counts_up(names):
            return False
        is_first = not any(self.rows[: self.start])
        if not first[0]:
            return later[0][0] == "0" or (is_first and all(row[0] for row in later))
        if is_first and all(re.search("[.,e]", row[-1]) for row in later) and len(later) > 1:
            raise InputError(
                f"line {self.start + 1}, '{self.lines[self.start].strip()[:40]}', could be a header"
                " or data; remove it if it is a header, and else write its numbers with a point"
            )
        return False

    def fits(self, row: list[str]) -> bool:
        """Whether the cells of a row can be trusted to stand in their columns.

        A note may follow them.
        """
        if self.separator is None:
            return len(row) == self.width
        return self.separator != "," or not any(map(cells.is_number, row[self.width :]))

    def has_shape_of_data(self, row: list[str], column: int) -> bool:
        """Whether a row has numbers in the same columns as the data."""
        return self.fits(row) and all(
            cells.is_number(cells.at(row, k)) for k in (column, *self.numeric)
        )

    def only_row(self) -> range:
        """The columns of the rates, if the file has them all in one line after any labels."""
        if len(self.data) > 1 or len(self.numeric) < 2:
            return range(0)
        row, line = self.data[0], self.lines[self.start].lstrip()
        names = self.header() if any(self.rows[: self.start]) else []
        is_quoted_alone = line.startswith('"') and line.count('"') == 2
        is_named_label = bool(names) and (not names[0] or labels.is_heading(names[0]))
        first = int((is_quoted_alone or is_named_label) and (row[0].isdecimal() or not row[0]))
        while not (cells.is_number(row[first]) or cells.is_spoilt(row[first])):
            first += 1
        # Empty cells at the end are missing values if the header has names for them.
        return range(first, max(len(row), min(len(names), len(cells.uncut(line, self.separator)))))

    def header(self, column: str | int | None = None) -> list[str]:
        """The names of the columns, from the row that has the name `column` if it is one."""
        headers = self._headers()
        named = [row for row in headers if isinstance(column, str) and columns.called(column, row)]
        return next(iter(named + headers), [])

    def _headers(self) -> list[list[str]]:
        """Rows above the data that may name the columns, the nearest first and comments last."""
        above = [line for line in reversed(self.lines[: self.start]) if line.strip()]
        comments = [text for text in map(cells.uncommented, above) if text]
        plain = [line for line in above if cells.uncommented(line) is None]
        return [names for line in plain + comments if (names := self.names_in(line))]

    def names_in(self, line: str) -> list[str]:
        names = cells.split(line.replace("#", "No."), self.separator)
        if len(names) == self.width - 1 and self._has_row_names(line):
            return ["", *names]
        if self.separator is None and len(names) != self.width:
            names = [line.strip()] if self.width == 1 else re.split(r"\s{2,}|\t", line.strip())
        fits = len(names) == self.width or (self.separator and len(names) > self.width)
        return names if fits else []

    def _has_row_names(self, header: str) -> bool:
        """Whether the rows begin with R's row names, which are in quotes and have no heading."""
        if not self.lines[self.start].startswith('"'):
            return False
        if self.separator == ",":
            # A decimal comma also gives the rows one cell more than the header.
            is_numbered = all(map(str.isdecimal, self.cells_in(0)))
            return is_numbered and any("." in row[-1] for row in self.data)
        return self.separator is not None or header.startswith('"') or self.width == 2

    def cells_in(self, column: int) -> list[str]:
        return [cells.at(row, column) for row in self.data]

    def holds_numbers(self, column: int) -> bool:
        given = [cell for cell in self.cells_in(column) if not cells.is_missing(cell)]
        return 2 * sum(map(cells.is_number, given)) >= max(len(given), 1)

    def chosen(self, column: str | int | None) -> int:
        headers = self._headers()
        width = max(map(len, [*headers[:1], *self.data]))
        numeric = [k for k in range(width) if self.holds_numbers(k)]
        has_index = headers and not headers[0][0] and all(map(str.isdecimal, self.cells_in(0)))
        if numeric[1:] and has_index and cells.counts_up(sorted(self.cells_in(0), key=float)):
            numeric = [k for k in numeric if k]
        found = columns.choose(column, headers, numeric, width)
        if column is None and self._are_positions(found, width):
            raise InputError(
                f"only column {found} holds plain numbers, and those look like positions; write the"
                f" rates as plain numbers, or give column = {found};"
                f" {columns.listed(headers, width)}"
            )
        return found

    def _are_positions(self, column: int, width: int) -> bool:
        """Whether a column only counts the rows, beside an empty one or one with units."""
        others = [self.cells_in(k)[-1] for k in range(width) if k != column]
        is_rate = [cells.is_missing(cell) or re.match(r"\W*[0-9]", cell) for cell in others]
        return any(is_rate) and cells.counts_up(self.cells_in(column))


def _no_numbers(lines: list[str], after: int) -> InputError:
    filled = [k for k, line in enumerate(lines) if line.strip()]
    if not filled:
        return InputError("it is empty")
    last = lines[filled[-1]].strip()
    remedy = "write the rates as plain numbers, one to a row"
    if cells.uncommented(last) is not None:
        remedy = "such a line is a comment, unless its label is put in quotes"
    elif after == filled[-1] + 1:
        remedy = "the rates belong below this header"
    return InputError(f"it has no numbers, as in line {filled[-1] + 1}, '{last[:60]}'; {remedy}")

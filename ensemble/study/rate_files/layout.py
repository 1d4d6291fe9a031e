"""How a text file of rates is laid out, judged by its first lines."""

import collections
import re

from ensemble.errors import InputError
from ensemble.study.rate_files import cells, columns

_DAMAGED = re.compile(r"(\S+\s)?[^\d\s]{0,3}\d*[.,]\d+\s?\S{0,3}(\s\S+)?")
"""A number with a typing error or a word beside it, which must not be taken for a title."""
_UNIT = re.compile(r"-|.*[/(\[^⁻].*|[mµu]?s(ec)?(.?-1)?|k?hz|a\.?u\.?|per .*", re.IGNORECASE)


class Layout:
    """The data begin in the line with the index `start`, and most rows have `width` cells."""

    def __init__(self, lines: list[str], column: str | int | None) -> None:
        self.lines = lines
        self.separator = cells.separator_of(lines, isinstance(column, int) and column > 0)
        self.rows = [cells.split(line, self.separator) for line in lines]
        self._below_header = after = self._after_name(column) if isinstance(column, str) else 0
        numeric = [row for row in self.rows[after:] if any(map(cells.is_number, row))]
        if not numeric:
            last = next((line.strip() for line in reversed(lines) if line.strip()), None)
            raise InputError(f"it has no numbers, as in '{last[:60]}'" if last else "it is empty")
        self.width = collections.Counter(map(len, reversed(numeric))).most_common(1)[0][0]
        usual = [row for row in numeric if len(row) == self.width]
        self._solid = [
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
        there = [row[k] if k < len(row) else "" for k in self._solid]
        is_whole = all(cells.is_number(cell) or cells.is_missing(cell) for cell in there)
        return row is usual[-1] or (is_whole and any(map(cells.is_number, there)))

    def _is_numbered_header(self) -> bool:
        """Whether the first row is a header from pandas, which numbers unnamed columns."""
        first, *later = [row for row in self.rows[self.start :] if row]
        labels = first[1:] if not first[0] else first
        if not later or labels[0] != "0" or not cells.counts_up(labels):
            return False
        if not first[0]:
            return later[0][0] == "0"
        is_first = not any(self.rows[: self.start])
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

    def only_row(self) -> list[str]:
        """The numbers of a file that has them all in one line, after any labels."""
        row = self.data[0] if len(self.data) == 1 and len(self._solid) > 1 else []
        return row[self._solid[0] :] if row else []

    def _headers(self) -> list[list[str]]:
        """Rows above the data that may name the columns, the nearest first and comments last."""
        above = [line for line in reversed(self.lines[: self.start]) if line.strip()]
        comments = [text for text in map(cells.uncommented, above) if text]
        plain = [line for line in above if cells.uncommented(line) is None]
        return [names for line in plain + comments if (names := self._names(line))]

    def _names(self, line: str) -> list[str]:
        names = cells.split(line.replace("#", "No."), self.separator)
        if self.separator is None and len(names) != self.width:
            names = [line.strip()] if self.width == 1 else re.split(r"\s{2,}|\t", line.strip())
        # R gives no name to its column of row labels, which it puts in quotes.
        has_labels = self.separator != "," and self.lines[self.start].startswith('"')
        if has_labels and len(names) == self.width - 1:
            return ["", *names]
        fits = len(names) == self.width or (self.separator and len(names) > self.width)
        return names if fits else []

    def _cells_in(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.data]

    def _holds_numbers(self, column: int) -> bool:
        given = [cell for cell in self._cells_in(column) if not cells.is_missing(cell)]
        return 2 * sum(map(cells.is_number, given)) >= max(len(given), 1)

    def chosen(self, column: str | int | None) -> int:
        headers = self._headers()
        width = max(map(len, [*headers[:1], *self.data]))
        numeric = [k for k in range(width) if self._holds_numbers(k)]
        if numeric[1:] and headers and not headers[0][0] and cells.counts_up(self._cells_in(0)):
            numeric.remove(0)
        found = columns.choose(column, headers, numeric, width)
        if column is None and self._are_positions(found, width):
            raise InputError(
                f"only column {found} holds plain numbers, and those look like positions; write the"
                f" rates as plain numbers, or give column = {found};"
                f" {columns.listed(headers, width)}"
            )
        self._check_above(found)
        return found

    def _are_positions(self, column: int, width: int) -> bool:
        """Whether a column only counts the rows, beside an empty one or one with units."""
        others = [self._cells_in(k)[-1] for k in range(width) if k != column]
        is_rate = [cells.is_missing(cell) or re.match(r"\W*[0-9]", cell) for cell in others]
        return any(is_rate) and cells.counts_up(self._cells_in(column))

    def _check_above(self, column: int) -> None:
        """Refuse first rows with a missing or damaged value, which would pass for a header."""
        above = [k for k in range(self.start) if self.rows[k]]
        label_lengths = {len(row[0]) for row in self.data}
        for k in above[-1:] + [k for k in above if k >= self._below_header > 0]:
            row = self.rows[k]
            cell = row[column] if column < len(row) else ""
            is_units = len(row) > 1 and all(_UNIT.fullmatch(part) for part in row if part)
            if is_units or self._names(self.lines[k])[:1] == [""] or len(row) > self.width:
                continue
            is_bad = cells.is_missing(cell) or _DAMAGED.fullmatch(cell)
            is_title = not cell and len(row[0]) > max(label_lengths)
            has_header = any(len(self.rows[j]) == len(row) > 1 for j in above if j < k)
            is_second = k >= self._below_header > 0 or (
                has_header and {len(row[0])} == label_lengths
            )
            if (is_bad and not is_title) or (is_second and not _UNIT.fullmatch(cell)):
                raise cells.no_number(cell, k + 1, column)

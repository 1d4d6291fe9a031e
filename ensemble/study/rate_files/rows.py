"""The rows of data in a text file, and the numbers in them.

Every line of data must fit, because one that was dropped or misread would shift all the rates
that follow it.
"""

import bisect
import functools
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.rate_files import cells, positions, summaries
from ensemble.study.rate_files.layout import Layout

_CHUNK_CHARACTERS = 2**16

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_BLOCK = re.compile(r"\n\n[#%]")
_COMMENT_LINE = re.compile(r"^\s*#", re.MULTILINE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Numbers:
    """Reads numbers that must all have one decimal mark.

    `marks` has the first number met with each mark, and its line.
    """

    def __init__(self, separator: cells.Separator) -> None:
        self.marks: dict[str, tuple[str, int]] = {}
        self.comma_is_decimal = separator == ";"

    def read(self, row: Row, column: int) -> float:
        cell = cells.at(row.cells, column)
        if not (cells.is_number(cell) and math.isfinite(value := cells.value_of(cell))):
            raise cells.no_number(cell, row.line, column)
        if mark := "," if "," in cell else "." if "." in cell else "":
            self.marks.setdefault(mark, (cell, row.line))
            if mark == "," and not _GROUPED.fullmatch(cell):
                self.comma_is_decimal = True
        return value + 0.0

    def check_decimal_mark(self) -> None:
        if len(self.marks) > 1:
            (one, first), (other, second) = self.marks.values()
            raise InputError(
                f"line {first} has {one} and line {second} has {other}; use one decimal mark, and"
                " none between thousands"
            )
        if "," in self.marks and not self.comma_is_decimal:
            cell, line = self.marks[","]
            raise InputError(
                f"{cell} on line {line} could be {cell.replace(',', '.')} or"
                f" {cell.replace(',', '')}; write decimals with a point, and thousands without a"
                " mark"
            )


class Table:
    """The rows of a file, whose text is the lines of `layout` and then `rest`.

    `values` are the numbers in `column`. `counting` gives the columns that may hold positions, each
    with the text before its numbers, and `positions` has those numbers. `left_out` are the lines of
    comments that have the shape of data.
    """

    def __init__(self, layout: Layout, rest: str, column: int, counting: Mapping[int, str]) -> None:
        self.layout, self.column, self.counting = layout, column, counting
        self.left_out: set[int] = set()
        self._numbers = Numbers(layout.separator)
        self._last_split: tuple[int, list[Row]] = -1, []
        top = self._top()
        head = "\n".join(layout.lines[top:]), top + 1
        self._chunks = [head, *_chunks(rest, len(layout.lines) + 1)]
        parts = [self._read(k) for k in range(len(self._chunks))]
        self._numbers.check_decimal_mark()
        self._starts = [0, *itertools.accumulate(part.shape[1] for part in parts)]
        self.values = np.concatenate([part[0] for part in parts]) + 0.0
        self.positions = {
            k: np.concatenate([part[n] for part in parts]) for n, k in enumerate(counting, 1)
        }

    def row(self, index: int) -> Row:
        """The row that gave `values[index]`. Only the few that are asked for are split again."""
        chunk = bisect.bisect_right(self._starts, index) - 1
        return self._rows_of(chunk)[index - self._starts[chunk]]

    def second_block(self) -> int | None:
        """The first line among the data that has a comment after an empty line, if there is one."""
        first, last = self.row(0).line, self.row(len(self.values) - 1).line
        for text, start in self._chunks:
            for found in _BLOCK.finditer(text):
                if first < (line := start + text.count("\n", 0, found.end())) < last:
                    return line
        return None

    def _top(self) -> int:
        """The index of the first line of data, or of the comments above it that look like data."""
        top, lines = self.layout.start, self.layout.lines
        while top and not self.layout.rows[top - 1]:
            if lines[top - 1].strip() and not any(self._shapes_of_comment(lines[top - 1])):
                break
            top -= 1
        return top

    def _read(self, chunk: int) -> Floats:
        """The values of a chunk, with its positions below them."""
        if chunk and (found := self._quickly(self._chunks[chunk][0])) is not None:
            return found
        rows = self._rows_of(chunk)
        values = [self._value(row) for row in rows]
        counted = [
            [positions.number(prefix, cells.at(row.cells, k)) for row in rows]
            for k, prefix in self.counting.items()
        ]
        return np.array([values, *counted], float)

    def _value(self, row: Row) -> float:
        value = self._numbers.read(row, self.column)
        if not self.layout.fits(row.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, where others have"
                f" {self.layout.width}: '{' '.join(row.cells)[:60]}'; put labels and decimal commas"
                " in quotes"
            )
        return value

    def _rows_of(self, chunk: int) -> list[Row]:
        if self._last_split[0] != chunk:
            text, first = self._chunks[chunk]
            rows = (Row(n, self._cells(line, n)) for n, line in enumerate(text.split("\n"), first))
            self._last_split = chunk, [row for row in rows if row.cells]
        return self._last_split[1]

    def _cells(self, line: str, number: int) -> list[str]:
        row = cells.split(line, self.layout.separator)
        if not row and line.strip():
            self._check_comment(line, number)
        return row

    def _shapes_of_comment(self, line: str) -> tuple[bool, bool]:
        """Whether a comment has the shape of data with its mark, and whether it has without."""
        layout, text = self.layout, cells.uncommented(line) or ""
        with_mark, without = (
            cells.uncut(line, layout.separator),
            cells.split(text, layout.separator),
        )
        return (
            layout.has_shape_of_data(with_mark, self.column),
            layout.has_shape_of_data(without, self.column),
        )

    def _check_comment(self, line: str, number: int) -> None:
        """Refuse a comment that could as well be a row whose label begins with the mark."""
        with_mark, without = self._shapes_of_comment(line)
        mark, label = re.split(r"(?<=[#%/!])(?![#%/!])|$", line.strip(), maxsplit=1)
        is_summary = any(map(summaries.is_named, cells.uncut(label, self.layout.separator)))
        if with_mark and not label[:1].isspace() and not is_summary:
            raise InputError(
                f"line {number}, '{line.strip()[:60]}', could be a comment or data; put its label"
                f" in double quotes if it is data, and else put a space after the {mark}"
            )
        if with_mark or without:
            self.left_out.add(number)

    def _quickly(self, chunk: str) -> Floats | None:
        """The numbers by the fast path, or None if a line is not plain or has another mark."""
        if not self._is_plain(chunk):
            return None
        separator = self.layout.separator
        lines = (chunk.replace(",", ".") if "," in self._numbers.marks else chunk).split("\n")
        width = len(lines[0].split(separator))
        if width < self.layout.width or len(cells.split(lines[0], separator)) > self.layout.width:
            return None
        wanted = [self.column, *self.counting]
        kinds = [(f"c{k}", "f8" if k in wanted else "U1") for k in range(width)]
        numbered: Any = {
            k: functools.partial(positions.number, prefix)
            for k, prefix in self.counting.items()
            if prefix
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(
                    lines, kinds, delimiter=separator, converters=numbered, quotechar='"', ndmin=1
                )
            found = np.array([table[f"c{k}"] for k in wanted])
        except ValueError:
            return None
        is_padded = any((table[f"c{k}"] != "").any() for k in range(self.layout.width, width))
        # An unclosed quote makes NumPy join lines, which would drop the rows between them.
        is_whole = len(table) == len(lines) - lines.count("")
        return found if is_whole and np.isfinite(found).all() and not is_padded else None

    def _is_plain(self, chunk: str) -> bool:
        """Whether a chunk has the decimal mark met so far, and no comment that needs judging."""
        marks = self._numbers.marks
        if "," in marks:
            is_unclear = self.layout.separator == "," or not self._numbers.comma_is_decimal
            if is_unclear or "." in marks or "." in chunk:
                return False
        if "#" in chunk and (_COMMENT_LINE.search(chunk) or cells.SPREADSHEET_ERROR.search(chunk)):
            return False
        return not any(mark in chunk for mark in ("%", "!", "//"))


def _chunks(text: str, line: int) -> Iterator[tuple[str, int]]:
    """Cut a text into runs of whole lines, each with the number of its first line."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(text)
        yield text[start:stop], line
        start, line = stop, line + text.count("\n", start, stop)

"""One column of numbers from text.

Every line of data must fit, because one that was dropped or misread would shift all the rates
that follow it.
"""

import math
import re
import warnings
from collections.abc import Iterator

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.rate_files import cells
from ensemble.study.rate_files.layout import Layout

_HEAD_LINES = 2000
_CHUNK_CHARACTERS = 2**18

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|median)\s*[:=]?", re.IGNORECASE)


def read_column(text: str, column: str | int | None) -> Floats:
    """The numbers in `column`, given by name, by number from 0, or as None if there is just one."""
    head = text.split("\n", _HEAD_LINES)
    rest = head.pop() if len(head) > _HEAD_LINES else ""
    layout = Layout(head, column)
    if column is None and not rest.strip() and (row := layout.only_row()):
        reader = _Reader(layout, 0)
        parts = [np.array([reader.number(cell, layout.start + 1) for cell in row])]
    else:
        reader = _Reader(layout, layout.chosen(column))
        parts = [reader.carefully(head[layout.start :], layout.start + 1)]
        parts += [reader.read(chunk, line) for chunk, line in _chunks(rest, len(head) + 1)]
        _refuse_summary(text, layout)
    reader.check_decimal_mark()
    return np.concatenate(parts) + 0.0


def _chunks(text: str, line: int) -> Iterator[tuple[str, int]]:
    """Cut a text into runs of whole lines, each with the number of its first line."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(text)
        yield text[start:stop], line
        start, line = stop, line + text.count("\n", start, stop)


def _refuse_summary(text: str, layout: Layout) -> None:
    rows = [cells.split(line, layout.separator) for line in text[-2000:].split("\n")]
    for label in [row for row in rows if row][-1]:
        if _SUMMARY.fullmatch(label):
            raise InputError(
                f"its last row, '{label}', looks like a summary and not a rate; remove that row,"
                " or put # before it"
            )


class _Reader:
    """Reads the data lines.

    `marks` has the first number met with each decimal mark, and its line.
    """

    def __init__(self, layout: Layout, column: int) -> None:
        self.layout, self.column = layout, column
        self.marks: dict[str, tuple[str, int]] = {}
        self.comma_is_decimal = layout.separator == ";"

    def read(self, chunk: str, line: int) -> Floats:
        values = self._quickly(chunk)
        return self.carefully(chunk.split("\n"), line) if values is None else values

    def _quickly(self, chunk: str) -> Floats | None:
        """The numbers by the fast path, or None if a line is not plain or has another mark."""
        separator, has_commas = self.layout.separator, "," in self.marks
        if not self.marks.keys() <= {"," if has_commas else "."} or (has_commas and "." in chunk):
            return None
        has_comments = any(mark in chunk for mark in "%!") or ("/" in chunk and "//" in chunk)
        if has_comments or ("#" in chunk and cells.SPREADSHEET_ERROR.search(chunk)):
            return None
        if has_commas and (separator == "," or not self.comma_is_decimal):
            return None
        lines = (chunk.replace(",", ".") if has_commas else chunk).split("\n")
        width = len(lines[0].split(separator))
        if width < self.layout.width or len(cells.split(lines[0], separator)) > self.layout.width:
            return None
        kinds = [(f"c{k}", "f8" if k == self.column else "U1") for k in range(width)]
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(lines, kinds, delimiter=separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        values = table[f"c{self.column}"].copy()
        is_padded = any((table[f"c{k}"] != "").any() for k in range(self.layout.width, width))
        return values if np.isfinite(values).all() and not is_padded else None

    def carefully(self, lines: list[str], first: int) -> Floats:
        values, layout = [], self.layout
        for number, line in enumerate(lines, first):
            if row := cells.split(line, layout.separator):
                values.append(
                    self.number(row[self.column] if self.column < len(row) else "", number)
                )
                if not layout.fits(row):
                    raise InputError(
                        f"line {number} has {len(row)} cells, where others have {layout.width}:"
                        f" '{line.strip()[:60]}'; put labels and decimal commas in quotes"
                    )
        return np.array(values, float)

    def number(self, cell: str, line: int) -> float:
        if not (cells.is_number(cell) and math.isfinite(value := cells.value_of(cell))):
            raise cells.no_number(cell, line, self.column)
        if mark := "," if "," in cell else "." if "." in cell else "":
            self.marks.setdefault(mark, (cell, line))
            if mark == "," and not _GROUPED.fullmatch(cell):
                self.comma_is_decimal = True
        return value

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

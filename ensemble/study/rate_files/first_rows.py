"""Where the data begin: a row of data can pass for a header, and a header for a row of data."""

import re
from collections.abc import Iterator

from ensemble.errors import InputError
from ensemble.study.rate_files import cells, columns, labels, summaries
from ensemble.study.rate_files.labels import Likeness
from ensemble.study.rate_files.layout import Layout
from ensemble.study.rate_files.reading import Suspicion

_UNIT = re.compile(r"-|.*[/(\[^⁻].*|[mµu]?s(ec)?(.?-1)?|k?hz|a\.?u\.?|per .*", re.IGNORECASE)
_COMPARED_ROWS = 60


def check_above(layout: Layout, column: int, asked: str | int | None) -> list[int]:
    """Refuse a row above the data that is more likely data than a title or a header.

    Returns the lines that are passed over as titles although they have a number in `column`.
    """
    above = [k for k in range(layout.start) if layout.rows[k]]
    if above[-1:] == [layout.start - 1]:
        _check_nearest(layout, above[-1], column, asked)
    _check_spoilt(layout, above, column)
    for k in above[:-1]:
        _check_title(layout, k, above[-1], column)
    numbered = [k for k in above if cells.is_number(cells.at(layout.rows[k], column))]
    return [k + 1 for k in numbered if layout.fits(layout.rows[k]) and layout.rows[k][0]]


def _check_title(layout: Layout, index: int, header: int, column: int) -> None:
    """Refuse data above the header, where they land if a table is sorted with its header."""
    row = layout.rows[index]
    if not layout.has_shape_of_data(row, column):
        return
    sort = labels.likeness(row, layout.data[:_COMPARED_ROWS], _label_columns(layout, column))
    is_apart = not all(layout.rows[index:header]) or _is_whole_alone(layout, row, column)
    if sort is Likeness.ALIKE or (sort is Likeness.UNKNOWN and not is_apart):
        raise InputError(
            f"{_quoted(layout, index)} looks like data, but stands above the header in line"
            f" {header + 1}; move the header to the top, or remove a line that is no data"
        )


def _check_nearest(layout: Layout, index: int, column: int, asked: str | int | None) -> None:
    """Refuse the row just above the data if it has a rate, and only its other cells do not fit."""
    row = layout.rows[index]
    extra = len(row) - layout.width if layout.separator is None and layout.width > 1 else 0
    cell = cells.at(row, column + max(extra, 0))
    is_named = isinstance(asked, str) and columns.called(asked, row)
    if not cells.is_number(cell) or is_named or not row[0] or labels.is_heading(row[0]):
        return
    # A whole number may be part of a title, unless the positions below it leave room for a row.
    if cell.isdecimal() and (extra > 0 or layout.data[0][0] in ("0", "1") or not _counts(layout)):
        return
    raise InputError(
        f"{_quoted(layout, index)} could be a title or data; remove it if it is a title, and"
        " else write it like the rows below, with a label of several words in quotes"
    )


def _counts(layout: Layout) -> bool:
    """Whether the first two rows of data begin with consecutive whole numbers."""
    return cells.counts_up(layout.cells_in(0)[:2])


def _check_spoilt(layout: Layout, above: list[int], column: int) -> None:
    """Refuse first rows with a missing or damaged value, which would pass for a header."""
    label_lengths = {len(row[0]) for row in layout.data}
    for k in above[-1:] + [k for k in above if k >= layout.below_header > 0]:
        row = layout.rows[k]
        cell = cells.at(row, column)
        is_units = len(row) > 1 and all(_UNIT.fullmatch(part) for part in row if part)
        if is_units or layout.names_in(layout.lines[k])[:1] == [""] or len(row) > layout.width:
            continue
        is_title = not cell and len(row[0]) > max(label_lengths)
        has_header = any(len(layout.rows[j]) == len(row) > 1 for j in above if j < k)
        is_second = k >= layout.below_header > 0 or (has_header and {len(row[0])} == label_lengths)
        if is_second and cells.is_number(cell):
            other = next((j for j in layout.numeric if not cells.is_number(cells.at(row, j))), 0)
            raise cells.no_number(cells.at(row, other), k + 1, other)
        if (cells.is_spoilt(cell) and not is_title) or (is_second and not _UNIT.fullmatch(cell)):
            raise cells.no_number(cell, k + 1, column)


def suspicions(layout: Layout, column: int) -> Iterator[Suspicion]:
    """Suspect a first row of being a total, or a header that has a number in it, as 'codon,37'."""
    first, *later = layout.data
    if len(later) < 2:
        return
    line, is_whole = _quoted(layout, layout.start), _is_whole_alone(layout, first, column)
    text = f"{line} could be a header or data; remove it if it is a header"
    is_count = is_whole and first == [str(len(later))] and not layout.header()
    if any(map(summaries.is_named, first)):
        yield Suspicion(f"{line} looks like a summary; remove it if it is one")
    elif is_count:
        yield Suspicion(text)
    elif (signs := _signs_of_header(layout, column)) > 1:
        yield Suspicion(text, is_whole or signs > 2)


def _signs_of_header(layout: Layout, column: int) -> int:
    """In how many ways the first row of data looks like a header."""
    first, *later = layout.data
    among = [0] if 0 in _label_columns(layout, column) else []
    sort = labels.likeness(first, later[:_COMPARED_ROWS], among)
    if layout.width == 1 or sort is Likeness.ALIKE or _counts(layout):
        return 0
    filled = [k for k in range(layout.start, len(layout.rows)) if layout.rows[k]]
    is_apart = filled[1] - filled[0] > filled[2] - filled[1]
    signs = (
        not layout.header(),
        sort is Likeness.ODD,
        is_apart and bool(among),
        _is_out_of_scale(layout, first, column),
    )
    # A word such as 'codon' is enough by itself.
    return sum(signs) + 3 * labels.is_heading(first[0])


def _label_columns(layout: Layout, column: int) -> list[int]:
    return [k for k in range(layout.width) if k != column and k not in layout.numeric]


def _is_whole_alone(layout: Layout, row: list[str], column: int) -> bool:
    """Whether a row has a whole number where most rates have decimals."""
    others = [cells.at(other, column) for other in layout.data if other is not row]
    return cells.at(row, column).isdecimal() and 2 * sum(map(str.isdecimal, others)) < len(others)


def _is_out_of_scale(layout: Layout, row: list[str], column: int) -> bool:
    """Whether a row has a whole number, such as a temperature, that is far above the rates."""
    others = (cells.at(other, column) for other in layout.data if other is not row)
    largest = max(map(cells.value_of, filter(cells.is_number, others)), default=0)
    return _is_whole_alone(layout, row, column) and float(row[column]) > 3 * largest


def _quoted(layout: Layout, index: int) -> str:
    return f"line {index + 1}, '{layout.lines[index].strip()[:60]}',"

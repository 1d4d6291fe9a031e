"""The rates along one chain from a text file: what is plain is read, and the rest is refused."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.study.rate_files import cells, columns, first_rows, labels, positions, summaries
from ensemble.study.rate_files.layout import Layout
from ensemble.study.rate_files.reading import Reading, Suspicion
from ensemble.study.rate_files.rows import Numbers, Row, Table

_HEAD_LINES = 2000
_ASSURANCE = re.compile(r"# ?read all ([0-9]{1,12}) rates")
"""The comment by which a user says that rows which only look wrong are right.

It has their count, so that it lapses when a row is added or lost.
"""


def read_column(text: str, column: str | int | None) -> Reading:
    """The numbers in `column`, given by name, by number from 0, or as None if there is just one."""
    head = text.split("\n", _HEAD_LINES)
    rest = head.pop() if len(head) > _HEAD_LINES else ""
    layout = Layout(head, column)
    assured = {int(count) for count in _ASSURANCE.findall(text)}
    if column is None and not rest.strip() and (along := layout.only_row()):
        return _from_row(layout, along, assured)
    return _from_column(layout, rest, column, assured)


def _from_row(layout: Layout, along: range, assured: set[int]) -> Reading:
    row, numbers = Row(layout.start + 1, layout.data[0]), Numbers(layout.separator)
    values = np.array([numbers.read(row, k) for k in along])
    numbers.check_decimal_mark()
    names, last = layout.header(), along[-summaries.ROWS_NEEDED :]
    turned = [Row(row.line, [row.cells[k], cells.at(names, k)]) for k in last]
    suspicions = _of_summary(values, turned, 0, [1] if names else [], "value")
    place = f"line {row.line}, columns {along[0]} to {along[-1]} (counting from 0)"
    return Reading(values, place, doubts=_settled(suspicions, len(values), assured))


def _from_column(layout: Layout, rest: str, asked: str | int | None, assured: set[int]) -> Reading:
    column, names = layout.chosen(asked), layout.header(asked)
    titles = first_rows.check_above(layout, column, asked)
    table = Table(layout, rest, column, positions.counting(layout, column, names))
    count, counter = len(table.values), positions.chosen(table.positions, names)
    doubts, remarks = _settled(_suspicions(table, counter, names), count, assured), []
    if counter is not None and count not in assured:
        remarks.append(positions.remark(table.positions[counter]))
    if lines := sorted({*titles, *table.left_out}):
        listed = ", ".join(map(str, lines[:5])) + f" and {len(lines) - 5} more" * (len(lines) > 5)
        remarks.append(f"passed over as a comment or title: line{'s' * (len(lines) > 1)} {listed}")
    span = f"lines {table.row(0).line} to {table.row(count - 1).line}"
    return Reading(table.values, f"{columns.shown(column, names)}, {span}", tuple(remarks), doubts)


def _settled(suspicions: Iterable[Suspicion], count: int, assured: set[int]) -> tuple[str, ...]:
    """Refuse the file at the first strong suspicion, and return the weak ones as doubts."""
    doubts = []
    for text, is_strong in () if count in assured else suspicions:
        message = f"{text}. If the file is right as it is, add the line '# read all {count} rates'"
        if is_strong:
            raise InputError(message)
        doubts.append(message)
    return tuple(doubts)


def _suspicions(table: Table, counter: int | None, names: list[str]) -> Iterator[Suspicion]:
    """Suspect rows of being no rates, or out of place. `counter` is the column of positions."""
    layout, count = table.layout, len(table.values)
    yield from first_rows.suspicions(layout, table.column)
    if counter is not None:
        found = table.positions[counter]
        if fault := positions.fault(found, counter, names, lambda i: f"line {table.row(i).line}"):
            yield Suspicion(fault)
    last = [table.row(i) for i in range(max(count - summaries.ROWS_NEEDED, 0), count)]
    labelled = {*range(max(len(row.cells) for row in last))} - {table.column, *layout.numeric}
    # The unnamed index of pandas or R counts a row of totals too, and so is no label.
    if counter is not None and not (names and not cells.at(names, counter)):
        labelled.add(counter)
    yield from _of_summary(table.values, last, table.column, sorted(labelled), "row")
    if counter is not None:
        yield from _of_missing_positions(table, counter, names)
    elif line := table.second_block():
        yield Suspicion(f"line {line} could begin another chain; keep one in each file", False)


def _of_missing_positions(table: Table, counter: int, names: list[str]) -> Iterator[Suspicion]:
    for index in np.flatnonzero(np.isnan(table.positions[counter])):
        row = table.row(int(index))
        cell = cells.at(row.cells, counter)
        if not (index in (0, len(table.values) - 1) and labels.names_an_end(cell)):
            yield Suspicion(
                f"line {row.line} has {repr(cell[:40]) if cell else 'nothing'} in"
                f" {columns.shown(counter, names)}, where the other rows have a position; give it"
                " one, or remove the row if it is no rate"
            )


def _of_summary(
    values: Floats, last: Sequence[Row], column: int, labelled: Sequence[int], part: str
) -> Iterator[Suspicion]:
    if found := summaries.find(values, [row.cells for row in last], column, labelled):
        row = last[found.offset - found.size]
        which = f"the last {found.size} {part}s" if found.size > 1 else f"the last {part}"
        verdict = "looks like a summary" if found.is_likely else "could be a summary"
        yield Suspicion(
            f"line {row.line} has {row.cells[column]}, which {found.reason} and so {verdict}; in"
            f" that case remove {which}",
            found.is_likely,
        )

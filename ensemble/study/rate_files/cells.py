"""How a line of text falls into cells, and which cells are numbers."""

import csv
import itertools
import re
from collections.abc import Sequence

from ensemble.errors import InputError

Separator = str | None
"""What stands between cells. None stands for any run of spaces and tabs."""

SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0|[A-Z]+[!?])")
"""A spreadsheet's errors, which look like comments but stand where a value should."""

_NUMBER = r"[-+]?([0-9]+(\.[0-9]*|,[0-9]+)?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?"
_WHOLE_CELL = re.compile(_NUMBER)
_BEFORE_COMMENT = re.compile(rf"({_NUMBER})\s*(#|//|\s[%!])")
_MARK = re.compile(r"(#+|%+|//|!)")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MISSING = re.compile(r"|[-–—?.*]+|[-+]?(nan?|n[/.]?[ad]\.?|inf(inity)?|null|none|missing)", re.I)
_DAMAGED = re.compile(r"(\S+\s)?[^\d\s]{0,3}\d*[.,]\d+\s?\S{0,3}(\s\S+)?")
_FORTRAN = str.maketrans(",dD", ".ee")


def is_number(cell: str) -> bool:
    return _WHOLE_CELL.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.match(cell))


def is_spoilt(cell: str) -> bool:
    """Whether a value is missing, mistyped or has a word beside it, and so is no label or title."""
    return is_missing(cell) or (not is_number(cell) and _DAMAGED.fullmatch(cell) is not None)


def value_of(cell: str) -> float:
    return float(cell.translate(_FORTRAN))


def last_digit(cell: str) -> float:
    """What one unit in the last printed digit of a number is worth: 0.01 for 1.29."""
    digits, mark, exponent = cell.translate(_FORTRAN).lower().partition("e")
    return float(f"1e-{len(digits.partition('.')[2])}") * float(f"1{mark}{exponent}")


def at(row: Sequence[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def no_number(cell: str, line: int, column: int) -> InputError:
    found = f"'{cell[:40]}'" if cell else "nothing"
    if re.fullmatch(r"[0-9]{1,3}([ ,.'][0-9]{3})+([.,][0-9]+)?", cell):
        return InputError(f"line {line} has {found}; write it without a mark between thousands")
    return InputError(
        f"line {line} has {found} in column {column} (counting from 0), where a finite number"
        " should be; correct it, or remove the line if it is no data"
    )


def counts_up(cells: Sequence[str]) -> bool:
    """Whether they are consecutive whole numbers, as positions are."""
    pairs = itertools.pairwise(cells)
    return all(map(str.isdecimal, cells)) and all(int(b) == int(a) + 1 for a, b in pairs)


def uncommented(line: str) -> str | None:
    """The text of a line that is a comment, or None for any other line."""
    line = line.strip()
    mark = _MARK.match(line)
    return line[mark.end() :].strip(" ") if mark and not SPREADSHEET_ERROR.match(line) else None


def uncut(line: str, separator: Separator) -> list[str]:
    """The cells of a line without their quotes, as if nothing in it were a comment."""
    if separator is None:
        parts = [quoted or word for quoted, word in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        parts = line.split(separator)
    return [part.strip().strip("'") for part in parts]


def split(line: str, separator: Separator) -> list[str]:
    """The cells of a line, without quotes, a comment, or empty cells at its end."""
    parts = uncut(line, separator)
    cells: list[str] = []
    for cell in parts:
        is_comment = uncommented(cell) is not None and not (cell == "%" and separator and cells)
        if is_comment and not _is_label(line, parts, len(cells), separator):
            break
        if before := _BEFORE_COMMENT.match(cell):
            cells.append(before[1])
            break
        cells.append(cell)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_label(line: str, parts: list[str], k: int, separator: Separator) -> bool:
    """Whether a cell that begins like a comment is a label, as in 7,#2,0.5 or in "#2",0.5.

    A number must follow it, since a spreadsheet puts quotes round a comment too.
    """
    is_quoted = f'"{parts[k]}"' in line or f"'{parts[k]}'" in line
    is_between_cells = k > 0 and separator is not None and " " not in parts[k]
    return (is_quoted or is_between_cells) and any(map(is_number, parts[k + 1 :]))


def separator_of(lines: list[str], has_columns: bool) -> Separator:
    """The separator that finds numbers in most of these lines.

    `has_columns` says to expect several.
    """
    rows = {s: [split(line, s) for line in lines] for s in ("\t", ";", "|", ",", None)}
    scores = {s: sum(any(map(is_number, row)) for row in found) for s, found in rows.items()}
    likely = [s for s, score in scores.items() if score >= 0.6 * max(scores.values())]
    others = [s for s in likely if s != ","]
    if "," in likely and (not others or _commas_separate(rows[","], rows[others[0]], has_columns)):
        return ","
    widths = {s: {len(row) for row in rows[s] if any(map(is_number, row))} for s in others}
    is_aligned = others[0] == "\t" and len(widths["\t"]) > 1 and len(widths.get(None, ())) == 1
    return None if is_aligned else others[0]


def _commas_separate(
    by_comma: list[list[str]], otherwise: list[list[str]], has_columns: bool
) -> bool:
    """Whether commas separate cells, since 1,5 may also be a number with a decimal comma."""
    numeric = [k for k, row in enumerate(by_comma) if any(map(is_number, row))]
    rows = [otherwise[k] for k in numeric[-100:]]
    if not rows or not any("," in cell and is_number(cell) for row in rows for cell in row):
        return any(len(by_comma[k]) > 1 for k in numeric[len(numeric) // 2 :])
    last = [by_comma[k] for k in numeric[-100:]]
    if len({*map(len, last)}) > 1 or any(re.match(r"0[0-9]", row[-1]) for row in last):
        return False
    above = [k for k in range(numeric[0]) if by_comma[k]]
    if above and len(by_comma[above[-1]]) == len(last[0]) and ", " not in otherwise[above[-1]][0]:
        return True
    before_comma = [re.sub(r".*\D", "", row[0]) for row in last]
    return (has_columns and len(rows[0]) == 1) or (len(last) > 2 and counts_up(before_comma))

"""Which column of a file is meant."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

from ensemble.errors import InputError
from ensemble.unwrapping import plain

_MOST_LISTED = 12
_UNIT = re.compile(r"\s*[(\[/].*")


def reference(column: Any) -> str | int | None:
    """A column as a study gives it: by its name, or by its number from 0."""
    column = plain(column)
    if column is None or isinstance(column, str):
        return column
    if isinstance(column, bool) or not isinstance(column, Real) or column % 1 or column < 0:
        raise InputError(f"column must be a name, or a number counted from 0, not {column!r}")
    return int(float(column))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def bare(name: str) -> str:
    """A column's name in lower case, without a unit."""
    return _UNIT.sub("", _folded(name))


def shown(column: int, names: Sequence[str]) -> str:
    """A column as a message names it."""
    name = f" '{names[column][:40]}'" if column < len(names) and names[column] else ""
    return f"column {column}{name} (counting from 0)"


def called(name: str, header: Sequence[str]) -> list[int]:
    """The columns with this name in any letter case, or else with this name and then a unit."""
    wanted, names = _folded(name), [_folded(cell) for cell in header]
    exact = [k for k, known in enumerate(names) if known == wanted]
    return exact or [k for k, known in enumerate(names) if bare(known) == wanted]


def choose(
    column: str | int | None, headers: list[list[str]], numeric: Sequence[int], width: int
) -> int:
    """The number of the column that is meant.

    `headers` are the rows that may name the `width` columns, the likeliest first.
    """
    listing = listed(headers, width)
    if isinstance(column, str):
        for header in headers:
            if len(found := called(column, header)) > 1:
                raise InputError(f"several columns are called '{column}'; give a number: {listing}")
            if found:
                return found[0]
        if not column.strip().isdecimal():
            names = {_folded(name): name for header in headers for name in header}
            close = difflib.get_close_matches(_folded(column), names, n=1)
            hint = f"; did you mean '{names[close[0]]}'?" if close else ""
            raise InputError(f"no column is called '{column}'; {listing}{hint}")
    if column is not None:
        if int(column) >= width:
            raise InputError(f"there is no column {column}; {listing}")
        return int(column)
    if len(numeric) != 1:
        raise InputError(
            f"{len(numeric)} of its columns hold numbers, so say which has the rates, with"
            f" column = NAME or NUMBER; {listing}"
        )
    return numeric[0]


def listed(headers: list[list[str]], width: int) -> str:
    names = (headers[0] if headers else []) + [""] * width
    words = [f"{k} '{names[k]}'" if names[k] else str(k) for k in range(min(width, _MOST_LISTED))]
    more = f" and {width - _MOST_LISTED} more" * (width > _MOST_LISTED)
    remark = " (it has no header)" * (not headers)
    return f"counting from 0, the columns are {', '.join(words)}{more}{remark}"

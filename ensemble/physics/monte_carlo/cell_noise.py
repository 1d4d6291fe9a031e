"""The seed of `simulate`, by which each cell of a user's function gets noise of its own."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator

from ensemble.physics.streams import key

EDITION = 3
"""Raise this whenever a seed's thermal noise changes.

Older cells then need not be repeated, and older checkpoints are not taken up.
"""

_seeds: contextvars.ContextVar[Iterator[int] | None] = contextvars.ContextVar("seeds", default=None)
_calls: contextvars.ContextVar[list[int | None]] = contextvars.ContextVar("calls")


@contextlib.contextmanager
def of_cell(*cell: int | str) -> Iterator[None]:
    """Inside, each call of `simulate` without a seed takes the next one of this cell."""
    token = _seeds.set(key(*cell, number, "simulate") for number in itertools.count())
    try:
        yield
    finally:
        _seeds.reset(token)


@contextlib.contextmanager
def watching() -> Iterator[list[int | None]]:
    """Gives a list, which gains the seed or None that each call of `simulate` inside is given."""
    token = _calls.set(calls := list[int | None]())
    try:
        yield calls
    finally:
        _calls.reset(token)


def seed_for(given: int | None) -> int | None:
    """The given seed, or else the cell's next one. Outside a cell it is then None."""
    _calls.get([]).append(given)
    return next(seeds) if given is None and (seeds := _seeds.get()) else given

"""The seed of `simulate`, by which each cell of a user's function gets noise of its own."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Iterator

from ensemble.errors import warn
from ensemble.physics.streams import key

EDITION = 3
"""Raise this whenever a seed's thermal noise changes.

Older cells then need not be repeated, and older checkpoints are not taken up.
"""


@dataclasses.dataclass
class Watch:
    """What was seen of the calls of `simulate`. With a `variant` other than 0, all seeds change."""

    variant: int = 0
    has_noise: bool = False
    has_cells_noise: bool = False


_seeds: contextvars.ContextVar[Iterator[int] | None] = contextvars.ContextVar("seeds", default=None)
_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)
_under_way: list[object] = []


@contextlib.contextmanager
def of_cell(*cell: int | str) -> Iterator[None]:
    """Inside, each call of `simulate` without a seed takes the next one of this cell."""
    token = _seeds.set(key(*cell, number, "simulate") for number in itertools.count())
    _under_way.append(token)
    try:
        yield
    finally:
        _under_way.remove(token)
        _seeds.reset(token)


@contextlib.contextmanager
def watching(variant: int = 0) -> Iterator[Watch]:
    token = _watch.set(watch := Watch(variant))
    try:
        yield watch
    finally:
        _watch.reset(token)


def seed_for(given: int | None) -> int:
    seeds, watch = _seeds.get(), _watch.get() or Watch()
    if given is None and seeds is None and _under_way:
        warn(
            "simulate was called without a seed on a thread of its own, where it cannot know its"
            " cell, so all cells would get the same noise; give it seed=int(rng.integers(2**63))"
        )
    watch.has_noise = True
    watch.has_cells_noise |= given is None
    seed = given if given is not None else next(seeds) if seeds else 0
    return key(seed, watch.variant, "variant") if watch.variant else seed

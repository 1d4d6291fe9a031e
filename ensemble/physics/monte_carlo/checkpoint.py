"""Work that can stop between any two epochs of a trajectory, and go on in another process.

The work is written as if it never stopped. It is made of named parts, whose results are kept. To go
on, the same code runs again, and the parts that were finished give their kept results at once.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays

_RESULTS, _STATE = "results", "state"


class Pause(Exception):
    """The work has stopped, with this `share` of it done."""

    def __init__(self, share: float) -> None:
        self.share = share


class Checkpoint:
    """What has been done so far. `saved` is what `arrays` gave after an earlier `Pause`."""

    def __init__(
        self, saved: Arrays | None = None, should_pause: Callable[[], bool] = lambda: False
    ) -> None:
        self._part: dict[str, Any] = {}
        self._whole, self._should_pause, self._chances = self._part, should_pause, itertools.count()
        for path, values in (saved or {}).items():
            *names, last = path.split("/")
            part = self._whole
            for name in names:
                part = part.setdefault(name, {})
            part[last] = values
        self._signatures: dict[str, Callable[[], Any]] = {}

    def arrays(self) -> Arrays:
        signatures = {name: np.array(find()) for name, find in self._signatures.items()}
        return dict(_flattened(self._whole | signatures, ""))

    def depends_on(
        self, name: str, signature: Callable[[], Any], rtol: float = 0.0, atol: float = 0.0
    ) -> None:
        """Start afresh unless some numbers, which stand for an input, are what they were."""
        self._signatures[name] = signature = functools.cache(signature)
        if self._whole.keys() - self._signatures.keys():
            before, now = self._whole.get(name, ()), signature()
            is_comparable = np.shape(before) == np.shape(now)
            if not (is_comparable and np.allclose(before, now, rtol, atol, equal_nan=True)):
                self._whole.clear()

    def once(self, name: str, work: Callable[[], Arrays], start: float, end: float) -> Arrays:
        """The results of a part of the work, which takes the whole from one share to another."""
        outer = self._part
        if _RESULTS not in outer.setdefault(name, {}):
            self._part = outer[name]
            try:
                outer[name] = {_RESULTS: work()}
            except Pause as pause:
                raise Pause(start + (end - start) * pause.share) from None
            finally:
                self._part = outer
        return outer[name][_RESULTS]

    def take_state(self) -> Arrays:
        """The state in which the present part has paused, if it has."""
        return self._part.pop(_STATE, {})

    def pause_if_due(self, state: Callable[[], Arrays], share: float) -> None:
        """The first chance to pause is never taken, so that some work is always done."""
        if next(self._chances) and self._should_pause():
            self._part[_STATE] = state()
            raise Pause(share)


def _flattened(part: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, content in part.items():
        if isinstance(content, dict):
            yield from _flattened(content, f"{prefix}{name}/")
        else:
            yield prefix + name, content

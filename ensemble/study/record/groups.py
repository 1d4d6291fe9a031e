"""Which simulated realizations may share their clocks.

An error bar needs several independent groups, however few the realizations. So the first 384 are
dealt out in turn to six groups of 64, and each further 64 make a group of their own. The
labels are the same for every kernel, and errors ignore them where the kernel shares nothing.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.study.record.format1 import GROUP_SIZE as _OLDER_SIZE

SIZE, WAYS = 64, 6
DEALT = SIZE * WAYS


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups of a store, whose `older` realizations are as in `format1.Remains`."""

    older: int = 0

    def labels(self, realizations: Any) -> Any:
        """A number for the group of each realization."""
        present = np.where(realizations < DEALT, realizations % WAYS, realizations // SIZE)
        before = -(-self.older // _OLDER_SIZE)
        return np.where(realizations < self.older, realizations // _OLDER_SIZE, before + present)

    def members(self, realization: int) -> range:
        if self.older <= realization < DEALT:
            return range(realization % WAYS, DEALT, WAYS)
        size = _OLDER_SIZE if realization < self.older else SIZE
        return range(realization // size * size, (realization // size + 1) * size)

    def split(self, span: range) -> Iterator[range]:
        """Split a range of realizations into one range for each group."""
        start = span.start
        while start < span.stop:
            members = self.members(start)
            stop = min(members.stop, self.older if start < self.older else span.stop, span.stop)
            for first in range(start, min(start + members.step, stop)):
                yield range(first, stop, members.step)
            start = stop

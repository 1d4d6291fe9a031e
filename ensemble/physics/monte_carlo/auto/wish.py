"""Which of a run's times are to be chosen, and how long they may be."""

import dataclasses
import math
from typing import Any, NamedTuple

from ensemble.errors import InputError

AUTO = "auto"


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == AUTO


@dataclasses.dataclass(frozen=True)
class Wish:
    """Which of the two times are to be chosen. Neither may exceed `max_time`, if that is given."""

    burn_in: bool
    duration: bool
    max_time: float | None = None

    def __post_init__(self) -> None:
        if self.max_time is not None and not 0 < self.max_time < math.inf:
            raise InputError("max_time must be finite and positive")

    @property
    def is_auto(self) -> bool:
        return self.burn_in or self.duration

    def idle(self) -> list[str]:
        """A warning, if `max_time` has nothing to limit."""
        text = 'max_time has no effect, since it limits only a burn_in or a duration that is "auto"'
        return [text] * (self.max_time is not None and not self.is_auto)


class Times(NamedTuple):
    """The times that were chosen, in the order of `checks.OF_AUTO`.

    `ceiling` is 0 unless either has been cut short by it.
    """

    burn_in: float
    duration: float
    ceiling: float
    is_unrelaxed: bool

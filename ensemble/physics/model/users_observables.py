"""An observable that the user has written, as a function of a batch of configurations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.unwrapping import unmasked

BATCH_SITES = 2**18
"""A batch has about this many sites in all, which makes up for the fixed cost of a call."""


def batch_length(sites: int) -> int:
    return max(BATCH_SITES // sites, 1)


def name_of(function: Any) -> str:
    """The name under which a function's mean is given."""
    named = getattr(function, "func", function)
    name = getattr(named, "__name__", type(named).__name__)
    if not (name.isidentifier() and name.isascii() and name[0] != "_"):
        raise InputError(
            f"the result takes the name of its function, which cannot be {name}; define it with"
            " def, under a name that begins with a letter"
        )
    return name


@dataclasses.dataclass(frozen=True)
class UsersObservable:
    """`call` takes the states over (snapshot, site), and returns numbers over (snapshot, ...)."""

    name: str
    call: Callable[[Any], Any]

    def __call__(self, states: Any) -> Floats:
        """The values for a batch of configurations, of which there should be `batch_length`."""
        values = self._unchecked(states)
        if not np.isfinite(values).all():
            raise InputError(
                f"the observable {self.name} returned {values[~np.isfinite(values)][0]} for a"
                " configuration that occurs, so it has no mean; return a finite number for each"
            )
        return values

    def _unchecked(self, states: Any) -> Floats:
        # In bytes, such natural expressions as n @ n.T would overflow without a word.
        values = np.asarray(unmasked(self.call(states.astype(np.int32, order="C"))))
        if values.dtype.kind not in "biuf" or not values.size:
            advice = ", and a complex one as two" * (values.dtype.kind == "c")
            raise InputError(f"the observable {self.name} must return real numbers{advice}")
        if values.shape[:1] != states.shape[:1]:
            raise InputError(
                f"the observable {self.name} was given n with the shape {states.shape}, which is"
                f" (snapshot, site), and returned the shape {values.shape}. It must keep the"
                " snapshots as its first axis, as n.mean(axis=-1) does"
            )
        return np.array(values, np.float64)

    def signature(self, states: Any) -> Floats:
        """A number for each of some configurations, by which a change of the function shows."""
        with np.errstate(all="ignore"):
            rows = (self._unchecked(row[None]).ravel() for row in states)
            return np.array([row @ np.linspace(1, 2, len(row)) for row in rows])

    def shape_on(self, states: Any) -> tuple[int, ...]:
        """The shape of the value of one configuration, from a trial on a few.

        The trial refuses a function whose value for one snapshot depends on anything else.
        """
        with np.errstate(all="ignore"):
            together = self._unchecked(states)
            apart = [self._unchecked(row[None])[0] for row in states]
        scale = 1e-5 * np.max(abs(together), where=np.isfinite(together), initial=0)
        for one, other in zip(together, apart, strict=True):
            if one.shape != other.shape or not np.allclose(one, other, 0, scale, equal_nan=True):
                raise InputError(
                    f"the observable {self.name} gives a snapshot another value on its own than in"
                    " a batch. It must use no random numbers, and work along the last axis alone,"
                    " as np.roll(n, 1, axis=-1) does"
                )
        return together.shape[1:]

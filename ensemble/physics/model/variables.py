"""What is declared of a result, beside its values."""

import dataclasses
import math
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Variable:
    """`dims` come after the swept dimensions and `realization`. A bound of None is no bound.

    Every error comes from the scatter over realizations. Beyond that, the `error` "thermal" lets a
    single run without disorder take its thermal error, and "occupation" is for samples that are 0
    or 1.

    A "diagnostic" describes the noise of a result. A "check" serves the warnings and the errors
    only, and the cells of an older store may lack it.
    """

    long_name: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    bounds: tuple[float | None, float | None] = (None, None)
    error: Literal["scatter", "thermal", "occupation"] = "scatter"
    role: Literal["result", "diagnostic", "check"] = "result"

    @property
    def is_angle(self) -> bool:
        """Such a variable is averaged as a point on the unit circle."""
        return tuple(self.bounds) == (-math.pi, math.pi)

    def by_species(self) -> "Variable":
        """The same variable in a model that has several species."""
        return dataclasses.replace(self, dims=("species", *self.dims))

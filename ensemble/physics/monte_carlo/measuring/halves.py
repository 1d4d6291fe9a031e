"""The thermal noise of a time average, from the two halves of its window.

Half the difference between their means scatters about 0 as the mean over the whole window does
about the sample's true value. So its square is an estimate of the thermal variance. That is too low
by about twice the correlation time over the duration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.measuring.noise import mean_of

NOISE = "check_noise_of_"
"""Put before the name of an observable or of a sum, this names its noise."""


def declared(steady: Mapping[str, Variable]) -> dict[str, Variable]:
    return {
        NOISE + name: Variable(
            f"{name} in the first half less that in the second, over 2", v.dims, role="check"
        )
        for name, v in steady.items()
    }


def noise_of(first: Any, whole: Any, share: Any) -> Floats:
    """The noise of a sum, from its `first` part, which has about half as its `share` of terms."""
    return (first - share * whole) / np.sqrt(share * (1 - share))


def noise_of_series(series: Floats) -> Floats:
    """The noise of the mean along the first axis."""
    series, count = series - series[0], len(series) // 2
    share = count / len(series)
    return noise_of(share * mean_of(series[:count]), mean_of(series), share)


class Windows:
    """The gain of some running counts over the window, and if it `has_noise` that of the gain."""

    _WEIGHTS = np.array([[-1, -1], [0, 2], [1, -1]])

    def __init__(self, shape: tuple[int, ...], has_noise: bool) -> None:
        self.sums = np.zeros((1 + has_noise, *shape), np.int64)

    def note(self, moment: int, counts: Any) -> None:
        """Enter the counts at the start (0), the middle (1) or the end (2) of the window."""
        for sums, weight in zip(self.sums, self._WEIGHTS[moment], strict=False):
            sums += weight * counts

    def named(self, name: str) -> Arrays:
        return dict(zip((name, NOISE + name), self.sums, strict=False))

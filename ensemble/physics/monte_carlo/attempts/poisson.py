"""Poisson numbers. numba's own round towards zero, which makes 0 too likely for means near 10."""

import math
from typing import Any

import numpy as np

from ensemble.physics.compiling.jit import tight_call
from ensemble.physics.monte_carlo.generators import next_uniform


@tight_call
def poisson(counters: Any, stream: int, mean: float) -> int:
    """By inversion for small means, else by transformed rejection (Hörmann, 1993)."""
    if mean < 10:
        count, term = 0, math.exp(-mean)
        left = next_uniform(counters, stream) - term
        while left > 0 and term > 0:
            count += 1
            term *= mean / count
            left -= term
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        u, v = next_uniform(counters, stream) - 0.5, next_uniform(counters, stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if 0 <= k < 1e18:
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if np.log(v * hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
                return int(k)

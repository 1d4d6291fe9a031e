"""The free-fermion condition, and the entries of the spin matrix M that it leads to.

Each formula is written once, for numbers, for NumPy's arrays and for the kernels' vectors alike.
Here e is deposition and f is evaporation.
"""

from typing import Any

import numpy as np

TOLERANCE = 1e-12
"""The largest |p + q - e - f|, over the sum of the four, that counts as rounding."""


def choose(condition: Any, a: Any, b: Any) -> Any:
    return np.where(condition, a, b)


def interaction(p: Any, q: Any, e: Any, f: Any) -> Any:
    """Positive on the bonds that break the condition p + q = e + f."""
    return abs((p + q) - (e + f)) - ((p + q) + (e + f)) * TOLERANCE


def couplings(p: Any, q: Any, e: Any, f: Any) -> Any:
    """The lower and the upper entry in a bond's row of M. Its diagonal is p + q.

    By the condition, each equals either of two differences. That of the smaller rates is taken,
    so that a small entry keeps its relative accuracy.
    """
    return choose(q + f <= p + e, q - f, e - p), choose(p + f <= q + e, p - f, e - q)

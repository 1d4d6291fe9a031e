"""The free-fermion condition, and the entries of the spin matrix M that it leads to.

Here e is deposition and f is evaporation.
"""

from typing import Any

import numpy as np

TOLERANCE = 1e-12
"""The largest |p + q - e - f|, over the sum of the four, that counts as rounding."""


def lesser(a: Any, b: Any) -> Any:
    return np.minimum(a, b)


def interaction(p: Any, q: Any, e: Any, f: Any) -> Any:
    """Positive on the bonds that break the condition p + q = e + f."""
    return abs((p + q) - (e + f)) - ((p + q) + (e + f)) * TOLERANCE


def couplings(p: Any, q: Any, e: Any, f: Any) -> Any:
    """The lower and the upper entry in a bond's row of M. Its diagonal is p + q.

    By the condition, the lower is both q - f and e - p, and the upper both p - f and e - q. The
    smaller pair of rates is taken, so that a small entry keeps its relative accuracy. The
    rates may be numbers, arrays or the vectors of a kernel.
    """
    return lesser(q, e) - lesser(p, f), lesser(p, e) - lesser(q, f)

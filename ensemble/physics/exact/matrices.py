"""Products of dense propagators, whose entries can be so small that they slow the processor."""

import numpy as np

from ensemble.physics.chain import Floats


def flush(matrix: Floats) -> Floats:
    """Zero, in place, the entries whose products would be subnormal and slow."""
    matrix *= np.abs(matrix) >= 1e-150
    return matrix


def product(a: Floats, b: Floats) -> Floats:
    return flush(a @ b)

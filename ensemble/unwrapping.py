"""Values as NumPy and xarray hand them out, turned into what they hold."""

from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """A Python scalar for a 0-d array, an ndarray for any other array, and all else as it is."""
    if not hasattr(value, "__array__") or isinstance(value, type):
        return value
    array = np.asarray(value)
    return array if array.ndim else array.item()

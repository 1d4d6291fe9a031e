"""Values as Python, NumPy and xarray hand them out, turned into what they hold."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from ensemble.errors import InputError


class Whole(float):
    """A number that was written as a whole one, and so reaches a user's function as an int."""

    __slots__ = ()


def unmasked(value: Any) -> Any:
    """The value itself, unless part of it is masked: NumPy would use the numbers under the mask."""
    if isinstance(value, list | tuple):
        kinds = {*map(type, value)}
        if any(issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in kinds):
            for part in value:
                unmasked(part)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError("masked values have no meaning here; replace them, as by .filled(0)")
    return value


def plain(value: Any) -> Any:
    """A Python scalar for a 0-d array, an ndarray for any other array, and all else as it is."""
    if not hasattr(value, "__array__") or isinstance(value, type):
        return value
    array = np.asarray(unmasked(value))
    return array if array.ndim else array.item()


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 50 else text[:45] + "..."


def number(value: Any) -> float:
    value = plain(value)
    try:
        if isinstance(value, bool) or not isinstance(value, Real | str):
            raise ValueError
        result = float(value)
    except OverflowError:
        result = math.inf
    except ValueError:
        raise InputError(f"expected a number, not {shown(value)}") from None
    if not math.isfinite(result):
        raise InputError(f"{shown(value)} is not finite")
    return result + 0.0


def whole(value: Any, least: float, most: float) -> int:
    value = plain(value)
    if not number(value).is_integer():
        raise InputError(f"expected a whole number, not {shown(value)}")
    result = int(value if isinstance(value, Integral) else number(value))
    if result < least:
        raise InputError(f"must be at least {least}, not {result}")
    if result > most:
        raise InputError(f"{result:.10g} is over the limit of {most:,}")
    return result

"""Whether stored values and fresh ones differ by more than rounding, or than thermal noise."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays

_RELATIVE, _IN_SINGLE_PRECISION = 1e-8, 1e-5
_OF_SENSITIVITY = 1000
_AT_MOST = 1e-6
"""However sensitive a result is, it may not be off by more than this share of 1 or its cell."""
_DEVIATIONS = 6


def _gaps(stored: Any, fresh: Any) -> Any:
    """|stored - fresh|, and 0 where both are the same infinity or nothing is stored."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.where((stored == fresh) | np.isnan(stored), 0, abs(stored - fresh))
    return np.where(np.isnan(gaps), np.inf, gaps)


def _sizes(values: Any) -> Any:
    return np.where(np.isfinite(values), abs(values), 0)


def _rounding(stored: Any, fresh: Any) -> Any:
    with np.errstate(over="ignore"):
        is_single = (stored == stored.astype(np.complex64)) & (fresh == fresh.astype(np.complex64))
    is_single &= (stored != np.round(stored)) | (fresh != np.round(fresh))
    return _sizes(stored) * np.where(is_single, _IN_SINGLE_PRECISION, _RELATIVE)


def difference(stored: Arrays, fresh: Arrays, nudged: Callable[[], Iterable[Arrays]]) -> str:
    """The first difference that rounding does not explain, in words, or else an empty text.

    A result that is itself rounding, such as a current of 1e-17, cannot be told from a tiny one by
    its size. So `nudged` gives the results for rates that differ in their last bits, and a result
    may be off by a multiple of what that moves it.
    """
    for name, values in fresh.items():
        if values.shape != stored[name].shape:
            return f"{name} has the shape {stored[name].shape} in the store and {values.shape} now"
    most = _AT_MOST * max(1, *(_sizes(stored[name]).max() for name in fresh))
    for name, values in fresh.items():
        gaps = _gaps(stored[name], values)
        gaps = np.where(gaps > _rounding(stored[name], values), gaps, 0)
        if not gaps.any():
            continue
        moves = (_gaps(values, other[name]).max() for other in nudged())
        if gaps.max() > most or not any(gaps.max() <= _OF_SENSITIVITY * move for move in moves):
            place = np.unravel_index(gaps.argmax(), gaps.shape)
            label = f"{name}{[int(k) for k in place] or ''}"
            return (
                f"{label} is {stored[name][place]:.10g} in the store and {values[place]:.10g} now"
            )
    return ""


def outliers(stored: Arrays, runs: list[Arrays]) -> list[str]:
    """The variables whose stored values lie far outside those of `runs` with other noise."""
    found = []
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        with np.errstate(invalid="ignore"):
            mean, spread = values.mean(axis=0), _sizes(values.std(axis=0, ddof=1))
        allowed = _DEVIATIONS * spread + _RELATIVE * _sizes(mean)
        if np.linalg.norm(_gaps(stored[name], mean)) > np.linalg.norm(allowed):
            found.append(name)
    return found

"""One number for a chain, which moves when any rate does and hardly at all with their rounding."""

import functools
import math
from typing import Any

import numpy as np

from ensemble.physics.chain import ENDS, Chain, Floats
from ensemble.physics.streams import mixed

TOLERANCE = 1e-6
"""Signatures within this are of the same chain, even if it was made in single precision."""

_FLOOR = 1e-7
"""This share of the mean rate is added to each, so that a rate of 1e-17 counts as one of 0."""


def _logarithm(values: Any) -> Any:
    """The bits of a double, which go as its logarithm and are the same on every processor."""
    return np.asarray(values).view(np.int64) * 2.0**-52


@functools.lru_cache(maxsize=2)
def _weights(count: int) -> Floats:
    """Numbers of either sign and of about one size, so that no place is overlooked."""
    bits = mixed(np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return (1 + (bits >> np.uint64(11)) * 2.0**-53) * np.where(bits & np.uint64(1), 0.5, -0.5)


def signature(chain: Chain) -> float:
    """A weighted sum of the logarithms of the mean rates, and of each rate over its mean."""
    rates = [*chain.rates, chain.adsorption, chain.desorption]
    rates += map(chain.named_rate, ENDS)
    rates += [rate for _, rate in sorted(chain.other_rules.items())]
    means = [rate.mean() if rate.strides[0] else rate[0] for rate in rates]
    floor = _FLOOR * sum(means)
    terms = _logarithm(np.array(means) + floor)
    for k, rate in enumerate(rates):
        if rate.strides[0]:
            uneven = (_logarithm(rate + floor) - terms[k]) * _weights(chain.sites)[: len(rate)]
            terms[k] += uneven.sum() / math.sqrt(len(rate))
    return float((terms * np.sqrt(np.arange(1, len(terms) + 1) / len(terms))).sum())


def is_same(one: Any, other: Any) -> bool:
    """Whether two signatures, or two arrays of them, are of the same chains."""
    is_comparable = one is not None and np.shape(one) == np.shape(other)
    return is_comparable and bool(np.all(abs(one - other) <= TOLERANCE))

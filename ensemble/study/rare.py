"""Disorder that is too rare to have been met, and so is missing from an error bar.

Every draw is a function of a uniform number. That number is pushed ever further into its tails,
halving the probability each time, while the other draws stay random. Rare disorder shows as a
step in a rate that is larger than all that the rate has done before.
"""

import math
from typing import Any

import numpy as np

from ensemble.physics.chain import RATES, Floats
from ensemble.study import probing
from ensemble.study.definitions import Point
from ensemble.study.draws import Stream
from ensemble.study.specification import Specification

_ENCOUNTERS = 5
"""How often a kind of sample should be expected, for the spread to show it."""
_NEGLIGIBLE = 0.1
"""Samples rarer than this fraction of the target cannot move a mean of order 1 by much of it."""
_TAILS = 2.0 ** -np.arange(1, 53)
_BONDS = 256


class _Tails(Stream):
    """A stand-in for random numbers, with a row for each tail and depth, alike on all bonds."""

    def uniforms(self, low: float = 0.0, high: float = 1.0) -> Floats:
        return low + (high - low) * np.concatenate([_TAILS, 1 - _TAILS])[:, None]


def realizations_to_meet(study: Specification, point: Point) -> int:
    """How many realizations it takes to meet all the draws that matter for the target."""
    model, target = study.model, min(study.target.values())
    bonds = model.bonds(int(point["sites"]))
    # Each bond of a short chain stands here several times, and only some of a long one.
    probed = np.linspace(0, bonds - 1, _BONDS).round().astype(int)
    places: list[tuple[Any, Any, int]] = [(RATES, probed, bonds)]
    places += [([key], probed, bonds) for key in model.monomers.values()]
    places += [([n], np.full(_BONDS, 0 if "left" in n else bonds - 1), 1) for n in model.ends]
    chances = [
        _copies(use, count)
        * _chances_of_steps(probing.with_stream(model, names, point, where, use, _Tails))
        for names, where, count in places
        for use in probing.uses(model, names, point)
    ]
    chance = np.ravel(chances)
    return math.ceil(_ENCOUNTERS / chance.min(where=chance > _NEGLIGIBLE * target, initial=np.inf))


def _copies(use: probing.Use, bonds: int) -> float:
    """How many independent values of a draw one sample has."""
    if use.offset is None:
        return 1
    length = use.arguments[0] if use.distribution == "correlated" else 1
    return max(bonds / np.fmax(length, 1), 1)


def _chances_of_steps(rates: list[Floats]) -> Floats:
    """For each tail and depth, the least probability that a bond is beyond a step there."""
    shape = 2 * len(_TAILS), _BONDS
    values = np.stack([np.broadcast_to(rate, shape) for rate in rates])
    values = values.reshape(len(rates), 2, len(_TAILS), _BONDS)
    with np.errstate(all="ignore"):
        # A rate that falls to nothing matters as much as one that grows manifold.
        floor = 1e-9 * np.abs(np.nan_to_num(values[:, :, 0])).max() + 1e-300
        logs = np.log(np.clip(values, floor, np.finfo(float).max))
        highest = np.maximum.accumulate(logs.max(axis=1), axis=1)
        met = highest - np.minimum.accumulate(logs.min(axis=1), axis=1)
        is_step = np.abs(np.diff(logs[:, :, 2:], axis=2)) > met[:, None, 2:-1] + 1e-9
    return is_step.any(axis=0).mean(axis=-1) * _TAILS[3:]

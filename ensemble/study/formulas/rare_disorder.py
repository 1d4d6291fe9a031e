"""Disorder that is too rare to have been met, and so is missing from an error bar.

A draw in an expression is a function of a uniform number. That number is pushed ever further into
its tails, halving the probability each time, while the other draws stay random. Rare disorder shows
as a step in a rate that is larger than all that the rate has done before.

A user's function or array cannot be looked into. Instead its rates are made for many realizations,
which is much cheaper than measuring them, and the samples that stand apart are counted.
"""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import RATES, Floats
from ensemble.study.formulas import probing
from ensemble.study.formulas.definitions import Point
from ensemble.study.formulas.draws import Stream
from ensemble.study.formulas.evaluation import Sample
from ensemble.study.formulas.model import Model
from ensemble.study.formulas.supplied_rates import Described
from ensemble.study.record.specification import Specification

TRIALS = 4096
"""The most realizations that are made only to look for the rare samples of a user's function."""
_TRIAL_BONDS, _FEWEST_TRIALS = 2**23, 64
_ENCOUNTERS = 5
"""A rare sample must be expected this many times before the measured spread is trusted."""
_NEGLIGIBLE = 0.1
"""Samples that are rarer than this fraction of the relative precision can hardly move a mean."""
_FINEST = 1e-9
"""No finer precision is asked for, since a tiny target is most likely that of a tiny mean."""
_TAILS = 2.0 ** -np.arange(1, 53)
_BONDS = 256
_FAR = 8
"""How far a smooth tail may reach, in units of the way from its median to its last eighth.

An exponential tail goes further beyond that eighth in only one sample of half a million.
"""


class Rarity:
    """The rare samples of a model's rates.

    Its functions and arrays are tried on up to `trials` realizations, and no further once that has
    taken `seconds` at one point. `reads` has the names on which the answer depends.
    """

    def __init__(self, model: Model, trials: int = TRIALS, seconds: float = math.inf) -> None:
        self.model, self.trials, self.seconds = model, trials, seconds
        supplied = {
            name
            for name, given in model.supplied.items()
            if given.is_random and not isinstance(given, Described)
        }
        rates = [n for n in (*model.in_bulk, *model.at_ends) if model.varies(n)] * model.is_random
        self._tried = [name for name in rates if supplied & {*model.needs([name])}]
        self.reads = {"sites", *model.needs(rates)} if rates else set()
        self._chances: dict[Any, Floats] = {}

    def needed(self, point: Point, precision: Any) -> Any:
        """How many realizations meet all the samples that matter at each relative `precision`."""
        key = tuple(value for name, value in point.items() if name in self.reads)
        if key not in self._chances:
            found = [*_chances_of_draws(self.model, point), *self._shares(point)]
            self._chances[key] = np.sort([*found, np.inf])
        chances = self._chances[key]
        least = np.searchsorted(chances[:-1], _NEGLIGIBLE * np.maximum(precision, _FINEST), "right")
        return np.ceil(_ENCOUNTERS / chances[least])

    def _shares(self, point: Point) -> Iterator[float]:
        """For each rate that is supplied, and each side of it, the share of outlying samples."""
        extremes, deadline = [], time.monotonic() + self.seconds
        affordable = max(_TRIAL_BONDS // int(point["sites"]), _FEWEST_TRIALS)
        for realization in range(min(self.trials, affordable) if self._tried else 0):
            # A realization that fails is reported if the run gets that far.
            with contextlib.suppress(Exception):
                extremes.append(self._extremes(Sample(self.model, point, realization)))
            if time.monotonic() > deadline:
                break
        for rate in np.swapaxes(extremes, 0, 1) if len(extremes) >= _FEWEST_TRIALS else ():
            yield from outlying_shares(*rate.T)

    def _extremes(self, sample: Sample) -> list[tuple[float, float]]:
        """The least and the greatest value of each rate that is supplied."""
        return [(rate.min(), rate.max()) for rate in map(sample.rate, self._tried)]


_rarity_of = functools.lru_cache(1)(Rarity)


def realizations_to_meet(study: Specification, point: Point, size: float = 0.0) -> int:
    """How many realizations meet all the samples that matter for the study's target.

    `size` is that of the largest mean, in units of its target.
    """
    needed = _rarity_of(study.model).needed(point, precision_of(study, size))
    kind = study.tables["kind"]
    if not isinstance(kind, str) and "rng" in kind["takes"]:
        # What a measurement draws shows only in its results. So there must be enough of them that
        # one more, which differs by twice the size of the mean, would not move it past its target.
        needed = max(needed, min(2 * size, TRIALS))
    return math.ceil(needed)


def precision_of(study: Specification, size: Any) -> Any:
    """The target, as a share of how far off a rare sample may be: by 1, or by a larger mean."""
    with np.errstate(divide="ignore"):
        return np.fmin(min(study.target.values()), 1 / np.asarray(size, float))


def _logs(rates: Floats, typical: float) -> Floats:
    """Rates are compared by their ratios. One that falls to nothing has fallen a billionfold."""
    return np.log(np.clip(rates, 1e-9 * abs(typical) + 1e-300, np.finfo(float).max))


def outlying_shares(lowest: Floats, highest: Floats) -> Iterator[float]:
    """The shares of the samples whose lowest, or highest, value is far outside the usual range.

    It must be further out than that range is wide, and than a smooth tail would reach.
    """
    typical = float(np.median(highest))
    # A sample with a negative rate is not missed in silence, since a run would refuse it.
    lowest = np.where(lowest >= -1e-9 * abs(typical), lowest, np.median(lowest))
    sides = -_logs(lowest, typical), _logs(highest, typical)
    usual = np.quantile(sides, [1 / 2, 7 / 8], axis=1, method="lower")
    width = usual[1].sum()
    for side, median, edge in zip(sides, *usual, strict=True):
        yield float(np.mean(side > edge + max(width, _FAR * (edge - median)) + 1e-9))


class _Tails(Stream):
    """A stand-in for random numbers, with a row for each tail and depth, alike on all bonds."""

    def uniforms(self, low: float = 0.0, high: float = 1.0) -> Floats:
        return low + (high - low) * np.concatenate([_TAILS, 1 - _TAILS])[:, None]


def _chances_of_draws(model: Model, point: Point) -> Iterator[float]:
    """For each step in the rates that a draw can make, the chance that a sample has one."""
    others = [[name] for name in (*model.in_bulk, *model.at_ends) if name not in RATES]
    for names in [[*RATES], *others]:
        places = model.places(names[0], int(point["sites"]))
        # Each place of a short chain stands here several times, and only some of a long one.
        where, count = np.linspace(places[0], places[-1], _BONDS).round().astype(int), len(places)
        for use in probing.uses(model, names, point):
            chances = _chances_of_steps(
                probing.with_stream(model, names, point, where, use, _Tails)
            )
            yield from _copies(use, count) * chances[chances > 0]


def _copies(use: probing.Use, bonds: int) -> float:
    """How many independent values of a draw one sample has."""
    if use.offset is None:
        return 1
    length = use.arguments[0] if use.distribution == "correlated" else 1
    return max(bonds / np.fmax(length, 1), 1)


def _chances_of_steps(rates: list[Floats]) -> Floats:
    """For each tail and depth, the least probability that a bond is beyond a step there."""
    values = np.stack(np.broadcast_arrays(np.empty((2 * len(_TAILS), 1)), *rates)[1:])
    values = values.reshape(len(rates), 2, len(_TAILS), -1)
    with np.errstate(all="ignore"):
        typical = np.abs(np.nan_to_num(values[:, :, 0])).max()
        logs = _logs(values, typical)
        highest = np.maximum.accumulate(logs.max(axis=1), axis=1)
        met = highest - np.minimum.accumulate(logs.min(axis=1), axis=1)
        is_step = np.abs(np.diff(logs[:, :, 2:], axis=2)) > met[:, None, 2:-1] + 1e-9
    # A tail that is about to turn negative is not missed in silence, since a run would refuse it.
    is_step[:, :, :-1] &= values[:, :, 4:] >= -1e-9 * typical
    return is_step.any(axis=0).mean(axis=-1) * _TAILS[3:]

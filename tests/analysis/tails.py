"""How often results lie beyond one, two and three errors, and the bounds on that."""

from typing import NamedTuple

import numpy as np
import scipy.stats

from ensemble.study.record.groups import Groups

_FALSE_ALARM = 1e-4


def dealt(count):
    """The groups of a store of format 3, which has as few as six for any number of realizations."""
    return Groups(before_4=count).labels(count)


class Tails(NamedTuple):
    """The bounds are strict, unless the noise of a number of `runs` is allowed for."""

    one: float
    two: float
    three: float

    @classmethod
    def of(cls, found, name, truth):
        distance, error = abs(found[name].values - truth), found[f"{name}_err"].values
        assert np.isfinite(error).all()
        return cls(*(float((distance > k * error + 1e-9).mean()) for k in (1, 2, 3)))

    @classmethod
    def pooled(cls, several):
        return cls(*np.mean(list(several), axis=0).tolist())

    def are_light(self, runs=None):
        two, three = (_quantile(share, runs, 1 - _FALSE_ALARM) for share in (0.07, 0.01))
        return self.two <= two and self.three <= three

    def are_sharp(self, runs=None):
        return self.one >= _quantile(0.2, runs, _FALSE_ALARM)

    def __repr__(self):
        return f"{self.one:.1%} {self.two:.1%} {self.three:.2%}"


def _quantile(share, runs, level):
    return scipy.stats.binom.ppf(level, runs, share) / runs if runs else share

"""Simulations set against exact answers, in units of their standard errors."""

import dataclasses

import numpy as np

from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo import choice
from ensemble.physics.monte_carlo.attempts.clocks import clocks_of
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.cells import Cell, Point
from ensemble.physics.monte_carlo.checkpoint import Checkpoint, Pause
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.groups import SIZE, members
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from ensemble.physics.monte_carlo.simulation import simulate

SAMPLERS = Passage, Attempts, Events, Shared
OF_THE_WHOLE_CHAIN = (
    *("density", "current", "profile", "pair", "autocorrelation"),
    *("density_t", "profile_t", "transport_t"),
)
"""The observables that leave a kernel on its usual inner loop, as those of single bonds do not."""


@dataclasses.dataclass(frozen=True)
class Run:
    """A protocol, and the state that it starts from."""

    measurement: Measurement
    burn_in: float
    duration: float
    initial: object

    @property
    def protocol(self):
        return Protocol(self.measurement, self.burn_in, self.duration)


def name_of(sampler):
    return getattr(sampler, "__name__", None)


def force(monkeypatch, sampler):
    """Have cells run by this sampler, whether or not it is the quickest for them."""

    def chosen(cell):
        # A chain without any move has no clocks, and always goes by events.
        if sampler is Events or (sampler is Attempts and not cell.pace.largest):
            return Events.of(cell.model.shape, cell.pace.activity, 1.0)
        if sampler is Attempts:
            return Attempts.of(clocks_of(cell.model, cell.pace), cell.pace, cell.protocol)
        group = members(cell.realization)
        return cell.point.once(group, lambda: Shared.of(cell, group))

    if sampler is Passage:
        monkeypatch.setattr(choice, "is_quicker", lambda *_: True)
    else:
        monkeypatch.setattr(choice, "_chosen", chosen)
        monkeypatch.setattr(choice, "_kin", lambda cell: (cell.sample, members(cell.realization)))


def cells_of(chain, run, realizations, seed=1, shares_clocks=False):
    """Cells of one point. `chain` may be a function of the realization."""
    is_random, protocol = callable(chain), run.protocol
    point = Point(chain if is_random else lambda _: chain, run.initial, is_random, shares_clocks)
    return [Cell(point, realization, protocol, seed) for realization in realizations]


def simulated(*arguments, by=None, **options):
    """The results of `cells_of`, which must all go `by` this sampler if one is given."""
    cells = cells_of(*arguments, **options)
    assert by is None or all(type(choice.choose(cell)) is by for cell in cells)
    return simulate(cells)


def one_group(chain, run, number, lanes=SIZE, **options):
    """The first few of a group of 64, whose clocks are shared only if that is forced or asked."""
    return simulated(chain, run, range(number * SIZE, number * SIZE + lanes), **options)


def group_means(chain, run, groups, lanes=SIZE, **options):
    """Each observable as (group, ...). Groups are independent."""
    realizations = [SIZE * group + lane for group in range(groups) for lane in range(lanes)]
    results = simulated(chain, run, realizations, **options)
    return {n: v.reshape(groups, lanes, *v.shape[1:]).mean(axis=1) for n, v in results.items()}


def inflation(chain, run, groups, **options):
    """For the density and the current: a group mean's variance, over that of independent lanes."""
    results = simulated(chain, run, range(groups * SIZE), **options)
    cells = (results[name].reshape(groups, SIZE) for name in ("density", "current"))
    return np.array([SIZE * x.mean(axis=1).var(ddof=1) / x.var() for x in cells])


def with_pauses(work):
    """The results of work that pauses whenever it can, and the number of its pauses."""
    saved, pauses = None, 0
    while True:
        try:
            return work(checkpoint := Checkpoint(saved, lambda: True)), pauses
        except Pause:
            saved, pauses = {n: np.array(v) for n, v in checkpoint.arrays().items()}, pauses + 1


def in_instalments(make_cells):
    """Check that a run which pauses whenever it can has the bits of one that never does."""
    found, pauses = with_pauses(lambda checkpoint: simulate(make_cells(), checkpoint))
    assert pauses > 2
    assert_same_cells(simulate(make_cells()), found)


def assert_same_cells(one, other, places=slice(None)):
    """Check that some of the cells of one result have the bits of all of the other."""
    assert one.keys() == other.keys()
    for name, values in one.items():
        assert np.array_equal(values[places], other[name]), name


def everything(chain, duration=300, initial="alternating", burn_in=40):
    measurement = Measurement(OF_THE_WHOLE_CHAIN, (0, 0.3, 2), (0, 0.5, 3), min(2, chain.sites - 1))
    return Run(measurement, burn_in, duration, initial)


def standard_error(means):
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def worst_deviation(means, expected, least_error=1e-9):
    """A NaN anywhere is an error: as a deviation, it would pass or fail by its place."""
    errors = {name: standard_error(means[name]) + least_error for name in expected}
    deviations = np.hstack(
        [
            np.ravel(abs(means[name].mean(axis=0) - value) / errors[name])
            for name, value in expected.items()
        ]
    )
    assert not np.isnan(deviations).any(), "a result or an expected value is NaN"
    return deviations.max()

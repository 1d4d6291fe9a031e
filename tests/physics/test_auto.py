"""Times that a pilot run chooses, where relaxation is slow."""

import functools
import warnings

import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, Boundary, Chain, InputError
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.auto import choosing, pilot
from ensemble.physics.monte_carlo.auto.wish import Wish
from tests.monte_carlo_checks import (
    SAMPLERS,
    Run,
    cells_of,
    force,
    name_of,
    with_pauses,
)

pytestmark = pytest.mark.filterwarnings("error::ensemble.AccuracyWarning")

simulate = functools.partial(ensemble.simulate, seed=0)

SHORT = {"burn_in": 100, "duration": 1000}
AUTO = {"burn_in": "auto", "duration": "auto"}
FULL = Boundary(left_in=1, right_out=1)
HIDDEN = {"10 -> 01": 1, "1 -> 2": 1e-3, "2 -> 1": 1e-3}
SLOW = {
    "coexistence": (Chain(1, sites=12, boundary=Boundary(left_in=0.01, right_out=0.01)), {}),
    "a disordered ring": (
        Chain(np.random.default_rng(1).uniform(0.001, 0.02, 12)),
        {"initial": [1] * 6 + [0] * 6},
    ),
    "a slow bond": (Chain([1] * 5 + [1e-6] + [1] * 5, boundary=FULL), {"initial": "full"}),
    "two slow bonds": (Chain(*[[1, 1, 1, 1e-3] * 2] * 2), {"initial": [1] * 4 + [0] * 4}),
    "all rates 1e-6": (Chain(0.7e-6, 0.3e-6, 0.8e-6, 0.2e-6, sites=12), {}),
    "a rare entry": (Chain(1, sites=12, boundary=Boundary(left_in=1e-6, right_out=1)), {}),
    "a rare rule": (Chain(sites=4, rules=HIDDEN), {"filling": [0.5, 0]}),
}


def deviation(found, expected):
    """The largest among the sites and the current, in standard errors of the mean over the runs."""
    errors = {n: found[n].std(axis=0, ddof=1) / len(found[n]) ** 0.5 + 1e-13 for n in expected}
    return max(np.max(abs(found[n].mean(axis=0) - v) / errors[n]) for n, v in expected.items())


@pytest.mark.parametrize("name", SLOW)
@pytest.mark.slow
def test_the_mean_is_right_where_short_times_fail(name):
    chain, start = SLOW[name]
    wanted = ["profile", "current"]
    expected = ensemble.solve(chain, wanted, **start)
    runs = 16 if name == "a rare rule" else 128
    assert deviation(simulate(chain, wanted, **start, **AUTO, runs=runs), expected) < 4.5
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        # For one seed in eight, some run crosses the slow bond, and so shows a large error.
        found = [simulate(chain, wanted, **start, **SHORT, runs=128, seed=k) for k in range(3)]
    assert np.median([deviation(one, expected) for one in found]) > 4.5


def test_warnings_lead_with_it():
    with pytest.warns(AccuracyWarning, match="; leave burn_in and duration out, so"):
        simulate(SLOW["coexistence"][0], **SHORT, runs=8)


@pytest.fixture
def ages(monkeypatch):
    """The age at which each pilot ends."""
    found, end = [], pilot.Pilot._end
    monkeypatch.setattr(pilot.Pilot, "_end", lambda self: found.append(self.age) or end(self))
    return found


def test_thermal_errors_are_honest_for_under_four_times_the_least_time_that_would_do(ages):
    """That is 10 correlation times to relax and 50 to measure, by what the warnings ask."""
    chain = Chain(1, sites=20, boundary=Boundary(left_in=0.2, right_out=0.2))
    long_run = simulate(chain, burn_in=10_000, duration=100_000, runs=32)
    found = simulate(chain, **AUTO, runs=512)
    total = np.mean(ages) + np.mean(found["burn_in"] + found["duration"])
    assert 1 < total / (60 * long_run["autocorrelation_time"].mean()) < 4
    errors = (found["density"] - 0.5) / found["thermal_error"]
    assert abs(errors.mean()) < 4 / 512**0.5 and 0.9 < errors.std() < 1.25


def test_the_times_scale_with_the_rates():
    chains = (Chain(k, 0.3 * k, sites=10, boundary=Boundary(k, 0, 0, k)) for k in (1, 1e-6, 1e6))
    durations = [simulate(chain, **AUTO)["duration"] for chain in chains]
    np.testing.assert_allclose(
        np.log2(durations / np.array([1, 1e6, 1e-6]) / durations[0]), 0, atol=1
    )


def test_the_run_is_one_with_fixed_times():
    chain = SLOW["coexistence"][0]
    found = simulate(chain, **AUTO, runs=3)
    times = {name: found.pop(name)[0] for name in AUTO}
    again = simulate(chain, **times, runs=3)
    assert all(np.array_equal(found[name], again[name]) for name in again)


def test_either_time_may_be_given():
    chain = SLOW["coexistence"][0]
    both = simulate(chain, **AUTO, runs=4)
    for given, other in ("burn_in", "duration"), ("duration", "burn_in"):
        found = simulate(chain, **AUTO | {given: 1e6}, runs=4)
        assert (found[given] == 1e6).all() and (found[other] == both[other]).all()


def test_a_duration_that_is_given_is_judged_as_ever():
    """The correlation time is about 1,700 here, and one run needs fifty of them."""
    with pytest.warns(AccuracyWarning, match="duration = 40000 is short.*or raise"):
        simulate(SLOW["coexistence"][0], burn_in="auto", duration=40_000)


def test_the_ceiling_is_kept_and_warned_of():
    with pytest.warns(AccuracyWarning, match="no steady value.*raise max_time to 3000") as said:
        found = simulate(SLOW["coexistence"][0], **AUTO, max_time=300)
    assert found["burn_in"] == found["duration"] == 300 and len(said) == 1
    with pytest.warns(AccuracyWarning, match="max_time has no effect"):
        simulate(Chain(0.7, 0.3, 0.8, 0.2, sites=9), **SHORT, max_time=300)


def test_a_state_that_is_steady_needs_no_burn_in(ages):
    assert simulate(Chain(1, sites=1000), filling=0.5, duration=1000)["burn_in"] == 0
    assert simulate(Chain(sites=5), initial="empty")["density"] == 0 and not ages
    with pytest.warns(AccuracyWarning, match="every run was absorbed"):
        found = simulate(Chain(deposition=1, sites=40, adsorption=0.1), **AUTO, runs=8)
    assert (found["density"] == 1).all() and found["burn_in"].max() < 1e4


@pytest.mark.parametrize("method", SAMPLERS, ids=name_of)
def test_the_choice_depends_neither_on_pauses_nor_on_the_other_realizations(method, monkeypatch):
    force(monkeypatch, method)
    monkeypatch.setattr("ensemble.physics.monte_carlo.measuring.schedule._EPOCH_SWEEPS", 512)

    def chain_of(realization):
        return Chain(np.random.default_rng(realization).uniform(0.2, 1, 7), boundary=FULL)

    def chosen(wanted, pauses):
        def work(checkpoint=None):
            cells = cells_of(chain_of, Run(Measurement(), 1, 1, "empty"), wanted)
            return choosing.choose_times(cells, [Wish(True, True)] * len(cells), checkpoint)

        times, calls = with_pauses(work) if pauses else (work(), 3)
        assert calls > 2
        return np.array([times["burn_in"], times["duration"]])

    some = chosen(range(62, 66), False)
    assert np.array_equal(some, chosen(range(62, 66), True)) and np.ptp(some, axis=1).any()
    assert np.array_equal(some[:, 3:], chosen(range(65, 66), False))


def test_another_word_is_refused():
    with pytest.raises(InputError, match='burn_in is a number or "auto", not "automatic"'):
        simulate(SLOW["coexistence"][0], burn_in="automatic")

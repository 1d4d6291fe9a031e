import warnings

import numpy as np
import pytest

import ensemble
from ensemble.analysis import doubts
from ensemble.engine import plan, target
from ensemble.study.formulas.rare_disorder import realizations_to_meet
from ensemble.study.record.resolving import resolve
from tests.support import assert_same_bits, study


def to_meet(made):
    resolved = resolve(made)
    return realizations_to_meet(resolved, resolved.point({}))


SWEEP = {"w": [0, 0.05, 0.2], "omega": [0.3, 1.5]}


def test_each_point_stops_at_the_first_stage_that_meets_its_target(run):
    made = study(sites=256, realizations=5000, sweep=SWEEP, target={"inv_xi_p": 1e-3})
    dataset = run(made)
    averages, stages = ensemble.average(dataset), list(target.stages(resolve(made)))
    assert (averages.inv_xi_p_err <= 1e-3).all()
    assert (averages["count"].sel(w=0) == 32).all() and averages["count"].max() > 1000
    point = dataset.sel(w=0.2, omega=0.3)
    before = stages[stages.index(int(point.inv_xi_p.count())) - 1]
    assert ensemble.average(point.isel(realization=slice(before))).inv_xi_p_err > 1e-3


@pytest.mark.slow
def test_where_it_stops_depends_on_nothing_but_the_study(run, store, monkeypatch):
    options = {"burn_in": 20, "duration": 50}
    made = study(
        "simulation", 50, 3000, sweep={"w": [0, 0.2]}, options=options, target={"density": 7e-4}
    )
    expected = run(made)
    assert len(set(ensemble.average(expected)["count"].values)) == 2
    monkeypatch.setattr(plan, "RESULT_BYTES", 700)
    run(made.set({"target.density": 2e-3}, realizations=200), store)
    assert_same_bits(run(made, store), expected)


@pytest.mark.parametrize(
    ("options", "stages"), [({}, [32, 48, 80, 128]), ({"share_clocks": True}, [384, 576, 832, 900])]
)
def test_only_shared_clocks_make_the_stages_whole_groups(options, stages):
    made = study("simulation", 10, 900, options=options, target={"density": 1e-3})
    assert list(target.stages(resolve(made)))[:4] == stages


@pytest.mark.parametrize("shares_clocks", [False, True])
def test_a_simulation_stops_by_the_errors_that_average_gives(run, monkeypatch, shares_clocks):
    seen, largest = [], target._largest

    def watched(*arguments):
        seen.append(largest(*arguments))
        return seen[-1]

    monkeypatch.setattr(target, "_largest", watched)
    goals = {"density": 1, "current": 1, "profile" if shares_clocks else "profile_t": 1}
    options = {"observables": list(goals), "burn_in": 20, "duration": 50}
    options |= {"share_clocks": True} if shares_clocks else {"times": [0, 0.01]}
    # With q = 0 the chain is one-way, and shares no clocks in either case.
    rates, sweep = {"deposition": 0, "evaporation": 0}, {"q": [0, 0.1, 0.2]}
    ends = {"left_in": 0.4, "right_out": 0.7}
    made = study("simulation", 10, 400, rates, sweep, boundary=ends, options=options, target=goals)
    dataset = run(made)
    assert (dataset.density.count("realization") == (384 if shares_clocks else 32)).all()
    averages, ((found, _),) = ensemble.average(dataset), seen
    for name in goals:
        expected = averages[f"{name}_err"].values.reshape(3, -1).max(axis=1)
        np.testing.assert_allclose(found[name][:3], expected, rtol=1e-12)
    monkeypatch.setattr(doubts, "of_averages", lambda averages, _: averages)
    assert np.array_equal(doubts.of_cells(dataset).current_err, averages.current_err)


def test_points_that_miss_are_reported(client, store):
    made = study("exact", 50, 40, sweep={"w": [0, 0.2]}, target={"density": 1e-6})
    with pytest.warns(ensemble.AccuracyWarning, match=r"(?s)missed.* times.*1 of 2 .*w = 0.2$"):
        dataset = ensemble.run(made, store, client, progress=False)
    assert ensemble.average(dataset)["count"].values.tolist() == [32, 40]


def test_a_target_with_nothing_swept(client, store):
    made = study("exact", 50, 400, options={"observables": "profile"}, target={"profile": 0.007})
    with warnings.catch_warnings(action="error"):
        averages = ensemble.average(ensemble.run(made, store, client, progress=False))
    assert 32 < averages["count"] < 400 and averages.profile_err.max() <= 0.007


@pytest.mark.parametrize(
    ("deposition", "chance"),
    [
        ("binary(0.8, 0.1, 1e-3)", 20e-3),
        ("binary(0.1, 0.8, 1 - 1e-3)", 20e-3),
        ("uniform(0.6, 1) * binary(1, 0.9, 1e-4)", 20e-4),
        ("where(uniform(0, 1) < 1e-3, 0.1, 0.8)", 20e-3),
        ("where(l == 7, binary(0.8, 0.1, 1e-3), 0.8)", 1e-3),
        ("0.8 - 0.7 * binary(0, 1, 0.03) * binary(0, 1, 0.03)", 20 * 0.03**2),
        ("0.8 - min(0.5, max(0, normal(0, 1) - 3.5))", 20 * 2.3e-4),
    ],
)
def test_rare_disorder_is_found_however_it_is_written(deposition, chance):
    made = study("exact", 20, rates={"deposition": deposition}, target={"density": 1e-5})
    assert 3 < chance * to_meet(made) < 30


@pytest.mark.parametrize(
    "deposition",
    [
        "uniform(0.8, 0.8)",
        "uniform(0, 1)",
        "binary(0.7, 0.9, 0.3)",
        "binary(0.8, 0.8, 1e-3)",
        "binary(0.8, 0.1, 1e-12)",
        "normal(0.8, 0.02)",
        "1 / (1 + lognormal(0, 1))",
    ],
)
def test_other_disorder_holds_up_no_target(deposition):
    made = study("exact", 20, rates={"deposition": deposition}, target={"density": 1e-5})
    assert to_meet(made) <= 32


def test_a_rare_boundary_rate_is_met_once_in_a_sample():
    ends = {"left_in": "binary(1, 0.1, 0.01)", "right_out": 1}
    made = study("exact", 20, boundary=ends, target={"density": 1e-5})
    assert 500 <= to_meet(made) <= 1000


@pytest.mark.slow
def test_a_target_is_not_met_by_the_samples_without_a_defect(client, store):
    rates = {"p": 0.7, "deposition": "binary(0.8, 0.1, 1e-3)"}
    made = study("exact", 20, 32, rates, seed=2, target={"density": 1e-5})
    with pytest.warns(ensemble.AccuracyWarning, match="rare values"):
        first = ensemble.average(ensemble.run(made, store, client, progress=False))
    assert first.density_err == 0
    with pytest.warns(ensemble.AccuracyWarning, match="was missed"):
        dataset = ensemble.run(made.set(realizations=1000), store, client, progress=False)
    averages = ensemble.average(dataset)
    assert averages["count"] == 1000
    assert abs(averages.density - 0.66624) < 3 * averages.density_err < 2 / 3 - averages.density

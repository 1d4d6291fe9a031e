"""Automatic times, functions as observables, expressions for the start and units of time."""

import json
import pickle
import warnings

import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, InputError, Study
from ensemble.analysis import doubts, tables
from ensemble.analysis.averages import averages_of
from ensemble.engine.task import step_of
from ensemble.physics.monte_carlo.checkpoint import Checkpoint, Pause
from ensemble.study.record.resolving import resolve
from tests.support import assert_same_bits, defined, study, tasep

AUTO = {"burn_in": "auto", "duration": "auto"}
ENDS = {"left_in": 0.3, "right_out": 0.3}


def triples(n):
    return (n * np.roll(n, 1, -1) * np.roll(n, 2, -1)).mean(-1)


def neighbours(n, w):
    return w * n[:, 1:] * n[:, :-1]


def test_automatic_times_are_stored_and_shown_and_do_not_depend_on_the_run(run, store):
    options = AUTO | {"observables": ["density", "profile", "pair"], "max_distance": 1}
    rates = {"rates": {"q": "back"}, "sweep": {"back": [0, 0.3]}}
    made = tasep("simulation", "uniform(0.5, 1)", 8, 12, boundary=ENDS, options=options, **rates)
    whole = run(made)
    assert not doubts.of_cells(whole) and whole.burn_in.dims == ("back", "realization")
    assert (whole.duration > 40 * whole.autocorrelation_time.mean("realization")).all()
    assert "burn_in" in tables.text(ensemble.average(whole), 5)
    run(made.set(realizations=3, back=[0.3]), store)
    assert_same_bits(whole, run(made.set(checkpoint_seconds=0.01), store).sortby("back"))
    exact = ensemble.average(whole.density - run(made.set(kind="exact")).density)
    assert (abs(exact.density) < 4 * exact.density_err).all()
    with pytest.raises(InputError, match=r"options.burn_in: auto in the store"):
        run(made.set(burn_in=100), store)


def test_the_ceiling_is_a_warning_that_names_its_points(run):
    sweep, options = {"sites": [4, 60]}, AUTO | {"max_time": "40000 / L"}
    ds = run(tasep("simulation", 1, None, 8, boundary=ENDS, sweep=sweep, options=options))
    (text,) = doubts.of_cells(ds)
    assert "no steady value" in text and text.endswith("1 of 2 point(s):\n  sites = 60")
    assert ds.unrelaxed.mean("realization").values.tolist() == [0, 1]


def test_helpers_keep_the_names_of_new_options(run):
    rates = {"bond": 1, "tilts": 1, "time_unit": 1, "max_time": 1}
    p = "0.55 * bond * tilts * time_unit * max_time"
    old = run(study("simulation", 8, 2, rates | {"p": p}, options={"burn_in": 7}))
    assert_same_bits(old, run(study("simulation", 8, 2, options={"burn_in": 7})))
    options = {"burn_in": "auto", "duration": "duration"}
    swept = run(study("simulation", 8, 2, sweep={"duration": [200]}, options=options))
    assert swept.burn_in.dims == ("duration", "realization")


def test_functions_are_measured_like_any_observable(run):
    options = AUTO | {"observables": ["density", triples, neighbours]}
    rates = {"sweep": {"w": [0.1, 0.2], "sites": [5, 6]}, "boundary": ENDS}
    made = study("simulation", realizations=64, options=options, **rates)
    assert pickle.loads(pickle.dumps(made)) == made
    found, exact = run(made), run(made.set(kind="exact"))
    assert found.neighbours.dims[-1] == "bond" and not doubts.of_cells(found)
    assert found.triples_thermal_error.min() > 0 and "check_drift_of_triples" in found
    for factor, fits in (1, True), (1.15, False):
        off = ensemble.average(found[["triples", "neighbours"]] - factor * exact)
        assert all(
            (abs(off[n] / off[f"{n}_err"]).max() < 4) == fits for n in ("triples", "neighbours")
        )
    one = averages_of(found.isel(realization=[0]), is_one_sample=True)
    assert (one.triples_err == found.triples_thermal_error.isel(realization=0)).all()
    with pytest.raises(InputError, match="only describes the function triples"):
        Study(**json.loads(found.attrs["study"]))


def test_a_drift_in_a_function_alone_is_a_warning(run):
    ds = run(study("simulation", 20, 64, options={"observables": [triples]}))
    assert not doubts.of_cells(ds)
    ds["check_drift_of_triples"] = ds.check_drift_of_triples + 2
    assert "a drift in the observable triples" in doubts.of_cells(ds)[0]


@pytest.mark.parametrize("kind", ["simulation", "exact"])
def test_a_changed_function_is_noticed(run, store, kind):
    def made(site, realizations):
        function = defined(f"def f(n):\n    return n[:, {site}]")
        return study(kind, 6, realizations, options={"observables": function})

    run(made(0, 3), store)
    assert run(made(" 0 ", 4), store).f.count() == 4
    with pytest.raises(
        InputError, match=r"options.observables \(f\): the function f has been edited"
    ):
        run(made(1, 5), store)


def test_a_checkpoint_is_taken_up_only_by_the_function_that_began_it():
    def compute(site, saved=None, pauses=False):
        options = {"observables": defined(f"def f(n):\n    return n[:, {site}]"), "duration": 1e5}
        options["burn_in"] = 100
        made = resolve(study("simulation", 8, 1, options=options))
        point = made.point({})
        step = step_of(made, point, {}, range(1), lambda r: made.model.chain(point, r))
        checkpoint = Checkpoint(saved, lambda: pauses)
        try:
            return made.kind.compute_abreast([(made.kind, step)], checkpoint)
        except Pause:
            return {name: np.array(values) for name, values in checkpoint.arrays().items()}

    begun, epoch = compute(0, pauses=True), "run/batch 0/pass 0/state/epoch"
    assert compute(0, begun, pauses=True)[epoch] == begun[epoch] + 1
    assert compute(1, begun)["f"] == compute(1)["f"] != compute(0, begun)["f"] == compute(0)["f"]


def thermal_error(n):
    return n[:, 0]


def first_sites(n):
    return n[:, : n.sum(-1).max()]


def noisy(n):
    return n[:, 0] + np.random.random(len(n))


def unknown(n, width):
    return n


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": ["density", thermal_error]}, "the name 'thermal_error' twice"),
        ({"observables": [triples, triples]}, "two are called triples"),
        ({"observables": [noisy]}, "random"),
        ({"observables": [first_sites]}, "first_sites (has the shape|must always return the same)"),
        ({"observables": [unknown]}, "unknown takes 'width', which the study does not define"),
        ({"observables": ["scgf"], "tilts": [1]}, "options.observables: scgf cannot be simulated"),
        ({"initial": "emtpy"}, "did you mean 'empty'"),
        ({"initial": "step"}, "options.initial: unknown name 'step'"),
        ({"initial": "l / 4"}, "between 0 and 1, but is 1.25 on site 5"),
        ({"initial": "deposition"}, "options.initial: it cannot depend on the disorder"),
        ({"times": [1], "bond": "L / 3"}, "bond: .*whole"),
        ({"times": [1], "bond": "L"}, "bond is 8, but the bonds are 0 to 7"),
        ({"times": [1], "time_unit": "8 - L"}, "time_unit: must be positive"),
        (AUTO | {"max_time": 0}, "options.max_time: must be positive"),
        ({"burn_in": "automatic"}, "options.burn_in: unknown name 'automatic'"),
    ],
)
def test_bad_options_are_named(run, options, message):
    with pytest.raises(InputError, match=message):
        run(study("simulation", 8, 2, options=options))


@pytest.mark.parametrize("kind", ["simulation", "exact"])
def test_a_step_is_one_line_at_any_size(run, kind):
    options = {"initial": "l < L * share", "times": [0], "observables": "profile_t"}
    sweep = {"sites": [4, 8], "share": [0.25, 0.5]}
    found = run(tasep(kind, 1, None, 1, boundary=ENDS, sweep=sweep, options=options)).profile_t
    assert ((found == (found.site < found.sites * found.share)) | (found.site >= found.sites)).all()


def test_times_and_lags_are_counted_in_the_unit(run):
    options = {"times": [0.5, 1], "lags": [0.25], "bond": "L // 2"}
    sweep = {"sites": [4, 9]}
    scaled = run(study("exact", 0, 1, sweep=sweep, options=options | {"time_unit": "L^0.5"}))
    plain = run(study("exact", 9, 1, options=options | {"times": [1.5, 3], "lags": [0.75]}))
    assert scaled.time.long_name.endswith("in units of L^0.5") and scaled.time[0] == 0.5
    for name in "density_t", "autocorrelation", "crossings_t":
        np.testing.assert_array_equal(scaled[name].sel(sites=9), plain[name])


@pytest.mark.parametrize("option", ["bond", "time_unit", "max_time"])
def test_an_option_that_nothing_uses_is_a_warning(client, store, option):
    options = {"observables": "density", "burn_in": 100, "duration": 1000, option: 3}
    made = study("simulation", 8, 8, options=options)
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as said:
        ensemble.run(made, store, client, progress=False)
    assert [str(one.message).partition(",")[0] for one in said] == [
        f"options: {option} has no effect"
    ]


def test_the_exact_variance_is_that_of_the_simulated_transport(run):
    """Without disorder, the samples of a simulation differ in their thermal noise alone."""
    options = {"observables": ["transport_t"], "times": [20, 220]}
    made = study("simulation", 12, 4096, {"deposition": "0.5 + 0.4 * cos(l)"}, options=options)
    found = run(made)
    found["later"] = found.transport_t.diff("time").squeeze("time", drop=True) / 200**0.5
    found = ensemble.spread(found[["later"]])
    exact = ensemble.solve(made.chain(), "current_variance")["current_variance"]
    assert abs(found.later_var - exact) < 3 * found.later_var_err < 0.15 * exact

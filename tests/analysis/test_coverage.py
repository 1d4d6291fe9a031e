"""Simulated error bars cover the exact values as often as they should."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble.engine.error_bars import needed_for
from ensemble.physics.model.observables import SIMULATED
from tests.analysis.tails import Tails

CELLS, SITES = 400 * 384, 8
STEADY = ["density", "current", "profile", "pair", "autocorrelation"]
TIMED = {"observables": [*STEADY, "density_t", "profile_t", "transport_t"], "times": [2]}
ENDS = {"left_in": 1, "right_out": 1}
MODELS = {
    "open TASEP": ({"p": 1}, ENDS),
    "TASEP ring": ({"p": 1}, {}),
    "ASEP": (
        {"p": 1, "q": 0.3},
        {"left_in": 0.6, "left_out": 0.1, "right_in": 0.1, "right_out": 0.4},
    ),
    "one disordered chain": ({"p": [1, 0.6, 0.9, 0.5, 0.8, 1, 0.7]}, ENDS),
    "dimers of order 1/L": ({"p": 1, "deposition": "0.3 / L", "evaporation": "0.1 / L"}, ENDS),
    "the paper's rates": ({"p": 0.7, "q": 0.3, "deposition": 0.8, "evaporation": 0.2}, {}),
}


def cells_and_truth(run, model, **options):
    """Many simulated cells of a model, and the exact value of each observable."""
    rates, boundary = MODELS[model]
    options |= {"lags": [1], "max_distance": 2, "initial": "alternating"}
    common = {"sites": SITES, "rates": rates, "boundary": boundary}
    times = {"burn_in": 150, "duration": 150}
    cells = run(
        ensemble.Study(kind="simulation", realizations=CELLS, options=options | times, **common)
    )
    options.pop("share_clocks", None)
    exact = run(ensemble.Study(kind="exact", realizations=1, options=options, **common))
    names = options["observables"]
    truth = {name: exact[name].isel(realization=0).values for name in names}
    return cells[[name for name in needed_for(names) if name in cells]], truth


def in_runs(cells, count, length):
    """The cells as many studies of `count` realizations, which begin `length` cells apart."""
    places = np.arange(0, CELLS - length + 1, length)[:, None] + np.arange(count)
    runs = cells.drop_vars(["realization", "group", "disorder_seed"])
    runs = runs.isel(realization=xr.Variable(("run", "realization"), places))
    return runs.assign_coords(group=("realization", cells.group.values[:count]))


def checked_tails(runs, exact, cells):
    """The tails of each result. A spread is compared with that of all the cells together."""
    averages = ensemble.average(runs)
    found = {name: Tails.of(averages, name, truth) for name, truth in exact.items()}
    scalars = ["density", "current"]
    # A variable that the user has computed keeps its thermal noise, which is all that varies here.
    spread = ensemble.spread(1.0 * runs[scalars])
    for name in [name for name in scalars if cells[name].std() > 1e-9]:
        values = cells[name].values
        found[f"{name}_var"] = Tails.of(spread, f"{name}_var", values.var())
        found[f"{name}_median"] = Tails.of(spread, f"{name}_median", np.median(values))
    # A single result may miss the bounds by the noise of this many studies.
    independent = min(runs.sizes["run"], 400)
    for name, tails in found.items():
        assert tails.are_light(independent), (runs.sizes, name, tails)
        assert name.endswith("_var") or tails.are_sharp(independent), (runs.sizes, name, tails)
    return found


def marked(model):
    """A chain that is one-way and one that is not are among the slow tests."""
    is_usual = model in ("open TASEP", "the paper's rates")
    return pytest.param(model, marks=pytest.mark.slow if is_usual else pytest.mark.verification)


@pytest.mark.parametrize("model", [*map(marked, MODELS)])
def test_errors_have_gaussian_tails(run, model):
    """All results together meet the bounds, and no single one misses them beyond its noise."""
    cells, exact = cells_and_truth(run, model, **TIMED)
    if model == "TASEP ring":
        del exact["density"], exact["density_t"]
    means, spreads = [], []
    for count in 20, 40, 100, 384, 1000:
        for name, tails in checked_tails(in_runs(cells, count, count), exact, cells).items():
            (means if name in exact else spreads).append(tails)
    assert Tails.pooled(means).are_light() and Tails.pooled(means).are_sharp()
    assert Tails.pooled(spreads).are_light()


@pytest.mark.parametrize("model", [*map(marked, ["ASEP", "the paper's rates"])])
def test_groups_that_share_their_clocks_meet_the_bounds(run, model):
    """Six groups leave no room to spare, so the noise of the test is allowed for."""
    cells, exact = cells_and_truth(run, model, observables=STEADY[:3], share_clocks=True)
    assert cells.shares_clocks.all()
    for count, length in (384, 384), (400, 448), (1000, 1024):
        checked_tails(in_runs(cells, count, length), exact, cells)
    if model == "the paper's rates":
        ignoring = ensemble.average(in_runs(cells, 384, 384).drop_vars("group"))
        assert not Tails.of(ignoring, "current", exact["current"]).are_light(400)


@pytest.mark.parametrize("count", [2, 5, 7, 16, 385])
def test_every_variable_of_a_stored_run_has_an_error(run, count):
    rates = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
    options = {"observables": list(SIMULATED), "times": [0, 0.1, 30], "lags": [1]}
    study = ensemble.Study(
        kind="simulation",
        sites=SITES,
        realizations=count,
        rates=rates,
        boundary={"left_in": 1, "right_out": 1},
        options=options,
    )
    averages = ensemble.average(run(study))
    for name in SIMULATED:
        assert np.isfinite(averages[f"{name}_err"]).all()
    assert averages.density_err > 0.1 * averages.thermal_error / count**0.5
    # No particle has reached the last site by the second time, but one could have.
    at_first, later = averages.profile_t_err[:2, -1].values
    assert at_first == 0 and later > 0.9 / count

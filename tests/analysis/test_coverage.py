"""Simulated error bars cover the exact values as often as they should."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import ensemble
from ensemble import Boundary, Chain
from ensemble.physics.monte_carlo.group import simulate_group
from ensemble.physics.monte_carlo.schedule import Protocol
from ensemble.physics.observables import OBSERVABLES, Measurement
from ensemble.study.groups import Groups

RUNS, COUNTS, SITES = 200, (5, 16, 40, 130, 1000), 8
MEASUREMENT = Measurement(tuple(OBSERVABLES), times=(2,), lags=(1,), max_distance=2)
ENDS = Boundary(left_in=1, right_out=1)
MODELS = {
    "open TASEP": Chain(1, 0, 0, 0, sites=SITES, boundary=ENDS),
    "TASEP ring": Chain(1, 0, 0, 0, sites=SITES),
    "ASEP": Chain(1, 0.3, 0, 0, sites=SITES, boundary=Boundary(0.6, 0.1, 0.1, 0.4)),
    "one disordered chain": Chain([1, 0.6, 0.9, 0.5, 0.8, 1, 0.7], 0, 0, 0, boundary=ENDS),
    "dimers of order 1/L": Chain(1, 0, 0.3 / SITES, 0.1 / SITES, sites=SITES, boundary=ENDS),
    "the paper's rates": Chain(0.7, 0.3, 0.8, 0.2, sites=SITES),
}


def many_runs(chain):
    """The cells of a study of 1,000 realizations, for each of many seeds."""
    protocol, groups = Protocol(MEASUREMENT, 150, 150, "alternating"), Groups()
    shapes = ensemble.solve(chain, OBSERVABLES, times=[2], lags=[1], max_distance=2)
    cells = {name: np.empty((RUNS, 1000, *np.shape(v))) for name, v in shapes.items()}
    for seed in range(RUNS):
        for wanted in groups.split(range(1000)):
            members = groups.members(wanted[0])
            _, results = simulate_group(lambda _: chain, members, wanted, protocol, seed)
            for name, values in cells.items():
                values[seed, wanted] = results[name]
    variables = {
        name: (("seed", "realization", *OBSERVABLES[name].dims), v) for name, v in cells.items()
    }
    return xr.Dataset(variables, {"group": ("realization", groups.labels(np.arange(1000)))})


def coverage(averages, name, truth, errors):
    return float((abs(averages[name] - truth) <= errors * averages[f"{name}_err"] + 1e-9).mean())


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_one_and_two_errors_cover_as_students_t_says(model):
    """Over 200 runs, the two shares scatter by 0.034 and 0.022. Four times that is allowed."""
    chain, options = MODELS[model], {"times": [2], "lags": [1], "max_distance": 2}
    exact = ensemble.solve(chain, OBSERVABLES, initial="alternating", **options)
    runs = many_runs(chain)
    for count in COUNTS:
        some = runs.isel(realization=slice(count))
        averages, freedom = ensemble.average(some), len(np.unique(some.group)) - 1
        one, two = (2 * scipy.stats.t.cdf(k, freedom) - 1 for k in (1, 2))
        for name, truth in exact.items():
            assert np.isfinite(averages[f"{name}_err"]).all()
            found = [coverage(averages, name, truth, errors) for errors in (1, 2)]
            print(model, count, name, np.round(found, 2), np.round([one, two], 2))
            assert found[0] > one - 0.136 and found[1] > two - 0.088, (count, name)
            is_conserved = model == "TASEP ring" and name.startswith("density")
            assert is_conserved or found[0] < one + 0.136, (count, name)
    as_if_independent = ensemble.average(runs.drop_vars("group"))
    assert coverage(as_if_independent, "current", exact["current"], 1) < one - 0.136


@pytest.mark.parametrize("count", [2, 5, 7, 16, 385])
def test_every_variable_of_a_stored_run_has_an_error(run, count):
    rates = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
    options = {"observables": list(OBSERVABLES), "times": [0, 0.1, 30], "lags": [1]}
    study = ensemble.Study(
        kind="simulation",
        sites=SITES,
        realizations=count,
        rates=rates,
        boundary={"left_in": 1, "right_out": 1},
        options=options,
    )
    averages = ensemble.average(run(study))
    for name in OBSERVABLES:
        assert np.isfinite(averages[f"{name}_err"]).all()
    assert averages.density_err > 0.1 * averages.thermal_error / count**0.5
    # No particle has reached the last site by the second time, but one could have.
    assert averages.profile_t_err[:2, -1].values.tolist() == [0, 1 / (count + 1)]

"""Simulated error bars cover the exact values as often as they should."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Boundary, Chain
from ensemble.engine.error_bars import needed_for
from ensemble.physics.model.observables import OBSERVABLES, SIMULATED, Measurement
from ensemble.physics.monte_carlo import group
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.methods import KERNEL, Method, is_independent
from ensemble.study.record.groups import DEALT, SIZE, WAYS, Groups
from tests.analysis.tails import Tails
from tests.monte_carlo_checks import OF_THE_WHOLE_CHAIN as WHOLE
from tests.support import study

SEEDS, COUNTS, SITES = 400, (20, 40, 100, 384, 1000), 8
OPTIONS = {"times": [2], "lags": [1], "max_distance": 2}
MEASUREMENT = Measurement(WHOLE, times=(2,), lags=(1,), max_distance=2)
ENDS = Boundary(left_in=1, right_out=1)
MODELS = {
    "open TASEP": Chain(1, 0, 0, 0, sites=SITES, boundary=ENDS),
    "TASEP ring": Chain(1, 0, 0, 0, sites=SITES),
    "ASEP": Chain(1, 0.3, 0, 0, sites=SITES, boundary=Boundary(0.6, 0.1, 0.1, 0.4)),
    "one disordered chain": Chain([1, 0.6, 0.9, 0.5, 0.8, 1, 0.7], 0, 0, 0, boundary=ENDS),
    "dimers of order 1/L": Chain(1, 0, 0.3 / SITES, 0.1 / SITES, sites=SITES, boundary=ENDS),
    "the paper's rates": Chain(0.7, 0.3, 0.8, 0.2, sites=SITES),
}


def many_cells(chain):
    """The cells of six full groups for each of many seeds, as (seed, realization, ...)."""
    protocol, groups, cells = Protocol(MEASUREMENT, 150, 150, "alternating"), Groups(), {}
    for seed in range(SEEDS):
        for members in groups.split(range(DEALT)):
            _, results = group.simulate_group(
                lambda _: chain, groups.members, members, protocol, seed
            )
            for name in [name for name in needed_for(WHOLE) if name in results]:
                if name not in cells:
                    cells[name] = np.empty((SEEDS, DEALT, *results[name].shape[1:]))
                cells[name][seed, members] = results[name]
    return cells


def in_runs(cells, count, attrs):
    """The cells as many studies of `count` realizations, each in the groups that it would have."""
    labels = Groups().labels(np.arange(count))

    def cut(values):
        inner = values.shape[2:]
        if count <= DEALT:
            return values[:, : DEALT // count * count].reshape(-1, count, *inner)
        whole = values.reshape(SEEDS, SIZE, WAYS, *inner).swapaxes(1, 2).reshape(-1, *inner)
        length = -(-count // SIZE) * SIZE
        runs = whole[: len(whole) // length * length].reshape(-1, length, *inner)
        return runs[:, np.argsort(np.argsort(labels, kind="stable"))]

    dims = {name: OBSERVABLES[name].dims if name in OBSERVABLES else () for name in cells}
    variables = {name: (("run", "realization", *dims[name]), cut(v)) for name, v in cells.items()}
    return xr.Dataset(variables, {"group": ("realization", labels)}, attrs)


def tails_of(runs, exact, cells):
    """The tails of each result. A spread is compared with that of all the cells together."""
    averages = ensemble.average(runs)
    found = {name: Tails.of(averages, name, truth) for name, truth in exact.items()}
    scalars = ["density", "current"]
    spread = ensemble.spread(runs[[*scalars, KERNEL]])
    for name in [name for name in scalars if cells[name].std() > 1e-9]:
        found[f"{name}_var"] = Tails.of(spread, f"{name}_var", cells[name].var())
        found[f"{name}_median"] = Tails.of(spread, f"{name}_median", np.median(cells[name]))
    return found


def marked(model):
    """One model by passage times and one on shared clocks are among the slow tests."""
    is_usual = model in ("open TASEP", "the paper's rates")
    return pytest.param(model, marks=pytest.mark.slow if is_usual else pytest.mark.verification)


@pytest.mark.parametrize("model", [*map(marked, MODELS)])
def test_errors_have_gaussian_tails(run, model):
    """All results together meet the bounds, and no single one misses them beyond its noise."""
    exact = ensemble.solve(MODELS[model], WHOLE, initial="alternating", **OPTIONS)
    cells = many_cells(MODELS[model])
    options = OPTIONS | {"observables": list(WHOLE)}
    attrs = run(study("simulation", SITES, 1, options=options)).attrs
    if model == "TASEP ring":
        del exact["density"], exact["density_t"]
    means, spreads = [], []
    for count in COUNTS:
        # Studies that are cut from the same groups are not independent of each other.
        independent = SEEDS * DEALT // max(count, DEALT)
        for name, tails in tails_of(in_runs(cells, count, attrs), exact, cells).items():
            print(model, count, name, tails)
            (means if name in exact else spreads).append(tails)
            assert tails.are_light(independent), (count, name, tails)
            assert name.endswith("_var") or tails.are_sharp(independent), (count, name, tails)
    print(model, "pooled", Tails.pooled(means), Tails.pooled(spreads))
    assert Tails.pooled(means).are_light() and Tails.pooled(means).are_sharp()
    assert Tails.pooled(spreads).are_light()
    if model == "the paper's rates":
        assert not is_independent(cells[KERNEL]).any()
        ignoring = ensemble.average(in_runs(cells, DEALT, attrs).drop_vars("group"))
        assert not Tails.of(ignoring, "current", exact["current"]).are_light(SEEDS)


@pytest.mark.verification
def test_six_whole_groups_meet_the_bounds_in_the_steady_state(run, monkeypatch):
    """Long runs have them. They leave no room to spare, so the noise of the test is allowed for."""
    monkeypatch.setattr(group, "_CHEAP_ATTEMPTS", 0)
    exact = ensemble.solve(MODELS["ASEP"], ["density", "current", "profile"])
    cells = many_cells(MODELS["ASEP"])
    assert (cells[KERNEL] == Method.SLICED).all()
    attrs = run(study("simulation", SITES, 1)).attrs
    for count in COUNTS:
        independent = SEEDS * DEALT // max(count, DEALT)
        for name, tails in tails_of(in_runs(cells, count, attrs), exact, cells).items():
            assert tails.are_light(independent), (count, name, tails)
            assert name.endswith("_var") or tails.are_sharp(independent), (count, name, tails)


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

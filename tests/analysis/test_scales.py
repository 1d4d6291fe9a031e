"""Errors scale with the values, also where their squares or fourth powers fit in no float."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import average, jackknife, spread
from ensemble.analysis import samples as reading
from ensemble.analysis.plots import histograms
from tests.support import study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCALES = [1e-180, 1e180]


def cells(is_grouped):
    """Ordinary, heavy-tailed and complex samples, whose size grows along the realizations."""
    rng, count = np.random.default_rng(0), 120
    x = rng.lognormal(0, [[0.1], [3]], (2, count)) * np.arange(1, count + 1)
    coords = {"w": [1.0, 2.0]} | {"group": ("realization", np.arange(count) % 6)}
    dims = ("w", "realization")
    dataset = xr.Dataset({"x": (dims, x), "z": (dims, x * np.exp(1j * x))}, coords)
    return dataset if is_grouped else dataset.drop_vars("group")


def assert_scaled(found, expected, scale, names):
    for name in (each + suffix for each in names for suffix in ("", "_err")):
        assert abs(expected[name]).min() > 0
        np.testing.assert_allclose(found[name] / scale, expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("is_grouped", [False, True])
@pytest.mark.parametrize("scale", SCALES)
def test_means_and_their_errors(scale, is_grouped, monkeypatch):
    dataset = cells(is_grouped)
    expected = average(dataset)
    monkeypatch.setattr(reading, "TILE_BYTES", 500)
    assert_scaled(average(scale * dataset), expected, scale, "xz")
    found, expected = (
        jackknife(k * dataset[["x"]][{"realization": slice(24)}], abs) for k in (scale, 1)
    )
    assert_scaled(found, expected, scale, "x")


@pytest.mark.parametrize("is_grouped", [False, True])
@pytest.mark.parametrize("scale", SCALES)
def test_spreads(scale, is_grouped):
    dataset = cells(is_grouped)
    expected = spread(dataset)
    assert_scaled(spread(scale**0.75 * dataset), expected, scale**1.5, ["x_var", "z_var"])
    with pytest.warns(ensemble.AccuracyWarning, match="variance of x .* w = 1.0; multiply x"):
        found = spread(scale * dataset.x)
    assert found.x_var.isnull().all() and found.x_var_err.isnull().all()
    assert_scaled(found, expected, scale, ["x_median", "x_typical"])


@pytest.mark.parametrize("scale", SCALES)
def test_fits_and_histograms(scale):
    dataset = cells(False).rename(x="density").isel(realization=slice(8))
    dataset = xr.concat([dataset, (dataset**2).assign_coords(w=dataset.w + 7)], "w")
    expected = ensemble.fit_density(dataset)
    assert_scaled(ensemble.fit_density(scale * dataset), expected, scale, ["rho0", "b"])
    narrow = ensemble.fit_density(dataset.assign_coords(w=scale**0.5 * dataset.w))
    assert_scaled(narrow, expected, 1 / scale, "b")
    edges = [histograms._bins([k * dataset.density], is_log=False) / k for k in (scale, 1)]
    np.testing.assert_allclose(*edges)


@pytest.mark.parametrize("scale", SCALES)
def test_a_scaled_occupation_is_no_longer_taken_for_one(scale):
    values = np.random.default_rng(0).integers(0, 2, (1, 3, 60))
    coords = {"group": ("realization", np.arange(60) % 6), "time": [1.0]}
    dataset = xr.Dataset({"profile_t": (("time", "site", "realization"), values)}, coords)
    assert_scaled(average(scale * dataset), average(2 * dataset), scale / 2, ["profile_t"])


@pytest.mark.slow
def test_targets_and_control_variates(run):
    def scaled(scale):
        rates = {"p": "uniform(0.5, 1) * binary(1, 0.1, 0.002)", "q": 0}
        made = study(lambda chain: {"x": scale * chain.p.mean()}, 8, 2000, rates)
        return run(made.set({"target.x": 0.02 * scale}))

    dataset = scaled(1)
    assert 300 < dataset.x.count() < 2000
    for scale in SCALES:
        found = scaled(scale)
        assert found.x.count() == dataset.x.count()
        assert_scaled(average(found, True), average(dataset, True), scale, "x")


@pytest.mark.parametrize("scale", SCALES)
def test_a_simulation_in_any_unit_of_time(scale):
    def simulated(k):
        chain = ensemble.Chain(0.7 * k, 0.3 * k, 0.8 * k, 0.2 * k, sites=16)
        return ensemble.simulate(chain, seed=0, burn_in=100 / k, duration=1000 / k, runs=8)

    error, expected = (simulated(k)["current_thermal_error"].mean() / k for k in (scale, 1))
    assert error == pytest.approx(expected, rel=0.2)

import numpy as np
import pytest
import xarray as xr

import ensemble
from tests.support import study


def test_localization_length_inverts_the_mean(run):
    dataset = run(study(sites=2000, realizations=100, sweep={"omega": [0.3, 0.7]}))
    found, means = ensemble.localization_length(dataset), ensemble.average(dataset)
    np.testing.assert_allclose(found.xi_p, 1 / means.inv_xi_p)
    np.testing.assert_allclose(found.xi_q_err, means.inv_xi_q_err / means.inv_xi_q**2, rtol=0.01)


def test_zero_crossings_match_the_reference(run):
    sweep = {"p": [0.5, 0.6, 0.7, 0.8, 0.9, 1], "omega": {"start": 0.37, "stop": 0.45, "num": 17}}
    found = ensemble.zero_crossing(run(study(sites=65536, realizations=40, sweep=sweep)))
    np.testing.assert_allclose(
        found.crossing, [np.nan, 0.439, 0.386, 0.394, 0.403, 0.406], atol=1.5e-3
    )
    assert (found.crossing_err[1:] < 5e-4).all() and found.crossing_err[0].isnull()


@pytest.mark.slow
def test_the_coefficient_b_matches_the_reference(run):
    sweep = {"p": [0.5, 0.55, 0.7, 1], "w": [0, 0.01]}
    dataset = run(study("exact", 1000, 150, sweep=sweep, options={"observables": "density"}))
    fit = ensemble.fit_density(dataset, reduce_variance=True)
    np.testing.assert_allclose(fit.b, [0.05084, 0.05073, 0.04929, 0.04356], atol=1.5e-4)
    np.testing.assert_allclose(fit.rho0, 2 / 3, atol=1e-10)


def test_the_jackknife_keeps_correlations_across_a_sweep(run):
    dataset = run(study("exact", 100, 64, sweep={"w": [0.19, 0.2]}))
    found = ensemble.jackknife(dataset, lambda mean: float(mean.density[1] - mean.density[0]))
    differences = dataset.density[1] - dataset.density[0]
    assert found.value_err == pytest.approx(differences.std(ddof=1) / 8)
    assert found.value_err < ensemble.average(dataset).density_err[0] / 10


@pytest.mark.parametrize("boundary", [{}, {"left_in": 0.3, "right_out": 0.6}])
def test_connected_correlations(run, boundary):
    options = {"observables": ["density", "profile", "pair", "autocorrelation"], "lags": [0, 300]}
    dataset = run(study("exact", 60, 12, options=options, boundary=boundary))
    local, whole = ensemble.connected(dataset, local=True), ensemble.connected(dataset)
    assert abs(local.pair[-1]) < 1e-6 < abs(local.pair[0])
    assert abs(local.autocorrelation[-1]) < 1e-10 < whole.autocorrelation[-1]
    density = dataset.density.mean()
    assert whole.autocorrelation[0] == pytest.approx(density * (1 - density))


def test_mean_magnitude_survives_underflow(run):
    dataset = run(study("flow", 4096, 30, sweep={"omega": 0.3}))
    found, plain = ensemble.mean_magnitude(dataset), np.exp(dataset.log_magnitude[..., :5])
    np.testing.assert_allclose(found.magnitude[..., :5], plain.mean("realization"))
    error = ensemble.average(plain).log_magnitude_err
    np.testing.assert_allclose(found.magnitude_err[..., :5], error, atol=1e-14)
    last = found.sel(coefficient="q", iteration=12)
    assert last.magnitude == 0 and -5000 < last.log_mean_magnitude < -2000


def test_what_is_missing_is_named(run):
    dataset = run(study())
    with pytest.raises(ensemble.InputError, match="needs density"):
        ensemble.fit_density(dataset)
    with pytest.raises(ensemble.InputError, match="sweep over omega_im"):
        ensemble.zero_crossing(dataset, along="omega_im")
    with pytest.raises(ensemble.InputError, match="expected a Dataset"):
        ensemble.average("store.zarr")


@pytest.mark.verification
def test_simulation_finds_b_to_half_a_percent(run):
    changes = {"p": 0.5, "realizations": 4096, "duration": 8000, "observables": "density"}
    made = ensemble.Study.load("density", changes)
    simulated = ensemble.fit_density(run(made), reduce_variance=True).squeeze()
    exact = ensemble.fit_density(run(made.set(kind="exact")), reduce_variance=True).squeeze()
    assert simulated.b_err < 0.005 * simulated.b
    assert abs(simulated.b - exact.b) < 3 * simulated.b_err < abs(simulated.b - 0.05)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_jackknife_keeps_the_error_of_very_small_and_very_large_values(scale):
    cells = xr.Dataset({"x": ("realization", [1.0, 2.0, 4.0, 5.0])})
    found = ensemble.jackknife(cells, lambda mean: scale * mean.x)
    assert found.value_err / scale == pytest.approx((10 / 12) ** 0.5)

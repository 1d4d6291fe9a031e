import numpy as np
import pytest
import scipy.optimize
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
    sweep = {"p": [0.5, 0.55, 0.7, 1], "w": [0, 0.01, 0.02]}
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


def exactly(name, along, x, y):
    return xr.Dataset({name: ((along, "realization"), np.outer(y, [1, 1]))}, {along: x})


@pytest.mark.parametrize("curve", [lambda x: 0.3 - x**2, lambda x: np.cos(3 * x), np.log])
@pytest.mark.parametrize("points", [2, 3, 6, 11, 40])
def test_the_error_of_a_crossing_covers_its_interpolation(curve, points):
    x = np.linspace(0.1, 1.3, points)
    found = ensemble.zero_crossing(exactly("inv_xi_p", "omega", x, curve(x)))
    miss = abs(found.crossing - scipy.optimize.brentq(curve, 0.1, 1.3))
    assert 0 < miss < 1.5 * found.crossing_err and found.crossing_err < 3 * (x[1] - x[0]) ** 2


@pytest.mark.slow
def test_the_papers_crossing_is_within_the_error_on_a_coarse_grid(run):
    cells = run(study(sites=65536, realizations=100, sweep={"omega": np.arange(9) / 10}))
    found = ensemble.zero_crossing(cells)
    assert abs(found.crossing - 0.5324) < found.crossing_err < 0.01


@pytest.mark.parametrize("widths", [3, 4, 9])
def test_b_is_the_coefficient_as_the_width_goes_to_0(widths):
    w = np.linspace(0, 0.2, widths)
    found = ensemble.fit_density(exactly("density", "w", w, 0.6 + 0.05 * w**2 / (1 - 2 * w**2)))
    assert abs(found.b - 0.05) < 1.5 * found.b_err and found.b_err < (5e-3 if widths == 3 else 4e-4)
    with pytest.raises(ensemble.InputError, match="three values of w"):
        ensemble.fit_density(exactly("density", "w", [-0.1, 0, 0.1], [1, 2, 1]))


def test_the_mean_phase_is_circular(run):
    cells = run(study("flow", 64, 200, sweep={"omega": [0.3], "omega_im": [0.02]}))
    around_the_cut = np.pi + 0.2 * np.random.default_rng(0).normal(size=200)
    cells.phase.values[0, 0, :, 0, 0] = np.angle(np.exp(1j * around_the_cut))
    points = np.exp(1j * cells.phase).mean("realization")
    found = ensemble.average(cells)
    np.testing.assert_allclose(np.exp(1j * found.phase), points / abs(points), atol=1e-12)
    xr.testing.assert_allclose(ensemble.jackknife(cells, lambda mean: mean).phase, found.phase)
    is_sharp = abs(points) > 0.9
    assert (abs(found.phase - cells.phase.mean("realization")).where(is_sharp) > 1).any()
    assert found.phase_err.where(is_sharp).max() < 0.04 and found.phase_err.max() <= np.pi
    assert ensemble.spread(cells).phase_var.where(is_sharp).max() < 0.4
    plain = np.cos(cells.phase)
    np.testing.assert_allclose(ensemble.average(plain).phase, plain.mean("realization"), atol=1e-12)

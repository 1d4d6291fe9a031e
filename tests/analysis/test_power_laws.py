"""Power laws: their errors, the test of the fit, and data that has no logarithm."""

import warnings

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from matplotlib import pyplot

import ensemble
from ensemble import AccuracyWarning, InputError, fit_power
from tests.analysis.tails import Tails, dealt
from tests.support import study

pytestmark = pytest.mark.filterwarnings("error")

SIZES = np.array([8, 16, 32, 64, 128])
LAW = 3 * SIZES**-1.5


def cells(values, sizes=SIZES):
    """The values are over (sites, realization), or (run, sites, realization)."""
    dims = ("run", "sites", "realization")[-np.ndim(values) :]
    return xr.Dataset({"gap": (dims, values)}, {"sites": sizes})


def noisy(runs, count, sizes=SIZES, correlation=0.95, shared=None):
    """The law 3 L^-1.5, with noise that grows with L and has this correlation between sizes."""
    rng, groups = np.random.default_rng([runs, count]), dealt(count)

    def normal(points):
        own, common = (rng.normal(size=(runs, points, n)) for n in (count, groups.max() + 1))
        return (1 - (shared or 0)) ** 0.5 * own + (shared or 0) ** 0.5 * common[..., groups]

    noise = correlation**0.5 * normal(1) + (1 - correlation) ** 0.5 * normal(len(sizes))
    widths = np.linspace(0.05, 0.25, len(sizes))[:, None]
    dataset = cells(3 * sizes[:, None] ** -1.5 * (1 + widths * noise), sizes)
    return dataset if shared is None else dataset.assign_coords(group=("realization", groups))


def quietly(dataset):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return fit_power(dataset, "gap")


def is_seldom(events, chance):
    return events.sum() <= scipy.stats.binom.ppf(0.9999, events.size, chance)


@pytest.mark.parametrize(
    ("count", "points", "shared"), [(20, 5, None), (20, 150, None), (60, 5, 0.3)]
)
def test_errors_cover_the_truth_and_false_alarms_are_few(count, points, shared):
    fit = quietly(noisy(500, count, np.geomspace(8, 128, points), shared=shared))
    for name, truth in ("exponent", -1.5), ("prefactor", 3):
        tails = Tails.of(fit, name, truth)
        assert tails.are_light(500) and tails.are_sharp(500), tails
    assert is_seldom(fit.p_value < 0.05, 0.05) and is_seldom(fit.p_value < 0.001, 0.001)


def test_errors_that_take_the_points_or_the_clocks_as_independent_fail():
    mean = ensemble.average(noisy(300, 20, np.geomspace(8, 128, 30)))
    lines = [
        np.polyfit(np.log(mean.sites), np.log(y), 1, w=y / error, cov="unscaled")
        for y, error in zip(mean.gap.values, mean.gap_err.values, strict=True)
    ]
    slopes, errors = np.transpose([(line[0], cov[0, 0] ** 0.5) for line, cov in lines])
    naive = xr.Dataset({"exponent": ("run", slopes), "exponent_err": ("run", errors)})
    assert Tails.of(naive, "exponent", -1.5).two > 0.2
    unshared = quietly(noisy(300, 60, shared=0.3).drop_vars("group"))
    assert Tails.of(unshared, "exponent", -1.5).two > 0.2


def test_p_values_are_uniform_for_a_true_law():
    fit = quietly(noisy(500, 40, correlation=0.5))
    assert scipy.stats.kstest(fit.p_value, "uniform").pvalue > 1e-3
    assert (fit.degrees_of_freedom == 3).all()


def test_a_curve_that_one_random_number_decides_raises_no_false_alarm():
    sizes, u = np.geomspace(8, 128, 100), np.linspace(-1, 1, 100)[:, None]
    draws = np.random.default_rng(0).normal(size=(300, 1, 20))
    fit = quietly(cells(sizes[:, None] ** -1.5 * (1 + 0.3 * draws * (u**2 + u)), sizes))
    assert is_seldom(fit.p_value < 0.001, 0.001)


def test_a_correction_to_scaling_is_reported_where_it_is_and_a_narrower_range_mends_it():
    sizes = 2 ** np.arange(3, 11)
    dataset = noisy(3, 100, sizes).assign_coords(run=[0.1, 0.2, 0.3])
    dataset["gap"] = dataset.gap * (1 + (dataset.run == 0.2) * 10 / dataset.sites**2)
    words = r"(?s)not a pure power.*ds.sel\(sites=.*1 of 3 point.*run = 0.2: the local exponent"
    with pytest.warns(AccuracyWarning, match=words):
        fit = fit_power(dataset, "gap")
    assert (fit.p_value < 1e-6).values.tolist() == [False, True, False]
    fit = fit_power(dataset.sel(sites=slice(64, None)), "gap")
    assert (abs(fit.exponent + 1.5) < 3 * fit.exponent_err).all()


def test_a_noisy_point_has_little_weight():
    dataset = noisy(1, 400, correlation=0).isel(run=0)
    dataset.gap[2] += LAW[2] * np.random.default_rng(1).normal(0, 5, 400)
    fit, without = (fit_power(ds, "gap") for ds in (dataset, dataset.drop_isel(sites=2)))
    assert fit.prefactor_err < 1.2 * without.prefactor_err


@pytest.mark.parametrize("factors", [[1], [1, 1, 1], [0.8, 1, 1.2]])
def test_exact_points_are_fitted_and_clear_curvature_is_reported(factors):
    fit = fit_power(cells(np.outer(LAW, factors)), "gap")
    assert [fit.exponent, fit.prefactor] == pytest.approx([-1.5, 3]) and fit.p_value.isnull()
    assert fit.exponent_err.isnull() if len(factors) == 1 else fit.exponent_err < 1e-12
    fit_power(cells(np.outer(LAW * (1 + 0.01 / SIZES), factors)), "gap")
    with pytest.warns(AccuracyWarning, match="not a pure power.*no scatter"):
        fit_power(cells(np.outer(LAW * (1 + 2 / SIZES), factors)), "gap")


def test_two_points_give_the_jackknife_of_their_slope():
    dataset = noisy(1, 100).isel(run=0, sites=[0, 4])
    slope = ensemble.jackknife(dataset, lambda m: np.log(m.gap[1] / m.gap[0]).item() / np.log(16))
    fit = fit_power(dataset, "gap", along="L")
    assert fit.exponent.item() == pytest.approx(slope.value.item())
    assert fit.exponent_err.item() == pytest.approx(slope.value_err.item(), rel=1e-2)
    assert fit.p_value.isnull() and fit.degrees_of_freedom == 0


def test_labels_that_are_not_positive_and_unfinished_points_are_left_out():
    dataset = noisy(2, 30).rename(sites="time")
    expected = fit_power(dataset, "gap", "time")
    padded = dataset.reindex(time=[256, -1, 0, *SIZES, 512])
    padded.gap[:, 1:3], padded.gap[:, 0, 0] = 1, 7
    xr.testing.assert_allclose(fit_power(padded.transpose(), "gap", "time"), expected)
    padded.gap[1, 4:] = padded.gap[1, 0] = np.nan
    assert fit_power(padded, "gap", "time").exponent.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("bad", [0, -1e-4, np.inf])
def test_a_mean_without_a_logarithm_is_left_out_with_a_warning(bad):
    dataset = noisy(1, 30).isel(run=0)
    dataset.gap[-1] = bad
    with pytest.warns(AccuracyWarning, match=r"left out.*\(sites = 128\)"):
        fit = fit_power(dataset, "gap")
    xr.testing.assert_allclose(fit, fit_power(dataset.isel(sites=slice(4)), "gap"))


@pytest.mark.parametrize("scale", [-1, 1e-300, 1e300])
def test_the_prefactor_takes_any_sign_and_size(scale):
    dataset = noisy(2, 20)
    fit, expected = fit_power(scale * dataset, "gap"), fit_power(dataset, "gap")
    fit["prefactor"], fit["prefactor_err"] = fit.prefactor / scale, fit.prefactor_err / abs(scale)
    xr.testing.assert_allclose(fit, expected, rtol=1e-7)


def test_a_prefactor_beyond_floats_is_nan_with_a_warning():
    with pytest.warns(AccuracyWarning, match="prefactor is beyond"):
        fit = fit_power(cells(LAW[:, None], 1e300 * SIZES), "gap")
    assert fit.prefactor.isnull() and fit.exponent.item() == pytest.approx(-1.5)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda ds: ds, ["gaps"], "no variable 'gaps'; did you mean 'gap'"),
        (lambda ds: ds, ["gap", "site"], "along 'site'; did you mean 'sites'"),
        (lambda ds: ds, ["gap", "run"], "needs numbers as the labels of run"),
        (lambda ds: ds.isel(run=0, sites=0), ["gap"], "sweep it"),
        (lambda ds: ds.assign_coords(sites=SIZES - 64), ["gap"], "two or more positive"),
        (lambda ds: 1j * ds, ["gap"], "gap is complex"),
        (ensemble.average, ["gap"], "needs the cells"),
    ],
)
def test_what_cannot_be_fitted_gets_one_message(change, arguments, message):
    with pytest.raises(InputError, match=message):
        fit_power(change(noisy(2, 4)), *arguments)


def test_a_fit_is_plotted_as_other_results_are():
    fit = fit_power(noisy(4, 20).assign_coords(run=[1, 2, 3, 4]), "gap")
    exponent, _ = ensemble.plot(fit).axes
    assert np.array_equal(exponent.lines[0].get_ydata(), fit.exponent)
    assert exponent.get_ylabel() == "exponent of gap against sites"
    (test,) = ensemble.plot(fit, variable="p_value").axes
    assert np.array_equal(test.lines[0].get_ydata(), fit.p_value)
    assert len(ensemble.plot(fit.isel(run=0)).axes) == 2
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_control_variates_lower_the_error_of_a_study(run):
    dataset = run(study("spectrum", realizations=60, sweep={"sites": [4, 6, 8]}))
    plain, reduced = (fit_power(dataset, "gap", reduce_variance=flag) for flag in (False, True))
    assert reduced.prefactor_err < plain.prefactor_err
    assert abs(reduced.exponent - plain.exponent) < 3 * plain.exponent_err

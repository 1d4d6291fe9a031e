"""At most 7% of results lie beyond two errors and 1% beyond three, and a fifth beyond one."""

import functools

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import ensemble
from ensemble import average, jackknife, spread
from ensemble.analysis import distributions
from ensemble.analysis.plots.figure import prepare
from ensemble.analysis.plots.request import Request
from ensemble.engine.moments import Dependence, Grouping, Moments
from ensemble.study.record.groups import Groups
from tests.analysis.tails import Tails, dealt
from tests.support import study

COUNTS, SHARED = (20, 40, 100, 384, 1000), (0, 0.02, 0.1, 0.5, 0.9)
WIDTH = 0.15
"""That of the logarithm of the skewed samples, whose skewness is then 0.46."""
SKEWED = {
    "x": np.exp(WIDTH**2 / 2),
    "x_var": np.expm1(WIDTH**2) * np.exp(WIDTH**2),
    "x_median": 1,
    "x_typical": 1,
}


def cells(values, shares=None, name="x"):
    labels = dealt(values.shape[-1])
    coords = {"group": ("realization", labels), "realization": np.arange(len(labels))}
    dataset = xr.Dataset({name: (("run", "realization"), values)}, coords)
    if shares is not None:
        dataset.coords["shares_clocks"] = dataset[name].dims, np.broadcast_to(shares, values.shape)
    return dataset


@functools.lru_cache(1)
def _normals(runs, count):
    rng, labels = np.random.default_rng(count), dealt(count)
    return rng.normal(size=(runs, count)), rng.normal(size=(runs, 16))[:, labels]


def gaussian(runs, count, shared):
    """Values of variance 1, with the correlation `shared` between the members of a group."""
    own, common = _normals(runs, count)
    return (1 - shared) ** 0.5 * own + shared**0.5 * common


def skewed(runs, count, shared):
    """Cells with a mild skew. They are independent, and recorded as such, if `shared` is None."""
    values = np.exp(WIDTH * gaussian(runs, count, shared or 0))
    return cells(values, shared is not None)


def plain(dataset):
    """The mean, with the error from the scatter of the groups alone."""
    sums = Moments(Dependence(clocks=Grouping(dataset.group.values)))
    sums.add(dataset.x.values)
    return xr.Dataset({"x": ("run", sums.mean), "x_err": ("run", sums.group_error())})


def expected_tails(errors, count, shared):
    """The mean of Gaussians is independent of their scatter, so it can be integrated out."""
    sizes = np.bincount(dealt(count))
    true_error = np.sqrt((1 - shared) / count + shared * (sizes**2).sum() / count**2)
    return Tails(*(2 * scipy.stats.norm.sf(k * errors / true_error).mean() for k in (1, 2, 3)))


def check_gaussian_means(count, runs, noise):
    for shared in SHARED:
        dataset = cells(gaussian(runs, count, shared))
        tails = expected_tails(average(dataset).x_err.values, count, shared)
        assert tails.are_light(noise) and tails.are_sharp(noise), (shared, tails)
    if count < 1000:
        assert not expected_tails(plain(dataset).x_err.values, count, shared).are_light(runs)


@pytest.mark.parametrize("count", COUNTS)
def test_gaussian_means(count):
    """Integrating the mean out makes each run worth at least four."""
    runs = 100_000 // count + 500
    check_gaussian_means(count, runs, 4 * runs)


@pytest.mark.slow
@pytest.mark.parametrize("count", COUNTS)
def test_gaussian_means_meet_the_bounds_strictly(count):
    check_gaussian_means(count, 30_000 if count < 1000 else 3000, None)


@pytest.mark.parametrize("estimate", [average, lambda ds: jackknife(ds, lambda mean: mean)])
def test_skewed_means(estimate):
    datasets = [skewed(3000, count, shared) for count in (20, 40) for shared in (0, 0.1, 0.9)]
    tails = Tails.pooled(Tails.of(estimate(ds), "x", SKEWED["x"]) for ds in datasets)
    assert tails.are_light() and tails.are_sharp(), tails
    control = Tails.pooled(Tails.of(plain(ds), "x", SKEWED["x"]) for ds in datasets)
    assert not control.are_light(3000)


def check_spread(count, runs):
    for shared in (None, *SHARED):
        found = spread(skewed(runs, count, shared))
        for name in ("x_var", "x_median", "x_typical"):
            tails = Tails.of(found, name, SKEWED[name])
            assert tails.are_light(runs), (shared, name, tails)
            # A variance from few samples or few groups is too skewed to meet all three bounds.
            if name != "x_var" or (shared is None and count >= 40):
                assert tails.are_sharp(runs), (shared, name, tails)


@pytest.mark.parametrize("count", [20, 40])
def test_the_spread_of_few_realizations(count):
    check_spread(count, 3000)
    values = skewed(3000, count, None).x.values
    variance, error = distributions._jackknifed_variance(values, None)
    control = xr.Dataset({"x_var": ("run", variance), "x_var_err": ("run", error)})
    assert not Tails.of(control, "x_var", SKEWED["x_var"]).are_light(3000)


@pytest.mark.slow
@pytest.mark.parametrize("count", COUNTS)
def test_the_spread(count):
    check_spread(count, 600_000 // max(count, 50) + 1000)


def test_the_typical_value_of_a_broad_distribution():
    logs = gaussian(20_000, 20, 0)
    found = spread(cells(np.exp(logs), 0))
    tails = Tails.of(found, "x_typical", 1)
    assert tails.are_light() and tails.are_sharp(), tails
    found["x_typical_err"] = found.x_typical * logs.std(axis=1, ddof=1) / 20**0.5
    assert not Tails.of(found, "x_typical", 1).are_light(20_000)


def test_the_median_of_values_on_a_grid():
    values = np.round(5 * gaussian(1000, 400, 0) + 0.4)
    tails = Tails.of(spread(cells(values, 0)), "x_median", 0)
    assert tails.are_light(), tails


def test_the_median_on_a_grid_that_is_about_as_fine_as_its_error():
    rng = np.random.default_rng(0)
    values = np.round(rng.normal(size=(3000, 100)) / 0.15 + rng.uniform(-0.5, 0.5, (3000, 1)))
    tails = Tails.of(spread(xr.Dataset({"x": (("run", "realization"), values)})), "x_median", 0)
    assert tails.are_light() and tails.are_sharp(), tails


def test_a_point_whose_finished_cells_are_all_independent_has_no_groups():
    values = gaussian(4, 40, 0.5)
    shares = np.zeros(values.shape)
    values[1, 30:], shares[1, 30:] = np.nan, np.nan
    shares[2], shares[3] = np.nan, 1
    usual = np.nanstd(values, axis=1, ddof=1) / np.isfinite(values).sum(axis=1) ** 0.5
    grouped = average(cells(values)).x_err.values
    assert (grouped > 1.2 * usual).all()
    for dataset in cells(values, shares), cells(values, shares).chunk(run=1, realization=16):
        np.testing.assert_allclose(average(dataset).x_err, [*usual[:2], *grouped[2:]])
        xr.testing.assert_equal(average(dataset.x), average(dataset))
        xr.testing.assert_allclose(average(2 * dataset).x_err, 2 * average(dataset).x_err)
        for k in range(4):
            xr.testing.assert_allclose(average(dataset.isel(run=k)), average(dataset).isel(run=k))
    independent = cells(values, shares).isel(run=[0, 1])
    for estimate in average, spread, lambda ds: jackknife(ds, lambda mean: mean):
        xr.testing.assert_equal(
            estimate(independent), estimate(independent[["x"]].drop_vars("group"))
        )
    mixed = jackknife(cells(values, shares), lambda mean: mean)
    xr.testing.assert_equal(mixed, jackknife(cells(values), lambda mean: mean))


def test_a_cell_that_shares_no_clocks_is_a_group_of_its_own():
    values, numbers = gaussian(3, 100, 0.5), np.arange(100)
    shares = numbers < np.array([[30], [70], [100]])
    dataset = cells(values, shares)
    for given in dataset, dataset.chunk(run=1, realization=16):
        for k, error in enumerate(average(given).x_err.values):
            labels = np.where(shares[k], dealt(100), numbers)
            apart = cells(values[[k]]).assign_coords(group=("realization", labels))
            assert error == pytest.approx(average(apart).x_err.item())
    assert (average(dataset).x_err[:2] < 0.9 * average(cells(values)).x_err[:2]).all()


def test_arithmetic_between_points_falls_back_on_whole_groups():
    dataset = cells(gaussian(2, 40, 0.5), [[0], [1]])
    for mixed in dataset.mean("run"), dataset.isel(run=1) - dataset.isel(run=0):
        assert average(mixed).x_err == average(cells(mixed.x.values[None], 1)).x_err.item()
        assert average(mixed).x_err > 1.2 * mixed.x.std(ddof=1) / 40**0.5


@pytest.mark.parametrize(("before", "count"), [(120, 190), (384, 500), (384, 768)])
@pytest.mark.slow
def test_a_few_older_groups_among_many_independent_realizations(before, count):
    labels, rng = Groups(before_4=before).labels(count), np.random.default_rng(count)
    own, common = rng.normal(size=(2, 8000, count))
    values = 0.1**0.5 * own + 0.9**0.5 * common[:, labels]
    dataset = cells(values).assign_coords(group=("realization", labels))
    for estimate in average, lambda ds: jackknife(ds, lambda mean: mean):
        tails = Tails.of(estimate(dataset), "x", 0)
        assert tails.are_light() and tails.are_sharp(), tails
    assert not Tails.of(plain(dataset), "x", 0).are_light(8000)


@pytest.mark.parametrize("shares", [0, 1])
def test_a_realization_that_is_there_twice_counts_once(shares):
    once = cells(gaussian(5, 24, 0.1), shares)
    twice = xr.concat([once, once], "realization")
    for estimate in average, lambda ds: jackknife(ds, lambda mean: mean):
        np.testing.assert_allclose(estimate(twice).x_err, estimate(once).x_err)
    np.testing.assert_allclose(spread(twice).x_var_err, spread(once).x_var_err)


def test_the_jackknife_widens_for_the_point_with_the_fewest_groups():
    values = gaussian(2, 1024, 0.5).copy()
    values[0, 384:] = np.nan
    found = jackknife(cells(values), lambda mean: mean.x[0]).value_err
    assert found > 1.4 * plain(cells(values)).x_err[0]


def test_the_time_series_is_a_floor_as_far_as_the_scatter_allows():
    values = np.tile(gaussian(1, 5, 0), (3, 1))
    scatter = values[0].std(ddof=1)
    dataset = cells(values, 0, "density")
    thermal = xr.DataArray(scatter * np.array([0.5, 1.3, 10]), dims="run")
    dataset["thermal_error"] = thermal.broadcast_like(dataset.density)
    bound = np.sqrt(4 / scipy.stats.chi2.ppf(0.1, 4))
    found = average(dataset).density_err
    np.testing.assert_allclose(found, scatter / 5**0.5 * np.array([1, 1.3, bound]))


@pytest.mark.parametrize("count", [20, 23, 31, 40, 100, 384])
def test_occupations_by_exact_binomial_sums(count):
    seen = np.arange(count + 1)
    values = 1.0 * (np.arange(count) < seen[:, None])
    errors = average(cells(values, 0, "profile_t")).profile_t_err.values
    chances = np.geomspace(1e-4, 0.5, 400)[:, None]
    weights, distance = scipy.stats.binom.pmf(seen, count, chances), abs(seen / count - chances)

    def beyond(errors):
        return [(weights * (distance > k * errors)).sum(axis=1) for k in (1, 2, 3)]

    one, two, three = beyond(errors)
    assert two.max() <= 0.07 and three.max() <= 0.01
    assert one[count * chances[:, 0] > 5].mean() >= 0.2
    wald = np.maximum(values.std(axis=1, ddof=1) / count**0.5, 1 / (count + 1))
    assert beyond(wald)[2].max() > 0.03


def test_occupations_of_groups_that_move_in_step():
    """All six groups agree by chance at one site in eight, which alone would look very precise."""
    labels = dealt(60)
    values = 1.0 * (np.random.default_rng(0).random((500, 8, 6)) < 0.3)[..., labels]
    dataset = xr.Dataset(
        {"profile_t": (("run", "site", "realization"), values)}, {"group": ("realization", labels)}
    )
    assert Tails.of(average(dataset), "profile_t", 0.3).are_light()
    assert not Tails.of(average(dataset.isel(site=0)), "profile_t", 0.3).are_light(500)


def test_a_mean_over_sites_is_no_occupation():
    values = 0.5 + 0.01 * gaussian(1, 20, 0)
    found = average(cells(values, 0, "profile_t")).profile_t_err
    assert found.item() == pytest.approx(values.std(ddof=1) / 20**0.5)


@pytest.fixture
def simulated(run):
    options = {"observables": ["density", "current", "pair"], "burn_in": 50, "duration": 200}
    return run(study("simulation", 12, 24, sweep={"w": [0.1, 0.2]}, options=options)).load()


def test_one_sample_is_drawn_with_the_thermal_errors_of_its_own_series(simulated):
    one = simulated.isel(realization=0)
    drawn = prepare(simulated, Request(realization=0), False)[0].averages
    assert np.array_equal(drawn.density_err, one.thermal_error)
    assert np.array_equal(drawn.current_err, one.current_thermal_error)
    assert average(one).density_err.isnull().all()


def test_a_simulation_has_the_plain_errors_of_independent_samples(simulated):
    assert np.array_equal(simulated.group, simulated.realization)
    assert not simulated.shares_clocks.any()
    usual = simulated.pair.std("realization", ddof=1) / 24**0.5
    sums = Moments()
    sums.add(simulated.pair.transpose(..., "realization").values)
    for given in simulated, simulated.pair:
        np.testing.assert_allclose(average(given).pair_err, sums.with_rare_samples(usual.values))


@pytest.mark.parametrize("has_groups", [False, True])
def test_independent_cells_are_treated_so_everywhere(simulated, has_groups):
    if has_groups:
        simulated.coords["group"] = "realization", dealt(24)
        simulated.coords["shares_clocks"] = simulated.density.dims, np.zeros((2, 24))
    simulated["current_thermal_error"] *= 10
    without_groups = simulated.drop_vars(["group", "shares_clocks"], errors="ignore")
    for estimate in (
        average,
        lambda ds: spread(ds.density * ds.current),
        ensemble.connected,
        lambda ds: average(ds, reduce_variance=True),
        lambda ds: average(ds.assign(holes=1 - ds.density)),
    ):
        found = estimate(simulated)
        xr.testing.assert_equal(found, estimate(without_groups))
        assert "shares_clocks" not in found.variables
    panels, _ = prepare(simulated, Request(("current",)), False)
    assert np.array_equal(panels.averages.current_err, average(simulated).current_err)


def test_a_short_simulation_meets_a_target_by_its_groups(run):
    made = study(
        "simulation", 10, 500, options={"burn_in": 100, "duration": 100, "share_clocks": True}
    )
    error = average(run(made).isel(realization=slice(384))).current_err.item()
    for goal, count in (1.001 * error, 384), (0.999 * error, 500):
        assert average(run(made.set({"target.current": goal})))["count"] == count

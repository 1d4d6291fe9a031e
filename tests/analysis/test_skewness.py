"""The skewness that `spread` gives, on distributions whose skewness is known."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from matplotlib import pyplot

import ensemble
from tests.analysis.tails import Tails, dealt

pytestmark = pytest.mark.filterwarnings("error")


def cells(values, **coords):
    coords = {name: ("realization", labels) for name, labels in coords.items()}
    return xr.Dataset({"x": (("run", "realization"), np.asarray(values, float))}, coords)


@pytest.mark.parametrize(
    ("law", "truth"), [("standard_normal", 0), ("standard_gamma", 1), ("standard_exponential", 2)]
)
def test_it_is_nearly_unbiased_and_its_error_covers_the_truth(law, truth):
    shape = [4] * (law == "standard_gamma")
    values = getattr(np.random.default_rng(truth), law)(*shape, size=(1000, 200))
    found = ensemble.spread(cells(values))
    noise = 4 * found.x_skewness.std() / 1000**0.5
    assert abs(found.x_skewness.mean() - truth) < noise
    tails = Tails.of(found, "x_skewness", truth)
    assert tails.are_light(1000) and tails.are_sharp(1000), tails
    if truth == 2:
        assert truth - scipy.stats.skew(values, axis=-1).mean() > noise


def test_the_error_allows_for_shared_clocks():
    rng, groups = np.random.default_rng(0), dealt(384)
    values = rng.normal(size=(600, 384)) + rng.normal(size=(600, 6))[:, groups]
    assert Tails.of(ensemble.spread(cells(values, group=groups)), "x_skewness", 0).are_light(600)
    assert not Tails.of(ensemble.spread(cells(values)), "x_skewness", 0).are_light(600)


def test_repeats_unfinished_cells_and_the_scale_change_nothing():
    values, numbers = np.random.default_rng(0).exponential(size=(3, 40)), np.arange(40)
    once = cells(values, realization=numbers, group=numbers)
    expected = ensemble.spread(once)
    for same in (
        xr.concat([once, once], "realization"),
        cells(np.hstack([values, np.full((3, 5), np.nan)])),
        once + 1e6,
        once * 1e150,
        once * 1e-150,
    ):
        found = ensemble.spread(same)
        for name in "x_skewness", "x_skewness_err":
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


def test_it_is_nan_where_it_is_undefined():
    nan, rounded = np.nan, np.nextafter(0.1, 1)
    rows = [[0.1] * 5, [0] * 5, [0.1] * 4 + [rounded], [1, 2, 4, nan, nan], [1, 2, 3, 4, np.inf]]
    found = ensemble.spread(cells([*rows, [nan] * 5, [0, 0, 0, 0, 1]]))
    for name in "x_skewness", "x_skewness_err":
        assert found[name][:-1].isnull().all() and 0 < found[name][-1] < np.inf


def test_it_gets_a_panel_unless_no_point_has_scatter():
    values = np.random.default_rng(0).exponential(size=(3, 40)) * [[0], [1], [2]] + 1
    found = ensemble.spread(cells(values))
    *_, axes = ensemble.plot(found).axes
    drawn = axes.lines[0].get_ydata().astype(float)
    assert len(ensemble.plot(ensemble.spread(cells(np.ones((3, 9))))).axes) == 3
    pyplot.close("all")
    assert axes.get_ylabel() == "skewness of x"
    np.testing.assert_array_equal(drawn, found.x_skewness)

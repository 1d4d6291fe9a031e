"""Plots whose horizontal axis is an expression in the coordinates."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from typer.testing import CliRunner

import ensemble
from ensemble.cli import app
from tests.support import study

SIZES, TIMES = [4, 8, 16], [0, 1, 10, 100]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def cells():
    """Profiles that depend on site / sites alone. Shorter chains are padded with NaN."""
    labels = {"sites": SIZES, "time": TIMES, "site": range(16), "realization": range(3)}
    ds = xr.Dataset(coords=labels)
    one = xr.ones_like(ds.sites * ds.realization, float)
    profile = (one * ds.site / ds.sites).where(ds.site < ds.sites)
    later = (profile + 0 * ds.time).transpose("sites", "realization", "time", "site")
    return ds.assign(current=one, profile=profile, density_t=one * ds.time, profile_t=later)


def abscissae(axes):
    return [bars.lines[0].get_xdata().astype(float).tolist() for bars in axes.containers]


@pytest.mark.parametrize("x", ["site / sites", "Site/L", "l / L"])
def test_profiles_of_all_sizes_collapse_without_their_padding(cells, x):
    (axes,) = ensemble.plot(cells, variable="profile", x=x).axes
    assert abscissae(axes) == [[k / size for k in range(size)] for size in SIZES]
    assert all(np.allclose(*bars.lines[0].get_data()) for bars in axes.containers)
    assert (axes.get_xlabel(), axes.get_xscale()) == (x, "linear")


def test_only_the_variables_that_have_the_coordinates_are_drawn(cells):
    panels = ensemble.plot(cells, x="site / L").axes
    assert [axes.get_ylabel() for axes in panels] == ["profile", "profile_t"]


def test_the_scale_follows_the_spacing(cells):
    options = {"variable": "density_t", "x": "time / L^1.5"}
    (axes,) = ensemble.plot(cells, select={"time": slice(1, None)}, **options).axes
    assert np.allclose(abscissae(axes), np.outer(np.power(SIZES, -1.5), TIMES[1:]))
    assert axes.get_xscale() == "log"
    assert ensemble.plot(cells, **options).axes[0].get_xscale() == "symlog"
    assert ensemble.plot(cells, xscale="linear", **options).axes[0].get_xscale() == "linear"


def test_a_selected_size_is_a_constant_and_time_zero_gets_no_curve(cells):
    options = {"variable": "profile_t", "x": "(site - L/2) / time"}
    expected = [[(k - 4) / time for k in range(8)] for time in TIMES[1:]]
    assert abscissae(ensemble.plot(cells, select={"L": 8}, **options).axes[0]) == expected
    assert abscissae(ensemble.plot(cells.sel(sites=8), **options).axes[0]) == expected


def test_each_size_gets_a_curve_along_a_shorter_sweep(cells):
    swept = cells.current.expand_dims(w=[1, 2])
    assert abscissae(ensemble.plot(swept, x="w * L").axes[0]) == [[n, 2 * n] for n in SIZES]
    assert abscissae(ensemble.plot(cells.current, x="1 / L").axes[0]) == [[1 / n for n in SIZES]]


def test_the_legend_keeps_its_order_when_long_chains_are_drawn_without_markers():
    ds = xr.Dataset(coords={"sites": [8, 64], "site": range(64), "realization": [0, 1]})
    profile = (ds.sites + ds.site + ds.realization).where(ds.site < ds.sites)
    legend = ensemble.plot(profile, x="site / L").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["8", "64"]


def test_a_name_that_looks_like_an_expression_stays_a_name(cells):
    (axes,) = ensemble.plot(cells.current.rename(sites="a - b"), x="a - b").axes
    assert abscissae(axes) == [SIZES]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "tme / L"}, "no coordinate 'tme'; did you mean 'time'"),
        ({"x": "current * L"}, "only coordinates.*current is not one"),
        ({"x": "site /"}, "x: cannot read"),
        ({"x": "__import__('os')"}, "no meaning"),
        ({"x": "site * uniform(0, 1)"}, "random draws, shift or once"),
        ({"x": "shift(site, 1)"}, "random draws, shift or once"),
        ({"x": "site / L", "y": "time"}, "gives curves, and y = time a map"),
        ({"x": "site / L", "histogram": True}, "takes no x"),
        ({"x": "site / L", "variable": "current"}, "current cannot be drawn.*has no site"),
        ({"x": "1 / L", "select": {"sites": 8}}, "the same at every point"),
        ({"x": "2 * pi"}, "the same at every point"),
        ({"x": "log(-L)"}, "not finite at any point"),
    ],
)
def test_a_meaningless_expression_gets_one_message(cells, options, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.plot(cells, **options)
    assert not pyplot.get_fignums()


@pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")
def test_a_length_that_is_not_swept_comes_from_the_study(run, store, tmp_path):
    dataset = run(study("spectrum", 8, 2, sweep={"p": [0.5, 0.75]}), store)
    assert abscissae(ensemble.plot(dataset, variable="gap", x="p * L").axes[0]) == [[4, 6]]
    with pytest.raises(ensemble.InputError, match="do not say what L is"):
        ensemble.plot(dataset.gap, x="p * L")
    out = tmp_path / "figure.svg"
    result = CliRunner().invoke(app, ["plot", str(store), "--out", str(out), "--x", "p * sites"])
    assert result.exit_code == 0 and "<!-- p * sites -->" in out.read_text("utf-8")

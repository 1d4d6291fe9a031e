import functools
import io
import operator

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.special import i0e
from typer.testing import CliRunner

import ensemble
from ensemble.analysis.plots import scales
from ensemble.cli import app
from tests.support import study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

ALL = ["density", "profile", "pair", "autocorrelation", "density_t", "profile_t"]
PLANE = {"omega": np.linspace(0, 2, 6), "omega_im": np.linspace(-0.2, 0.2, 6)}
TASEP = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
DECAY = {"p": 0.5, "deposition": 1}
DIAGRAM = {
    "left_in": np.linspace(0.1, 0.9, 5),
    "right_out": {"start": 0.01, "stop": 1, "num": 6, "log": True},
}
JAMS = {"observables": "profile_t", "filling": 0.4, "times": np.arange(20)}
STUDIES = {
    "line": study(sweep={"p": [0.5, 0.6], "omega": np.linspace(0, 2, 50)}),
    "plane": study(sweep=PLANE | {"w": [0.1, 0.2]}),
    "point": study(sweep={"omega": 0.5}, realizations=1),
    "infinite": study(rates={"p": 0.5, "w": 0, "deposition": 0.5}),
    "flow": study("flow", sweep={"sites": [8, 32], "omega": [0.3, 0.9]}),
    "measured": study("simulation", 12, options={"observables": ALL, "times": [1, 2], "lags": [1]}),
    "diagram": study("exact", 4, 1, TASEP, DIAGRAM),
    "jams": study("simulation", 30, 6, TASEP, options=JAMS),
    "decay": study("exact", 200, 1, DECAY, options={"times": [1, 3, 10, 30, 100]}),
    "real": study("spectrum", 100, 8, {"p": 0.5, "w": 0}, options={"observables": "eigenvalues"}),
    "modes": study("spectrum", 60, 2, options={"observables": "eigenvalues, participation, modes"}),
    "samples": study("exact", 20, 40, sweep={"p": [0.5, 0.7], "w": [0.05, 0.1, 0.2]}),
    "spectrum": study("spectrum", sweep={"sites": [4, 8, 64], "p": [0.5, 0.7]}),
}


@pytest.fixture(scope="module")
def cells(run):
    return functools.cache(lambda name: run(STUDIES[name]))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def panels_of(figure):
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def points(axes):
    """The x and the y of each curve that has error bars."""
    return [np.array(bars.lines[0].get_data(), float) for bars in axes.containers]


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_any_kind_and_sweep_gets_a_labelled_figure_whose_legends_cover_nothing(cells, name):
    assert panels_of(ensemble.plot(ensemble.average(cells(name))))
    figure = ensemble.plot(cells(name))
    figure.draw_without_rendering()
    panels = panels_of(figure)
    assert panels and all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)
    assert STUDIES[name].kind in figure.get_suptitle()
    for legend in filter(None, (axes.get_legend() for axes in panels)):
        box = legend.get_window_extent()
        assert not any(box.overlaps(axes.bbox) for axes in panels) and box.x1 <= figure.bbox.x1


def test_curves_are_the_averages_and_a_map_has_eigenvalues(cells):
    drawn = [line.get_ydata() for line in ensemble.plot(cells("line")).axes[0].lines]
    assert np.array_equal(drawn, ensemble.average(cells("line")).inv_xi_p)
    (dots,) = ensemble.plot(cells("plane")).axes[0].lines
    assert np.array_equal(
        dots.get_xdata(), ensemble.eigenvalues(STUDIES["plane"].chain(w=0.1)).real
    )


def test_two_swept_axes_give_a_heat_map_with_each_value_in_its_place(cells):
    current = ensemble.average(cells("diagram")).current
    axes = panels_of(ensemble.plot(cells("diagram")))[1]
    (mesh,) = axes.collections
    assert "left_in" in axes.get_xlabel() and "right_out" in axes.get_ylabel()
    assert np.array_equal(mesh.get_array(), current.transpose("right_out", "left_in"))
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    edges = mesh.get_coordinates().data[:, 0, 1]
    assert np.sqrt(edges[1:] * edges[:-1]) == pytest.approx(current.right_out.values)
    turned = ensemble.plot(cells("diagram"), variable="current", y="left_in", cscale="log")
    assert np.array_equal(turned.axes[0].collections[0].get_array(), current)
    assert turned.axes[1].get_yscale() == "log"
    assert len(points(ensemble.plot(cells("diagram"), x="left_in", y="current").axes[0])) == 6


def test_profiles_at_many_times_give_a_space_time_image_of_one_realization(cells):
    figure = ensemble.plot(cells("jams"), realization=4)
    image = figure.axes[0].collections[0].get_array()
    assert np.array_equal(image, cells("jams").profile_t.sel(realization=4))
    assert "realization 4" in figure.get_suptitle()


def test_a_power_law_is_drawn_on_logarithmic_axes(cells):
    figure = ensemble.plot(cells("decay"))
    axes = figure.axes[-1]
    ((time, left),) = points(axes)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert left == pytest.approx(i0e(2 * time), abs=1e-9) and "density = 1" in figure.get_suptitle()
    assert ensemble.plot(1 - cells("decay").density_t, yscale="log").axes[0].get_yscale() == "log"
    assert ensemble.plot(cells("decay"), xscale="linear").axes[-1].get_xscale() == "linear"


def test_a_real_spectrum_gives_its_density(cells):
    (steps,) = ensemble.plot(cells("real")).axes[0].patches
    density, edges, _ = steps.get_data()
    below = np.arccos(np.clip((1 - edges) / 0.6, -1, 1)) / np.pi
    assert density * np.diff(edges) == pytest.approx(np.diff(below), abs=0.02)


def test_modes_show_the_narrowest_beside_the_widest(cells):
    first = cells("modes").isel(realization=0)
    narrow, wide = ensemble.plot(cells("modes"), variable="modes").axes[0].lines
    assert np.array_equal(narrow.get_ydata(), first.modes[np.argmin(first.participation.values)])
    assert np.array_equal(wide.get_ydata(), first.modes[np.argmax(first.participation.values)])


def test_a_selection_and_one_variable_against_another(cells):
    mean = ensemble.average(cells("samples")).sel(p=0.7, w=[0.1, 0.2])
    select = {"P": 0.701, "w": slice(0.1, None)}
    (axes,) = ensemble.plot(cells("samples"), variable="Current", x="density", select=select).axes
    assert np.array_equal(points(axes), [[mean.density, mean.current]])
    assert axes.containers[0].has_xerr and axes.containers[0].has_yerr


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_histogram_counts_the_realizations(cells, scale):
    options = {"variable": "density", "select": {"p": 0.5}, "xscale": scale}
    (axes,) = ensemble.plot(cells("samples"), histogram=True, **options).axes
    for steps, samples in zip(axes.patches, cells("samples").density.sel(p=0.5), strict=True):
        density, edges, _ = steps.get_data()
        counts = np.histogram(samples, edges)[0]
        widths = np.diff(np.log(edges) if scale == "log" else edges)
        assert density * widths * 40 == pytest.approx(counts) and counts.sum() == 40


def test_the_callers_axes_are_drawn_on_and_no_others(cells):
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3))
    assert ensemble.plot(cells("samples"), ax=left, title="Mine") is figure
    ensemble.plot(ensemble.spread(cells("samples")), variable="density_var", ax=right)
    assert pyplot.get_fignums() == [figure.number] and not figure.get_suptitle()
    assert len(points(left)) == len(points(right)) == 2 and not middle.has_data()
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    box = left.get_legend().get_window_extent()
    assert left.bbox.x1 <= box.x0 < box.x1 < middle.bbox.x0 and left.get_title() == "Mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "densty"}, "did you mean 'density'"),
        ({"x": "omega"}, "no 'omega'; choose from p, w"),
        ({"x": "w", "y": "w"}, "both w"),
        ({"x": "p", "select": {"p": 0.5}}, "density does not vary along p"),
        ({"y": "w", "select": {"p": 0.5}}, "needs two axes"),
        ({"select": {"w": 0.12}}, "select w: there is no 0.12; the nearest is 0.1"),
        ({"select": {"w": "wide"}}, "expected a number"),
        ({"select": {"w": slice(1, 2)}}, "nothing lies between 1 and 2"),
        ({"select": "p=0.5"}, "must be a dict"),
        ({"realization": 40}, "realization: there is no 40; the nearest is 39"),
        ({"histogram": True, "realization": 0}, "over all realizations"),
        ({"yscale": "logarithmic"}, "'linear' or 'log'"),
        ({"ax": "left"}, "must be a matplotlib Axes"),
    ],
)
def test_a_bad_option_gets_one_message_and_leaves_no_figure(cells, options, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.plot(cells("samples"), **options)
    assert not pyplot.get_fignums()


def test_what_cannot_be_drawn_is_refused(cells):
    with pytest.raises(ensemble.InputError, match="needs the realizations"):
        ensemble.plot(ensemble.average(cells("samples")), histogram=True)
    with pytest.raises(ensemble.InputError, match="needs positive values"):
        ensemble.plot(-cells("samples").density, yscale="log")
    with pytest.raises(ensemble.InputError, match="2 panels, and ax has room for 1"):
        ensemble.plot(cells("samples"), variable=["density", "current"], ax=pyplot.gca())


def test_the_command_takes_the_same_options(run, store, tmp_path):
    run(STUDIES["samples"], store)
    words = "--variable current --x w --select p=0.7 --select w=0.1: --xscale log --title Mine"
    out = tmp_path / "figure.svg"
    result = CliRunner().invoke(app, ["plot", str(store), "--out", str(out), *words.split()])
    text = out.read_text("utf-8")
    assert result.exit_code == 0 and "<!-- Mine -->" in text
    assert "hopping current" in text and "<!-- density -->" not in text


@given(st.floats(1e-6, 1e3), st.floats(1.1, 1e6), st.integers(3, 200))
def test_a_logarithmic_range_gets_a_logarithmic_axis_and_a_linear_one_does_not(start, ratio, count):
    assert scales.of_labels(np.geomspace(start, start * ratio, count)) == "log"
    assert scales.of_labels(np.linspace(start, start * ratio, count)) == "linear"


def test_a_panel_says_how_many_values_it_cannot_show(cells):
    changed = cells("samples").density.copy()
    changed[0, 0, :3], changed[0, 1] = np.inf, -1
    for options, words in [
        ({}, "1 infinite value not"),
        ({"yscale": "log"}, "1 non-positive value not"),
        ({"x": "p", "y": "w"}, "1 infinite value not"),
        ({"histogram": True}, "3 infinite values not"),
        ({"histogram": True, "xscale": "log"}, "43 non-positive or infinite values not"),
    ]:
        assert words in ensemble.plot(changed, **options).axes[0].get_title()


def test_equal_localization_lengths_share_a_panel(run, cells):
    equal = run(study(rates={"p": 0.5, "w": 0.1}, sweep={"omega": [0.2, 0.9]}))
    for source in equal, ensemble.localization_length(equal):
        (axes,) = ensemble.plot(source).axes
        assert "xi_p" in axes.get_ylabel() and "xi_q" in axes.get_ylabel()
    assert len(ensemble.plot(equal, variable=["inv_xi_p", "inv_xi_q"]).axes) == 2
    assert len(ensemble.plot(cells("line")).axes) == 2


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3, 4, 7], np.arange(2.5, 8)),
        ([0, 2, 2, 6] * 9, [-1, 1, 3, 5, 7]),
        (np.array([1, 2, 3, 5] * 9) / 7, np.arange(0.5, 6) / 7),
        (np.arange(1000), np.arange(-0.5, 1008, 48)),
        ([0, 1.2, 0.5**0.5] * 9, np.add.outer([0, 0.5**0.5, 1.2], [-0.05, 0.05]).ravel()),
    ],
)
def test_the_bins_fit_discrete_values(values, expected):
    (steps,) = ensemble.plot(xr.DataArray(values, dims="realization")).axes[0].patches
    density, edges, _ = steps.get_data()
    assert edges == pytest.approx(expected) and density @ np.diff(edges) == pytest.approx(1)


def has_bars(axes):
    return any(len(bar) for lines in axes.collections for bar in lines.get_segments())


@pytest.mark.parametrize("operation", [operator.truediv, operator.sub])
def test_arithmetic_on_averages_is_drawn_without_their_errors_or_labels(cells, operation):
    mean = ensemble.average(cells("samples"))
    one, other = mean.sel(p=0.7), mean.sel(p=0.5)
    with pytest.warns(ensemble.AccuracyWarning, match="density is drawn without error bars"):
        (axes,) = ensemble.plot(operation(one, other), variable="density").axes
    assert axes.get_ylabel() == "computed from density"
    for drawn in axes, ensemble.plot(operation(one.density, other.density)).axes[0]:
        assert np.array_equal(points(drawn)[0][1], operation(one.density, other.density))
        assert not has_bars(drawn)


def test_masked_averages_keep_their_errors_and_a_renamed_variable_its_new_name(cells):
    mean = ensemble.average(cells("samples"))
    axes = ensemble.plot(mean.where(mean.w > 0.05)).axes[0]
    assert has_bars(axes) and axes.get_ylabel() == mean.density.long_name
    for name in "density", "current":
        mine = (1 - cells("samples")[name]).rename("mine")
        assert ensemble.plot(mine).axes[0].get_ylabel() == "mine"
    assert ensemble.plot(mine.assign_attrs(long_name="Mine")).axes[0].get_ylabel() == "Mine"


def test_a_changed_variable_loses_its_label_and_its_error(cells, tmp_path):
    samples = cells("samples")
    mean, spread = ensemble.average(samples), ensemble.spread(samples.density)
    left = ensemble.jackknife(samples, lambda mean: 1 - mean.density)
    mean.to_zarr(tmp_path / "mean.zarr", consolidated=False)
    for source, label, is_with_bars in [
        (samples.sel(p=0.5, realization=[0, 1]), "density", True),
        (ensemble.open_store(tmp_path / "mean.zarr"), "density", True),
        (mean[["density", "density_err"]].sel(p=0.5), "density", True),
        (1 - samples.density, "computed from density", True),
        (ensemble.average(1 - samples.density), "computed from density", True),
        (mean.assign(density=2 * mean.density), "computed from density", False),
        (mean + mean, "computed from density", False),
        (spread / spread, "computed from density_var", False),
        (left / left, "value", False),
    ]:
        axes = ensemble.plot(source).axes[0]
        assert (axes.get_ylabel(), has_bars(axes)) == (label, is_with_bars)

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import ensemble
from ensemble.analysis import tables
from tests.support import study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

ALL = ["density", "profile", "pair", "autocorrelation", "density_t", "profile_t"]
PLANE = {"omega": np.linspace(0, 2, 6), "omega_im": np.linspace(-0.2, 0.2, 6)}
STUDIES = {
    "line": study(sweep={"p": [0.5, 0.6], "omega": np.linspace(0, 2, 50)}),
    "plane": study(sweep=PLANE | {"w": [0.1, 0.2]}),
    "point": study(sweep={"omega": 0.5}, realizations=1),
    "infinite": study(rates={"p": 0.5, "w": 0, "deposition": 0.5}),
    "flow": study("flow", sweep={"sites": [8, 32], "omega": [0.3, 0.9]}),
    "measured": study("simulation", 12, options={"observables": ALL, "times": [1, 2], "lags": [1]}),
    "spectrum": study("spectrum", sweep={"sites": [4, 8, 64], "p": [0.5, 0.7]}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_any_kind_and_sweep_gets_a_labelled_figure(run, name):
    dataset = run(STUDIES[name])
    for source in (dataset, ensemble.average(dataset)):
        figure = ensemble.plot(source)
        figure.savefig(io.BytesIO(), dpi=30)
        panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        assert panels and all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)
        assert STUDIES[name].kind in figure.get_suptitle()
        pyplot.close(figure)


def test_curves_are_the_averages_and_a_map_has_eigenvalues(run):
    dataset = run(STUDIES["line"])
    drawn = [line.get_ydata() for line in ensemble.plot(dataset).axes[0].lines]
    assert np.array_equal(drawn, ensemble.average(dataset).inv_xi_p)
    (dots,) = ensemble.plot(run(STUDIES["plane"])).axes[0].lines
    assert np.array_equal(
        dots.get_xdata(), ensemble.eigenvalues(STUDIES["plane"].chain(w=0.1)).real
    )
    pyplot.close("all")


def read_back(averages):
    text = io.StringIO()
    tables.write_csv(averages, text)
    return pd.read_csv(io.StringIO(text.getvalue()))


def test_csv_keeps_text_digits_and_infinities(run):
    averages = ensemble.average(run(study("flow", 8, rates={"p": 1})))
    frame = read_back(averages)
    table = frame.set_index(["omega", "coefficient", "iteration"])
    expected = averages.to_dataframe(["omega", "coefficient", "iteration"])[table.columns]
    pd.testing.assert_frame_equal(table, expected, check_index_type=False, rtol=1e-12, atol=0)
    assert np.isneginf(frame.log_magnitude).any()


def test_csv_splits_complex_values_and_lists_each_set_of_dimensions(run):
    averages = ensemble.average(run(study("spectrum", 5, 3)))
    frame = read_back(averages)
    assert frame.gap[0] == pytest.approx(averages.gap.item())
    assert frame["mode"].isna().tolist() == [True] + [False] * 5
    np.testing.assert_allclose(
        frame.eigenvalues_re[1:] + 1j * frame.eigenvalues_im[1:], averages.eigenvalues
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.668819, 4.3e-5, "0.668819 ± 0.000043"),
        (-12345.6, 270.0, "-1.235e+04 ± 2.7e+02"),
        (2 / 3, 0.0, "0.6666666667"),
        (np.inf, np.inf, "inf ± inf"),
        (np.nan, np.nan, "-"),
    ],
)
def test_values_are_shown_to_two_digits_of_their_error(value, error, text):
    assert tables.with_error(value, error) == text

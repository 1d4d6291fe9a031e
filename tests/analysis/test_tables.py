import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble.analysis import tables
from tests.support import study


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


def csv_with(label, dim="name"):
    values = {"gap": (dim, [-0.5]), "gap_err": (dim, [0.25]), "count": (dim, [3])}
    text = io.StringIO()
    tables.write_csv(xr.Dataset(values, {dim: np.array([label], object)}), text)
    return text.getvalue()


@pytest.mark.parametrize(
    ("label", "written"),
    [
        *((label, "'" + label) for label in ("=1+1", "+A1", "-x", "@SUM(A1)", " =1", "-1+2", "+-")),
        *((label, label) for label in ("-1.5", "+2e-3", "-", "a=b", "A-site", "1;-1", "'x")),
        ("a;=1+1", "a;'=1+1"),
        ("\t=1+1", "'\t'=1+1"),
    ],
)
def test_csv_keeps_a_formula_as_text_and_a_negative_number_as_a_number(label, written):
    assert list(csv.reader(io.StringIO(csv_with(label, dim=label)))) == [
        [written, "gap", "gap_err", "count"],
        [written, "-0.5", "0.25", "3"],
    ]


@given(st.text('=@a ,;"\t\r\n', max_size=6))
def test_no_cell_is_a_formula_whether_commas_or_semicolons_are_expected(label):
    for delimiter in ",;":
        rows = csv.reader(io.StringIO(csv_with(label), newline=""), delimiter=delimiter)
        assert not [cell for row in rows for cell in row if cell.strip().startswith(("=", "@"))]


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


def grid(**sizes):
    values = np.arange(np.prod([*sizes.values()]), dtype=float).reshape([*sizes.values()])
    variables = {"gap": values, "gap_err": 0 * values, "count": np.full(values.shape, 3)}
    coords = {dim: np.arange(size) / 10 for dim, size in sizes.items()}
    return xr.Dataset({name: ([*sizes], v) for name, v in variables.items()}, coords)


def test_a_long_table_shows_whole_slices_and_the_command_for_the_rest():
    _, *shown, remark, command = tables.text(grid(p=2, w=5, omega=15), 41).splitlines()
    assert [float(line.split()[3]) for line in shown] == list(range(30))
    assert remark == "This shows 2 of the 5 values of w at p = 0."
    assert command == "  all 150 rows: ensemble summary STORE --variable gap"


def test_a_table_of_which_no_slice_fits_shows_its_extremes():
    _, lowest, highest, command = tables.text(grid(p=2, omega=1500), 41).splitlines()
    assert lowest.split() == ["lowest", "gap", "0", "0", "0", "3"]
    assert highest.split() == ["highest", "gap", "0.1", "149.9", "2999", "3"]
    assert command.endswith("--variable gap --csv")


def test_a_large_profile_is_read_only_where_it_is_printed(run, monkeypatch):
    made = study("exact", 30, 3, sweep={"w": [0, 0.1]}, options={"observables": "profile"})
    cells = run(made)
    expected = tables.text(cells, 41)
    monkeypatch.setattr(tables.rows, "_LARGE_BYTES", 0)
    assert tables.text(cells, 41) == expected and "1 of the 2 values of w" in expected
    assert tables.text(cells, 20).startswith("Too long to print here: profile")

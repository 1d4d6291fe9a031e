import io

import numpy as np
import pandas as pd
import pytest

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

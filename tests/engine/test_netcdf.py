"""The manual's way to netCDF, where netCDF4 is installed and so is xarray's first choice."""

import pytest
import xarray as xr

from docs.gallery import blocks
from tests.support import ROOT, assert_same_bits, study


@pytest.mark.slow
def test_the_manuals_calls_keep_complex_values(run, tmp_path, monkeypatch):
    assert "netcdf4" in xr.backends.list_engines(), "this test needs the dev extra"
    monkeypatch.chdir(tmp_path)
    names = {"xr": xr, "ds": run(study("spectrum", 8, 4))}
    assert names["ds"].eigenvalues.dtype == complex
    (calls,) = [text for text in blocks(ROOT / "docs/results.md", "python") if "to_netcdf" in text]
    exec(calls, names)
    assert_same_bits(names["copy"], names["ds"])

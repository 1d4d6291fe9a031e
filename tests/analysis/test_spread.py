"""The variance, the median and the typical value, and their errors."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble.analysis import distributions
from tests.analysis.tails import dealt
from tests.support import study


def cells(values, groups=None):
    coords = {} if groups is None else {"group": ("realization", groups)}
    return xr.Dataset({"x": (("run", "realization"), values)}, coords)


def test_values_are_those_of_numpy_in_pieces_and_without_unfinished_cells(run, monkeypatch):
    dataset = run(study(realizations=300, sweep={"p": [0.5, 0.55], "omega": [0.1, 0.3, 0.7]}))
    dataset = dataset.where((dataset.realization < 151) | (dataset.omega > 0.2))
    monkeypatch.setattr(distributions, "_MEMORY", 5000)
    found, x = ensemble.spread(dataset.chunk(omega=2, realization=64)), dataset.inv_xi_p
    np.testing.assert_allclose(found.inv_xi_p_var, x.var("realization", ddof=1), rtol=1e-11)
    np.testing.assert_allclose(found.inv_xi_p_median, x.median("realization"), rtol=1e-15)
    with np.errstate(divide="ignore"):
        typical = np.exp(np.log(abs(x)).mean("realization")).where(x.min("realization") >= 0)
    np.testing.assert_allclose(found.inv_xi_p_typical, typical, rtol=1e-13)
    assert found.inv_xi_p_typical.isnull().any() and len(found) == 16
    assert found.inv_xi_p_var.dims == ("p", "omega") and "omega" in found.coords


def test_zeros_infinities_complex_values_and_one_realization():
    found = ensemble.spread(cells(np.array([[0, 1, 2.0], [1, 2, np.inf], [3, np.nan, np.nan]])))
    np.testing.assert_allclose(found.x_typical, [0, np.inf, 3])
    np.testing.assert_allclose(found.x_median, [1, 2, 3])
    np.testing.assert_allclose(found.x_var, [1, np.inf, np.nan])
    assert (
        found.isel(run=2)[["x_var_err", "x_median_err", "x_typical_err"]].to_array().isnull().all()
    )
    found = ensemble.spread(cells(np.array([[1j, -1j, 1, -1]])))
    assert list(found) == ["x_var", "x_var_err"] and found.x_var == pytest.approx(4 / 3)
    with pytest.raises(ensemble.InputError, match="no realizations"):
        ensemble.spread(found)


@pytest.mark.parametrize("count", [100, 1500])
@pytest.mark.parametrize("shared", [0, 0.5])
def test_the_variance_is_unbiased_whatever_a_group_shares(count, shared):
    rng, groups = np.random.default_rng(count), dealt(count)
    own, common = rng.normal(size=(300, count)), rng.normal(size=(300, 24))[:, groups]
    values = (1 - shared) ** 0.5 * own + shared**0.5 * common
    found = ensemble.spread(cells(values, groups if shared else None)).x_var
    assert abs(found.mean() - 1) < 4 * found.std() / 300**0.5
    if shared and count == 100:
        ignoring = ensemble.spread(cells(values)).x_var
        assert 1 - ignoring.mean() > 4 * ignoring.std() / 300**0.5


@pytest.mark.slow
def test_a_dataset_larger_than_the_memory_that_is_used(monkeypatch):
    monkeypatch.setattr(distributions, "_MEMORY", 2**20)
    values = dask.array.random.default_rng(0).random((400, 20_000), chunks=(10, 5000))
    tracemalloc.start()
    found = ensemble.spread(cells(values))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
    assert found.x_var.mean() == pytest.approx(1 / 12, rel=2e-3)

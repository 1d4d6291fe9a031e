import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import average, jackknife
from ensemble.analysis import samples as reading
from tests.support import study


def samples(values, group=1):
    count = values.shape[-1]
    coords = {"realization": np.arange(count), "x": np.arange(len(values))}
    coords |= {"group": ("realization", np.arange(count) // group)} if group > 1 else {}
    return xr.Dataset({"y": (("x", "realization"), values)}, coords)


@given(st.integers(0, 999), st.integers(2, 70), st.integers(1, 9), st.sampled_from([0, 1e9]))
def test_mean_and_error_of_what_is_finished_however_it_is_chunked(seed, count, chunk, offset):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, count)) + offset
    values[:, 2:][rng.random((3, count - 2)) < 0.3] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "TILE_BYTES", 500)
        found = average(samples(values).chunk(x=2, realization=chunk))
    present = np.isfinite(values).sum(axis=1)
    assert np.array_equal(found["count"], present)
    np.testing.assert_allclose(found.y, np.nanmean(values, axis=1), rtol=1e-14, atol=1e-14)
    error = np.nanstd(values - offset, axis=1, ddof=1) / present**0.5
    np.testing.assert_allclose(found.y_err, error, rtol=1e-9)


def test_errors_are_over_groups_in_any_order(monkeypatch):
    monkeypatch.setattr(reading, "TILE_BYTES", 300)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 160)) + rng.normal(size=(2, 10)).repeat(16, axis=1)
    of_groups = values.reshape(2, 10, 16).mean(axis=2).var(axis=1, ddof=1) / 10
    factor = scipy.stats.t.ppf(0.9975, 9) / 3
    error = np.sqrt(factor**2 * of_groups - values.var(axis=1, ddof=1) / 160 / 4)
    shuffled = samples(values, 16).isel(realization=np.random.default_rng(1).permutation(160))
    np.testing.assert_allclose(average(shuffled).y_err, error)
    uneven = samples(values[:, :120], 16)
    np.testing.assert_allclose(jackknife(uneven, lambda mean: mean).y_err, average(uneven).y_err)


def test_infinite_complex_single_and_absent_values():
    inf, nan = np.inf, np.nan
    found = average(samples(np.array([[inf, inf], [1, -inf], [nan, 2], [nan, nan], [0.1, 0.1]])))
    np.testing.assert_array_equal(found.y, [inf, -inf, 2, nan, 0.1])
    np.testing.assert_array_equal(found.y_err, [0, inf, nan, nan, 0])
    assert found["count"].values.tolist() == [2, 2, 1, 0, 2]
    found = average(samples(np.array([[1 + 1j, 1 - 1j]])))
    assert (found.y.item(), found.y_err.item()) == (1, 1)


def test_a_cell_with_one_variable_unwritten_is_unfinished():
    dataset = samples(np.array([[1.0, 2, 9]])).assign(z=(("x", "realization"), [[1, 1, np.nan]]))
    assert (average(dataset).y.item(), average(dataset)["count"].item()) == (1.5, 2)


def test_a_large_dataset_is_never_in_memory():
    values = dask.array.random.default_rng(0).random((256, 65536), chunks=(256, 256))
    tracemalloc.start()
    found = average(samples(values))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4 and abs(found.y - 0.5).max() < 0.006


def test_too_few_groups_give_no_error_and_say_why():
    values = np.random.default_rng(0).normal(size=(1, 64))
    for count, has_error in (2, False), (16, False), (17, False), (48, False), (64, True):
        dataset = samples(values[:, :count], 16)
        for error in average(dataset).y_err, jackknife(dataset, lambda mean: mean).y_err:
            assert np.isfinite(error.item()) == has_error
        assert ("groups" in average(dataset).y_err.attrs.get("comment", "")) != has_error


def test_realizations_without_labels_are_independent(run):
    dataset = run(study())
    unlabelled = average(dataset.drop_vars("realization"))
    assert np.array_equal(unlabelled.inv_xi_p_err, average(dataset).inv_xi_p_err)


def in_runs(dataset, size):
    """One long run as many independent short ones, along a dimension `run`."""
    runs = dataset.coarsen(realization=size).construct(realization=("run", "sample"))
    return runs.drop_vars("realization").rename(sample="realization")


def coverage(averages, name, truth):
    return float((abs(averages[name] - truth) < averages[f"{name}_err"]).mean())


@pytest.mark.slow
def test_one_sigma_covers_the_inverse_length(run):
    """With p = deposition every coupling is 0, and 1/xi_p is a mean of ln(|1 - omega|/upper).

    1,000 runs: a true coverage of 0.68 scatters by 0.015.
    """
    rates = {"p": "uniform(0.6, 1)", "deposition": "p"}
    runs = average(in_runs(run(study(realizations=50000, rates=rates, sweep={"omega": 0.3})), 50))
    truth = np.log(0.7) - (-1 - 0.2 * np.log(0.2) + 0.2) / 0.8
    assert 0.63 < coverage(runs, "inv_xi_p", truth) < 0.73


@pytest.mark.slow
def test_short_rings_have_no_end_bias(run):
    short = study(sites=128, realizations=300 * 200, sweep={"omega": 0.3})
    truth = average(run(short.set(sites=2**18, realizations=128, seed=9)))
    runs = average(in_runs(run(short), 200))
    assert 0.59 < coverage(runs, "inv_xi_p", truth.inv_xi_p) < 0.75
    assert coverage(runs, "inv_xi_p", truth.inv_xi_p + 1 / 128) < 0.3


def test_control_variates_cut_the_error_of_the_density_sixfold(run):
    dataset = run(study("exact", 1000, 400, {"p": 0.5}, options={"observables": "density"}))
    plain, reduced = average(dataset), average(dataset, reduce_variance=True)
    assert plain.density_err > 6 * reduced.density_err
    assert reduced.density == pytest.approx(0.66882, abs=4e-5)


@pytest.mark.parametrize(
    "draw", ["uniform(0.6, 1)", "binary(0.7, 0.95, 0.2)", "1 / (1 + lognormal(-1.4, 0.5))"]
)
@pytest.mark.slow
def test_one_sigma_covers_with_control_variates(run, draw):
    made = study(
        sites=100, realizations=200 * 120, rates={"deposition": draw}, sweep={"omega": 0.1}
    )
    dataset = run(made)[["inv_xi_p"]].squeeze()
    truth = average(dataset, reduce_variance=True)
    assert abs(truth.inv_xi_p - average(dataset).inv_xi_p) < 4 * average(dataset).inv_xi_p_err
    parts = [dataset.isel(realization=slice(k, None, 200)) for k in range(200)]
    runs = xr.concat([average(part, reduce_variance=True) for part in parts], "run")
    assert 0.58 < coverage(runs, "inv_xi_p", truth.inv_xi_p) < 0.78
    assert runs.inv_xi_p_err.mean() < average(parts[0]).inv_xi_p_err / 2


def test_control_variates_on_partial_swept_and_pure_stores(run):
    rates = {"deposition": "binary(0.7, 0.9, x)"}
    dataset = run(
        study("exact", realizations=60, rates=rates, sweep={"sites": [20, 50], "x": [0, 0.5]})
    )
    dataset.density[1, 1, 40:] = np.nan
    reduced = average(dataset, reduce_variance=True)
    alone = average(dataset.sel(sites=50, x=0.5, realization=slice(39)), reduce_variance=True)
    assert reduced.density[1, 1].item() == pytest.approx(alone.density.item(), abs=1e-13)
    assert (reduced.density_err[:, 0] == 0).all()
    with pytest.raises(ensemble.InputError, match="attrs"):
        average(dataset.drop_attrs(), reduce_variance=True)

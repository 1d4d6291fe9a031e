"""Stores of format 3 whose studies would mean something else today."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import AccuracyWarning, InputError, Study
from tests.engine.older_stores import STORES
from tests.support import assert_same_bits, files_of


def unpacked(name, store):
    shutil.unpack_archive(STORES / f"format3/{name}.zip", store)
    plain = xr.open_zarr(store).load()
    return json.loads(plain.attrs["study"]), plain


def test_a_store_with_helpers_of_reserved_names_opens_and_is_judged(store):
    tables, plain = unpacked("helpers", store)
    assert_same_bits(plain, cells := ensemble.open_store(store))
    with pytest.warns(AccuracyWarning, match="burn_in = 2 is short"):
        means = ensemble.average(cells, reduce_variance=True)
        assert ensemble.plot(cells).axes
    assert (abs(means.density - plain.density.mean("realization")) < 0.02).all()
    with pytest.raises(InputError, match=r"rates.adsorption"):
        Study(**tables)


def test_it_goes_on_with_its_own_times_and_without_an_unused_name(run, store):
    tables, plain = unpacked("swept_monomer", store)
    made = Study(**tables | {"rates": {"p": 1}, "monomers": {}})
    for count in 25, 26:
        grown = run(made.set(realizations=count), store)
    assert_same_bits(plain, grown[[*plain]].isel(realization=slice(24)))
    fixed = run(made.set(realizations=26, burn_in=100, duration=1000))
    assert np.array_equal(grown.density[:, 24:], fixed.density[:, 24:])
    with pytest.raises(InputError, match=r"options.burn_in: 100.0 in the store, auto now"):
        run(made.set(burn_in="auto"), store)


def test_a_swept_helper_is_not_mixed_with_the_rate_of_its_name(run, store):
    tables, _ = unpacked("swept_helper", store)
    with pytest.raises(InputError, match="desorption: not given in the store, swept now"):
        run(Study(**tables), store)


def test_cells_that_met_the_ceiling_have_no_steady_value_until_it_is_raised(run, store):
    tables, plain = unpacked("ceiling", store)
    made = Study(**tables)
    for cells in plain, ensemble.open_store(store).load(), run(made, store), xr.open_zarr(store):
        assert_same_bits(plain, cells[[*plain]])
        with pytest.warns(AccuracyWarning, match="no steady value.*max_time to 50000 "):
            assert ensemble.average(cells).density.isnull().values.tolist() == [True, False]
    raised = run(made.set(max_time=1e7), store)
    assert_same_bits(plain.sel(rate=1), raised[[*plain]].sel(rate=1))
    means = ensemble.average(raised)
    assert (abs(means.density - 0.5) < 4 * means.density_err).all()


def test_a_current_that_left_hops_out_is_said_to_and_is_not_added_to(run, store):
    tables, plain = unpacked("changing_hops", store)
    before, words = files_of(store), 'leaves out the rule "20 -> 01"'
    with pytest.warns(AccuracyWarning, match=words):
        ensemble.average(ensemble.open_store(store))
    with pytest.raises(InputError, match=words):
        run(Study(**tables).set(realizations=2), store)
    assert not plain.current.any() and files_of(store) == before

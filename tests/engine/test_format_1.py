"""Stores that the release of format 1 wrote open whole, and grow."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble.engine.store import reader
from ensemble.physics.monte_carlo.checks import CHECKS
from tests.support import ROOT, assert_same_bits, files_of, snapshots_in

STORES = ROOT / "tests/stores"
FINISHED = ("localization", "flow", "exact", "spectrum", "simulation", "version1")


def unpacked(name, store):
    if name == "version1":
        shutil.copytree(STORES / "version1.zarr", store)
    else:
        shutil.unpack_archive(STORES / f"format1/{name}.zip", store)
    plain = xr.open_zarr(store).load()
    assert plain.attrs["format_version"] == 1
    made = ensemble.Study(**json.loads(plain.attrs["study"]))
    return made, plain.sortby(list(made.sweep)) if made.sweep else plain


@pytest.mark.parametrize("name", [*FINISHED, "unfinished"])
def test_it_opens_whole_and_is_left_as_it_is(name, store):
    made, plain = unpacked(name, store)
    before = files_of(store)
    assert_same_bits(plain, ensemble.open_store(store))
    assert (ensemble.open_store(store).disorder_seed == made.seed).all()
    status = reader.status(store)
    assert (status.done == status.cells) == (name in FINISHED) and not status.damaged
    assert ensemble.average(ensemble.open_store(store))["count"].sum() == status.done
    assert files_of(store) == before


@pytest.mark.parametrize("name", FINISHED)
@pytest.mark.slow
def test_it_grows_by_the_cells_of_a_fresh_store_and_keeps_its_own(name, store, run):
    made, plain = unpacked(name, store)
    count, larger = made.realizations, made.set(realizations=made.realizations + 70)
    opened_before = ensemble.open_store(store)
    grown, fresh = run(larger, store), run(larger)
    assert_same_bits(plain, opened_before)
    assert_same_bits(plain, grown[list(plain)].isel(realization=slice(count)))
    assert_same_bits(xr.open_zarr(store).reindex_like(grown), grown)
    new = [
        d.drop_vars("group", errors="ignore").isel(realization=slice(count, None))
        for d in (grown, fresh)
    ]
    assert_same_bits(*new)
    assert (ensemble.average(grown)["count"] == count + 70).all()
    if made.kind == "simulation":
        assert all(grown[check][..., :count].isnull().all() for check in CHECKS)
        assert grown.group[:count].max() < grown.group[count:].min()
    else:
        # The same seed gives the same disorder. LAPACK may differ in the last bits.
        first = fresh.isel(realization=slice(count)).drop_vars("disorder_seed")
        xr.testing.assert_allclose(first, plain, 1e-9, 1e-9)


def test_an_unfinished_simulation_is_finished_in_its_own_groups(store, run):
    made, plain = unpacked("unfinished", store)
    assert 0 < plain.density.count() < plain.density.size
    assert list(store.glob("_ensemble/checkpoints/*"))
    larger = made.set(w=[0.1, 0.15, 0.2], checkpoint_seconds=100)
    grown = run(larger, store)
    assert not list(store.glob("_ensemble/checkpoints/*"))
    kept = grown.sel(w=plain.w)
    assert_same_bits(plain, kept[list(plain)].where(plain.density.notnull()))
    assert np.array_equal(kept.check_time.isnull(), plain.density.notnull())
    scores = (grown.density - run(larger.set(kind="exact")).density) / grown.thermal_error
    assert scores.count() == 120 and 0.75 < float((scores**2).mean()) ** 0.5 < 1.25


def test_sixteen_copies_of_one_trajectory_get_no_error_until_the_store_grows(store, run):
    made, plain = unpacked("simulation", store)
    averages = ensemble.average(ensemble.open_store(store))
    assert plain.density.std() < 0.1 * plain.thermal_error.mean()
    assert averages.density_err.isnull() and averages.current_err.isnull()
    with pytest.warns(ensemble.AccuracyWarning, match="errors are NaN.*raise realizations"):
        ensemble.plot(store)
    averages = ensemble.average(run(made.set(realizations=1000), store))
    assert abs(averages.density - 0.5) < 4 * averages.density_err < 0.004


@pytest.mark.slow
def test_a_kill_at_any_moment_of_the_first_growth_loses_nothing(store, run, tmp_path):
    made, plain = unpacked("unfinished", store)
    larger = made.set(realizations=44, checkpoint_seconds=100)
    with snapshots_in(tmp_path) as snapshots:
        expected = run(larger, store)
    assert len(snapshots) > 20
    for snapshot in snapshots:
        density = ensemble.open_store(snapshot).density.isel(realization=slice(40))
        assert ((density == plain.density) | plain.density.isnull()).all()
        assert_same_bits(run(larger, snapshot), expected)

"""Stores that the release of format 3 wrote open whole, and grow with right errors."""

import json

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import average
from ensemble.analysis.plots.figure import prepare
from ensemble.analysis.plots.request import Request
from ensemble.engine import target
from ensemble.engine.store import reader
from tests.engine import older_stores as older
from tests.stores import functions
from tests.support import assert_same_bits, files_of, flip_a_bit

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

KERNEL = "monte_carlo_kernel"
FINISHED = ("rules", "genes", "automatic_times", "function", "two_kernels", "begun_in_format_1")
FILES = {"sequences": older.STORES / "genes.fa", "file": older.STORES / "codons.csv"}
GIVEN = {
    "genes": {"p": FILES | {"column": "rate"}},
    "function": {
        "p": functions.random_hops,
        "options": {"observables": ["density", functions.neighbours]},
    },
}


def unpacked(name, store):
    return older.unpacked(f"format3/{name}.zip", store, 3, **GIVEN.get(name, {}))


def error_by(labels, values):
    """The error of the mean of some values, if they are in these groups."""
    cells = xr.Dataset({"x": ("realization", values.values)}, {"group": ("realization", labels)})
    return average(cells).x_err.item()


@pytest.mark.parametrize("name", [*FINISHED, "unfinished"])
def test_it_opens_whole_and_is_left_as_it_is(name, store):
    older.assert_opens_whole(store, *unpacked(name, store), is_finished=name in FINISHED)


@pytest.mark.parametrize("name", FINISHED)
@pytest.mark.slow
def test_it_grows_by_independent_cells_and_covers_the_exact_values(name, store, run):
    made, plain = unpacked(name, store)
    grown, _ = older.grown_and_fresh(store, made, plain, run)
    assert grown[KERNEL].isel(realization=slice(made.realizations, None)).isnull().all()
    status = reader.status(store)
    assert status.done == status.cells
    if name == "begun_in_format_1":
        exact = 0.5  # The chain is symmetric between particles and holes.
    else:
        count = grown.sizes["realization"] if name == "function" else 1
        exact = run(made.set(kind="exact", realizations=count)).density.mean("realization")
    averages = average(grown)
    assert (abs(averages.density - exact) < 4 * averages.density_err).all()
    assert (averages.density_err < 0.05 * exact).all()


def test_each_point_has_the_errors_of_its_own_kernel_before_and_after_growth(store, run):
    made, plain = unpacked("two_kernels", store)
    assert {*plain[KERNEL].values.ravel()} == {23, 101, 103, 107}
    before = ensemble.open_store(store).load()
    run(made.set(q=[0, 0.1, 0.3], realizations=130), store)
    for cells in before, ensemble.open_store(store), xr.open_zarr(store):
        numbers, errors = cells.realization.values, average(cells.current).current_err
        for q in cells.q.values:
            labels = np.where((q == 0.3) & (numbers < 120), numbers % 6, 6 + numbers)
            assert errors.sel(q=q) == pytest.approx(error_by(labels, cells.current.sel(q=q)))
        shared = cells.current.sel(q=0.3)
        assert errors.sel(q=0.3) > 1.2 * error_by(numbers, shared)


def test_the_numbers_of_the_kernels_stay_and_are_never_averaged(store, run):
    made, plain = unpacked("two_kernels", store)
    for cells in ensemble.open_store(store), run(made, store), run(made, store):
        assert_same_bits(plain, cells[[*plain]])
        assert KERNEL not in {*average(cells), *ensemble.spread(cells)}
        with pytest.raises(ensemble.InputError, match=f"no '{KERNEL}'"):
            prepare(cells, Request((KERNEL,)), False)
    assert json.loads(cells.attrs["gained_variables"]).items() >= {
        (KERNEL, 120),
        ("shares_clocks", 120),
    }


@pytest.mark.parametrize("how", ["netCDF", "zarr"])
def test_an_older_copy_has_the_errors_of_its_store(how, store, tmp_path):
    _, plain = unpacked("two_kernels", store)
    if how == "zarr":
        plain.to_zarr(tmp_path / "copy", consolidated=False)
        copy = ensemble.open_store(tmp_path / "copy")
    else:
        plain.drop_encoding().to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
        copy = xr.load_dataset(tmp_path / "copy.nc", engine="h5netcdf")
    assert_same_bits(average(copy), average(ensemble.open_store(store)))
    # Without the numbers of the kernels, every group is taken to have shared its clocks.
    grouped = [error_by(plain.group.values, values) for values in plain.current]
    np.testing.assert_allclose(average(plain.current).current_err, grouped)


def test_a_mean_of_the_numbers_of_the_kernels_is_not_believed(store):
    _, plain = unpacked("two_kernels", store)
    plain[KERNEL][1] = np.nan
    mean = plain[["current", KERNEL]].mean("q", keep_attrs=True)
    assert average(mean).current_err == pytest.approx(error_by(plain.group.values, mean.current))


def test_it_cannot_be_given_shared_clocks(store, run):
    made, _ = unpacked("two_kernels", store)
    before = files_of(store)
    with pytest.raises(ensemble.InputError, match=r"false in the store, true now.*before release"):
        run(made.set(share_clocks=True, realizations=384), store)
    assert files_of(store) == before


def test_a_target_takes_the_older_groups_into_account(store, run, monkeypatch):
    made, _ = unpacked("two_kernels", store)
    seen, largest = [], target._largest
    monkeypatch.setattr(target, "_largest", lambda *a: seen.append(largest(*a)) or seen[-1])
    cells = run(made.set({"target.current": 1}), store)
    ((errors, _),) = seen
    expected = average(cells.isel(realization=slice(32))).current_err
    np.testing.assert_allclose(errors["current"][:2], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["shares_clocks", KERNEL])
def test_a_damaged_record_is_mended(name, store, run):
    made, _ = unpacked("two_kernels", store)
    expected = run(made.set(realizations=124), store)
    flip_a_bit(store / name / "c/0/0")
    found = run(made.set(realizations=124), store)
    assert_same_bits(found.drop_vars(KERNEL), expected.drop_vars(KERNEL))


@pytest.mark.slow
def test_an_unfinished_simulation_is_finished_by_independent_cells(store, run):
    made, plain = unpacked("unfinished", store)
    kept = older.finished(store, made, plain, run)
    assert np.array_equal(kept[KERNEL].isnull(), plain.density.isnull())


@pytest.mark.slow
def test_a_kill_at_any_moment_of_the_migration_loses_nothing(store, run, tmp_path):
    made, plain = unpacked("two_kernels", store)
    older.assert_kills_lose_nothing(store, made.set(realizations=124), plain, run, tmp_path)

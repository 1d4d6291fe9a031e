"""Whatever xarray does to a store or a copy, we show what it shows, and run only if safe."""

import shutil
import threading
import time

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import ensemble
from ensemble import InputError, RunError
from ensemble.cli import app
from ensemble.engine.clusters.local import LOOPBACK
from ensemble.engine.store import layout, reader
from ensemble.engine.store.folder import Directory
from tests.support import assert_same_bits, files_of, study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MADE = study("exact", 10, 6, sweep={"w": [0, 0.2]}, options={"observables": ["density", "profile"]})


def appended(source, path, other, dim):
    shutil.copytree(source, path)
    xr.open_zarr(other).load().to_zarr(path, append_dim=dim)


def saved(change, **options):
    return lambda source, path, _: change(xr.open_zarr(source)).to_zarr(path, **options)


EDITS = {
    "some sites": (saved(lambda ds: ds.isel(site=slice(4))), "a selection, with 4 of the 10"),
    "one point": (saved(lambda ds: ds.sel(w=0.2)), "lacks w|other dimensions"),
    "realizations": (saved(lambda ds: ds.isel(realization=[4, 5])), "realization has other"),
    "a variable": (saved(lambda ds: ds.drop_vars("density")), "it lacks density"),
    "relabelled": (saved(lambda ds: ds.assign_coords(w=[1.0, 2])), "w has other values"),
    "other codecs": (saved(lambda ds: ds.drop_encoding()), "other chunks or another encoding"),
    "no attributes": (saved(lambda ds: ds.drop_attrs()), "not an ensemble store"),
    "zarr 2": (saved(lambda ds: ds.drop_encoding(), zarr_format=2), "zarr's format 2"),
    "unconsolidated": (saved(lambda ds: ds.isel(site=[0]), consolidated=False), "a selection"),
    "another seed": (
        lambda source, path, run: appended(source, path, run(MADE.set(seed=2)), "realization"),
        "appended along realization",
    ),
    "another value": (
        lambda source, path, run: appended(source, path, run(MADE.set(w=0.21 - 0.2)), "w"),
        "appended along w",
    ),
}


@pytest.fixture
def stored(run, tmp_path):
    def stored(made):
        run(made, path := tmp_path / f"{len(list(tmp_path.iterdir()))}.zarr")
        return path

    return stored


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_shown_as_xarray_shows_it_and_refused_by_run(name, stored, store, run):
    edit, reason = EDITS[name]
    edit(stored(MADE), store, stored)
    plain, before = xr.open_zarr(store).load(), files_of(store)
    plain = plain.sortby("w") if "w" in plain.dims else plain
    assert_same_bits(ensemble.open_store(store), plain)
    averages = ensemble.average(ensemble.open_store(store))
    np.testing.assert_allclose(averages.profile, plain.profile.mean("realization"))
    assert (
        "profile" in CliRunner().invoke(app, ["summary", str(store)], catch_exceptions=False).stdout
    )
    assert ensemble.plot(store).axes
    with pytest.raises(InputError, match=reason):
        run(MADE, store)
    assert files_of(store) == before


@pytest.mark.parametrize("chosen", [{}, {"w": [0.2]}, {"w": [0.2, 0], "realization": slice(3)}])
@pytest.mark.slow
def test_a_copy_of_whole_cells_is_read_rightly_and_grows(stored, store, run, chosen):
    part = xr.open_zarr(stored(MADE)).sel(chosen).load()
    part.to_zarr(store)
    assert_same_bits(ensemble.open_store(store), part.sortby("w"))
    larger = MADE.set(realizations=8, w=[0, 0.1, 0.2])
    assert_same_bits(run(larger, store).sortby("w"), run(larger))


def test_cells_overwritten_with_another_studys_are_refused(stored, run):
    store = stored(MADE)
    xr.open_zarr(stored(MADE.set(p=0.9))).load().to_zarr(store, mode="a")
    with pytest.raises(InputError, match="attributes of another study"):
        run(MADE, store)


def test_saved_averages_are_summarised(stored, store):
    source = stored(MADE)
    ensemble.average(ensemble.open_store(source)).to_zarr(store)
    original, copy = (CliRunner().invoke(app, ["summary", str(p)]).stdout for p in (source, store))
    assert "±" in original and copy == original


@pytest.mark.parametrize("how", ["zarr", "archive", "archive of the folder"])
def test_a_zip_file_is_read_and_not_written(how, stored, tmp_path, run):
    source, path = stored(MADE), tmp_path / "copy.zip"
    if how == "zarr":
        with zarr.storage.ZipStore(path, mode="w") as archive:
            xr.open_zarr(source).load().to_zarr(archive)
    else:
        inside = (source, ".") if how == "archive" else (tmp_path, source.name)
        shutil.make_archive(tmp_path / "copy", "zip", *inside)
    assert_same_bits(ensemble.open_store(path), ensemble.open_store(source))
    with pytest.raises(InputError, match="zip file"):
        run(MADE, path)


@pytest.mark.parametrize("consolidated", [True, False])
def test_a_users_variables_stay_and_grow(stored, run, consolidated):
    store = stored(MADE)
    dataset = xr.open_zarr(store).load()
    mine = {"holes": 1 - dataset.density, "middle": dataset.density.mean("w"), "note": 7}
    xr.Dataset(mine).to_zarr(store, mode="a", consolidated=consolidated)
    grown = run(MADE.set(realizations=9, w=[0, 0.1, 0.2]), store)
    assert_same_bits(xr.open_zarr(store), grown)
    assert grown.note == 7 and grown.holes.count() == 12 and grown.density.count() == 27
    averages = ensemble.average(grown)
    assert averages["count"].values.tolist() == [9, 9, 9]
    assert averages.holes.sel(w=0) == pytest.approx(1 / 3, abs=0.01)
    assert averages.middle == pytest.approx(float(dataset.density.mean()))
    assert (
        "middle" in CliRunner().invoke(app, ["summary", str(store)], catch_exceptions=False).stdout
    )


def test_whole_numbers_of_the_users_are_not_padded_with_zeros(stored, run):
    store = stored(MADE)
    xr.Dataset({"rank": ("realization", np.arange(6))}).to_zarr(store, mode="a")
    assert run(MADE.set(w=[0, 0.1]), store)["rank"][5] == 5
    for cells in run(MADE.set(realizations=7), store), xr.open_zarr(store):
        np.testing.assert_array_equal(cells["rank"], [*range(6), np.nan])
    xr.Dataset({"serial": ("realization", 2**60 + np.arange(7))}).to_zarr(store, mode="a")
    with pytest.raises(InputError, match="your variable serial has whole numbers that are too"):
        run(MADE.set(realizations=8), store)


REFINED = {
    "exact": study("exact", 6, 1, sweep={"w": [0, 0.2]}),
    "simulation": study("simulation", 6, 3, sweep={"w": [0, 0.2]}),
    "genes": ensemble.Study.load("genome").set({"sweep.w": [0, 0.2], "right_out": "1 + w"}),
}


@pytest.mark.parametrize("name", REFINED)
def test_a_variable_from_what_run_returns_keeps_a_refined_store_right(name, client, run, store):
    made = REFINED[name].set(realizations=min(REFINED[name].realizations, 3))
    run(made, store)
    finer = made.set(w=[0, 0.1, 0.3 - 0.1])
    cells, fresh = ensemble.run(finer, store, client, progress=False), run(finer)
    for variable in {"current", "profile"} & {*cells}:
        (2 * cells[variable]).rename(f"twice_{variable}").to_zarr(store, mode="a")
    (cells.current > 0).rename("flows").to_zarr(store, mode="a")
    plain = xr.open_zarr(store).sortby("w").transpose(*fresh.dims)
    assert np.array_equal(plain.current, fresh.current)
    assert np.array_equal(plain.twice_current, 2 * fresh.current)
    grown = run(finer.set(w=[0, 0.05, 0.1, 0.2], realizations=4), store)
    assert grown.current.notnull().all() and grown.twice_current.count() == fresh.current.size
    assert grown.flows.count() == fresh.current.size and grown.flows.min() == 1


def test_labels_that_xarray_has_reordered_under_the_cells_get_a_warning(stored, run):
    store = stored(MADE)
    run(MADE.set(w=[0, 0.1, 0.2]), store)
    dataset = ensemble.open_store(store).load()
    (1 - dataset.density).to_dataset(name="holes").to_zarr(store, mode="a")
    with pytest.warns(ensemble.AccuracyWarning, match="mislabelled"):
        ensemble.open_store(store)
    with pytest.raises(InputError, match="another order"):
        run(MADE, store)


def test_a_copy_cannot_choose_a_codec_that_runs_code(stored, store):
    xr.open_zarr(stored(MADE)).to_zarr(store)
    for path in store.rglob("zarr.json"):
        path.write_text(path.read_text().replace('"zstd"', '"numcodecs.pickle"'))
    with pytest.raises(InputError, match="codec 'pickle'"):
        ensemble.open_store(store)


def test_joined_seeds_keep_their_control_variates(run):
    made = study("exact", 100, 256, {"p": 0.5}, options={"observables": "density"})
    parts = [run(made.set(seed=seed)) for seed in (1, 2**100)]
    errors = [ensemble.average(part, True).density_err.item() for part in parts]
    joined = ensemble.average(xr.concat(parts, "realization"), True).density_err.item()
    assert joined == pytest.approx(np.hypot(*errors) / 2, rel=0.1)
    side_by_side = xr.concat(parts, "seed", coords="different", compat="equals")
    assert ensemble.average(side_by_side, True).density_err.values == pytest.approx(errors)
    twice = ensemble.average(xr.concat([parts[0]] * 2, "realization")).density_err.item()
    assert twice == pytest.approx(ensemble.average(parts[0]).density_err.item())


def test_joined_seeds_keep_their_groups(run):
    made = study(
        "simulation", 10, 384, options={"share_clocks": True, "burn_in": 100, "duration": 100}
    )
    parts = [run(made.set(seed=seed)) for seed in (1, 2)]
    joined = xr.concat(parts, "realization")

    def error_in(groups):
        cells = joined.drop_vars("disorder_seed").assign_coords(group=("realization", groups))
        cells["realization"] = np.arange(768)
        return ensemble.average(cells).current_err.item()

    found, six = ensemble.average(joined).current_err.item(), joined.group.values
    assert found == pytest.approx(error_in(six + 6 * (np.arange(768) >= 384)))
    assert found != pytest.approx(error_in(six))
    parts[0] = parts[0].isel(realization=slice(300))
    uneven = xr.concat(parts, "seed", coords="different", compat="equals", join="outer")
    errors = [ensemble.average(part).density_err.item() for part in parts]
    assert ensemble.average(uneven).density_err.values == pytest.approx(errors)


def test_a_run_with_shared_clocks_can_be_joined_with_an_independent_one(run):
    made = study(
        "simulation", 10, 384, options={"share_clocks": True, "burn_in": 100, "duration": 100}
    )
    shared, apart = run(made), run(made.set(share_clocks=False, realizations=40, seed=1))
    joined = xr.concat([shared, apart], "realization")
    labels = np.concatenate([shared.group, 6 + apart.group])
    plain = xr.Dataset({"current": joined.current.variable}, {"group": ("realization", labels)})
    expected = ensemble.average(plain).current_err.item()
    assert ensemble.average(joined.current).current_err == pytest.approx(expected)


@pytest.mark.slow
def test_copies_keep_the_groups_as_coordinates(stored, store, run, tmp_path):
    made = study(
        "simulation", 10, 384, options={"share_clocks": True, "burn_in": 100, "duration": 100}
    )
    source = xr.open_zarr(stored(made)).load()
    source.to_zarr(store)
    source.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    for copy in ensemble.open_store(store), xr.load_dataset(tmp_path / "copy.nc"):
        assert {"group", "shares_clocks"} <= {*copy.density.coords}
        assert_same_bits(ensemble.average(copy), ensemble.average(source))
    larger = made.set(realizations=400)
    assert_same_bits(run(larger, store), run(larger))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["localization", "flow", "simulation", "exact", "spectrum"])
def test_cells_and_averages_go_to_netcdf_and_back(kind, run, tmp_path):
    dataset = run(study(kind, 16, 6, seed=2**40))
    for k, data in enumerate([dataset, ensemble.average(dataset)]):
        data.to_netcdf(tmp_path / f"{k}.nc", engine="h5netcdf")
        assert_same_bits(xr.load_dataset(tmp_path / f"{k}.nc", engine="h5netcdf"), data)
    assert_same_bits(ensemble.average(xr.load_dataset(tmp_path / "0.nc", engine="h5netcdf")), data)


def test_a_dataset_outlives_growth_but_not_its_store(stored, run, tmp_path):
    store = stored(MADE)
    lazy, expected = ensemble.open_store(store), run(MADE)
    run(MADE.set(realizations=9, w=[0, 0.1, 0.2]), store)
    assert_same_bits(lazy.compute(), expected)
    store.rename(tmp_path / "moved")
    with pytest.raises(RunError, match="is gone"):
        lazy.compute()
    for again in MADE.set(p=0.9), MADE:
        shutil.rmtree(store, ignore_errors=True)
        run(again, store)
        with pytest.raises(RunError, match="has been replaced"):
            ensemble.average(lazy)


@pytest.mark.slow
def test_workers_that_cannot_see_the_store_raise(store):
    def hide_files():
        from ensemble.engine.store.folder import Directory

        Directory.get = Directory.stamp = lambda self, key: None

    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        dataset = ensemble.run(MADE, store, client, progress=False)
        expected = dataset.density.values
        client.run(hide_files)
        with pytest.raises(RunError, match="cannot be seen from here"):
            ensemble.open_store(store).density.to_numpy()
        np.testing.assert_allclose(ensemble.average(dataset).density, expected.mean(axis=1))


@pytest.mark.parametrize(
    "read",
    [
        reader.status,
        lambda s: ensemble.average(ensemble.open_store(s)),
        lambda s: ensemble.open_store(s).compute(num_workers=4),
    ],
)
def test_chunks_are_read_concurrently(read, stored, monkeypatch):
    monkeypatch.setattr(layout, "_TILE_CELLS", 32)
    store, get = stored(study(realizations=128)), Directory.get
    reading, most = set(), []

    def slow_get(folder, key):
        if key.startswith("inv_xi") and "/c/" in key:
            reading.add(threading.get_ident())
            time.sleep(0.05)
            most.append(len(reading))
            reading.remove(threading.get_ident())
        return get(folder, key)

    monkeypatch.setattr(Directory, "get", slow_get)
    read(store)
    assert max(most) >= 3

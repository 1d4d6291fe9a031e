"""What must hold for the stores in tests/stores, whichever earlier release wrote them."""

import json
import shutil

import numpy as np
import xarray as xr

import ensemble
from ensemble.engine.store import metadata, reader
from ensemble.running import with_stored_times
from tests.support import ROOT, assert_same_bits, files_of, snapshots_in

STORES = ROOT / "tests/stores"


def unpacked(path, store, version, **given):
    """Unpack a store, and return its study and its cells as plain xarray reads them.

    `given` has the kind, options or rates that a store only describes: its functions and files.
    """
    (shutil.unpack_archive if path.endswith(".zip") else shutil.copytree)(STORES / path, store)
    plain = xr.open_zarr(store).load()
    assert plain.attrs["format_version"] == version
    tables = json.loads(plain.attrs["study"])
    tables |= {name: given.pop(name) for name in {"kind", "options"} & {*given}}
    made = ensemble.Study(**tables | {"rates": tables.get("rates", {}) | given})
    return made, plain.sortby(list(made.sweep)) if made.sweep else plain


def assert_opens_whole(store, made, plain, is_finished):
    before = files_of(store)
    opened = ensemble.open_store(store).load()
    assert_same_bits(plain, opened)
    if "group" in plain.coords:
        assert np.array_equal(opened.coords["shares_clocks"], shared_in(plain))
    assert (opened.disorder_seed == made.seed).all()
    status = reader.status(store)
    assert (status.done == status.cells) == is_finished and not status.damaged
    assert ensemble.average(opened)["count"].sum() == status.done
    assert files_of(store) == before


def grown_and_fresh(store, made, plain, run):
    """Add 70 realizations. The store must keep its cells, and gain those of a fresh store."""
    count, larger = made.realizations, made.set(realizations=made.realizations + 70)
    opened_before = ensemble.open_store(store)
    fresh = run(with_stored_times(larger, store))
    grown = run(larger, store).reindex_like(fresh)
    assert grown.attrs["format_version"] == metadata.FORMAT_VERSION
    assert_same_bits(plain, opened_before)
    assert_same_bits(plain, grown[list(plain)].isel(realization=slice(count)))
    # Only open_store and the analysis mark the older cells that have not relaxed.
    as_written = xr.open_zarr(store).drop_vars("unrelaxed", errors="ignore")
    assert_same_bits(as_written.reindex_like(grown), grown)
    if "group" in plain.coords:
        assert_has_the_groups_of_both(grown, plain)
    new = [
        d[list(fresh)]
        .drop_vars(["group", "shares_clocks"], errors="ignore")
        .isel(realization=slice(count, None))
        for d in (grown, fresh)
    ]
    assert {*grown} == {*fresh, *plain}
    assert_same_bits(*new)
    assert (ensemble.average(grown)["count"] == count + 70).all()
    return grown, fresh


def shared_in(plain):
    """Which cells of an older store have shared their clocks, as far as it says."""
    kernel = plain.get("monte_carlo_kernel", np.nan * plain.density)
    return ~kernel.isin([23, 37, 41])


def assert_has_the_groups_of_both(grown, plain):
    """Older cells keep their groups, and each later realization is a group of its own."""
    count = plain.sizes["realization"]
    old, new = (grown.isel(realization=part) for part in (slice(count), slice(count, None)))
    assert np.array_equal(old.shares_clocks, shared_in(plain)) and (new.shares_clocks == 0).all()
    assert len({*new.group.values} - {*old.group.values}) == new.sizes["realization"]


def assert_same_disorder(plain, fresh):
    """The same seed gives the same disorder. LAPACK may differ in the last bits."""
    first = fresh.isel(realization=slice(plain.sizes["realization"]))
    first, plain = (d.drop_vars("disorder_seed", errors="ignore") for d in (first, plain))
    xr.testing.assert_allclose(first, plain, 1e-9, 1e-9)


def finished(store, made, plain, run):
    """Finish an interrupted simulation with one more swept value, and return its first points."""
    assert 0 < plain.density.count() < plain.density.size
    assert list(store.glob("_ensemble/checkpoints/*"))
    larger = made.set(w=[0.1, 0.15, 0.2], checkpoint_seconds=100)
    grown = run(larger, store)
    assert not list(store.glob("_ensemble/checkpoints/*"))
    kept = grown.sel(w=plain.w)
    assert_same_bits(plain, kept[list(plain)].where(plain.density.notnull()))
    assert np.array_equal(kept.shares_clocks, shared_in(plain) & plain.density.notnull())
    assert (grown.shares_clocks.sel(w=0.15) == 0).all()
    scores = (grown.density - run(larger.set(kind="exact")).density) / grown.thermal_error
    assert scores.count() == 120 and 0.75 < float((scores**2).mean()) ** 0.5 < 1.25
    return kept


def assert_kills_lose_nothing(store, larger, plain, run, folder):
    """Whichever write a kill precedes, the store keeps its cells and the next run completes it."""
    with snapshots_in(folder) as snapshots:
        expected = run(larger, store)
    assert len(snapshots) > 2 * len(expected)
    for snapshot in snapshots:
        left = ensemble.open_store(snapshot).isel(realization=slice(plain.sizes["realization"]))
        assert_same_bits(plain, left[list(plain)].load().where(plain.notnull()))
        assert_same_bits(run(larger, snapshot), expected)

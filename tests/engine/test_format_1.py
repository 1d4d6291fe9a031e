"""Stores that the release of format 1 wrote open whole, and grow."""

import numpy as np
import pytest

import ensemble
from ensemble.physics.monte_carlo.measuring.checks import CHECKS
from tests.engine import older_stores as older

FINISHED = ("localization", "flow", "exact", "spectrum", "simulation", "version1")


def unpacked(name, store):
    return older.unpacked(
        "version1.zarr" if name == "version1" else f"format1/{name}.zip", store, 1
    )


@pytest.mark.parametrize("name", [*FINISHED, "unfinished"])
def test_it_opens_whole_and_is_left_as_it_is(name, store):
    older.assert_opens_whole(store, *unpacked(name, store), is_finished=name in FINISHED)


@pytest.mark.parametrize("name", FINISHED)
@pytest.mark.slow
def test_it_grows_by_the_cells_of_a_fresh_store_and_keeps_its_own(name, store, run):
    made, plain = unpacked(name, store)
    count = made.realizations
    grown, fresh = older.grown_and_fresh(store, made, plain, run)
    if made.kind == "simulation":
        assert all(grown[check][..., :count].isnull().all() for check in CHECKS)
        assert grown.group[:count].max() < grown.group[count:].min()
    else:
        older.assert_same_disorder(plain, fresh)


def test_an_unfinished_simulation_is_finished_by_independent_cells(store, run):
    made, plain = unpacked("unfinished", store)
    kept = older.finished(store, made, plain, run)
    assert np.array_equal(kept.check_time.isnull(), plain.density.notnull())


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
    older.assert_kills_lose_nothing(store, larger, plain, run, tmp_path)

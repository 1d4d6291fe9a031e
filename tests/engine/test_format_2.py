"""Stores that the release of format 2 wrote open whole, and grow with right errors."""

import json
import warnings

import numpy as np
import pytest

import ensemble
from ensemble.engine.store import reader
from ensemble.physics.monte_carlo.measuring.checks import CHECKS
from tests.engine import older_stores as older
from tests.stores import functions
from tests.support import assert_same_bits, files_of

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

FUNCTIONS = {
    "function": {"kind": functions.bottleneck, "p": functions.random_hops},
    "own_error": {"kind": functions.own_error},
    "simulated_current": {"kind": functions.simulated_current},
    "simulated_twice": {"kind": functions.simulated_twice},
    "simulated_hops": {"p": functions.random_hops},
    "unseeded": {"kind": functions.unseeded},
}
GIVEN = FUNCTIONS | {"rate_file": {"p": {"file": older.STORES / "hops.csv", "column": "rate"}}}
SOLVED = ("localization", "flow", "spectrum", "exact")
NOISES = "check_noise_of_density", "check_noise_of_current"
SIMULATED = ("simulation", "rate_file", "begun_in_format_1")
NEW_CHECKS = ("current_thermal_error", "check_absorbed")
GAINED = (*NEW_CHECKS, "shares_clocks")


def unpacked(name, store):
    return older.unpacked(f"format2/{name}.zip", store, 2, **GIVEN.get(name, {}))


def gained_by(dataset):
    return json.loads(dataset.attrs["gained_variables"])


@pytest.mark.parametrize("name", [*SOLVED, *SIMULATED, *FUNCTIONS, "unfinished"])
def test_it_opens_whole_and_is_left_as_it_is(name, store):
    older.assert_opens_whole(store, *unpacked(name, store), is_finished=name != "unfinished")


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.slow
def test_it_grows_by_the_cells_of_a_fresh_store_and_keeps_its_own(name, store, run):
    made, plain = unpacked(name, store)
    grown, fresh = older.grown_and_fresh(store, made, plain, run)
    older.assert_same_disorder(plain, fresh)
    assert not gained_by(grown)


@pytest.mark.parametrize("name", SIMULATED)
@pytest.mark.slow
def test_a_simulation_gains_variables_that_only_its_new_cells_have(name, store, run):
    made, plain = unpacked(name, store)
    grown, fresh = older.grown_and_fresh(store, made, plain, run)
    noises = tuple(name for name in fresh if name.startswith("check_noise_of_"))
    in_format_1 = dict.fromkeys(CHECKS, 16) if name == "begun_in_format_1" else {}
    assert gained_by(grown) == in_format_1 | dict.fromkeys(GAINED + noises, made.realizations)
    assert not gained_by(fresh)
    for variable, count in gained_by(grown).items():
        is_lacking = (grown.realization < count) & (variable in grown.data_vars)
        assert np.array_equal(grown[variable].isnull(), is_lacking)


@pytest.mark.parametrize("name", ["function", "own_error"])
def test_a_function_keeps_its_results_as_they_were_declared(name, store, run):
    made, plain = unpacked(name, store)
    grown, fresh = older.grown_and_fresh(store, made, plain, run)
    older.assert_same_disorder(plain, fresh)
    before, after = (json.loads(d.attrs["specification"])["variables"] for d in (plain, grown))
    assert before == after and not gained_by(grown)


@pytest.mark.parametrize("name", ["simulated_current", "simulated_twice"])
@pytest.mark.slow
def test_a_function_that_simulates_gains_the_error_of_its_current(name, store, run):
    made, plain = unpacked(name, store)
    if made.sweep:
        # The error brings a dimension, which the length that is not asked for here needs too.
        run(made.set(sites=[8]), store)
        before, plain = plain, ensemble.open_store(store).load()
        assert_same_bits(before, plain[["current"]])
    grown, _ = older.grown_and_fresh(store, made, plain, run)
    assert gained_by(grown) == {"current_thermal_error": 4, "burn_in": 4, "duration": 4}
    assert (grown.current_thermal_error.isnull() == (grown.realization < 4)).all()


def test_a_changed_function_is_refused_by_its_results(store, run):
    made, _ = unpacked("function", store)
    change = {"p": lambda rng, bonds, w: rng.uniform(1 - w, 1.001 + w, bonds)}
    before = files_of(store)
    with pytest.raises(ensemble.InputError, match="has changed"):
        run(made.set(change), store)
    assert files_of(store) == before


@pytest.mark.parametrize("name", ["simulated_current", "simulated_hops", "unseeded"])
def test_cells_with_older_noise_grow_with_a_warning_the_first_time(name, store, client):
    made, _ = unpacked(name, store)
    for is_first in True, False:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            grown = ensemble.run(made.set(realizations=9), store, client, progress=False)
        said = " ".join(str(warning.message) for warning in seen)
        assert grown.current.notnull().all()
        assert ("could not be checked" in said) == is_first
        assert ("had seed 0 in every cell" in said) == (name == "unseeded")
    assert ("had seed 0" in grown.attrs["specification"]) == (name == "unseeded")


def test_a_finished_simulation_is_migrated_without_computing_a_cell(store, run):
    made, plain = unpacked("begun_in_format_1", store)
    for _ in range(2):
        migrated = run(made, store)
        assert_same_bits(plain, migrated.drop_vars(GAINED + NOISES))
        assert not any(migrated[name].count() for name in NEW_CHECKS)
        assert (migrated.shares_clocks == 1).all()
        assert gained_by(migrated) == dict.fromkeys(CHECKS, 16) | dict.fromkeys(GAINED + NOISES, 40)
        assert reader.status(store).done == 40


def test_the_checksum_covers_the_record_of_gained_variables(store, run):
    made, _ = unpacked("rate_file", store)
    run(made, store)
    for path in store / "zarr.json", store / "_ensemble/zarr.json":
        document = json.loads(path.read_text())
        document["attributes"]["gained_variables"] = "{}"
        path.write_text(json.dumps(document))
    with pytest.raises(ensemble.InputError, match="damaged"):
        run(made, store)


@pytest.mark.slow
def test_only_the_cells_that_are_older_than_a_variable_may_lack_it(store, run):
    made, _ = unpacked("rate_file", store)
    expected = run(made.set(realizations=10), store)
    (store / "check_absorbed/c/0").unlink()
    assert reader.status(store).done == 4
    assert_same_bits(run(made.set(realizations=10), store), expected)


@pytest.mark.slow
def test_an_unfinished_simulation_is_finished_and_its_checkpoints_start_again(store, run):
    made, plain = unpacked("unfinished", store)
    kept, is_old = older.finished(store, made, plain, run), plain.density.notnull()
    assert all(np.array_equal(kept[name].isnull(), is_old) for name in NEW_CHECKS)
    found = kept.where(~is_old).drop_vars(["group", "shares_clocks"])
    assert_same_bits(found, run(made.set(burn_in=100, checkpoint_seconds=100)).where(~is_old))


@pytest.mark.parametrize("count", [132, 1000])
@pytest.mark.slow
def test_a_tasep_with_a_slow_entry_grows_with_right_errors(count, store, run):
    made, _ = unpacked("simulation", store)
    grown = run(made.set(realizations=count), store)
    exact = ensemble.solve(made.chain())
    old = grown.isel(realization=slice(made.realizations))
    for name in "density", "current":
        # An old group is worth about one sample, so 120 cells are far from 120 samples.
        as_if_independent = old[name].std() / made.realizations**0.5
        for cells in grown, old:
            averages = ensemble.average(cells)
            error, old_share = averages[f"{name}_err"], made.realizations / averages["count"]
            assert abs(averages[name] - exact[name]) < 3 * error
            assert 2.5 * old_share * as_if_independent < error < 0.05 * exact[name]


@pytest.mark.parametrize("name", ["unfinished", "begun_in_format_1", "simulated_current"])
@pytest.mark.slow
def test_a_kill_at_any_moment_of_the_migration_loses_nothing(name, store, run, tmp_path):
    made, plain = unpacked(name, store)
    larger = made.set(realizations=made.realizations + 4)
    if name == "unfinished":
        larger = larger.set(checkpoint_seconds=100)
    older.assert_kills_lose_nothing(store, larger, plain, run, tmp_path)

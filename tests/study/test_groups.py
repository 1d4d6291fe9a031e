"""The groups of a simulation, as its store records them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, average
from ensemble.analysis import doubts
from ensemble.engine.moments import has_enough_groups
from ensemble.engine.store.layout import Layout
from ensemble.study.kinds.simulation import Simulation
from ensemble.study.record.groups import Groups
from ensemble.study.record.resolving import resolve
from tests.support import assert_same_bits, defined, files_of, study

SHARED = ensemble.Study(
    kind="simulation",
    sites=8,
    realizations=384,
    rates={"p": 1},
    boundary={"left_in": 0.4, "right_out": 0.7},
    sweep={"q": [0, 0.3]},
    options={"share_clocks": True, "burn_in": 100, "duration": 200},
)
APART = SHARED.set(share_clocks=False, realizations=20)


@pytest.fixture(scope="module")
def shared_store(run, tmp_path_factory):
    run(SHARED, path := tmp_path_factory.mktemp("shared") / "study.zarr")
    return path


@given(st.sampled_from([0, 1, 17, 384, 400]), st.integers(0, 500), st.integers(1, 500))
def test_older_realizations_keep_their_labels_and_later_ones_get_their_own(before_2, dealt, added):
    before_4 = before_2 + dealt
    groups = Groups(1, before_2, before_4)
    old, new = np.split(groups.labels(before_4 + added), [before_4])
    assert np.array_equal(old, groups.labels(before_4))
    assert {*old[:before_2]}.isdisjoint(old[before_2:]) and len({*new} - {*old}) == added


def test_any_number_of_realizations_that_is_allowed_gives_an_error():
    for groups, least in (Groups(), 2), (Groups(64), 384), (Groups(before_4=700), 2):
        for count in range(least, 1100):
            sizes = np.bincount(groups.labels(count))
            assert has_enough_groups(sizes.max(), count) and len(sizes) >= min(count, 6)


def test_plain_xarray_has_the_groups_as_coordinates(shared_store, run, store):
    density = xr.open_zarr(shared_store).density
    assert np.array_equal(density.group, density.realization // 64)
    # A one-way chain gains nothing from shared clocks.
    assert (density.shares_clocks == (density.q > 0)).all()
    run(APART, store)
    plain = xr.open_zarr(store)
    assert np.array_equal(plain.density.group, plain.realization)
    assert not plain.density.shares_clocks.any() and "monte_carlo_kernel" not in plain


def test_selection_and_arithmetic_keep_the_errors(shared_store):
    # The thermal errors set a floor, and a single variable does not bring them along.
    cells = ensemble.open_store(shared_store).drop_vars("thermal_error")
    expected = average(cells).density_err
    assert_same_bits(average(cells.density), average(cells)[["density", "density_err", "count"]])
    np.testing.assert_allclose(average(2 * cells).density_err, 2 * expected)
    for q in 0, 0.3:
        np.testing.assert_allclose(average(cells.sel(q=q)).density_err, expected.sel(q=q))
    ignoring = average(cells.drop_vars("group")).density_err
    assert expected[0] == ignoring[0] and expected[1] > ignoring[1]


@pytest.mark.parametrize("asked", [False, True])
def test_a_store_keeps_its_choice(asked, run, store):
    made = SHARED.set(q=[0], duration=10)
    run(made.set(share_clocks=not asked), store)
    before, words = files_of(store), ["true", "false"][:: -1 if asked else 1]
    with pytest.raises(InputError, match="share_clocks: {} in the store, {} now".format(*words)):
        run(made.set(share_clocks=asked), store)
    assert files_of(store) == before


@pytest.mark.parametrize("made", [APART, SHARED])
def test_the_name_of_the_coordinate_is_reserved(made):
    function = defined("def shares_clocks(n):\n    return n[:, 0]\nf = shares_clocks")
    for change in (
        {"observables": [function]},
        {"p": "shares_clocks", "sweep.shares_clocks": [1]},
        {"target.shares_clocks": 0.1},
    ):
        with pytest.raises(InputError, match=r"use (that|the) name|no such variable"):
            resolve(made.set(change))


def test_a_chunk_has_room_for_a_group_only_if_there_are_groups():
    sweep, options = {"w": {"start": 0, "stop": 0.2, "num": 300}}, {"observables": "profile"}
    exact = study("exact", 2000, 384, sweep=sweep, options=options)
    apart = exact.set(kind="simulation")
    chunks = [Layout.new(resolve(m)).chunks for m in (exact, apart, apart.set(share_clocks=True))]
    assert chunks[0] == chunks[1]
    assert chunks[1]["realization"] < 64 == chunks[2]["realization"]


def test_the_warnings_count_the_groups_that_there_are(shared_store, run, monkeypatch):
    seen = []
    monkeypatch.setattr(Simulation, "review", lambda _, found: seen.append(found.groups) or ())
    shared, apart = ensemble.open_store(shared_store), run(APART)
    for cells, groups in (shared, 6), (apart, 20):
        assert not doubts.of_cells(cells) and (seen[-1] == groups).all()
    (warning,) = doubts.of_cells(shared.isel(realization=slice(128)))
    assert "share their clocks" in warning and warning.endswith("1 of 2 point(s):\n  q = 0.3")
    (warning,) = doubts.of_cells(apart.isel(realization=[0, 0, 1]))
    assert "there twice" in warning and "clocks" not in warning

"""The points of a sweep go abreast in a whole study, and no cell shows it."""

import numpy as np
import pytest

import ensemble
from ensemble.engine import survey as surveying
from ensemble.engine import task
from ensemble.engine.store import layout
from ensemble.physics.monte_carlo.attempts import abreast
from ensemble.physics.monte_carlo.measuring import schedule
from ensemble.study.record.resolving import resolve
from tests.support import as_file, assert_same_bits, cells_done, cli, study

WIDTHS = [0, 0.05, 0.1, 0.15, 0.2]


@pytest.fixture
def lanes(monkeypatch):
    """The number of lanes in each pass that has gone abreast."""
    found, tables = [], abreast.tables
    monkeypatch.setattr(abreast, "tables", lambda *a: found.append(len(a[2].values)) or tables(*a))
    return found


def weighted(n, w):
    return w * n[:, 0]


OPTIONS = {
    "fixed times": {
        "burn_in": 100,
        "duration": 60,
        "times": [1, 3],
        "lags": [1],
        "max_distance": 2,
        "bond": 3,
    },
    "automatic times": {"burn_in": "auto", "duration": "auto"},
    "a second run": {
        "burn_in": 100,
        "duration": 60,
        "observables": ["profile", "pair", "bond_current", weighted],
    },
    "swept starts": {"burn_in": 100, "duration": 60, "filling": "0.3 + w"},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_cell_has_the_same_bits_alone_and_in_a_sweep(name, run, lanes):
    made = study("simulation", 12, 3, sweep={"p": [0.5, 1], "w": WIDTHS}, options=OPTIONS[name])
    whole = run(made)
    assert max(lanes) >= (5 if name == "automatic times" else 10)
    lanes.clear()
    for point in {"p": [1], "w": [0.2]}, {"p": [0.5], "w": [0]}:
        assert_same_bits(whole.sel(point), run(made.set(point)))
    assert not lanes


def test_points_go_abreast_across_the_chunks_of_a_store_that_has_grown(run, store, lanes):
    made = study("simulation", 12, 2, sweep={"w": [0.1]}, options={"burn_in": 100, "duration": 60})
    run(made, store)
    larger = made.set(w=WIDTHS, realizations=3)
    grown = run(larger, store)
    assert sorted(lanes) == [4, 4, 5]
    assert_same_bits(grown.sortby("w"), run(larger))


def test_a_wide_sweep_is_cut_into_passes_of_one_class(run, lanes, monkeypatch):
    """Points that hop one way only go by passage times, and are kept out of those passes."""
    monkeypatch.setattr(layout, "_TILE_POINTS", 16)
    sweep = {"left_in": np.linspace(0.1, 1, 70), "q": [0, 0.3], "p": [1, 4]}
    made = ensemble.Study(
        kind="simulation",
        sites=20,
        sweep=sweep,
        boundary={"right_out": 1},
        options={"burn_in": 100, "duration": 9},
    )
    assert run(made).density.notnull().all() and lanes == [35] * 4


def test_only_the_points_that_miss_their_target_go_on(run, lanes):
    options = {"burn_in": 10, "duration": 400}
    made = study(
        "simulation", 8, 200, sweep={"w": WIDTHS}, options=options, target={"density": 3e-3}
    )
    found = run(made)
    counts = found.density.count("realization")
    assert counts.min() == 32 < counts.max() and (ensemble.average(found).density_err < 3e-3).all()
    assert lanes[:32] == [5] * 32 and min(lanes) < 5
    assert_same_bits(found.sel(w=[0.2]), run(made.set(w=[0.2])))


def test_a_checkpoint_of_several_points_outlives_the_growth_of_the_sweep(
    client, run, store, monkeypatch
):
    monkeypatch.setattr(schedule, "_EPOCH_SWEEPS", 256)
    options = {"burn_in": 100, "duration": 4000, "checkpoint_seconds": 1e-4}
    made = study("simulation", 12, 1, sweep={"w": WIDTHS[1:4]}, options=options)
    expected = run(larger := made.set(w=WIDTHS, checkpoint_seconds=100))

    def interrupt(*_):
        if list(store.glob("_ensemble/checkpoints/*")):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ensemble.progress._Silent.update", interrupt)
        ensemble.run(made, store, client, progress=False)
    assert not cells_done(store)
    pieces, compute = [], task.compute
    monkeypatch.setattr(task, "compute", lambda *a: pieces.extend(a[1]) or compute(*a))
    assert_same_bits(run(larger, store).sortby("w"), expected)
    assert sorted((len(p.places), bool(p.saved)) for p in pieces) == [(2, False), (3, True)]
    assert not list(store.glob("_ensemble/checkpoints/*"))


def test_a_bad_rate_is_named_with_its_own_point(run, monkeypatch):
    monkeypatch.setattr(surveying, "_CHAINS", 2)
    rates = {"deposition": "0.8 - 0.9 * (w == 0.1) * once(binary(0, 1, 0.2))"}
    made = study("simulation", 8, 40, rates, {"w": WIDTHS}, options={"burn_in": 100, "duration": 9})
    with pytest.raises(ensemble.InputError, match=r"task for w = 0.1, .* in realization \d"):
        run(made)


@pytest.mark.slow
def test_a_long_study_says_when_shared_clocks_would_save_much_time(
    client, store, capsys, monkeypatch
):
    def advice(made):
        return surveying.survey(resolve(made)).advice

    long = study("simulation", 1000, 1000, options={"burn_in": 100, "duration": 1e5})
    assert "times as fast with the option share_clocks = true" in advice(long)
    assert advice(long) in cli("run", as_file(long, store.parent), "--dry-run").stdout
    one_way = {"q": 0, "deposition": 0, "evaporation": 0, "filling": 0.5}
    changes = {"duration": 100}, {"realizations": 12, "duration": 1e7}, {"times": [1]}, one_way
    for change in *changes, {"share_clocks": True}, {"sweep.w": np.linspace(0, 0.2, 40)}:
        assert not advice(long.set(change)), change
    monkeypatch.setattr(surveying, "_LONG_SECONDS", 0)
    ensemble.run(long.set(sites=50, realizations=384, duration=3000), store, client)
    assert "share_clocks = true" in capsys.readouterr().err

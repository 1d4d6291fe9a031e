import json

import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, RunError
from ensemble.engine import task
from ensemble.engine.store import layout, reader
from tests.support import assert_same_bits, files_of, flip_a_bit, snapshots_in, study


@pytest.fixture
def computed(monkeypatch):
    """The number of cells in each piece of work, as workers are given it."""
    cells, compute = [], task.compute

    def counting(study, pieces, patience):
        cells.extend(piece.cells for piece in pieces)
        return compute(study, pieces, patience)

    monkeypatch.setattr(task, "compute", counting)
    return cells


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(layout, "_TILE_CELLS", 64)
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 64)


def test_growth_computes_only_new_cells_and_equals_a_fresh_run(run, store, computed):
    run(study(sweep={"p": [1], "omega": [0.3, 0.6]}), store)
    larger = study(
        realizations=33, sweep={"omega": {"start": 0, "stop": 1, "num": 11}, "p": [1.0, 0.5]}
    )
    computed.clear()
    grown = run(larger, store)
    assert sum(computed) == 2 * 11 * 33 - 2 * 20
    fresh = run(larger)
    assert_same_bits(grown.sortby(["p", "omega"]), fresh)
    assert_same_bits(ensemble.open_store(store).transpose("omega", ...), fresh)
    assert_same_bits(xr.open_zarr(store).sortby(["p", "omega"]).transpose("omega", ...), fresh)


@pytest.mark.slow
@settings(max_examples=3)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 40),
            st.lists(st.sampled_from([4, 7, 70, 1100]), min_size=1, unique=True),
            st.lists(st.sampled_from([0, 0.1, 0.2]), min_size=1, unique=True),
        ),
        min_size=2,
        max_size=3,
    )
)
def test_any_history_of_requests_gives_the_cells_of_a_fresh_run(run, tmp_path_factory, history):
    store = tmp_path_factory.mktemp("history") / "store"
    options = {"observables": ["density", "profile", "pair"], "burn_in": 1, "duration": 5}
    studies = [
        study("simulation", realizations=count, sweep={"sites": sites, "w": w}, options=options)
        for count, sites, w in history
    ]
    for step in studies:
        run(step, store)
    for step in studies[0], studies[-1]:
        assert_same_bits(*(run(step, place).sortby(["sites", "w"]) for place in (store, None)))


@pytest.mark.slow
@pytest.mark.usefixtures("small_chunks")
def test_cells_larger_than_a_chunk(run, store, monkeypatch):
    options = {
        "observables": ["density", "profile_t"],
        "times": [1, 2],
        "burn_in": 100,
        "duration": 5,
    }
    made = study("simulation", 150, 18, options=options, target={"density": 1})
    chunked = run(made, store)
    monkeypatch.undo()
    assert_same_bits(chunked, run(made))
    assert len(list((store / "profile_t/c/0").rglob("*"))) > 4


def test_asking_for_less_computes_and_deletes_nothing(run, store, computed):
    whole = run(study(), store)
    computed.clear()
    part = run(study(realizations=5, sweep={"omega": [0.9]}), store)
    assert not computed and dict(part.sizes) == {"omega": 1, "realization": 5}
    assert_same_bits(ensemble.open_store(store), whole)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"seed": 2}, "seed: 0 in the store, 2 now"),
        ({"sites": 65}, "sites: 64 in the store, 65 now"),
        ({"w": 0.1}, "rates.w: 0.2 in the store, 0.1 now"),
        ({"method": "decimation"}, "options.method: transfer in the store, decimation now"),
        ({"kind": "flow"}, "kind: localization in the store, flow now"),
        ({"sweep.w": [0.2]}, "sweep.w: not given in the store, swept now"),
    ],
)
def test_any_other_change_is_refused(run, store, change, shown):
    run(study(), store)
    before = files_of(store)
    with pytest.raises(InputError, match=shown):
        run(study().set(change), store)
    assert files_of(store) == before


def test_respelling_is_no_change(run, store, computed):
    run(study("simulation"), store)
    computed.clear()
    same = {"q": "1.0-P", "w": "0.2", "duration": "Auto", "checkpoint_seconds": 5}
    run(study("simulation").set(same, observables=["current", "density"]), store)
    assert not computed


def test_what_is_not_our_store_is_never_touched(run, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/thesis.tex").write_text("precious")
    zarr.create_group(tmp_path / "other.zarr", attributes={"format_version": 1})
    before = files_of(tmp_path), sorted(tmp_path.rglob("*"))
    for place in ("notes", "notes/thesis.tex", "other.zarr"):
        with pytest.raises(InputError, match=place):
            run(study(), tmp_path / place)
        with pytest.raises(InputError, match=place):
            ensemble.open_store(tmp_path / place)
    with pytest.raises(InputError, match="no store at"):
        ensemble.open_store(tmp_path / "absent")
    assert (files_of(tmp_path), sorted(tmp_path.rglob("*"))) == before


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "damage", [flip_a_bit, lambda path: path.write_bytes(b""), lambda path: path.unlink()]
)
def test_a_damaged_chunk_is_never_read_and_is_repaired(run, store, computed, damage):
    made = study(realizations=64)
    expected, chunk = run(made, store), store / "inv_xi_q/c/0/1"
    damage(chunk)
    if chunk.exists():
        with pytest.raises(RunError, match=r"inv_xi_q/c/0/1 .* is damaged"):
            ensemble.open_store(store).load()
        with pytest.raises(Exception, match=r"(?i)checksum|crc"):
            xr.open_zarr(store).load()
    else:
        partial = ensemble.average(ensemble.open_store(store))
        assert_same_bits(partial, ensemble.average(expected.drop_sel(realization=range(16, 32))))
    status = reader.status(store)
    assert (status.done, status.damaged) == (96, chunk.exists())
    computed.clear()
    assert_same_bits(run(made, store), expected)
    assert sum(computed) == 32


@pytest.mark.parametrize("key", ["zarr.json", "omega/c/0", "inv_xi_p/zarr.json"])
def test_damaged_metadata_is_repaired(run, store, computed, key):
    expected = run(study(), store)
    (store / key).write_bytes(b"{")
    assert_same_bits(ensemble.open_store(store), expected)
    computed.clear()
    run(study(), store)
    assert not computed
    assert_same_bits(xr.open_zarr(store), expected)


@pytest.mark.slow
def test_stopping_after_any_write_loses_nothing(run, tmp_path):
    """Through creation and growth."""
    small, large = study(realizations=3), study(realizations=5, sweep={"omega": [0.1, 0.3, 0.9]})
    with snapshots_in(tmp_path) as snapshots:
        run(small, tmp_path / "store")
        expected = run(large, tmp_path / "store").sortby("omega")
    assert len(snapshots) > 15
    for snapshot in snapshots:
        if (snapshot / "zarr.json").exists():
            plain = xr.open_zarr(snapshot).inv_xi_p
            assert ((plain == expected.inv_xi_p) | plain.isnull()).all()
        assert_same_bits(run(large, snapshot).sortby("omega"), expected)


def edit_root(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root)
    (store / "zarr.json").write_text(json.dumps(root))


def test_a_newer_format_is_refused(run, store):
    run(study(), store)
    edit_root(store, lambda root: root["attributes"].update(format_version=5))
    for use in (ensemble.open_store, reader.status, lambda store: run(study(), store)):
        with pytest.raises(InputError, match="format version 5, which is newer"):
            use(store)


def test_a_store_cannot_choose_the_code_that_reads_it(run, store):
    expected = run(study(), store)
    codecs = [{"name": "numcodecs.pickle", "configuration": {}}]
    edit_root(
        store, lambda r: r["consolidated_metadata"]["metadata"]["inv_xi_p"].update(codecs=codecs)
    )
    assert_same_bits(ensemble.open_store(store), expected)


def test_attributes_that_the_user_adds_stay(run, store):
    run(study(), store)
    edit_root(store, lambda root: root["attributes"].update(note="for the thesis"))
    assert run(study(realizations=21), store).attrs["note"] == "for the thesis"

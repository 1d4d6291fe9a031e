"""A store goes on only with functions that still give its cells."""

import functools
import linecache
import runpy
import shutil
import sys
import types
from unittest import mock

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Boundary, Chain, InputError
from ensemble.engine.recheck import choice, verdict
from ensemble.engine.store.inspection import require
from ensemble.engine.store.locations import folder_at
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.model.signature import is_same, signature
from ensemble.study.functions import sources
from tests.random_rules import scaled
from tests.support import assert_same_bits, defined, files_of, study, tasep

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

DISORDER = "uniform(0.5, 1)"
CHANGED = "or something that it reads, has changed"


def assert_refused(run, made, store, message=CHANGED):
    before = files_of(store)
    with pytest.raises(InputError, match=message):
        run(made, store)
    assert files_of(store) == before


ORIGINAL = """
SCALE = 2
def g(x):
    return x * SCALE
def f(chain, power=1):
    return g(np.mean(chain.p.clip(min=0.8))) ** power * f.weight
f.weight = 1
"""


def test_every_edit_is_refused_also_by_a_complete_store(run, store):
    run(tasep(defined(ORIGINAL), DISORDER), store)
    edits = [
        ("SCALE = 2", "SCALE = 2 + 1e-15", "g.SCALE, which the function f reads, has changed"),
        ("x * S", "x + S", "g, which"),
        ("power=1", "power=2", "power, which"),
        ("min=0.8", "min=0.8, max=7", "the function f has been edited"),
        ("weight = 1", "weight = 1.0000001", "weight, which"),
    ]
    for old, new, message in edits:
        made = tasep(defined(ORIGINAL.replace(old, new)), DISORDER)
        assert_refused(run, made, store, f"kind: {message}")
    spaced = ORIGINAL.replace("return g(", "# A remark.\n    return g(\n\n")
    assert run(tasep(defined(spaced), DISORDER, realizations=21), store).f.count() == 21


IN_A_FILE = """
import numpy as np
LIMITS, seen = {"low": np.array([0.3])}, {}

def measure(chain):
    seen[chain.p[0]] = 1
    return {"x": chain.p.mean() + 0 * (LIMITS["low"][0] < chain.p[0] < 0.33)}

first, second = lambda chain: chain.p[1] + 2, lambda chain: chain.p[2] + 3
"""


def test_the_source_counts_but_not_its_comments_its_layout_or_a_cache(run, tmp_path):
    def made(text, name="measure", count=20):
        (path := tmp_path / f"{abs(hash(text))}.py").write_text(text)
        return tasep(runpy.run_path(str(path))[name], "uniform(0, 1)", realizations=count)

    same = made(IN_A_FILE)
    for count in 20, 21, 22:
        run(same.set(realizations=count), tmp_path / "measure")
    dressed = IN_A_FILE.replace("(chain):", '(\n chain):\n    "A text."  # A remark.\n')
    assert run(made(dressed, count=23), tmp_path / "measure").x.count() == 23
    for old, new, words in ("0.33", "0.34", "edited"), ("[0.3]", "[0.31]", "LIMITS, which"):
        assert_refused(run, made(IN_A_FILE.replace(old, new)), tmp_path / "measure", words)
    run(made(IN_A_FILE, "second"), tmp_path / "second")
    run(made(IN_A_FILE.replace("p[1]", "p[4]"), "second"), tmp_path / "second")
    edited = made(IN_A_FILE.replace("chain.p[2] + 3", "3 + chain.p[2]"), "second")
    assert_refused(run, edited, tmp_path / "second", "edited")


def test_a_file_that_was_edited_after_its_import_does_not_speak_for_the_function(tmp_path):
    (path := tmp_path / "mine.py").write_text(IN_A_FILE)
    function = runpy.run_path(str(path))["measure"]
    before = sources.digests(function)
    path.write_text(IN_A_FILE.replace("0.33", "0.345"))
    linecache.checkcache()
    stale, edited = map(sources.digests, (function, runpy.run_path(str(path))["measure"]))
    assert sources.changed(before, stale) is None and sources.changed(stale, edited) == ""


def test_an_edit_that_shows_in_no_cell_is_refused_until_it_is_accepted(client, run, store):
    source = "def f(chain):\n    return chain.p.mean() + 5 * (2 < chain.p[0] < 3)"
    run(tasep(defined(source), DISORDER), store)
    edited = tasep(defined(source.replace("5 *", "6 *")), DISORDER, realizations=21)
    assert_refused(run, edited, store, "has been edited.*\n.*recheck=False")
    ensemble.run(edited, store, client, progress=False, recheck=False)
    assert run(edited.set(realizations=22), store).f.count() == 22


def test_state_in_modules_partials_objects_and_files_counts(run, tmp_path, monkeypatch):
    settings, file = types.ModuleType("settings"), tmp_path / "power.txt"
    monkeypatch.setitem(sys.modules, "settings", settings)
    scope = {"__name__": "__main__"}
    exec("class Moment:\n def __call__(self, chain):\n  return chain.p[0] ** POWER", scope)

    def moment(chain, power=1):
        return chain.p[0] ** power

    def with_power(power):
        settings.POWER = scope["POWER"] = power
        file.write_text(str(power))
        return {
            CHANGED: defined(
                "def f(chain):\n import settings\n return chain.p[0] ** settings.POWER"
            ),
            "power, which": functools.update_wrapper(
                functools.partial(moment, power=power), moment
            ),
            "POWER, which": scope["Moment"](),
            "An input file": lambda chain: chain.p[0] ** float(file.read_text()),
        }

    for k, function in enumerate(with_power(2).values()):
        run(tasep(function, DISORDER, realizations=4), tmp_path / str(k))
    for k, (words, function) in enumerate(with_power(3).items()):
        assert_refused(run, tasep(function, DISORDER, realizations=4), tmp_path / str(k), words)


@pytest.fixture
def reading(tmp_path):
    """Makes functions that read their formula from a file, so that their source stays the same."""
    path = tmp_path / "formula.txt"

    def written(formula):
        path.write_text(formula)
        return {
            "kind": lambda chain, a=0: eval(path.read_text(), {"chain": chain, "a": a, "np": np}),
            "rate": lambda rng, bonds: eval(path.read_text(), {"x": hops(rng, bonds), "np": np}),
        }

    return written


def test_a_changed_file_shows_in_rare_samples_or_at_one_end_of_the_sweep(run, store, reading):
    formula = "{'even': chain.p[0] + np.sin(a), 'low': chain.p[1]}"
    made = tasep(reading(formula)["kind"], "uniform(0, 1)", realizations=300, sweep={"a": range(7)})
    lowest = float(run(made, store).low.min())
    for edit in f"max(chain.p[1], {lowest + 1e-6})", "chain.p[1] + (a == 6)":
        reading(formula.replace("chain.p[1]", edit))
        assert_refused(run, made, store)


def test_points_that_this_run_does_not_ask_for_are_checked_too(run, store, reading):
    made = tasep(reading("chain.p")["kind"], DISORDER, None, 3, sweep={"sites": [4]})
    run(made, store)
    assert run(made.set(sites=[6]), store).value.count() == 18
    reading("chain.p + 0 * chain.p[5]")
    assert_refused(run, made.set(sites=[8]), store, "sites = 4.*raises IndexError")


def test_the_choice_is_small_and_has_the_extremes(run, store):
    made = tasep(lambda chain, a: chain.p[0] * a, DISORDER, sweep={"a": [1, 2, 3, 4, 5]})
    values, folder = run(made, store).value, folder_at(store)
    cells, count = choice.choose(Tiles(folder, require(folder).layout))
    assert count == 100 and 8 <= len(cells) <= 12
    assert all(values.sel(a=c.point["a"])[c.realization] == c.values["value"] for c in cells)
    assert {float(values.max()), float(values.min())} <= {float(c.values["value"]) for c in cells}


@pytest.mark.usefixtures("single_calls")
def test_the_check_is_bounded_but_takes_at_least_one_cell(run, store, monkeypatch):
    calls = []
    run(made := tasep(lambda chain: calls.append(1) or chain.p[0], DISORDER), store)
    calls.clear()
    monkeypatch.setattr(verdict, "MOST_SECONDS", 0)
    run(made, store)
    # Two of the calls are the trial.
    assert len(calls) == 3


def test_the_check_can_be_turned_off(client, run, store):
    run(tasep(lambda chain: 1, 1), store)
    made = tasep(lambda chain: 2, 1, realizations=21)
    assert ensemble.run(made, store, client, progress=False, recheck=False).value.sum() == 22


def test_results_may_differ_by_rounding(run, store, reading):
    formula = "{'zero': chain.p.sum() - sum(chain.p), 'small': 1e-6 * chain.p}"
    made = tasep(reading(formula)["kind"], DISORDER, 200)
    assert run(made, store).zero.any()
    reading(formula.replace("sum(chain.p)", "sum(chain.p[::-1])").replace("1e-6", "1.0000001e-6"))
    assert run(made.set(realizations=21), store).zero.count() == 21
    reading(formula.replace("1e-6", "1.001e-6"))
    assert_refused(run, made, store, r"small\[\d+\] is \S+e-07 in the store")


def hops(rng, bonds):
    return np.where(rng.random(bonds) < 0.002, 0.01, rng.uniform(0.6, 1, bonds))


@pytest.mark.parametrize("kind", ["localization", "simulation", lambda chain: chain.p[0]])
def test_rates_are_checked_by_themselves_and_leave_no_trace(kind, run, store, reading):
    made = study(kind, 12, 20, {"deposition": reading("x")["rate"]})
    dataset = run(made, store)
    rows = np.array([made.chain(r).deposition for r in range(20)])
    assert_same_bits(dataset, run(made.set(deposition=rows)))
    assert set(xr.open_zarr(store)) == set(dataset)
    reading("np.minimum(x, 0.99)")
    assert_refused(run, made, store, r"rates\.deposition: the function .*the rates are not those")
    reading("x / 3 * 3")
    assert run(made.set(realizations=21), store).sizes["realization"] == 21


def test_a_store_without_witnesses_is_checked_by_its_results(run, store, reading):
    run(made := study("localization", 12, 4, {"deposition": reading("x")["rate"]}), store)
    shutil.rmtree(store / "_ensemble/signature")
    reading("x / 2")
    assert_refused(run, made, store, "inv_xi_. is")


def test_a_checkpoint_is_dropped_if_the_rates_have_changed(run, store):
    options = {"burn_in": 100, "duration": 200_000, "checkpoint_seconds": 1e-4}
    made = study("simulation", 20, 2, {"deposition": hops}, options=options)

    def interrupt(*_):
        if list(store.glob("_ensemble/checkpoints/*")):
            raise KeyboardInterrupt

    with (
        mock.patch("ensemble.progress._Silent.update", interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        run(made, store)
    assert not ensemble.open_store(store).density.count()
    other = made.set(deposition=lambda rng, bonds: hops(rng, bonds) / 2, checkpoint_seconds=100)
    assert_same_bits(run(other, store), run(other))


@hypothesis.settings(max_examples=40)
@hypothesis.given(st.integers(2, 3000), st.integers(0, 3), st.integers(0, 10**6), st.floats(-9, 9))
def test_a_signature_tells_one_changed_rate_from_rounding(sites, which, seed, scale):
    rng = np.random.default_rng(seed)
    rates = 10 ** (scale + rng.uniform(-4, 0, (4, sites - 1)))
    ends = Boundary(left_in=10**scale)
    before = signature(chain := Chain(*rates, boundary=ends))
    assert is_same(before, signature(Chain(*rates.astype(np.float32), boundary=ends)))
    assert not is_same(before, signature(scaled(chain, 1.0001)))
    assert not is_same(before, signature(Chain(*rates, boundary=Boundary(right_in=10**scale))))
    rates[which, rng.integers(sites - 1)] *= 1.01
    assert not is_same(before, signature(Chain(*rates, boundary=ends)))

"""A store goes on only with functions that still give its cells."""

import functools
import shutil
import sys
import time
import types
from unittest import mock

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Boundary, Chain, InputError
from ensemble.engine.recheck import choice, comparison, verdict
from ensemble.engine.store.inspection import require
from ensemble.engine.store.locations import folder_at
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.chain import scaled
from ensemble.physics.model.signature import is_same, signature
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


def test_every_edit_that_changes_a_result_is_refused_also_by_a_complete_store(run, store):
    run(tasep(defined(ORIGINAL), DISORDER), store)
    edits = {"SCALE = 2": "SCALE = 3", "x * S": "x + S", "power=1": "power=2", "min=": "max="}
    edits |= {"weight = 1": "weight = 1.0000001", "mean": "sum", "* f.weight": "+ unknown"}
    for old, new in edits.items():
        made = tasep(defined(ORIGINAL.replace(old, new)), DISORDER)
        if "unknown" in new:
            with pytest.raises(NameError):
                run(made, store)
        else:
            message = rf"kind: the function f, {CHANGED}: at realization \d+, f is \S+ in the store"
            assert_refused(run, made, store, message)


def test_a_function_that_is_rewritten_to_the_same_effect_goes_on(run, store):
    def first(chain):
        return {"x": chain.p.mean()}

    def second(chain, L, known={}):  # noqa: B006
        return {"x": sum(known.setdefault(L, 1 / L) * chain.p[::-1])}

    run(tasep(first, DISORDER), store)
    second(tasep(first, DISORDER).chain(), 10)
    assert run(tasep(second, DISORDER, realizations=30), store).x.count() == 30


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
        return [
            defined("def f(chain):\n import settings\n return chain.p[0] ** settings.POWER"),
            functools.update_wrapper(functools.partial(moment, power=power), moment),
            scope["Moment"](),
            lambda chain: chain.p[0] ** float(file.read_text()),
        ]

    for k, function in enumerate(with_power(2)):
        run(tasep(function, DISORDER, realizations=4), tmp_path / str(k))
    for k, function in enumerate(with_power(3)):
        assert_refused(run, tasep(function, DISORDER, realizations=4), tmp_path / str(k))


def test_a_change_in_rare_samples_or_at_one_end_of_the_sweep_is_among_the_foremost(
    run, store, monkeypatch
):
    monkeypatch.setattr(choice, "_MOST_CELLS", 1)
    source = "def f(chain, a):\n    return {'even': chain.p[0] + np.sin(a), 'low': chain.p[1]}"
    made = tasep(defined(source), "uniform(0, 1)", realizations=300, sweep={"a": range(7)})
    lowest = float(run(made, store).low.min())
    for edit in f"max(chain.p[1], {lowest + 1e-6})", "chain.p[1] + (a == 6)":
        assert_refused(run, made.set(kind=defined(source.replace("chain.p[1]", edit))), store)


def test_points_that_this_run_does_not_ask_for_are_checked_too(run, store):
    made = tasep(defined("def f(chain):\n return chain.p"), DISORDER, None, 3, sweep={"sites": [4]})
    run(made, store)
    assert run(made.set(sites=[6]), store).f.count() == 18
    fragile = defined("def f(chain):\n return chain.p + 0 * chain.p[5]")
    assert_refused(run, made.set(sites=[8], kind=fragile), store, "sites = 4.*raises IndexError")


def test_the_choice_has_each_points_greatest_before_any_ordinary_cell(run, store):
    made = tasep(lambda chain, a: chain.p[0] * a, DISORDER, sweep={"a": [1, 2, 3, 4, 5]})
    values = run(made, store).value
    folder = folder_at(store)
    chosen = choice.choose(Tiles(folder, require(folder).layout))
    cells = [(c.point["a"], c.realization, c.values["value"]) for c in chosen.foremost]
    cells += [(c.point["a"], c.realization, c.values["value"]) for c in chosen.others]
    assert chosen.count == len({cell[:2] for cell in cells}) == len(cells) == 100
    assert all(values.sel(a=a)[realization] == value for a, realization, value in cells)
    first = {float(value) for *_, value in cells[: len(chosen.foremost) + 4]}
    assert {*values.max("realization").values, float(values.min())} <= first


@pytest.mark.usefixtures("single_calls")
def test_the_check_is_bounded_but_takes_at_least_one_cell(run, store, monkeypatch):
    calls = []
    made = tasep(lambda chain: calls.append(1) or time.sleep(1e-3) or chain.p[0], DISORDER)
    run(made, store)
    tried = 2
    for limit, cells in ("LEAST_SECONDS", 2), ("MOST_SECONDS", 1):
        calls.clear()
        monkeypatch.setattr(verdict, limit, 0)
        run(made, store)
        assert len(calls) == tried + cells
    assert_refused(run, made.set(kind=lambda chain: chain.p[1]), store)


def test_the_check_can_be_turned_off(client, run, store):
    run(tasep(lambda chain: 1, 1), store)
    made = tasep(lambda chain: 2, 1, realizations=21)
    assert ensemble.run(made, store, client, progress=False, recheck=False).value.sum() == 22


def test_a_result_that_is_all_rounding_may_differ_but_a_tiny_one_may_not(run, store):
    source = "def f(chain):\n p = chain.p\n return {'zero': p.sum() - sum(p), 'tiny': 1e-180 * p}"
    assert run(tasep(defined(source), DISORDER, 200), store).zero.any()
    reordered = source.replace("sum(p)", "sum(p[::-1])").replace("1e-180", "1.000000000001e-180")
    assert run(tasep(defined(reordered), DISORDER, 200, 21), store).zero.count() == 21
    doubled = tasep(defined(source.replace("1e-180", "2e-180")), DISORDER, 200)
    assert_refused(run, doubled, store, r"tiny\[\d+\] is \S+e-18\d in the store")


@pytest.mark.parametrize(
    ("stored", "fresh", "nudged", "is_rounding"),
    [
        (np.float32(0.7), np.nextafter(np.float32(0.7), np.float32(1)), 0.7, True),
        (3e6, 3e6 + 1, 3e6 + 1, False),
        (7, 8, 0, False),
        (np.inf, np.inf, np.inf, True),
        (np.inf, 1e300, 1e300, False),
        (1 + 1j, 1 - 1j, 1 - 1j, False),
    ],
)
def test_what_counts_as_rounding(stored, fresh, nudged, is_rounding):
    one, other, third = ({"x": np.array(v) + np.zeros(())} for v in (stored, fresh, nudged))
    assert (not comparison.difference(one, other, lambda: [third])) == is_rounding


def hops(rng, bonds):
    return np.where(rng.random(bonds) < 0.002, 0.01, rng.uniform(0.6, 1, bonds))


def other_defects(rng, bonds):
    return np.maximum(hops(rng, bonds), 0.0101)


@pytest.mark.parametrize("kind", ["localization", "simulation", lambda chain: chain.p[0]])
def test_rates_are_checked_by_themselves_and_leave_no_trace_in_the_results(kind, run, store):
    made = study(kind, 12, 100, {"deposition": hops})
    dataset = run(made, store)
    rows = np.array([made.chain(r).deposition for r in range(384)])
    assert_same_bits(dataset, run(made.set(deposition=rows)))
    assert set(xr.open_zarr(store)) == set(dataset)
    message = r"rates\.deposition: the function other_defects.*the rates are not those"
    assert_refused(run, made.set(deposition=other_defects), store, message)
    same = made.set(deposition=lambda rng, bonds: hops(rng, bonds) / 3 * 3, realizations=101)
    assert run(same, store).sizes["realization"] == 101


@pytest.mark.parametrize("kind", ["localization", "simulation"])
def test_a_store_without_witnesses_is_checked_by_its_results(kind, run, store):
    made = study(kind, 12, 4, {"deposition": hops})
    run(made, store)
    shutil.rmtree(store / "_ensemble/signature")
    assert_refused(run, made.set(deposition=lambda rng, bonds: hops(rng, bonds) / 2), store)
    assert "checked" not in run(made.set(realizations=5), store).attrs["specification"]


def test_a_checkpoint_is_dropped_if_the_rates_have_changed(run, store):
    options = {"duration": 200_000, "checkpoint_seconds": 1e-4}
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

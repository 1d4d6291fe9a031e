"""Users' own functions as kinds and as rates, and arrays as rates."""

import json
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import InputError, RunError, Study
from ensemble.engine import courier, plan
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need
from ensemble.engine.survey import survey
from ensemble.study.record.resolving import resolve
from tests.support import assert_same_bits, cli, defined, snapshots_in, study, tasep

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")


def slowest(chain):
    return {"slowest": (chain.p + chain.q).min()}


def heavy(rng, bonds, alpha=1.5):
    return rng.pareto(alpha, bonds)


@pytest.mark.slow
def test_the_least_of_heavy_tailed_rates_has_its_known_mean(run, store):
    """The least of L Lomax variables of index a is one of index a L, with mean 1 / (a L - 1)."""
    made = tasep(slowest, heavy, realizations=2000, sweep={"alpha": [0.5, 1.5]})
    dataset = run(made, store)
    averages = ensemble.average(dataset)
    assert (
        abs(averages.slowest - 1 / (10 * averages.alpha - 1)) < 3.5 * averages.slowest_err
    ).all()
    assert (abs(averages.slowest - 1 / (10 * averages.alpha - 2)) > 2 * averages.slowest_err).all()
    assert dataset.slowest.sel(alpha=1.5)[7] == made.chain(7, alpha=1.5).p.min()
    assert ensemble.plot(store).axes[0].get_ylabel() == "slowest"


def everything(chain, rng, W, L):
    k = xr.DataArray([0.5, 1.5], dims="k", attrs={"long_name": "wave number"})
    waves = np.exp(1j * k.values[:, None] * np.arange(chain.bonds)) @ chain.p
    return {
        "noise": rng.normal(0, W),
        "length": L,
        "is_slow": chain.p < 0.5,
        "corner": np.ones((2, chain.sites)),
        "waves": xr.DataArray(waves, {"k": k}, attrs={"long_name": "Fourier sum"}),
        "ends": xr.DataArray(chain.p[[0, -1]], {"end": ["left", "right"]}),
    }


def test_numbers_arrays_and_labelled_arrays_grow_and_plot(run, store):
    rates = {"p": "uniform(0, W)"}
    small = tasep(
        everything, 0, None, 3, rates=rates, boundary={"left_in": 1}, sweep={"W": [1], "sites": [6]}
    )
    large = small.set(realizations=9, W=[1, 2], sites=[4, 6, 9])
    run(small, store)
    dataset = run(large, store).sortby("sites")
    assert_same_bits(dataset, run(large))
    own = {name: values.dims[3:] for name, values in dataset.items()}
    assert own == {
        **{"noise": (), "length": (), "is_slow": ("bond",), "corner": ("corner_0", "site")},
        **{"waves": ("k",), "ends": ("end",)},
    }
    assert dataset.waves.long_name == "Fourier sum" and dataset.k.long_name == "wave number"
    assert (dataset.length == dataset.sites).all() and dataset.end.values.tolist() == [
        "left",
        "right",
    ]
    assert dataset.is_slow.count("bond").values[0, :, 0].tolist() == [3, 5, 8]
    assert (dataset.noise.sel(W=2) == 2 * dataset.noise.sel(W=1)).all()
    assert len(np.unique(dataset.noise.sel(W=1))) == 9
    assert ensemble.average(dataset)["count"].dims == ("W", "sites")
    assert len(ensemble.plot(store).axes) == 7


@pytest.mark.slow
def test_a_function_runs_to_a_target_and_never_stops_on_no_spread(run):
    made = tasep(slowest, heavy, realizations=5000, target={"slowest": 0.005})
    averages = ensemble.average(run(made))
    assert 32 < averages["count"] < 1000 and averages.slowest_err <= 0.005
    rare = made.set(p=lambda rng, bonds: rng.random(bonds) > 2e-4)
    assert ensemble.average(run(rare)).slowest < 1


def test_tasks_are_sized_by_timing_the_function():
    source = "import time\ndef f(chain):\n    time.sleep(0.05)\n    return 1"
    assert survey(resolve(tasep(defined(source), 1, realizations=100))).seconds >= 5


SCRIPT = """
import sys, ensemble, scipy.stats, mine
LAW, NAMES = scipy.stats.gamma(2), {"a", "b", "c"}
def rate(rng, bonds):
    return LAW.rvs(bonds, random_state=rng) * len(NAMES)
def kind(chain):
    return mine.total(chain)
rates = dict(p=rate, q=0, deposition=0, evaporation=0)
study = ensemble.Study(kind=kind, sites=10, realizations=int(sys.argv[1]), rates=rates)
print(float(ensemble.run(study, "mine.zarr", workers=1).kind.mean()))
"""


@pytest.mark.slow
def test_a_script_and_its_module_resume_in_another_process_and_open_without_them(tmp_path):
    def script(count):
        command = [sys.executable, "-B", "script.py", str(count)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "mine.py").write_text("def total(chain):\n    return chain.p.sum()")
    assert script(10).returncode == 0
    assert float(script(400).stdout) == pytest.approx(60, abs=2.5)
    (tmp_path / "mine.py").write_text("def total(chain):\n    return chain.p.max()")
    assert "has changed" in script(500).stderr
    (tmp_path / "mine.py").unlink()
    assert cli("summary", tmp_path / "mine.zarr", "--reduce-variance").stdout.endswith("400\n")


def test_a_store_only_describes_its_functions(run, store):
    made = study(slowest, rates={"q": heavy, "p": "uniform(0, 1)", "deposition": 0})
    dataset = run(made.set(evaporation=0), store)
    with pytest.raises(InputError, match="only describes the function slowest"):
        Study(**json.loads(dataset.attrs["study"]))
    assert np.isfinite(ensemble.average(ensemble.open_store(store), True).slowest_err)


def test_an_array_gives_the_cells_of_the_same_rates_and_may_gain_rows(run, store):
    drawn = study("exact", 12, 9)
    rows = np.array([drawn.chain(r).deposition for r in range(9)])
    given = study("exact", 12, 4, {"deposition": rows[:4]})
    run(given, store)
    labelled = xr.DataArray(rows.T, dims=("bond", "realization"))
    assert_same_bits(run(given.set(deposition=labelled, realizations=9), store), run(drawn))
    rows[2, 5] = 0.7
    assert given.chain(2).deposition[5] != 0.7
    with pytest.raises(InputError, match="does not begin with the 9 rows"):
        run(given.set(deposition=rows), store)


def test_simulations_take_functions_and_arrays(run):
    function = study(
        "simulation", 12, 20, {"deposition": lambda rng, bonds: rng.uniform(0.6, 1, bonds)}
    )
    rows = [function.chain(r).deposition for r in range(20)]
    exact = run(function.set(kind="exact"))
    for made in function, function.set(deposition=rows):
        simulated = run(made.set(duration=5000))
        assert abs((simulated.density - exact.density) / simulated.thermal_error).max() < 4


def test_a_function_gives_a_long_chain_in_one_call():
    made = tasep("simulation", "2 * z", 70000, rates={"z": lambda rng, bonds: np.arange(bonds)})
    assert np.array_equal(made.chain().p, 2 * np.arange(70000))


def test_a_large_array_reaches_each_worker_once(store, monkeypatch):
    rows = np.random.default_rng(0).random((300, 1000))
    sent, send = [], courier.Courier._send
    monkeypatch.setattr(courier.Courier, "_send", lambda *a: sent.append(a[2]) or send(*a))
    monkeypatch.setattr(plan, "RESULT_BYTES", 64)
    made = Study(
        kind=slowest, sites=1000, rates={"p": rows, "q": 0, "deposition": 0, "evaporation": 0}
    )
    assert courier.Courier(resolve(made)).parcel[1] is None
    with local(2)(Need(0, 0)) as pool:
        pool.client.wait_for_workers(2)
        dataset = ensemble.run(made, store, pool.client, progress=False)
    assert np.array_equal(dataset.slowest, rows.min(axis=1))
    assert len(sent) == len(set(sent)) > 0 and len(dataset.attrs["study"]) < 1000


def varying(answer):
    return lambda chain: answer(chain.p[0] < 0.1)


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("kind", "p", "message"),
    [
        (lambda: 1, 1, r"must take \(chain\) first"),
        (lambda chain, widht: 1, 1, "takes 'widht', which the study does not define"),
        (lambda chain, p: 1, "uniform(0, 1)", "'p', which differs from bond to bond"),
        (lambda chain: None, 1, "must return numbers"),
        (lambda chain: {}, 1, "nothing to store"),
        (lambda chain: {"a/b": 1}, 1, "no plain name"),
        (lambda chain: {"count": 1}, 1, "'count' twice"),
        (lambda chain: {"x": 1, "x_err": 1}, 1, "'x_err' twice"),
        (lambda chain: np.random.default_rng().random(), 1, "two different answers"),
        (lambda chain: LOCK.locked(), 1, "cannot be sent to workers"),
        (varying(lambda odd: np.nan if odd else 1), "uniform(0, 1)", r"NaN.*realization \d+"),
        (varying(lambda odd: 1j if odd else 1), "uniform(0, 1)", "always complex"),
        (varying(lambda odd: np.ones(2 + odd)), "uniform(0, 1)", "other dimensions"),
        (varying(lambda odd: {"ab"[int(odd)]: 1}), "uniform(0, 1)", "the same names"),
        (
            varying(lambda odd: xr.DataArray([1], {"k": [int(odd)]})),
            "uniform(0, 1)",
            "lengths or labels",
        ),
        (slowest, lambda rng, bonds: np.ones(3), r"rates\.p: .* each of the 10 bonds"),
        (slowest, lambda rng, bonds: -np.ones(bonds), "p is -1 on bond 0"),
        (slowest, lambda rng, bonds: np.random.default_rng().random(bonds), "two different"),
        (slowest, np.ones((60, 9)), r"shape \(60, 9\)"),
        (slowest, np.ones((5, 10)), "5 rows"),
        (slowest, np.full((60, 10), np.nan), "not finite in realization 0"),
        (slowest, np.ones((2, 2, 2)), "expected numbers over bonds"),
    ],
)
def test_what_cannot_be_stored_is_refused_with_its_cause(run, kind, p, message):
    with pytest.raises(InputError, match=message):
        run(tasep(kind, p, realizations=60))


def test_an_exception_in_a_function_is_named(run):
    with pytest.raises(RunError, match=r"realizations? \d+.*ZeroDivisionError"):
        run(tasep(varying(lambda odd: 1 // (not odd)), "uniform(0, 1)", realizations=60))


@pytest.mark.parametrize("others", [{}, {"current": 0.2}])
def test_a_function_may_return_the_error_of_a_current_first_or_alone(others, run, store, tmp_path):
    made = tasep(lambda chain: {"current_thermal_error": chain.p.std()} | others, "uniform(0, 1)")
    with snapshots_in(tmp_path) as snapshots:
        expected = run(made, store)
    role = resolve(made).variables["current_thermal_error"].role
    assert role == ("check" if others else "result")
    assert ensemble.average(expected)["count"] == expected.current_thermal_error.count() == 20
    # The last result to be written tells readers that the cell is done, so the check precedes it.
    for snapshot in snapshots:
        assert (snapshot / "current_thermal_error/c").exists() >= (snapshot / "current/c").exists()

import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest
import xarray as xr

import ensemble
from ensemble.engine import plan
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need
from tests.support import ENSEMBLE, as_file, assert_same_bits, has_progress, started, study, until

MEASURED = {
    "observables": ["density", "current", "profile", "pair", "autocorrelation", "profile_t"],
    "times": [0, 1],
    "lags": [0.5],
    "duration": 50,
}
STUDIES = {
    "localization": study(sweep={"p": [0.5, 0.8], "omega": [0.3, 1], "omega_im": [0, 0.2]}),
    "flow": study("flow", sweep={"sites": [16, 40], "omega": [0.3, 0.9]}),
    "simulation": study("simulation", 12, sweep={"w": [0, 0.2]}, options=MEASURED),
    "exact": study("exact", 12, options=MEASURED, boundary={"left_in": 1, "right_out": "w"}),
    "spectrum": study("spectrum", sweep={"sites": [5, 9]}),
}


@pytest.fixture(scope="module")
def processes():
    with local(2)(Need(0, 0)) as pool:
        yield pool.client


@pytest.mark.parametrize("kind", STUDIES)
def test_results_do_not_depend_on_workers_tasks_or_the_number_asked(
    run, processes, store, kind, monkeypatch
):
    few, many = STUDIES[kind].set(realizations=21), STUDIES[kind].set(realizations=50)
    expected = run(many)
    with warnings.catch_warnings(action="ignore", category=ensemble.AccuracyWarning):
        assert_same_bits(ensemble.run(many, store, processes, progress=False), expected)
    monkeypatch.setattr(plan, "RESULT_BYTES", 500)
    monkeypatch.setattr(plan, "_SHORTEST_TASK", 1e-4)
    assert_same_bits(run(few), expected.isel(realization=slice(21)))


def test_cells_equal_the_plain_functions_on_the_same_chain(run):
    chain = STUDIES["localization"].chain(7, p=0.8)
    cell = run(STUDIES["localization"]).sel(p=0.8, omega=1, omega_im=0.2, realization=7)
    assert (cell.inv_xi_p, cell.inv_xi_q) == ensemble.inverse_lengths(chain, 1 + 0.2j)
    cell = run(STUDIES["flow"]).sel(sites=40, omega=0.9, realization=3)
    assert np.array_equal(cell.phase, ensemble.flow(STUDIES["flow"].chain(3, sites=40), 0.9)[1])
    cell = run(STUDIES["spectrum"]).sel(sites=5, realization=2)
    values = ensemble.eigenvalues(STUDIES["spectrum"].chain(2, sites=5))
    assert np.array_equal(cell.eigenvalues[:5], values) and cell.eigenvalues[5:].isnull().all()
    assert cell.gap == values.real.min()


def test_a_fixed_value_equals_a_swept_one_and_rates_may_use_omega(run):
    swept = run(study("simulation", sweep={"w": [0.1, 0.2]})).sel(w=0.2, drop=True)
    assert_same_bits(run(study("simulation")), swept)
    tied = run(study(rates={"w": "omega / 5"}, sweep={"omega": [0.5, 1]})).sel(omega=1, drop=True)
    assert_same_bits(run(study(rates={"omega": 1}, sweep={})), tied)


@pytest.mark.parametrize("kind", STUDIES)
def test_plain_xarray_opens_a_store_without_warnings(run, store, kind):
    expected = run(STUDIES[kind], store)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(store).load()
        assert_same_bits(plain, expected)
        assert_same_bits(xr.open_zarr(store, consolidated=False), expected)
    assert all(plain[name].attrs["long_name"] for name in plain.variables)
    assert plain.attrs["format_version"] == 4 and "numba" in plain.attrs["versions"]
    for variable in plain.values():
        assert variable.dims[: len(STUDIES[kind].sweep) + 1] == (
            *STUDIES[kind].sweep,
            "realization",
        )


def test_simulation_agrees_with_exact_sample_by_sample(run):
    simulation = study("simulation", 200, 128, options={"burn_in": 100, "duration": 4000})
    simulated, solved = run(simulation), run(simulation.set(kind="exact"))
    scores = (simulated.density - solved.density) / simulated.thermal_error
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.25
    assert ((simulated.density - solved.density.values[::-1]) / simulated.thermal_error).std() > 4


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    (tmp_path / "random.py").write_text("raise SystemExit('shadowed')")
    path = as_file(study("spectrum", 6), tmp_path)
    script.write_text(
        f"import ensemble\nprint(len(ensemble.run({str(path)!r}, 'a', workers=2).gap))"
    )
    result = subprocess.run([sys.executable, "-P", script], cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stdout) == (0, b"20\n"), result.stderr


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only_and_uses_our_cores(tmp_path, store):
    path = as_file(
        study("simulation", 1000, 10000, options={"burn_in": 100, "duration": 20000}), tmp_path
    )
    with started(*ENSEMBLE, "run", path, "--store", store) as process:
        until(lambda: has_progress(store, process))
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children()]
        listening = [c for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        assert 1 <= len(family) - 1 <= psutil.cpu_count()


def test_one_large_sample_has_a_thermal_error(run):
    dataset = run(study("simulation", 200000, 1, options={"burn_in": 30, "duration": 100}))
    exact = ensemble.solve(study("simulation", 200000).chain(0))["density"]
    assert 5e-5 < dataset.thermal_error < 4e-4
    assert abs(dataset.density - exact) < 4 * dataset.thermal_error

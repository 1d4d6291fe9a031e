"""Connected correlations of a simulation are those of the exact solution, however short the run."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble.engine import task
from ensemble.physics.monte_carlo.checkpoint import Checkpoint, Pause
from ensemble.physics.monte_carlo.measuring.repeated import COVARIANCES
from tests.support import assert_same_bits, study

OPTIONS = {"observables": ["profile", "pair", "autocorrelation"], "lags": [0, 2], "max_distance": 2}
TASEP = {"p": "uniform(0.5, 1)", "q": 0, "deposition": 0, "evaporation": 0}
MODELS = {
    "a random number of particles": study(
        "simulation", 6, 192, TASEP | {"p": 1}, options=OPTIONS | {"initial": 0.4, "duration": 50}
    ),
    "dimers": study("simulation", 10, 192, options=OPTIONS | {"burn_in": 30, "duration": 2}),
    "open TASEP": study(
        "simulation",
        6,
        192,
        TASEP,
        boundary={"left_in": 0.3, "right_out": 0.4},
        options=OPTIONS | {"burn_in": 300, "duration": 20},
    ),
}
FIRST, *OTHERS = MODELS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", [FIRST, *(pytest.param(n, marks=pytest.mark.slow) for n in OTHERS)]
)
def test_local_correlations_are_unbiased_on_short_runs(run, name):
    solved = MODELS[name].set(kind="exact", realizations=1 if name == FIRST else 192)
    exact, dataset = ensemble.connected(run(solved), local=True), run(MODELS[name])
    found = ensemble.connected(dataset.chunk(realization=100), local=True)
    with pytest.warns(ensemble.AccuracyWarning, match="biased"):
        biased = ensemble.connected(dataset.drop_vars(COVARIANCES.values()), local=True)

    def errors_off(result):
        return max((abs(result[n] - exact[n]) / result[f"{n}_err"]).max() for n in COVARIANCES)

    assert list(found) == ["pair", "pair_err", "autocorrelation", "autocorrelation_err"]
    assert errors_off(found) < 3.5 and errors_off(biased) > 10


def test_cells_without_the_covariance_are_left_out_or_named(run):
    dataset = run(study("simulation", 8, 12, sweep={"w": [0, 0.2]}, options=OPTIONS))
    is_new = (dataset.w > 0) & (dataset.realization >= 6)
    older = dataset.assign({name: dataset[name].where(is_new) for name in COVARIANCES.values()})
    with pytest.warns(ensemble.AccuracyWarning, match=r"(?s)add realizations.*1 of 2.*w = 0$"):
        found = ensemble.connected(older, local=True)
    newer = ensemble.connected(dataset.isel(realization=slice(6, None)), local=True)
    np.testing.assert_allclose(found.pair[1], newer.pair[1])
    assert found.pair.notnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_store_from_before_the_second_run_warns_until_it_has_grown(run, store, monkeypatch):
    made = study("simulation", 8, 12, options=OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr("ensemble.physics.monte_carlo.measuring.repeated.declared", lambda _: {})
        run(made, store)
    with pytest.warns(ensemble.AccuracyWarning, match="biased"):
        ensemble.connected(ensemble.open_store(store), local=True)
    grown, fresh = (run(made.set(realizations=40), place) for place in (store, None))
    expected = ensemble.connected(fresh.isel(realization=slice(12, None)), local=True)
    xr.testing.assert_allclose(ensemble.connected(grown, local=True), expected)


@pytest.mark.slow
def test_the_second_run_changes_no_result_and_can_be_paused(run, monkeypatch):
    made = study("simulation", 8, 3, options=OPTIONS | {"duration": 3e4})
    whole = run(made)
    once = run(made.set(observables=["pair", "autocorrelation"]))
    assert_same_bits(once, whole[list(once)])
    shares, compute = [], task._compute_step

    def paused_at_every_epoch(spec, piece, step, _, reading):
        saved = None
        while True:
            checkpoint = Checkpoint(saved, lambda: True)
            try:
                return compute(spec, piece, step, checkpoint, reading)
            except Pause as pause:
                saved = checkpoint.arrays()
                shares.append(pause.share)

    monkeypatch.setattr(task, "_compute_step", paused_at_every_epoch)
    assert_same_bits(run(made), whole)
    assert min(shares) < 0.5 < max(shares) < 1


def test_the_square_of_the_mean_density_has_a_bias_far_below_the_error():
    rng, runs = np.random.default_rng(0), 2000
    density = rng.uniform(0.2, 0.8, (runs, 20))
    dims = ("run", "realization")
    cells = {"density": (dims, density), "pair": (dims, density**2)}
    found = ensemble.connected(xr.Dataset(cells))
    bias = found.pair.mean() - 0.03
    assert bias == pytest.approx(-0.03 / 20, abs=4 * found.pair.std().item() / runs**0.5)
    assert abs(bias) < found.pair_err.mean() / 3

"""Where disorder is rare, an error covers the truth or comes with a warning."""

import warnings

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import average, jackknife
from ensemble.analysis import controls, doubts
from ensemble.engine import target
from ensemble.paper.reproduce import studies
from ensemble.study.formulas import rare_disorder
from ensemble.study.record.resolving import resolve
from ensemble.study.schema.files import examples
from tests.analysis.tails import Tails
from tests.support import study

BONDS = 20


def defects(rng, bonds, chance):
    return rng.uniform(0.99, 1.01, bonds) * np.where(rng.random(bonds) < chance, 0.01, 1)


def slowest(chain):
    return chain.p.min()


def tasep(p, realizations, kind=slowest, sweep=None, **tables):
    rates = {"p": p, "q": 0, "deposition": 0, "evaporation": 0}
    return study(kind, BONDS, realizations, rates, sweep, **tables)


def cells(values):
    return xr.Dataset({"x": (("run", "realization"), values)})


def usual(values):
    """The mean, with the error s / sqrt(N) that knows nothing of rare samples."""
    error = values.std(axis=1, ddof=1) / values.shape[1] ** 0.5
    return xr.Dataset({"x": ("run", values.mean(axis=1)), "x_err": ("run", error)})


def slowest_bonds(runs, count, share):
    """Samples of which a share has a defect, and their true mean."""
    rng = np.random.default_rng(count)
    clean = 0.99 + 0.02 * rng.beta(1, BONDS, (runs, count))
    truth = (0.99 + 0.02 / (BONDS + 1)) * (1 - 0.99 * share)
    return clean * np.where(rng.random((runs, count)) < share, 0.01, 1), truth


@pytest.mark.parametrize("expected", [5, 7, 9, 12])
def test_an_error_that_rests_on_a_few_defects_covers_the_truth(expected):
    """With fewer than five expected, there is a warning."""
    values, truth = slowest_bonds(4000, 250, expected / 250)
    assert Tails.of(average(cells(values)), "x", truth).are_light()
    assert not Tails.of(usual(values), "x", truth).are_light()


def test_the_jackknife_widens_as_the_average_does_and_neither_widens_ordinary_samples():
    values, _ = slowest_bonds(50, 40, 0.05)
    for given in values, (values - 1) * np.exp(1j * np.arange(40)):
        error = average(cells(given)).x_err
        np.testing.assert_allclose(jackknife(cells(given), lambda mean: mean).x_err, error)
        assert (error / usual(given).x_err).max() > 1.9
    values = np.random.default_rng(0).normal(size=(1000, 40))
    np.testing.assert_allclose(average(cells(values)).x_err, usual(values).x_err)


class Known(rare_disorder.Rarity):
    """The rarity of a function whose samples are given by their slowest bonds."""

    def __init__(self, model, lowest):
        super().__init__(model)
        self.lowest = lowest[: rare_disorder.TRIALS]

    def _shares(self, point):
        return rare_disorder.outlying_shares(self.lowest, np.full(len(self.lowest), 1.01))


def stopped(values, made, estimate, needed):
    """Each run's result at the first stage that meets the target and has the needed samples."""
    found, left = np.full((2, len(values)), np.nan), np.arange(len(values))
    for count in target.stages(made):
        here = estimate(values[left, :count])
        found[:, left] = here.x, here.x_err
        left = left[(here.x_err.values > made.target["slowest"]) | (count < needed[left])]
        if not left.size:
            break
    # Those that are left at the cap get a warning.
    assert len(left) < len(values) / 20
    return xr.Dataset({"x": ("run", found[0]), "x_err": ("run", found[1])}).drop_isel(run=left)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "goal"), [(0.03, 1e-2), (0.01, 1e-2), (0.01, 3e-3), (0.003, 3e-3), (0.003, 1e-3)]
)
def test_a_target_covers_the_truth_for_the_rare_defects_of_a_function(share, goal):
    runs, cap = 1000, 10_000
    made = resolve(tasep(lambda rng, bonds: rng.random(bonds), cap, target={"slowest": goal}))
    values, truth = slowest_bonds(runs, cap, share)
    needed = np.array([Known(made.model, row).needed({"sites": BONDS}, goal) for row in values])
    new = Tails.of(stopped(values, made, lambda v: average(cells(v)), needed), "x", truth)
    old = Tails.of(stopped(values, made, usual, 0 * needed), "x", truth)
    assert new.are_light(runs) and new.are_sharp(runs) and old.three > 0.3


@pytest.mark.slow
def test_a_function_runs_until_it_has_met_its_defects_and_no_longer_without_any(run):
    made = tasep(defects, 5000, sweep={"chance": [0, 5e-4]}, seed=1, target={"slowest": 1e-2})
    dataset = run(made)
    found = average(dataset)
    assert found["count"][0] == 32 and 300 < found["count"][1] < 1000
    assert abs(found.slowest[1] - 0.9811) < 3 * found.slowest_err[1]
    early = average(dataset.isel(realization=slice(32)))
    assert abs(early.slowest[1] - 0.9811) > 30 * early.slowest_err[1]


def test_a_measurement_that_draws_its_own_disorder_does_not_stop_at_once(run):
    def noisy(chain, rng):
        return 1 + 1e-3 * rng.normal() - (rng.random() < 0.01)

    found = average(run(tasep(1, 5000, noisy, seed=1, target={"noisy": 5e-3})))
    assert found["count"] >= 400 and abs(found.noisy - 0.99) < 3 * found.noisy_err


def test_too_few_realizations_for_a_function_are_named_with_the_remedy(run):
    made = tasep(defects, 40, sweep={"chance": [0, 5e-4, 0.05]}, seed=1)
    (warning,) = doubts.of_cells(run(made), made)
    assert warning.endswith("1 of 3 point(s):\n  chance = 0.0005")
    enough = made.set(realizations=int(warning.split("raise realizations to ")[1].split(".")[0]))
    assert 250 < enough.realizations < 1000


@pytest.mark.parametrize("kind", [pytest.param("exact", marks=pytest.mark.slow), slowest])
def test_too_few_realizations_for_an_expression_are_named_without_a_target(client, store, kind):
    sweep = {"chance": [0, 2e-3, 0.1], "total": [1, 2]}
    rates = {"p": "binary(0.9, 0.1, chance)", "q": "total - p", "evaporation": "total - deposition"}
    made = study(kind, BONDS, 10, rates, sweep)
    words = r"(?s)rare values.*to 128\. .*2 of 6.*chance = 0.002, total = 1\n.*0.002, total = 2$"
    with pytest.warns(ensemble.AccuracyWarning, match=words) as caught:
        dataset = ensemble.run(made, store, client, progress=False)
    assert doubts.of_averages(average(dataset)) == [str(caught[0].message)]
    with warnings.catch_warnings(action="error"):
        ensemble.run(
            made.set(realizations=128, chance=[2e-3], total=[1]), store, client, progress=False
        )


SMOOTH = {
    "uniform": lambda rng, size: rng.random(size),
    "narrow": lambda rng, size: rng.normal(1, 0.05, size),
    "lognormal": lambda rng, size: rng.lognormal(0, 2, size),
    "pareto": lambda rng, size: rng.pareto(1, size),
    "diluted": lambda rng, size: 1.0 * (rng.random(size) < 0.7),
    "counts": lambda rng, size: 1.0 + rng.poisson(3, size),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_ordinary_functions_seldom_seem_to_have_rare_samples(name):
    rates = SMOOTH[name](np.random.default_rng(0), (100, 512, BONDS))
    shares = [max(rare_disorder.outlying_shares(run.min(axis=1), run.max(axis=1))) for run in rates]
    assert np.count_nonzero(shares) <= 1


@pytest.mark.slow
def test_no_shipped_study_has_too_few_realizations():
    for name, made in ({n: ensemble.Study.load(n) for n in examples()} | studies(True)).items():
        resolved = resolve(made)
        sweep = {dim: list(values) for dim, values in resolved.sweep.items()}
        count = xr.DataArray(made.realizations, sweep, list(sweep))
        doubt = doubts._Sweep(resolved, xr.Dataset({"count": count})).too_few_to_meet(
            resolved.model
        )
        assert not doubt.applies.any(), name


def test_a_tail_that_a_run_would_refuse_is_not_taken_for_a_rare_sample():
    def needed(p):
        return rare_disorder.Rarity(resolve(tasep(p, 10)).model).needed({"sites": 1000}, 1e-5)

    assert not any(needed(f"normal(1, {width})") for width in np.linspace(0.15, 0.25, 21))
    assert needed("max(normal(1, 0.2), 0)") > 1000
    for value, share in (-0.1, 0), (0, 0.01):
        assert (
            max(rare_disorder.outlying_shares(np.append(np.ones(99), value), np.ones(100))) == share
        )


def with_controls(y, x, needs):
    """The means and errors that control variates give, from controls over (run, sample, k)."""
    corrected = []
    for values, columns in zip(y, x, strict=True):
        table = np.column_stack([np.ones(len(values)), columns])
        fit = controls._Fit(np.append(0, needs))
        fit.add(table, values, np.ones(len(values), bool))
        corrected.append(fit.corrected(table, values))
    return average(cells(np.array(corrected)))


def plain_regression(y, x):
    """The intercept of a least-squares fit, with the error that textbooks give it."""
    x = np.concatenate([np.ones((*y.shape, 1)), x], axis=2)
    inverse = np.linalg.pinv(x.swapaxes(1, 2) @ x, hermitian=True)
    fitted = inverse @ x.swapaxes(1, 2) @ y[..., None]
    variance = ((y - (x @ fitted)[..., 0]) ** 2).sum(axis=1) / (y.shape[1] - x.shape[2])
    error = np.sqrt(variance * inverse[:, 0, 0])
    return xr.Dataset({"x": ("run", fitted[:, 0, 0]), "x_err": ("run", error)})


@pytest.mark.parametrize("count", [200, 1000])
def test_control_variates_do_not_fit_rare_defects_exactly(count):
    runs, chance = 500, 0.002
    number = np.random.default_rng(count).binomial(BONDS, chance, (runs, count))
    y, x = np.where(number, 0.1, 1), (number / BONDS - chance)[..., None]
    truth = 0.1 + 0.9 * (1 - chance) ** BONDS
    needs = controls._least_realizations(controls._Draw("p", 0, "binary", chance, BONDS, True))
    assert Tails.of(with_controls(y, x, needs[:1]), "x", truth).are_light(runs)
    assert Tails.of(plain_regression(y, x), "x", truth).three > 0.3


def test_control_variates_of_a_study_cover_rare_defects_and_still_serve_common_ones(run):
    dataset = run(tasep("binary(1, 0.1, c)", 200, sweep={"c": [0.002, 0.1]}))
    plain, found = average(dataset), average(dataset, reduce_variance=True)
    assert (abs(found.slowest - 0.1 - 0.9 * (1 - found.c) ** BONDS) < 3 * found.slowest_err).all()
    assert found.slowest_err[1] < 0.9 * plain.slowest_err[1]


@pytest.mark.slow
def test_control_variates_are_not_biased_by_their_own_fit():
    runs, u = 2000, np.random.default_rng(0).uniform(-1, 1, (2000, 36))
    y, x = np.exp(u), np.stack([u, u**2 - 1 / 3], axis=2)
    new, old = with_controls(y, x[..., :1], [0]), plain_regression(y, x[..., :1])
    for found, is_biased in (new, False), (old, True):
        assert (abs(found.x.mean() - np.sinh(1)) > 4 * found.x.std() / runs**0.5) == is_biased
    assert Tails.of(with_controls(y, x, [0, 0]), "x", np.sinh(1)).are_light(runs)
    assert not Tails.of(plain_regression(y, x), "x", np.sinh(1)).are_light(runs)


@pytest.mark.slow
def test_control_variates_cover_a_single_gaussian_draw(run):
    runs, count = 200, 60
    dataset = run(tasep("once(lognormal(0, 0.5))", runs * count)).rename(slowest="x")
    parts = [dataset.isel(realization=slice(k, None, runs)) for k in range(runs)]
    found = xr.concat([average(part, reduce_variance=True) for part in parts], "run")
    z = (np.log(dataset.x.values) / 0.5).reshape(count, runs).T
    powers = plain_regression(np.exp(0.5 * z), np.stack([z, z**2 - 1, z**3], axis=2))
    new, old = (Tails.of(one, "x", np.exp(0.125)) for one in (found, powers))
    assert new.are_light(runs) and old.three > 0.2

"""The variance between samples, without the thermal noise of their simulation."""

import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, Study
from tests.support import study

STEADY = ["density", "current", "profile", "coverage", "bond_current", "firings", "pair"]
STEADY += ["autocorrelation"]
TIMES = {"burn_in": 100, "duration": 1500, "lags": [0.5], "max_distance": 2}


def both_ends(n):
    return n[:, [0, -1]]


def scores(found, expected, name):
    return ((found - expected)[f"{name}_var"] / found[f"{name}_var_err"]).values


@pytest.mark.parametrize(
    ("rates", "more"),
    [
        ({}, ["passage_time"]),
        pytest.param({"q": 0.3, "deposition": 0.1}, [both_ends], marks=pytest.mark.slow),
    ],
)
def test_every_steady_observable_has_the_variance_of_the_exact_samples(run, rates, more):
    made = Study(
        kind="simulation",
        sites=4,
        realizations=400,
        rates={"p": "uniform(0.95, 1.05)"} | rates,
        boundary={"left_in": 0.7, "right_out": 0.8},
        options=TIMES | {"observables": STEADY + more},
    )
    cells, exact = run(made), ensemble.spread(run(made.set(kind="exact")))
    found, plain = ensemble.spread(cells), ensemble.spread(cells.drop_vars("group"))
    for name in STEADY + [getattr(one, "__name__", one) for one in more]:
        assert abs(scores(found, exact, name)).max() < 3.5, name
        assert scores(plain, exact, name).max() > 4, name


def test_without_disorder_it_is_0_and_at_a_time_the_noise_stays(run):
    options = {"observables": ["current", "profile", "density_t"], "times": [5], "duration": 200}
    made = study("simulation", 50, 384, {"deposition": 0.8}, options=options | {"burn_in": 30})
    found = ensemble.spread(cells := run(made))
    assert abs(found.current_var) < 3 * found.current_var_err < cells.current.var()
    assert not found.profile_var.any()
    np.testing.assert_allclose(found.density_t_var, cells.density_t.var(ddof=1))


def test_where_the_noise_is_unknown_it_is_not_given(run):
    cells = run(study("simulation", 50, 64, options={"burn_in": 30, "duration": 200}))
    whole = ensemble.spread(cells)
    with pytest.warns(
        AccuracyWarning, match="thermal noise is not known; keep check_noise_of_dens"
    ):
        alone = ensemble.spread(cells.density)
    assert alone.density_var.isnull() and alone.density_median == whole.density_median
    older = ensemble.spread(cells[["density", "thermal_error"]])
    assert abs(older.density_var - whole.density_var) < whole.density_var_err
    assert ensemble.spread(1 - cells).density_var == pytest.approx(whole.density_var)
    assert ensemble.spread(2 * cells.density).density_var == pytest.approx(
        4 * cells.density.var(ddof=1)
    )

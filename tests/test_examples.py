"""The shipped examples run without a warning, and give results that are known from elsewhere."""

import math

import numpy as np
import pytest
import xarray as xr

import ensemble

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::ensemble.AccuracyWarning")]


@pytest.fixture
def averages(client, store):
    return lambda name: ensemble.average(ensemble.run(name, store, client, progress=False))


def deviations(found, name, expected):
    return (found[name] - expected) / found[f"{name}_err"]


def open_tasep_current(sites, alpha, beta):
    """Derrida, Evans, Hakim and Pasquier (1993)."""

    def normalisation(n):
        return sum(
            k
            * math.comb(2 * n - 1 - k, n - 1)
            / n
            * sum(alpha**-j * beta ** (j - k) for j in range(k + 1))
            for k in range(1, n + 1)
        )

    return normalisation(sites - 1) / normalisation(sites)


def test_the_phase_diagram_of_the_open_tasep(averages):
    found = averages("tasep")
    for sites, fits in (50, True), (40, False):
        expected = open_tasep_current(sites, found.left_in, found.right_out)
        assert (abs(deviations(found, "current", expected)).quantile(0.9) < 3) == fits
    for alpha, beta, density in (0.2, 0.8, 0.2), (0.8, 0.2, 0.8), (0.9, 0.9, 0.5):
        assert found.density.sel(left_in=alpha, right_out=beta) == pytest.approx(density, abs=0.004)


def test_the_fundamental_diagram_has_a_plateau(averages):
    found = averages("fundamental_diagram")
    pure, slowed = found.sel(slow=0), found.current.sel(slow=0.1)
    parabola = found.rho * (1 - found.rho)
    assert abs(deviations(pure, "current", parabola * 200 / 199)).max() < 5
    assert abs(deviations(pure, "current", parabola)).min() > 5
    # Particles and holes carry the same current, in any sample (Goldstein and Speer, 1998).
    np.testing.assert_allclose(slowed, slowed[::-1], rtol=0, atol=2e-4)
    plateau = slowed.sel(rho=slice(0.35, 0.65))
    assert np.ptp(plateau.values) < 0.01 * plateau.min() and 0.3 / 4 < plateau.min() < 0.3 / 1.3


def test_the_gene_from_a_rate_file(averages):
    found, chain = averages("rate_file"), ensemble.Study.load("rate_file").chain(left_in=1)
    assert (chain.sites, chain.p[0], chain.boundary.right_out) == (80, 5, 4)
    rates = xr.DataArray([*chain.p, 4], dims="site")
    # A lone ribosome spends the time 1/rate on each codon. Only before a slow one does it queue.
    dilute, is_free = found.sel(left_in=0.01), rates.shift(site=-1, fill_value=4) > 3
    np.testing.assert_allclose((dilute.profile * rates)[is_free], dilute.current, rtol=0.05)
    # At any density, the current enters at the first site and leaves at the last.
    np.testing.assert_allclose(found.profile[:, -1] * 4, found.current, rtol=0.03)
    np.testing.assert_allclose(found.left_in * (1 - found.profile[:, 0]), found.current, rtol=0.04)
    # Behind a full reservoir, the slow cluster alone limits the current, and can be solved exactly.
    cluster = ensemble.Chain(chain.p[46:60], 0, 0, 0, boundary=ensemble.Boundary(10, 0, 0, 10))
    assert found.current[-1] == pytest.approx(ensemble.solve(cluster)["current"], rel=2e-3)


@pytest.mark.filterwarnings("error")
def test_the_shocks_of_monomers_and_dimers(averages):
    """Parmeggiani, Franosch and Frey (2003). A dimer event exchanges two particles."""
    profiles = averages("langmuir").profile
    x = (profiles.site + 0.5) / 500
    for dimers, slope in (0, 0.1), (1, 0.2):
        profile, shock = profiles.sel(dimers=dimers), (0.2 - 0.15 + slope) / (2 * slope)
        lines = xr.where(x < shock, 0.15 + slope * x, 0.8 - slope * (1 - x))
        assert abs(profile - lines).where(abs(x - shock) > 0.2).max() < 0.004
        assert np.interp(0.5, profile, x) == pytest.approx(shock, abs=0.01)


def test_correlated_disorder_follows_the_theory_of_weak_disorder(averages):
    """1/ξ is Thouless's, times the power of the disorder at 2k (Izrailev and Krokhin, 1999)."""
    found = averages("correlated").sel(omega=slice(0.55, 0.7))
    cosine, kept = (1 - found.omega) / 0.6, np.exp(-1 / found.length.clip(1e-9))
    white = (2 * cosine * 0.01 / 0.3) ** 2 / (8 * (1 - cosine**2))
    power = (1 - kept**2) / (1 + kept**2 - 2 * kept * (2 * cosine**2 - 1))
    assert abs(found.inv_xi_p / (white * power) - 1).max() < 0.15
    assert abs(found.inv_xi_p.sel(length=4) / white - 1).min() > 0.5


def test_the_anderson_chain(averages):
    """Thouless's 96 (1 - E²/4) for weak disorder, and Kappus and Wegner's 105 at E = 0."""
    weak = averages("anderson").sel(width=0.5)
    lengths = 0.5**2 / weak.inv_xi_p.sel(omega=[4, 5])
    np.testing.assert_allclose(lengths, [105, 72], rtol=0.015)
    band = weak.sel(omega=slice(2.5, 5.5))
    np.testing.assert_allclose(band.states, np.arccos((4 - band.omega) / 2) / np.pi, atol=1e-3)


def test_the_lifshitz_tail_gives_the_gap_and_bounds_the_late_relaxation(client, tmp_path):
    tail, gaps, relaxing = (
        ensemble.run(name, tmp_path / name, client, progress=False)
        for name in ("lifshitz", "gap", "late_relaxation")
    )
    states, gaps = ensemble.average(tail).states, ensemble.spread(gaps)
    # Half of the chains have no mode below the median gap.
    median = np.interp(np.log(np.log(2) / gaps.sites), np.log(states + 1e-300), states.omega)
    assert (abs(gaps.gap_median - median) < 3 * gaps.gap_median_err).all()
    mean = ensemble.average(relaxing)
    rate = -np.log(abs(mean.density - mean.density_t)).differentiate("time").sel(time=[10, 20, 40])
    omega = states.omega.rolling(omega=2).mean()
    weight = states.diff("omega") * np.exp(-2 * omega * rate.time)
    ratio = rate / (2 * (omega * weight).sum("omega") / weight.sum("omega"))
    np.testing.assert_allclose(rate, [0.68, 0.51, 0.39], atol=0.02)
    assert 1.25 < ratio.min() < ratio.max() < 1.5

"""The shipped examples run without a warning, and give results that are known from elsewhere."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq
from scipy.special import eval_laguerre, ive

import ensemble

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::ensemble.AccuracyWarning")]


@pytest.fixture
def averages(client, store):
    def averages(name, changes=None):
        study = ensemble.Study.load(name, changes)
        place = store.with_name(study.kind)
        return ensemble.average(ensemble.run(study, place, client, progress=False))

    return averages


def exactly(sites, **changes):
    return {"kind": "exact", "sites": sites, "realizations": 1} | changes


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
    profiles = averages("langmuir", {"realizations": 1536}).profile
    x = (profiles.site + 0.5) / 500
    for dimers, slope in (0, 0.1), (1, 0.2):
        profile, shock = profiles.sel(dimers=dimers), (0.2 - 0.15 + slope) / (2 * slope)
        lines = xr.where(x < shock, 0.15 + slope * x, 0.8 - slope * (1 - x))
        assert abs(profile - lines).where(abs(x - shock) > 0.2).max() < 0.004
        assert np.interp(0.5, profile, x) == pytest.approx(shock, abs=0.01)


def test_extended_particles_carry_the_current_of_lakatos_and_chou(averages):
    found = averages("extended")
    size, entry = found.particle_size, found.left_in
    critical = 1 / (1 + np.sqrt(size))
    low = deviations(found, "current", entry * (1 - entry) / (1 + (size - 1) * entry))
    assert abs(low).where(entry < 0.7 * critical).max() < 4 < abs(low).where(entry > critical).min()
    # The maximal current is approached from above, as one over the number of particles.
    excess = (found.current / critical**2 - 1).sel(left_in=0.8)
    assert (excess > 0).all() and (excess < 2 * size / 200).all()
    short = averages("extended", exactly(9)).current
    assert short.sel(particle_size=1, left_in=0.3) == pytest.approx(open_tasep_current(9, 0.3, 1))
    # With room for one particle, each waits to enter, and then makes nine steps.
    np.testing.assert_allclose(short.sel(particle_size=9), 1 / (1 / entry + 9), atol=1e-10)


def ring_current(share, sites):
    return share * (1 - share) * sites / (sites - 1)


def test_second_class_particles_carry_the_difference_of_two_currents(averages):
    """The first class moves as if it were alone, and so do both classes taken together."""

    def expected(found, sites):
        first, both = (ring_current(found.first + more, sites) for more in (0, 0.2))
        return xr.concat([first, both - first], found.species).transpose(*found.current.dims)

    found, short = averages("second_class"), averages("second_class", exactly(10))
    assert abs(deviations(found, "current", expected(found, 60))).max() < 4
    assert abs(deviations(found, "current", expected(found, 40))).max() > 4
    np.testing.assert_allclose(short.current, expected(short, 10), atol=1e-10)


def test_pausing_particles(averages):
    found = averages("pausing")
    active, paused = found.sel(species=1), found.sel(species=2, pause=0.1)
    assert abs(deviations(active, "current", ring_current(found.rho, 40)).sel(pause=0)).max() < 4
    # Each particle pauses for a third of the time, whatever the others do.
    assert abs(deviations(paused, "density", found.rho / 3)).max() < 4
    assert abs(deviations(paused, "density", found.rho / 3.1)).max() > 4
    assert (active.current.sel(pause=0.1) < 2 / 3 * active.current.sel(pause=0)).all()
    short = averages("pausing", exactly(8, rho=[0.5])).current.sel(species=1, pause=0.1)
    assert short.item() == pytest.approx(0.11691863279, abs=1e-10)


def ising_current(sites, rho, eps):
    """In the steady state, each pair of neighbours has the weight (1 - eps) / (1 + eps)."""
    weight, others = (1 - eps) / (1 + eps), round(rho * sites)

    def ways(first, length, last, particles):
        """The weight of so many particles on `length` sites that lie between two given ones."""
        empty, full = np.eye(sites + 1)[0] * (1 - first), np.eye(sites + 1)[0] * first
        for _ in range(length):
            empty, full = empty + full, np.roll(empty + weight * full, 1)
        return (empty + weight**last * full)[particles] if particles >= 0 else 0

    rates = {(0, 0): 1.2, (1, 0): (1 + eps) * weight, (0, 1): 1 - eps, (1, 1): 0.8 * weight}
    flow = sum(r * ways(d, sites - 4, a, others - 1 - a - d) for (a, d), r in rates.items())
    return flow / sum(ways(n, sites - 1, n, others - n) for n in (0, 1))


def test_the_gas_of_katz_lebowitz_and_spohn_has_the_current_of_an_ising_chain(averages):
    def expected(found, sites):
        return xr.apply_ufunc(ising_current, sites, found.rho, found.eps, vectorize=True).T

    found, short = (averages("katz_lebowitz_spohn", changes) for changes in (None, exactly(10)))
    assert abs(deviations(found, "current", expected(found, 40))).max() < 4
    assert abs(deviations(found, "current", expected(found, 30))).max() > 4
    np.testing.assert_allclose(short.current, expected(short, 10), atol=1e-10)
    assert short.current.sel(rho=0.4, eps=0.5) == pytest.approx(0.300662983425, abs=1e-10)


def test_coagulation_decays_as_two_bessel_functions(averages):
    def expected(time):
        return ive(0, 4 * time) + ive(1, 4 * time)

    found = averages("coagulation")
    assert abs(deviations(found, "density_t", expected(found.time))).max() < 4
    assert abs(deviations(found, "density_t", expected(1.1 * found.time))).max() > 4
    short = averages("coagulation", exactly(12, times=[0.1, 0.3, 1000])).density_t
    np.testing.assert_allclose(short, [expected(0.1), expected(0.3), 1 / 12], atol=1e-9)


def test_the_contact_process_is_critical_where_jensen_and_dickman_found_it(averages):
    """There the density decays with directed percolation's exponent, 0.1595."""
    found = averages("contact")
    late = found.density_t.sel(time=[10, 1000]) + 1e-9
    exponent = np.log(late.isel(time=0) / late.isel(time=1)) / np.log(100)
    below, critical, above = exponent.sel(weak=0)
    assert critical == pytest.approx(0.1595, abs=0.015) and above < 0.05 and below > 0.5
    # Weak bonds raise the critical point.
    assert exponent.sel({"weak": 0.2, "lambda": 3.29785}) > 0.3
    # Until the chain feels its length, a short one decays in the same way.
    short = averages("contact", exactly(12, weak=[0], times=[0.1, 1]))
    assert abs(deviations(found, "density_t", short.density_t)).max() < 4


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


@pytest.fixture
def cells(client, store):
    return lambda name: ensemble.run(name, store, client, progress=False).load()


def hops_across_a_step(time):
    """The exact mean, variance and skewness, from Johansson (2000).

    There have been n hops if no eigenvalue of an n by n Laguerre matrix is beyond the time. The
    chance of that is a determinant of overlaps of Laguerre functions.
    """
    hops = np.arange(int(time / 4 + 6 * time ** (1 / 3)))
    nodes, weights = np.polynomial.legendre.leggauss(1000)
    root = (nodes + 1) / 2
    x = time * root**2
    functions = eval_laguerre(hops[:, None], x) * np.exp(-x / 2) * np.sqrt(time * root * weights)
    overlaps = functions @ functions.T
    chances = -np.diff([np.linalg.det(overlaps[:n, :n]) for n in hops], append=0)
    mean = chances @ hops
    variance, third = (chances @ (hops - mean) ** k for k in (2, 3))
    return mean, variance, third / variance**1.5


def test_the_hops_across_a_step_follow_tracy_and_widom(cells):
    """A whole count lies below the real number behind it, by 1/2 on average.

    At the earlier time the run can tell the exact law from its limit, so it is compared with that.
    """
    ds = cells("step").sel(time=[216, 1000])
    mean, spread = ensemble.average(ds), ensemble.spread(ds)
    exact = np.transpose([hops_across_a_step(time) for time in ds.time.values])
    assert abs(deviations(mean, "crossings_t", exact[0])).max() < 3
    assert abs(deviations(spread, "crossings_t_var", exact[1])).max() < 3
    assert abs(deviations(spread, "crossings_t_skewness", exact[2])).max() < 3
    mean, spread, scale = mean.sel(time=1000), spread.sel(time=1000), 2 ** (-4 / 3) * 10
    for factor, fits in (1, True), (1.1, False):
        expected = 1000 / 4 + 1.7711 * factor * scale - 1 / 2
        assert (abs(deviations(mean, "crossings_t", expected)) < 3) == fits
        expected = 0.8132 * (factor * scale) ** 2 + 1 / 12
        assert (abs(deviations(spread, "crossings_t_var", expected)) < 3) == fits
    assert abs(deviations(spread, "crossings_t_skewness", -0.2241)) < 3
    assert deviations(spread, "crossings_t_skewness", 0) < -5


def test_the_dynamic_exponent_of_a_ring_is_three_halves(cells):
    """The variance of the transport grows as t L^(1 - z) (Derrida, Evans and Mukamel, 1993).

    Over these lengths their exact diffusion constant falls with the power -0.525.
    """

    def exact(n):
        f, m = math.factorial, n // 2
        return f(2 * n - 3) * (f(m - 1) * f(m)) ** 2 / (f(n - 1) ** 4)

    ds = cells("dynamic_exponent").sel(time=2)
    ds["diffusion"] = (ds.transport_t - ds.transport_t.mean("realization")) ** 2 / ds.sites**1.5
    fit, sites = ensemble.fit_power(ds, "diffusion", along="sites"), ds.sites.values.tolist()
    expected = np.polyfit(np.log(sites), np.log([*map(exact, sites)]), 1)[0]
    assert expected == pytest.approx(1 - 3 / 2, abs=0.03) and fit.exponent_err < 0.02
    assert abs(deviations(fit, "exponent", expected)) < 3 < deviations(fit, "exponent", 1 - 5 / 3)


def test_the_current_past_a_slow_bond_follows_the_series_of_janowsky_and_lebowitz(averages):
    found = averages("slow_bond")
    strong, series = (
        found.sel(slow=slice(0.4)),
        [0, 1, -3 / 2, 19 / 16, -0.77890, 0.52961, -0.32787],
    )
    for terms, fits in (7, True), (4, False):
        expected = np.polynomial.polynomial.polyval(strong.slow.values, series[:terms])
        assert (abs(deviations(strong, "current", expected)).max() < 3) == fits
    assert abs(deviations(found.sel(slow=1), "current", open_tasep_current(100, 1, 1))) < 3


def test_the_large_deviations_of_a_small_ring_are_those_of_derrida_and_lebowitz(averages):
    """Their solution gives the tilt and the function as two power series in one parameter."""
    found, sites, particles = averages("large_deviations"), 8, 4

    def series(parameter, fewer):
        def coefficient(k):
            below = math.factorial(k * particles) * math.factorial(k * (sites - particles) - fewer)
            return math.factorial(k * sites - 1 - fewer) / below

        return -particles * sum(coefficient(k) * parameter**k for k in range(1, 90))

    for tilt in -0.02, 0.02:
        parameter = brentq(
            lambda b, s=tilt: series(b, 0) / particles - s, -35e-4, 35e-4, xtol=1e-18
        )
        assert found.scgf.sel(tilt=tilt) == pytest.approx(series(parameter, 1), abs=1e-9)
    assert found.scgf.sel(tilt=0.02) == pytest.approx(0.0463563776458, abs=1e-11)
    assert found.current_variance * sites**2 == pytest.approx(3.20186588921, abs=1e-9)


def test_disorder_lowers_the_current_and_its_variance_alike(averages):
    found = averages("fluctuations")
    relative = found[["current", "current_variance"]] / found.sel(w=0, sigma=0)
    assert abs(relative.sel(sigma=0) - 1).to_array().max() < 0.005
    assert relative.current.sel(sigma=1.5).max() < 0.45
    ratio = relative.current_variance / relative.current
    assert abs(ratio.sel(w=0) - 1).max() < 0.01
    assert (abs(ratio - 1) < 2 * found.current_err / found.current)[:, 1:].all()

"""`solve` on short chains, against the dense master equation and exact fractions."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import open_store
from ensemble.errors import InputError, RunError
from ensemble.physics import exact
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.exact import evolution
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import EXACT_ONLY, OBSERVABLES, Measurement
from tests import master_reference
from tests.support import as_file, assert_same_bits, cli, study

P, Q, E = np.array([[0.9, 0.2, 0.5, 0.7, 0.4], [0.1, 0.6, 0.3, 0, 0.8], [0.8, 0.5, 0.1, 0.3, 0.9]])
TIMES = (2.3, 0, 0.1, 1e9, 2.3, 37.5)
STEADY = Measurement(("profile", "current"))
MEANS = tuple(name for name in OBSERVABLES if name not in (*EXACT_ONLY, "firings"))


def everything(sites):
    return Measurement(MEANS, TIMES, (1.7, 0, 1e30, 20), sites - 1, bond=sites - 2)


def assert_agree(found, expected, tolerance=1e-10, times=TIMES):
    """A count of hops is a time times a mean current, and has the tolerance of the current."""
    assert list(found) == list(expected)
    for name, value in expected.items():
        unit = np.maximum(times, 1) if name in ("transport_t", "crossings_t") else 1
        np.testing.assert_allclose(
            found[name] / unit, value / unit, rtol=0, atol=tolerance, err_msg=name, strict=True
        )


@st.composite
def problems(draw, free_fermion):
    """Chains that often have zero rates, and so absorbing states and conservation laws."""
    sites, is_ring = draw(st.integers(2, 6)), draw(st.booleans())

    def shares(count):
        share = st.sampled_from([0.0, 1.0]) | st.floats(0.05, 0.95)
        return np.array(draw(st.lists(share, min_size=count, max_size=count)))

    p, q, e, f = shares(4 * (sites - (not is_ring))).reshape(4, -1)
    rates = 3 * f * np.array([p, 1 - p, e, 1 - e]) if free_fermion else (p, q, e, f)
    ends = None if is_ring else Boundary(*shares(4))
    has_monomers = not free_fermion and draw(st.booleans())
    monomers = {"adsorption": shares(sites), "desorption": shares(sites)} if has_monomers else {}
    initial = Filling(shares(1)[0]) if draw(st.booleans()) else shares(sites)
    return Chain(*rates, boundary=ends, **monomers), initial


@pytest.mark.parametrize("free_fermion", [True, False])
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(data=st.data())
def test_any_short_chain_matches_the_master_equation(free_fermion, data):
    chain, initial = data.draw(problems(free_fermion))
    measurement = everything(chain.sites)
    expected = master_reference.measure(chain, measurement, initial)
    assert_agree(exact.solve(chain, measurement, initial), expected)


@pytest.mark.parametrize(
    ("evaporation", "profile", "current"),
    [
        (
            P + Q - E,
            [0.4743154778, 0.7872457997, 0.3035443731, 0.2605861952, 0.7220540428],
            0.0483367604,
        ),
        (
            [0.1, 0.9, 0.4, 0.2, 0.6],
            [0.4410532226, 0.7522608386, 0.2508989066, 0.3031632727, 0.6989571031],
            0.0477335631,
        ),
    ],
)
def test_reference_rings(evaporation, profile, current):
    expected = {"profile": np.array(profile), "current": np.array(current)}
    assert_agree(exact.solve(Chain(P, Q, E, evaporation), STEADY), expected)


def test_a_ring_remembers_its_parity():
    chain = Chain(P, Q, E, P + Q - E)
    even, odd, mixed = (
        exact.solve(chain, everything(5), initial) for initial in ("empty", "full", 0.5)
    )
    assert abs(even["density"] - odd["density"]) > 1e-3
    for name in ("profile", "pair", "autocorrelation"):
        np.testing.assert_allclose(mixed[name], (even[name] + odd[name]) / 2, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", [*MEANS, *EXACT_ONLY])
@pytest.mark.parametrize("evaporation", [P + Q - E, E])
def test_each_observable_alone(name, evaporation):
    chain = Chain(P, Q, E, evaporation)
    measurement = Measurement((name,), (1, 0), (2,), 3, bond=4, tilts=(0.4, 0))
    found = exact.solve(chain, measurement, "alternating")
    assert isinstance(found[name], np.ndarray)
    assert_agree(found, master_reference.measure(chain, measurement, "alternating"), times=1)


@pytest.mark.parametrize("scale", [1e-200, 3e-7, 1e200])
@pytest.mark.parametrize("evaporation", [P + Q - E, E])
def test_the_unit_of_time_is_free(scale, evaporation):
    rates, times = np.array([P, Q, E, evaporation]), np.array([0.3, 5, 1e100])
    found, expected = (
        exact.solve(Chain(*rates * k), Measurement(MEANS, *[tuple(times / k)] * 2))
        for k in (scale, 1)
    )
    for name in ("current", "bond_current"):
        found[name] = found[name] / scale
    assert_agree(found, expected, 1e-13, times)


def precise_profiles(chain, doublings):
    """The profile of the empty chain after 2**k units of time, to 60 digits."""
    with mpmath.workdps(60):
        w = mpmath.zeros(2**chain.sites)
        for state, target, rate, _ in master_reference.events(chain):
            w[target, state] += rate
            w[state, state] -= rate
        step, profiles = mpmath.expm(w), []
        for k in range(max(doublings) + 1):
            if k in doublings:
                chances = np.array(step[:, 0].tolist(), dtype=float).ravel()
                profiles.append(chances @ master_reference.occupations(chain.sites))
            step = step * step
    return np.array(profiles)


@pytest.mark.parametrize("extra", [1, 3])
def test_rates_over_twenty_decades(extra):
    scale = np.array([1, 2.0**-64])
    p, e = np.array([0.75, 0.25]), np.array([1 - 2.0**-30, 0.125])
    ends = Boundary(1e-13, 3e-13, 2e-20, 0)
    chain = Chain(scale * p * extra, scale * (1 - p), scale * e, scale * (1 - e), boundary=ends)
    assert chain.is_free_fermion == (extra == 1)
    doublings = (3, 29, 42, 63, 66, 90)
    measurement = Measurement(("profile_t", "profile"), tuple(2.0**k for k in doublings))
    profiles = precise_profiles(chain, doublings)
    assert_agree(exact.solve(chain, measurement), {"profile_t": profiles, "profile": profiles[-1]})


@pytest.mark.parametrize("sites", [3, 9, 13, pytest.param(18, marks=pytest.mark.slow)])
def test_totally_asymmetric_current(sites):
    """Derrida, Evans, Hakim and Pasquier (1993)."""
    chain = Chain(1, 0, 0, 0, sites=sites, boundary=Boundary(left_in=1, right_out=1))
    expected = float(Fraction(sites + 2, 4 * sites + 2))
    assert exact.solve(chain, STEADY)["current"] == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "boundary"),
    [
        ((1, 0.2, 1 / 8, 2 / 8), Boundary(0.2, 0, 0, 0.4)),
        ((1, 0.3, 0, 0), None),
        ((0, 0, 1, 0), None),
        ((0.7, 0.1, 0, 1), Boundary()),
        ((0, 0, 1, 0.4), None),
        ((1, 0.5, 1e-5, 3e-5), None),
    ],
    ids=["slow dimers", "conserved", "jamming", "annihilating", "dimers only", "stiff"],
)
def test_iterative_master_equation(rates, boundary):
    rng = np.random.default_rng(2)
    factors = rng.uniform(0.5, 1.5, (4, 8 - bool(boundary)))
    chain = Chain(*np.array(rates)[:, None] * factors, boundary=boundary)
    initial, measurement = rng.random(8), everything(8)
    expected = master_reference.measure(chain, measurement, initial)
    assert_agree(exact.solve(chain, measurement, initial), expected)


def test_late_times_beyond_the_dense_size():
    """With symmetric hopping and equal reservoirs, sites are independent in the steady state."""
    chain = Chain(1, 1, 0, 0, sites=13, boundary=Boundary(3, 1, 3, 1))
    found = exact.solve(chain, Measurement(("density_t", "pair"), (1e300, 0), max_distance=2))
    assert_agree(found, {"density_t": np.array([0.75, 0]), "pair": np.full(2, 0.75**2)})


def test_a_mode_hidden_by_rounding_is_solved_directly_or_refused():
    """Dimers this rare alone fix the density; the state is a product measure for each parity."""

    def density(sites):
        chain = Chain(1, 1, 1e-25, 9e-25, sites=sites, boundary=Boundary(1e-25, 3e-25))
        return exact.solve(chain, Measurement(("density",)))["density"]

    assert density(8) == pytest.approx(0.25, abs=1e-10)
    with pytest.raises(RunError, match=r"too many decades.*simulation"):
        density(13)


def test_refusals_known_in_advance():
    evaporation = np.r_[np.full(7, 0.2), 0.3, np.full(12, 0.2)]
    for call in (exact.check, exact.solve):
        with pytest.raises(InputError, match=r"bond 7 breaks.*262,144 states.*'simulation'"):
            call(Chain(0.5, 0.5, 0.8, evaporation), STEADY)
        with pytest.raises(InputError, match="max_distance is 5"):
            call(Chain(P, Q, E, E), Measurement(("pair",), max_distance=5))
    exact.check(Chain(0.5, 0.5, 0.8, evaporation[:19]), STEADY)


@pytest.mark.parametrize("rates", [(0.5, 0.5, 0.8, 0.2), (0.5, 0.5, 1, 0), (0, 0, 0, 0)])
def test_cost_is_finite_and_grows_with_the_work(rates):
    late = Measurement(tuple(OBSERVABLES), (1e300,), (1e300,), 3, tilts=(0.1,))
    short, long = (Chain(*rates, sites=sites) for sites in (500, 2000))
    costs = [exact.cost(short, STEADY), exact.cost(long, STEADY), exact.cost(long, late)]
    assert 0 < costs[0][0] < costs[1][0] < costs[2][0] < 1e4
    assert all(isinstance(size, int) and 0 < size < 2e9 for _, size in costs)


def test_cost_of_the_master_equation_doubles_with_each_site():
    small, large = (exact.cost(Chain(1, 0, 0.1, 0.1, sites=n), everything(5)) for n in (17, 18))
    assert 2 <= large[0] / small[0] < 3
    assert 2 <= large[1] / small[1] < 3


@pytest.mark.parametrize("mean", [0, 1e-9, 0.7, 40, 2500.5])
def test_poisson_weights(mean):
    for steps in (evolution.most_steps(mean), int(mean), int(mean / 2)):
        expected = scipy.stats.poisson.pmf(np.arange(steps + 1), mean)
        expected[-1] += scipy.stats.poisson.sf(steps, mean)
        found = evolution.poisson_weights(np.array([mean]), steps)[0]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
    assert scipy.stats.poisson.sf(evolution.most_steps(mean), mean) < 1e-16


@pytest.mark.slow
def test_the_bits_of_a_study_do_not_depend_on_blas_threads(tmp_path):
    rates = {"p": 0.7, "q": "0.3 - (L < 20) / 10", "deposition": 0.999, "evaporation": 0.001}
    options = {"observables": list(OBSERVABLES), "times": [1.5, 1e4], "lags": [2, 1e3]}
    options["tilts"] = [0.3]
    path = as_file(study("exact", None, 1, rates, {"sites": [14, 203]}, options=options), tmp_path)
    for threads in "12":
        env = {"OPENBLAS_NUM_THREADS": threads, "OMP_NUM_THREADS": threads}
        assert cli("run", path, "--store", tmp_path / threads, env=env).returncode == 0
    assert_same_bits(open_store(tmp_path / "1"), open_store(tmp_path / "2"))

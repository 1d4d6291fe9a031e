"""The methods for long free-fermion chains, against each other and against closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy.special

from ensemble.errors import InputError, RunError
from ensemble.physics import exact
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.exact.fermions import quadrature
from ensemble.physics.exact.fermions.observables import Problem
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import EXACT_ONLY, OBSERVABLES, Measurement
from ensemble.physics.spectra.operators import spin_matrix
from tests import master_reference
from tests.benchmarks import exact as benchmark

ENDS = Boundary(0.3, 0.1, 0.2, 0.9)
DENSITY = Measurement(("density",))
MEANS = tuple(name for name in OBSERVABLES if name not in (*EXACT_ONLY, "firings"))

# The overall rate of each bond, p and deposition, from three uniform draws.
FAMILIES = {
    "paper": lambda x, y, z: (1, 0.5, 0.6 + 0.4 * z),
    "one way": lambda x, y, z: (1, 1.0, 0.6 + 0.4 * z),
    "strong": lambda x, y, z: (0.2 + x, y, z),
    "diluted": lambda x, y, z: (x > 0.15, 0.7, 0.6 + 0.4 * z),
    "diluted, no deposition": lambda x, y, z: (x > 0.3, y, 0.0),
    "no evaporation": lambda x, y, z: (1, 0.8, 1.0),
    "random bias": lambda x, y, z: (1, y, 1.0),
    "decades": lambda x, y, z: (10 ** (-12 * x), 0.5, 0.6 + 0.4 * z),
}


def sample(family, sites, boundary=None):
    draws = np.random.default_rng(5).random((3, sites - bool(boundary)))
    scale, p, e = FAMILIES[family](*draws)
    rates = (scale * rate for rate in (p, 1 - p, e, 1 - e))
    return Chain(*rates, sites=sites, boundary=boundary)


def assert_agree(found, expected, tolerance=1e-10):
    assert found
    for name, value in found.items():
        # Hops add up without bound, and a double has only so many digits.
        relative = 1e-14 * (name in ("transport_t", "crossings_t"))
        np.testing.assert_allclose(value, expected[name], relative, tolerance, err_msg=name)


@pytest.mark.parametrize("boundary", [ENDS, Boundary()], ids=["reservoirs", "reflecting"])
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "decades"])
def test_local_methods_match_the_master_equation(family, boundary):
    chain, chances = sample(family, 6, boundary), np.array([0.1, 1, 0.8, 0, 0.3, 0.95])
    measurement = Measurement(MEANS, (0, 7.5, 1), (3, 0, 0.2), 5, bond=3)
    problem = Problem(chain, measurement, chances)
    found = problem.local_steady() | problem.local_relaxation() | problem.local_transport()
    assert_agree(found, master_reference.measure(chain, measurement, chances))


@pytest.mark.parametrize("boundary", [ENDS, Boundary()], ids=["reservoirs", "reflecting"])
@pytest.mark.parametrize("family", FAMILIES)
def test_local_and_dense_methods_agree_on_open_chains(family, boundary):
    chances = np.random.default_rng(1).integers(0, 2, 90) * 0.999
    measurement = Measurement(MEANS, (12.5, 1), (4,), 89, bond=88)
    problem = Problem(sample(family, 90, boundary), measurement, chances)
    assert_agree(problem.local_steady(), problem.dense_steady())
    assert_agree(problem.local_relaxation(), problem.dense_relaxation())
    assert_agree(problem.local_transport(), problem.dense_transport())


@pytest.mark.parametrize("boundary", [None, ENDS], ids=["ring", "open"])
@pytest.mark.parametrize("family", ["paper", "strong", "diluted"])
@pytest.mark.parametrize("filling", [0.01, 0.5, 0.71])
def test_local_and_dense_methods_agree_at_a_fixed_filling(family, boundary, filling):
    measurement = Measurement(("profile_t", "transport_t"), (3.5, 0, 1))
    problem = Problem(sample(family, 130, boundary), measurement, Filling(filling))
    assert_agree(problem.local_relaxation(), problem.dense_relaxation())
    assert_agree(problem.local_transport(), problem.dense_transport())
    assert problem.local_relaxation()["density_t"][1] == pytest.approx(round(filling * 130) / 130)


def test_a_filling_is_forgotten_but_for_its_parity_unless_the_chain_is_cut():
    pairs = Measurement(("profile", "pair"), max_distance=3)
    odd = exact.solve(sample("paper", 30), pairs, [1] + [0] * 29)
    assert_agree(exact.solve(sample("paper", 30), pairs, Filling(0.5)), odd)
    with pytest.raises(InputError, match="remember how filling shared"):
        exact.solve(sample("diluted", 30), pairs, Filling(0.5))
    late = exact.solve(
        sample("diluted", 30), Measurement(("profile", "profile_t"), (1e4,)), Filling(0.1)
    )
    np.testing.assert_allclose(late["profile"], late["profile_t"][0], rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["paper", "one way", "diluted"])
def test_a_long_ring_repeats_a_short_one(family):
    """The long ring takes several stretches, and its times run past the end of relaxation."""
    short, copies = sample(family, 150), 29
    long = Chain(*np.tile(short.rates, copies))
    chances = np.random.default_rng(1).integers(0, 2, 150) * 0.99
    measurement = Measurement(MEANS, (1.5, 1e7), (0, 2.5, 1e7), 12, bond=149)
    problem = Problem(short, measurement, chances)
    expected = problem.dense_steady() | problem.dense_relaxation() | problem.dense_transport()
    for name in ("profile", "profile_t", "bond_current"):
        expected[name] = np.tile(expected[name], copies)
    measurement = dataclasses.replace(measurement, bond=long.bonds - 1)
    assert_agree(exact.solve(long, measurement, np.tile(chances, copies)), expected)


def test_a_ring_is_not_taken_for_a_line():
    problem = Problem(
        sample("paper", 20), Measurement(("density", "density_t"), (9,)), np.zeros(20)
    )
    for method in (problem.local_steady, problem.local_relaxation):
        with pytest.raises(OutOfReach):
            method()


def test_profile_matches_sparse_lu_of_the_band():
    chain = sample("paper", 500)
    expected = benchmark.lu_profile(*benchmark.banded_system(chain, 28), 28)
    assert_agree(exact.solve(chain, Measurement(("profile",))), {"profile": expected}, 1e-13)


def test_pure_ring_is_uncorrelated_at_every_distance():
    measurement = Measurement(("density", "current", "pair"), max_distance=2099)
    found = exact.solve(Chain(0.9, 0.1, 0.8, 0.2, sites=2100), measurement)
    assert_agree(found, {"density": 2 / 3, "current": 0.8 * 2 / 9, "pair": 4 / 9})


def test_annihilation_follows_its_bessel_function():
    """Lushnikov (1987): a full line of annihilating walkers thins as exp(-2t) I_0(2t)."""
    times = np.array([0.5, 60])
    chain = Chain(0.5, 0.5, 0, 1, sites=2500)
    found = exact.solve(chain, Measurement(("density_t",), tuple(times)), "full")
    assert_agree(found, {"density_t": scipy.special.i0e(2 * times)})


@pytest.mark.parametrize(("sites", "boundary"), [(101, None), (5001, Boundary())])
def test_one_particle_survives_annihilation(sites, boundary):
    chain = Chain(0.5, 0.5, 0, 1, sites=sites, boundary=boundary)
    found = exact.solve(chain, Measurement(("profile", "pair"), max_distance=3), "full")
    assert_agree(found, {"profile": 1 / sites, "pair": 0})


def test_an_exponentially_slow_escape_is_not_missed():
    """Two particles are driven into separate wells, and meet after some 1e28 units of time."""
    p = np.tile(np.repeat([0.9, 0.1], 30), 2)
    initial = np.isin(np.arange(120), [30, 90])
    measurement = Measurement(("density", "density_t"), (1e20, 1e40))
    found = exact.solve(Chain(p, 1 - p, 0, 1), measurement, initial)
    assert_agree(found, {"density": 0, "density_t": [2 / 120, 0]})


def test_what_is_out_of_reach_is_refused():
    gapless = Chain(0.5, 0.5, 1, 0, sites=2001)
    with pytest.raises(RunError, match=r"round the ring.*2000 sites.*'simulation'"):
        exact.solve(gapless, DENSITY)
    with pytest.raises(RunError, match=r"still relaxing.*2000 sites"):
        exact.solve(gapless, Measurement(("density_t",), (1e9,)))
    with pytest.raises(RunError, match="absorbing state"):
        exact.solve(Chain(0.5, 0.5, 1, 0, sites=2001, boundary=Boundary(1, 0, 1, 0)), DENSITY)
    scale = np.array([1, 1e-140, 1e-140, 1e-140])
    with pytest.raises(RunError, match="1e130 times"):
        exact.solve(Chain(scale / 2, scale / 2, scale * 0.75, scale / 4), DENSITY)


@pytest.mark.parametrize("boundary", [None, Boundary(1, 0, 0, 0)])
def test_zero_modes_are_counted(boundary):
    for seed in range(60):
        scale, p, e = np.random.default_rng(seed).integers(0, [[8], [3], [2]], (3, 12))
        rates = (scale > 0) * np.array([p / 2, 1 - p / 2, e, 1 - e])
        chain = Chain(*rates, boundary=boundary)
        m = spin_matrix(chain).toarray()
        nullity = len(m) - np.linalg.matrix_rank(m)
        assert max(1, Spins.of(chain).zero_modes()) == max(1, nullity)


@pytest.mark.parametrize(("nodes", "slowest"), [(32, 0.1), (256, 1e-6), (2048, 1e-30)])
def test_rules_integrate_lorentzians(nodes, slowest):
    omega, weight = quadrature.rule(nodes)
    rates = np.geomspace(slowest, 2, 200)[:, None]
    integrals = (weight * rates / (omega**2 + rates**2)).sum(axis=1)
    np.testing.assert_allclose(integrals, 0.5, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("p", "b"), [(0.5, 0.05084), (0.55, 0.05073), (0.7, 0.04929), (1, 0.04356)]
)
def test_weak_disorder_coefficient(p, b):
    """To second order bonds act alone: b is a sixth of the response's curvature at one bond."""

    def total(shift):
        deposition = np.r_[0.8 + shift, np.full(399, 0.8)]
        return 400 * exact.solve(Chain(p, 1 - p, deposition, 1 - deposition), DENSITY)["density"]

    curvature = (total(1e-3) - 2 * total(0) + total(-1e-3)) / 1e-6
    assert curvature / 6 == pytest.approx(b, abs=1e-5)


@pytest.mark.slow
def test_a_million_sites():
    figures = benchmark.measure()
    assert figures["million_bytes"] < 2e9
    density = exact.solve(benchmark.paper_chain(10**6), DENSITY)["density"]
    # A sample of this size scatters by 8e-5.
    assert density == pytest.approx(0.66882, abs=3e-4)

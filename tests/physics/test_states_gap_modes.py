"""The counted states, the gap by bisection and the shapes of modes, against dense algebra."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import Boundary, Chain, InputError, eigenvalues, gap, inverse_lengths, spin_matrix
from ensemble.physics.exact.fermions.spins import Spins
from ensemble.physics.scaling.localization import localization_of
from ensemble.physics.scaling.rings import Rings
from ensemble.physics.spectra import gap as bisection
from ensemble.physics.spectra import modes
from tests.scaling_reference import free_fermion_chain, paper_chain

ENDS = Boundary(0.3, 0.1, 0.9, 0.2)


def states(chain, omega):
    omega = np.asarray(omega, complex)
    return localization_of(Rings.of([chain]), omega, "transfer", ["states"])["states"][0]


def sample(sites, seed, family, p=0.5, boundary=None):
    x, y = np.random.default_rng(seed).random((2, sites - bool(boundary)))
    scale, e = {
        "paper": (1, 0.6 + 0.4 * x),
        "weak": (1, 0.8 + 1e-4 * x),
        "evaporating": (1, 0.4 * x),
        "uneven": (0.2 + y, 0.6 + 0.4 * x),
        "diluted": (y > 0.2, 0.6 + 0.4 * x),
        "binary": (1, np.where(x < 0.5, 0.75, 1.0)),
    }[family]
    return Chain(scale * p, scale * (1 - p), scale * e, scale * (1 - e), boundary=boundary)


FAMILY = st.sampled_from(["paper", "weak", "evaporating", "uneven", "diluted", "binary"])


@settings(max_examples=150)
@given(st.integers(2, 40) | st.sampled_from([600, 601]), st.integers(0, 99), FAMILY)
def test_states_counts_the_eigenvalues(sites, seed, family):
    chain = sample(sites, seed, family)
    values = eigenvalues(chain).real
    is_apart = np.diff(values) > 1e-7
    omega = np.r_[
        (values[:-1] + np.diff(values) / 2)[is_apart][:: max(1, sites // 40)], -1, 0.9995, 9
    ]
    assert np.array_equal(states(chain, omega), np.searchsorted(values, omega) / sites)


@pytest.mark.parametrize("sites", [8, 12, 1000, 1001])
def test_an_eigenvalue_at_omega_is_not_below_it(sites):
    omega = np.array([0, 0.5, 0.75, 1, 1.25, 1.5])
    values = (1 + 0.5 * np.cos(2 * np.pi * np.arange(sites) / sites)).round(12)
    expected = (values < omega[:, None]).mean(axis=1)
    assert np.array_equal(states(Chain(0.5, 0.5, 0.75, 0.25, sites=sites), omega), expected)
    diluted = sample(sites, 1, "diluted")
    expected = (eigenvalues(diluted).real.round(12) < omega[:, None]).mean(axis=1)
    assert np.array_equal(states(diluted, omega), expected)


def test_thouless_formula_ties_the_states_to_the_localization_length():
    chain, edges = paper_chain(2**17, 0.5), np.linspace(0, 2, 32001)
    density = np.diff(states(chain, edges)) / np.diff(edges)

    def inv_xi(omega, density):
        x = edges - omega + 1e-300
        integrals = np.diff(x * np.log(abs(x)) - x)
        return density @ integrals - np.log(chain.deposition - 0.5).mean()

    for omega in (0.1, 0.45, 0.8, 1.41):
        expected = inverse_lengths(chain, omega)[0]
        assert inv_xi(omega, density) == pytest.approx(expected, abs=1e-4)
        assert inv_xi(omega, np.roll(density, 80)) != pytest.approx(expected, abs=1e-4)


def test_with_a_bias_states_are_counted_only_where_they_are_real():
    chain, wings = paper_chain(700, 0.55), np.array([0.1, 0.3, 0.42, 1.6, 1.9])
    expected = np.searchsorted(eigenvalues(chain).real, wings) / 700
    assert np.array_equal(states(chain, wings), expected) and expected[2] > 0
    with pytest.raises(InputError, match=r"at omega = 0.9 the bias p - q"):
        states(chain, [0.3, 0.9])
    with pytest.raises(InputError, match="opposite signs"):
        states(paper_chain(700, 0.8), [0.3])
    with pytest.raises(InputError, match="omega_im must be 0"):
        states(paper_chain(700, 0.5), [0.3 + 0.1j])
    short, omega = paper_chain(9, 0.501), np.linspace(0, 2, 50)
    assert np.array_equal(states(short, omega), np.searchsorted(eigenvalues(short).real, omega) / 9)


@settings(max_examples=200)
@given(
    st.integers(2, 12) | st.sampled_from([150, 151]),
    st.integers(0, 99),
    FAMILY,
    st.sampled_from([0.5, 0.501, 0.58, 0.75, 0.9]),
    st.sampled_from([None, ENDS, Boundary()]),
)
def test_the_gap_is_the_least_real_part(sites, seed, family, p, boundary):
    chain = sample(sites, seed, family, p, boundary)
    assert gap(chain) == pytest.approx(eigenvalues(chain)[0].real, abs=2e-12)
    if boundary is None and (p == 0.5 or (p < 0.6 and sites % 2 == 0)):
        assert bisection._by_bisection(Spins.of(chain).rows) is not None


def test_a_tiny_gap_of_an_open_chain_has_all_its_digits():
    chain = Chain(0.5, 0.5, 1, 0, sites=6, boundary=Boundary(1, 1e-30, 1, 3e-30))
    with mpmath.workdps(80):
        m = mpmath.matrix(spin_matrix(chain).toarray().tolist())
        m[0, 0], m[6, 6] = 1 + mpmath.mpf(2e-30), 1 + mpmath.mpf(6e-30)
        expected = float(min(value.real for value in mpmath.eig(m, right=False)))
    assert gap(chain) == pytest.approx(expected, rel=1e-13) and 0 < expected < 1e-29


@pytest.mark.parametrize("sites", [200_000, 200_001])
def test_the_gap_of_a_long_ring(sites):
    pure = Chain(0.5, 0.5, 0.8, 0.2, sites=sites)
    assert gap(pure) == pytest.approx(1 - 0.6 * np.cos(np.pi * (sites % 2) / sites), abs=1e-13)
    for p in (0.5, 0.55):
        chain = paper_chain(sites, p)
        assert (states(chain, gap(chain) + np.array([-1e-10, 1e-10])) * sites).round().tolist() == [
            0,
            1,
        ]


def test_ends_of_the_other_sign_leave_a_localized_gap_alone():
    chain = sample(3000, 1, "paper", 0.55, Boundary(0.1, 0.9, 0.2, 0.8))
    assert bisection._by_bisection(Spins.of(chain).rows) is not None
    short = sample(600, 1, "paper", 0.55, chain.boundary)
    assert gap(short) == pytest.approx(eigenvalues(short)[0].real, abs=1e-12)


def test_a_long_ring_whose_gap_may_be_complex_is_refused():
    assert gap(Chain(0.6, 0.4, 0.8, 0.2, sites=5000)) == pytest.approx(0.4, abs=1e-13)
    with pytest.raises(InputError, match="one site more"):
        gap(Chain(0.6, 0.4, 0.8, 0.2, sites=5001))
    with pytest.raises(InputError, match="opposite signs"):
        gap(paper_chain(5000, 0.8))


def precise_weights(chain, value):
    """By inverse iteration with 120 digits."""
    with mpmath.workdps(120):
        m = mpmath.matrix(spin_matrix(chain).toarray().tolist())
        z, v = mpmath.mpc(value) + 1e-15, mpmath.matrix(np.linspace(1, 2, m.rows).tolist())
        lu, order = mpmath.mp.LU_decomp(m - z * mpmath.eye(m.rows))
        for _ in range(12):
            v = mpmath.mp.U_solve(lu, mpmath.mp.L_solve(lu, v, order))
            v /= mpmath.norm(v)
        return np.array([float(abs(x) ** 2) for x in v])


@pytest.mark.slow
@pytest.mark.parametrize("boundary", [None, ENDS], ids=["ring", "open"])
@pytest.mark.parametrize(
    ("family", "p"), [("paper", 0.5), ("paper", 0.58), ("uneven", 0.9), ("weak", 0.79)]
)
def test_modes_match_those_of_many_digits(family, p, boundary):
    chain = sample(40, 1, family, p, boundary)
    found, values = modes.weights(chain), eigenvalues(chain)
    for k in (0, 7, 21):
        np.testing.assert_allclose(found[k], precise_weights(chain, values[k]), rtol=0, atol=1e-9)


@settings(max_examples=60)
@given(st.integers(2, 9), st.integers(0, 999), st.booleans())
@pytest.mark.slow
def test_modes_of_any_short_chain(sites, seed, is_open):
    rates = free_fermion_chain(sites, seed).rates
    chain = Chain(*rates, boundary=ENDS if is_open else None)
    values, vectors = np.linalg.eig(spin_matrix(chain).toarray())
    expected = abs(vectors.T[np.argsort(values.real)]) ** 2
    np.testing.assert_allclose(modes.weights(chain), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("family", ["paper", "weak", "uneven", "diluted", "binary"])
@pytest.mark.parametrize("p", [0.5001, 0.55, 0.75, 1])
@pytest.mark.parametrize("boundary", [None, ENDS], ids=["ring", "open"])
def test_every_mode_of_a_longer_chain_is_found(family, p, boundary):
    found = modes.weights(sample(200, 2, family, p, boundary))
    np.testing.assert_allclose(found.sum(axis=1), 1)


def test_participation_tells_localized_modes_from_extended_ones():
    plane_waves = modes.participation(modes.weights(Chain(0.6, 0.4, 0.8, 0.2, sites=50)))
    np.testing.assert_allclose(plane_waves, 50)
    chain = paper_chain(400, 0.55)
    sizes, is_real = modes.participation(modes.weights(chain)), eigenvalues(chain).imag == 0
    assert sizes[0] < 8 and np.median(sizes[is_real]) < 15 and np.median(sizes[~is_real]) > 60

"""Eigenvalues of M, against closed forms and against many-digit arithmetic."""

import mpmath
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import gap
from ensemble.errors import InputError
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.spectra import eigenvalues as spectrum
from ensemble.physics.spectra.operators import spin_matrix
from ensemble.physics.spectra.pure import pure_dispersion


def mismatch(a, b):
    assert len(a) == len(b)
    distances = np.abs(np.subtract.outer(a, b))
    return distances[scipy.optimize.linear_sum_assignment(distances)].max()


def free_fermion(scale, p, e, **shape):
    return Chain(scale * p, scale * (1 - p), scale * e, scale * (1 - e), **shape)


def distance_to_root(m, z):
    """A Newton step on det(z - M), by elimination with 80 digits."""

    def determinant(z):
        n = len(m)
        pivot, right, below, corner, product = z - m[0, 0], -m[0, -1], -m[-1, 0], z - m[-1, -1], 1
        for l in range(1, n - 1):
            product, corner = product * pivot, corner - below * right / pivot
            right = m[l, l - 1] * right / pivot - m[l, -1]
            below = m[l - 1, l] * below / pivot - m[-1, l]
            pivot = z - m[l, l] - m[l, l - 1] / pivot * m[l - 1, l]
        return product * (pivot * corner - below * right)

    with mpmath.workdps(80):
        m = m.astype(object)
        z, h = mpmath.mpc(z) + mpmath.mpf("1e-25"), mpmath.mpf("1e-40")
        value = determinant(z)
        return float(abs(value * h / (determinant(z + h) - value)))


@pytest.mark.parametrize("p", [0.5, 0.5001, 0.55, 0.8, 1, 0.1])
def test_pure_ring(p):
    chain = free_fermion(1, p, 0.8, sites=100)
    expected = pure_dispersion(chain, 2 * np.pi * np.arange(100) / 100)
    assert mismatch(spectrum.eigenvalues(chain), expected) < 1e-13
    assert gap(chain) == pytest.approx(0.4, abs=1e-13)


@pytest.mark.parametrize("p", [0.7, 0.75, 1], ids=["positive", "zero", "negative"])
def test_biased_open_chain(p):
    chain = free_fermion(1, p, 0.75, sites=300, boundary=Boundary())
    product = complex((0.75 - p) * (p - 0.25))
    expected = np.r_[0, 0, 1 + 2 * np.sqrt(product) * np.cos(np.pi * np.arange(1, 300) / 300)]
    assert mismatch(spectrum.eigenvalues(chain), expected) < 1e-13
    assert gap(chain) == 0


@pytest.mark.parametrize("boundary", [None, Boundary(0.3, 0.1, 0.2, 0.9)], ids=["ring", "open"])
@pytest.mark.parametrize(
    "rates",
    [
        lambda x, y: (1, 0.75, 0.6 + 0.4 * x),
        lambda x, y: (1, np.where(x < 0.4, 0.1, 0.9), 1),
        lambda x, y: (np.where(x < 0.5, 1, 10), 0.6, 0.8),
        lambda x, y: (10 ** (-6 * x), 0.3, 0.6 + 0.4 * y),
        lambda x, y: (1, np.where(x == x[3], 0.75, 0.24), 0.75),
    ],
    ids=["mixed signs", "random bias", "binary rates", "decades", "one zero"],
)
def test_disordered_chains_to_many_digits(rates, boundary):
    chain = free_fermion(*rates(*np.random.default_rng(0).random((2, 300))), boundary=boundary)
    m, values = spin_matrix(chain).toarray(), spectrum.eigenvalues(chain)
    scale = np.abs(values).max()
    hardest = np.abs(np.subtract.outer(values, np.linalg.eigvals(m))).min(axis=1).argsort()[-2:]
    for value in (*values[hardest], values[0], values[150]):
        assert distance_to_root(m, value) < 1e-12 * scale
    assert np.sum(values**2) == pytest.approx(np.trace(m @ m), rel=1e-12)
    assert np.array_equal(values, np.sort(values.conj()))


SHARE = st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0.01, 0.99)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.tuples(SHARE, SHARE, SHARE), min_size=2, max_size=7), st.booleans())
def test_power_sums_are_traces(bonds, is_ring):
    chain = free_fermion(*np.transpose(bonds), boundary=None if is_ring else Boundary(1, 0, 0, 0.5))
    m, values = spin_matrix(chain).toarray(), spectrum.eigenvalues(chain)
    assert values.dtype == np.complex128
    assert len(values) == chain.sites + (not is_ring)
    for power in range(1, len(m) + 1):
        trace = np.trace(np.linalg.matrix_power(m / 2, power))
        assert np.sum((values / 2) ** power) == pytest.approx(trace, abs=1e-11)


def test_refusals():
    with pytest.raises(InputError, match="bond 0 breaks"):
        spectrum.eigenvalues(Chain(1, 0, 0, 0, sites=4))
    with pytest.raises(InputError, match="at most 4096"):
        spectrum.eigenvalues(free_fermion(1, 0.5, 0.8, sites=4097))


def test_cost_covers_the_dense_matrix():
    seconds, size = spectrum.cost(2000, True)
    assert seconds > 4 * spectrum.cost(1000, True)[0] > 0
    assert size > 8 * 2000**2

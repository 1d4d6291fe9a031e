"""The Hamiltonian, the fermion equations and M describe one model."""

import functools
import itertools

import numpy as np
import pytest
import scipy.optimize

from ensemble.errors import InputError
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.spectra.operators import equations_of_motion, hamiltonian, spin_matrix
from tests import master_reference


def sample(sites, boundary=None):
    scale, p, e = np.random.default_rng(3).uniform(0.1, 0.9, (3, sites - bool(boundary)))
    return Chain(scale * p, scale * (1 - p), scale * e, scale * (1 - e), boundary=boundary)


def mismatch(a, b):
    assert len(a) == len(b)
    distances = np.abs(np.subtract.outer(a, b))
    return distances[scipy.optimize.linear_sum_assignment(distances)].max()


def even_sums(m):
    values = np.linalg.eigvals(m)
    counts = range(0, len(m) + 1, 2)
    return [sum(some) for count in counts for some in itertools.combinations(values, count)]


def parities(sites):
    return master_reference.occupations(sites).sum(axis=1) % 2


@pytest.mark.parametrize("sites", [2, 3, 6])
@pytest.mark.parametrize("boundary", [None, Boundary(0.3, 0.1, 0, 0.9)])
def test_hamiltonian_is_the_master_equation(sites, boundary):
    chain = Chain(*np.random.default_rng(0).random((4, sites - bool(boundary))), boundary=boundary)
    expected = -master_reference.generator(chain)
    np.testing.assert_allclose(hamiltonian(chain).toarray(), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("sites", [3, 4, 7])
def test_even_particle_numbers_take_anticyclic_conditions(sites):
    """The paper's footnote has the two parities the other way round."""
    chain = sample(sites)
    h, cyclic = hamiltonian(chain).toarray(), spin_matrix(chain).toarray()
    anticyclic = cyclic.copy()
    anticyclic[[0, -1], [-1, 0]] *= -1
    for parity, right, wrong in ((0, anticyclic, cyclic), (1, cyclic, anticyclic)):
        inside = parities(sites) == parity
        rates = np.linalg.eigvals(h[inside][:, inside])
        assert mismatch(rates, even_sums(right)) < 1e-11
        assert mismatch(rates, even_sums(wrong)) > 1e-5


def test_open_chain_relaxes_at_even_sums():
    chain = sample(5, Boundary(0.3, 0.1, 0.2, 0.9))
    rates = np.linalg.eigvals(hamiltonian(chain).toarray())
    assert mismatch(rates, even_sums(spin_matrix(chain).toarray())) < 1e-11


@pytest.mark.parametrize("sites", [2, 3, 12])
def test_fermion_equations_have_the_eigenvalues_of_m_and_minus_m(sites):
    values = np.linalg.eigvals(spin_matrix(sample(sites)).toarray())
    found = np.linalg.eigvals(equations_of_motion(sample(sites)).toarray())
    assert mismatch(found, np.r_[values, -values]) < 1e-12


def test_deposition_enters_the_site_energy_with_a_plus():
    """The caption of the paper's Fig. 9 has a minus; its text is right."""
    chain = sample(6)
    k = equations_of_motion(chain).toarray()
    caption = np.roll(chain.p, 1) - chain.p - chain.deposition - np.roll(chain.evaporation, 1)
    np.testing.assert_allclose(np.diag(k)[:6], caption + 2 * chain.deposition, rtol=0, atol=1e-15)
    np.fill_diagonal(k, np.r_[caption, -caption])
    values = np.linalg.eigvals(spin_matrix(chain).toarray())
    assert mismatch(np.linalg.eigvals(k), np.r_[values, -values]) > 1e-2


def test_fermion_equations_are_commutators_with_the_hamiltonian():
    """Between the odd and the even sector, the bond that closes the ring is left out."""
    p, q, e, f = np.array(sample(5).rates) * [1, 1, 1, 1, 0]
    chain, string, lower = Chain(p, q, e, f), np.diag([1, -1]), np.array([[0, 1], [0, 0]])
    c = [
        functools.reduce(np.kron, [np.eye(2)] * (4 - j) + [lower] + [string] * j) for j in range(5)
    ]
    fermions, h = np.array(c + [one.T for one in c]), hamiltonian(chain).toarray()
    expected = np.tensordot(equations_of_motion(chain).toarray(), fermions, 1)
    np.testing.assert_allclose(h @ fermions - fermions @ h, expected, rtol=0, atol=1e-14)


def test_refusals():
    for matrix in (spin_matrix, equations_of_motion):
        with pytest.raises(InputError, match="bond 0 breaks"):
            matrix(Chain(1, 0, 0, 0, sites=4))
    with pytest.raises(InputError, match="not an open chain"):
        equations_of_motion(sample(4, Boundary()))
    with pytest.raises(InputError, match="at most 22 sites"):
        hamiltonian(sample(23))

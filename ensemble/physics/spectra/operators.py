"""The model's matrices, sparse. Equations are those of Harris and Stinchcombe (2007)."""

import numpy as np
import scipy.sparse

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.spins import spin_rates
from ensemble.physics.exact.master.states import transition_rates

HAMILTONIAN_SITES = 22
"""The longest chain whose Hamiltonian is built: it takes over a gigabyte."""


def hamiltonian(chain: Chain) -> scipy.sparse.csr_array:
    """Build the spin Hamiltonian H of the master equation dP/dt = -H P.

    Args:
        chain: A `Chain` with any rates and up to 22 sites.

    Returns:
        A sparse matrix over the 2^L states. Site i is bit i of the number of a state.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> ensemble.hamiltonian(chain).shape
        (16, 16)
    """
    if chain.sites > HAMILTONIAN_SITES:
        raise InputError(
            f"{chain} has 2^{chain.sites} states; a Hamiltonian can have at most"
            f" {HAMILTONIAN_SITES} sites"
        )
    rates = transition_rates(chain)
    return (scipy.sparse.diags_array(rates.sum(axis=0)) - rates).tocsr()


def spin_matrix(chain: Chain) -> scipy.sparse.csr_array:
    """Build the matrix M of d<s>/dt = -M <s>, for the spins s that sit on the bonds.

    Args:
        chain: A `Chain` with free-fermion rates.

    Returns:
        A sparse matrix, whose row l belongs to bond l of a ring. An open chain has one more spin
        before its first bond, and one after its last.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> ensemble.spin_matrix(chain).diagonal()
        array([1., 1., 1., 1.])
    """
    chain.require_free_fermion()
    lower, upper, loss = spin_rates(chain)
    return _cyclic(lower, np.abs(lower) + np.abs(upper) + loss, upper)


def equations_of_motion(chain: Chain) -> scipy.sparse.csr_array:
    """Build the matrix K of the paper's equations of motion, d/dt (c, c†) = K (c, c†).

    The fermions are cyclic, which describes an odd number of particles.

    Args:
        chain: A ring with free-fermion rates.

    Returns:
        A sparse 2L x 2L matrix, whose eigenvalues are those of M and of -M.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> ensemble.equations_of_motion(chain).shape
        (8, 8)
    """
    if not chain.is_ring:
        raise InputError("the fermion equations of motion are those of a ring, not an open chain")
    chain.require_free_fermion()
    p, q, e, f = chain.rates
    p_before, q_before, e_before, f_before = (np.roll(rate, 1) for rate in chain.rates)
    energy, zero = p_before - p + e - f_before, np.zeros(chain.sites)
    blocks = [
        [_cyclic(p_before, energy, q), _cyclic(-e_before, zero, e)],
        [_cyclic(f_before, zero, -f), _cyclic(-q_before, -energy, -p)],
    ]
    return scipy.sparse.block_array(blocks, format="csr")


def _cyclic(lower: Floats, diagonal: Floats, upper: Floats) -> scipy.sparse.csr_array:
    l = np.arange(len(diagonal))
    places = np.tile(l, 3), np.concatenate([np.roll(l, 1), l, np.roll(l, -1)])
    matrix = scipy.sparse.csr_array((np.concatenate([lower, diagonal, upper]), places))
    matrix.eliminate_zeros()
    return matrix

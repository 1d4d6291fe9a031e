"""The model's matrices, sparse. Equations are those of Harris and Stinchcombe (2007)."""

import math

import numpy as np
import scipy.sparse

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.spins import spin_rates
from ensemble.physics.exact.master.states import among_all_states
from ensemble.physics.model.moves import moves_of

HAMILTONIAN_STATES = 2**22
"""The most states of a Hamiltonian, which then takes over a gigabyte."""


def hamiltonian(chain: Chain) -> scipy.sparse.csr_array:
    """Build the spin Hamiltonian H of the master equation dP/dt = -H P.

    Args:
        chain: A `Chain` with any rates and rules, particles of one site, and up to 2^22 states.

    Returns:
        A sparse matrix over the 2^L states. Site i is bit i of the number of a state. With several
        species it is digit i, in the base that is one more than their number.

    Example:
        >>> chain = ensemble.Chain(p=0.5, q=0.5, deposition=0.8, evaporation=0.2, sites=4)
        >>> ensemble.hamiltonian(chain).shape
        (16, 16)
    """
    if chain.particle_size > 1:
        raise InputError(
            f"particle_size is {chain.particle_size}, but a Hamiltonian is over all states of the"
            " sites, and so needs particles of one site"
        )
    base = chain.species + 1
    most = int(math.log2(HAMILTONIAN_STATES) / math.log2(base))
    if chain.sites > most:
        raise InputError(
            f"{chain} has {base}^{chain.sites} states; a Hamiltonian can have at most {most} sites"
        )
    rates = among_all_states(moves_of(chain))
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

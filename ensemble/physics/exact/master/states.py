"""The configurations of a short chain and the rates between them. Site i is bit i of a state."""

import numpy as np
import scipy.sparse

from ensemble.physics.chain import Chain


def transition_rates(chain: Chain) -> scipy.sparse.csr_array:
    """The rate from each state (column) into each other state (row)."""
    # Each event has two sites, and a rate for each value of n_left + 2 n_right.
    p, q, e, f = chain.rates
    events = [(l, (l + 1) % chain.sites, (e[l], p[l], q[l], f[l])) for l in range(chain.bonds)]
    if ends := chain.boundary:
        last = chain.sites - 1
        events.append((0, 0, (ends.left_in, 0, 0, ends.left_out)))
        events.append((last, last, (ends.right_in, 0, 0, ends.right_out)))
    if chain.has_monomers:
        rates_on = zip(chain.adsorption, chain.desorption, strict=True)
        events += [(i, i, (fills, 0, 0, empties)) for i, (fills, empties) in enumerate(rates_on)]
    states = np.arange(2**chain.sites, dtype=np.int32)
    sources = np.empty((len(states), len(events)), dtype=np.int32)
    rates = np.empty(sources.shape)
    for k, (left, right, table) in enumerate(events):
        sources[:, k] = source = states ^ (1 << left | 1 << right)
        rates[:, k] = np.take(table, (source >> left & 1) + 2 * (source >> right & 1))
    starts = np.arange(len(states) + 1, dtype=np.int32) * len(events)
    matrix = scipy.sparse.csr_array((rates.ravel(), sources.ravel(), starts), (len(states),) * 2)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix

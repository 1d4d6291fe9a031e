"""The scaled cumulant generating function of a free-fermion chain, from its tilted modes."""

import math

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.model.fermion_rates import couplings
from ensemble.physics.model.initial import Filling, Initial, occupation_probabilities

_TOLERANCE = 1e-10


def applies(chain: Chain, initial: Initial) -> bool:
    """Whether the chain is sure to reach the states that have the largest eigenvalue.

    The modes give the largest over all states of a parity, whether they can be reached or not.
    """
    chances = _chances(initial, chain.sites)
    if not isinstance(initial, Filling) and ((chances > 0) & (chances < 1)).all():
        return True
    rates, is_empty, is_full = np.array(chain.rates) > 0, not chances.any(), chances.min() == 1
    cuts = np.flatnonzero(~rates.any(axis=0))
    if not len(cuts):
        return _explores(rates, chain.is_ring, is_empty, is_full)
    if chain.is_ring:
        rates, cuts = np.roll(rates, -cuts[0], axis=1), cuts - cuts[0]
    # The two parities of a piece have the same scgf, so it does not matter which one it starts in.
    pieces = (piece[:, piece.any(axis=0)] for piece in np.split(rates, cuts, axis=1))
    return all(_explores(piece, False, is_empty, is_full) for piece in pieces)


def _chances(initial: Initial, sites: int) -> Floats:
    """The chance that each site starts occupied, or for a filling, one of its configurations."""
    if isinstance(initial, Filling):
        return (np.arange(sites) < initial.particles(sites)).astype(np.float64)
    return occupation_probabilities(initial, sites)


def _explores(has_rate: np.ndarray, is_ring: bool, is_empty: bool, is_full: bool) -> bool:
    """Whether an unbroken stretch of bonds is sure to reach all states of its parity."""
    p, q, e, f = has_rate
    hops_mix = (p & q).all() or (is_ring and (p.all() or q.all()))
    if hops_mix and (e.any() or is_full) and (f.any() or is_empty):
        return True
    # With particles and holes exchanged on every second site, dimers hop and hops make dimers.
    adds, removes = p[::2].any() or q[1::2].any(), q[::2].any() or p[1::2].any()
    is_odd_ring = is_ring and len(p) % 2 == 1
    # Where the hop over a lone bond can never be repeated, all states have the same scgf of 0.
    return bool((e & f).all() and ((adds and removes) or is_odd_ring or len(p) <= 1))


def scgf(chain: Chain, tilts: tuple[float, ...], initial: Initial) -> Floats:
    """The scgf at each tilt, for a chain to which the method `applies`."""
    chances = _chances(initial, chain.sites)
    parities = [-1 if chances.sum() % 2 else 1]
    if chain.is_ring and ((chances > 0) & (chances < 1)).any():
        parities = [1, -1]
    return np.array([max(_of_parity(chain, tilt, parity) for parity in parities) for tilt in tilts])


def _on_a_ring(chain: Chain, tilt: float) -> Floats:
    """The rates p, q, e and f and the two weighted hops, over (rate, bond).

    A reservoir acts as a bond to one more site, whose own state changes no rate. A bond without
    rates then closes an open chain into a ring.
    """
    rates = np.array([*chain.rates, chain.p * math.exp(tilt), chain.q * math.exp(-tilt)])
    if not (ends := chain.boundary):
        return rates
    left = [ends.left_in, ends.left_out] * 3
    right = [ends.right_out, ends.right_in, ends.right_in, ends.right_out]
    return np.column_stack([left, rates, right + right[:2], np.zeros(6)])


def _of_parity(chain: Chain, tilt: float, parity: int) -> float:
    # Importing scipy takes longer than most solves, which never come here.
    from ensemble.physics.exact.fermions.tilted import Modes

    if not (tilt and (chain.p.any() or chain.q.any())):
        return 0.0
    rates = _on_a_ring(chain, tilt)
    modes = Modes(rates, -parity)
    total, error = modes.total()
    value = (total - rates[:4].sum()) / 4
    if _has_other_parity(rates, parity):
        value -= modes.slowest()
    if not error <= _TOLERANCE * (abs(value) + chain.bonds * rates[:4].max()):
        raise OutOfReach(f"at the tilt {tilt:g}, rounding errors swamp the sum over its modes")
    return float(value)


def _has_other_parity(rates: Floats, parity: int) -> bool:
    """Whether the state in which every mode adds |Re w| / 2 has the wrong number of particles.

    The slowest mode must then be reversed. The sign of the Pfaffian of H tells, and that Pfaffian
    is the trace of a product of positive matrices, less the products of the couplings in M. It is
    0 if a bond has no rates: a mode at w = 0 then changes the parity at no cost.
    """
    p, q, e, f, right, left = rates
    if not rates.any(axis=0).all():
        return False
    with np.errstate(divide="ignore"):
        steps, product = np.log([[right, f], [e, left]]), np.log(np.eye(2))
        for step in np.moveaxis(steps, -1, 0):
            product = np.logaddexp(product[:, :1] + step[0], product[:, 1:] + step[1])
        entries = -np.array(couplings(p, q, e, f))
        logs = np.r_[product.diagonal(), np.log(np.abs(entries)).sum(axis=1)]
    signs = np.r_[1, 1, parity * np.sign(entries).prod(axis=1)]
    return bool(logs.max() > -np.inf and signs @ np.exp(logs - logs.max()) < 0)

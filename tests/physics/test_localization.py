import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import Boundary, Chain, InputError, inverse_lengths, pure_inverse_lengths
from ensemble.physics.scaling.localization import localization_of
from ensemble.physics.scaling.rings import Rings
from tests.scaling_reference import free_fermion_chain, paper_chain, ring_inverse_lengths
from tests.support import study

both_methods = pytest.mark.parametrize("method", ["transfer", "decimation"])
AWKWARD = np.array([0, 0.1, 0.4, 0.6, 0.9, 1, 1 + 1e-9, 1.6, 2, -0.7, -1, 1 + 0.3j, 0.1j, 1e6])


@both_methods
@settings(max_examples=40)
@given(
    sites=st.integers(2, 150),
    seed=st.integers(0, 999),
    decades=st.sampled_from([0, 1, 12]),
    omega=st.builds(complex, st.floats(-2, 2), st.sampled_from([0, 0, 1e-3, -0.4])),
)
def test_any_ring_matches_its_transfer_matrix(method, sites, seed, decades, omega):
    chain = free_fermion_chain(sites, seed, decades)
    expected = ring_inverse_lengths(chain, omega)
    assert inverse_lengths(chain, omega, method) == pytest.approx(expected, abs=1e-10)


@both_methods
@pytest.mark.parametrize("p", [0.5, 0.55, 0.8, 0.2, 1.0, 0.0])
@pytest.mark.parametrize("sites", [1000, 4097])
def test_pure_chains_match_the_closed_form(method, p, sites):
    chain = Chain(p, 1 - p, 0.8, 0.2, sites=sites)
    # At a band edge the closed form itself has only half its digits.
    expected = pure_inverse_lengths(chain, AWKWARD)
    tolerance = np.where(np.isin(AWKWARD, (0.4, 1.6, 1, -1, 1 + 1e-9)), 1e-6, 1e-11)
    for found, wanted in zip(inverse_lengths(chain, AWKWARD, method), expected, strict=True):
        assert np.isclose(found, wanted, atol=tolerance, rtol=0).all()


def awkward_chains():
    rng = np.random.default_rng(3)
    present, e = rng.random(300) > 0.1, rng.choice([0.75, 0.5, 1.0], 300)
    yield Chain(0.5 * present, 0.5 * present, e * present, (1 - e) * present)
    yield Chain(0.75, 0.25, e, 1 - e)
    yield paper_chain(300, p=1.0)
    yield paper_chain(301, p=0.8)
    yield free_fermion_chain(300, 5, decades=40)


@both_methods
@pytest.mark.parametrize("chain", list(awkward_chains()))
def test_zero_pivots_and_couplings(method, chain):
    omega = np.array([0, 0.5, 1, -1, 1 + 0.5j])
    expected = np.transpose([ring_inverse_lengths(chain, value) for value in omega])
    is_joined = abs(chain.deposition - chain.evaporation) != abs(chain.p - chain.q)
    if is_joined.all() and not np.ptp(chain.p + chain.q):
        # At omega = p + q it is the long chain's value, which has a test of its own.
        is_other = abs(omega) != chain.p[0] + chain.q[0]
        omega, expected = omega[is_other], expected[:, is_other]
    np.testing.assert_allclose(inverse_lengths(chain, omega, method), expected, rtol=0, atol=1e-9)


@both_methods
@pytest.mark.parametrize("scale", [1e-300, 1e-7, 3.0, 1e300])
def test_rates_of_any_scale(method, scale):
    chain, omega = paper_chain(500), np.array([0, 0.7, 1.9, 1 + 0.3j])
    scaled = Chain(*(rate * scale for rate in chain.rates))
    expected = inverse_lengths(chain, omega, method)
    np.testing.assert_allclose(
        inverse_lengths(scaled, omega * scale, method), expected, rtol=0, atol=1e-12
    )


REFERENCE = [
    (0.5, 0.2, 0.8502, 0.8502),
    (0.5, 0.9, 0.0050, 0.0050),
    (0.5, 1.41, 0.1264, 0.1264),
    (0.55, 0.7, -0.1337, 0.2796),
    (0.55, 1, -0.2066, 0.2067),
    (0.55, 1 + 0.3j, 0.3559, 0.7691),
    (0.8, 0.5, -0.2249, 0.9350),
    (1.0, 0.42, -0.0143, 0.6553),
]


@both_methods
@pytest.mark.parametrize(("p", "omega", "inv_xi_p", "inv_xi_q"), REFERENCE)
def test_reference_values(method, p, omega, inv_xi_p, inv_xi_q):
    """One sample of 2**22 sites scatters by up to 3e-4; a width of 0.19 is off by 2e-3 or more."""
    found = inverse_lengths(paper_chain(2**22, p), omega, method)
    assert found == pytest.approx((inv_xi_p, inv_xi_q), abs=1e-3)


def test_the_reference_values_can_tell_a_wrong_width():
    found = inverse_lengths(paper_chain(2**22, 0.55, w=0.19), 0.7)
    assert found != pytest.approx((-0.1337, 0.2796), abs=1e-3)


@both_methods
@pytest.mark.parametrize("make", [paper_chain, free_fermion_chain])
def test_a_cell_does_not_depend_on_its_neighbours_in_the_batch(method, make):
    chains = [make(600, seed=seed) for seed in range(5)]
    rng = np.random.default_rng(0)
    omega = np.concatenate([np.linspace(-2, 2, 201), rng.random(21) + 1j * rng.random(21)])
    together = np.array([*localization_of(Rings.of(chains), omega, method).values()])
    alone = [inverse_lengths(chains[3], value, method) for value in omega]
    assert np.array_equal(together[:, 3].T, alone)


@pytest.mark.parametrize("p", [0.55, 0.95])
def test_bounds_on_the_far_branch_change_no_bit(p):
    """A ring this long has its far branch taken in rounds, which a lone frequency cannot use."""
    scale = np.random.default_rng(0).uniform(0.2, 1, 2**18)
    chain = Chain(*(rate * scale for rate in paper_chain(2**18, p).rates))
    omega = np.random.default_rng(1).permutation(np.r_[np.linspace(-0.6, 0.9, 120), 0.1 + 0.01j])
    alone = [inverse_lengths(chain, value) for value in omega]
    assert np.array_equal(np.transpose(inverse_lengths(chain, omega)), alone)


@both_methods
def test_refusals(method):
    with pytest.raises(InputError, match="bond 9 breaks the free-fermion"):
        inverse_lengths(Chain(0.5, 0.5, [0.8] * 9 + [0.8001], 0.2), 1, method)
    with pytest.raises(InputError, match="needs a ring"):
        inverse_lengths(Chain(0.5, 0.5, 0.8, 0.2, sites=9, boundary=Boundary()), 1, method)
    with pytest.raises(InputError, match="finite"):
        inverse_lengths(paper_chain(8), np.nan, method)


@pytest.mark.parametrize("method", ["transfer", "decimation"])
@pytest.mark.parametrize("omega", [[1], np.linspace(0, 2, 11)], ids=["alone", "among many"])
def test_at_the_centre_of_the_band_short_rings_have_the_long_chains_value(run, method, omega):
    made = study(sites=256, realizations=64, sweep={"omega": omega}, options={"method": method})
    means = ensemble.average(run(made).sel(omega=1))
    assert abs(means.inv_xi_p + 0.206624) < 3 * means.inv_xi_p_err
    own = [ring_inverse_lengths(made.chain(r), 1)[0] for r in range(64)]
    assert np.mean(own) - means.inv_xi_p > 3 * means.inv_xi_p_err

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import COEFFICIENTS, AccuracyWarning, Chain, InputError, flow, inverse_lengths
from tests.scaling_reference import (
    appendix_flow,
    free_fermion_chain,
    paper_chain,
    precise_flow,
    schur_flow,
)


def values(chain, omega):
    log_magnitude, phase = flow(chain, omega)
    return np.exp(log_magnitude + 1j * phase)


def slopes(chain, omega):
    return dict(zip(COEFFICIENTS, -flow(chain, omega)[0][:, -1] / chain.sites, strict=True))


def over_thirty_decades(chain):
    """The bias is kept. Without one, the channels would cross at any omega far above the rates."""
    scale = 10 ** np.random.default_rng(0).uniform(-30, 0, chain.sites)
    return Chain(*(rate * scale for rate in chain.rates))


@settings(max_examples=25)
@given(st.sampled_from([2, 4, 8, 32]), st.integers(0, 999), st.floats(0.2, 2), st.floats(0.05, 1))
def test_flow_is_a_schur_complement(sites, seed, real, imaginary):
    chain, omega = free_fermion_chain(sites, seed), complex(real, imaginary)
    np.testing.assert_allclose(values(chain, omega), schur_flow(chain, omega), rtol=1e-8)


def test_the_appendix_is_right_only_once_corrected():
    chain, omega = paper_chain(16), 0.7 + 0.1j
    expected = schur_flow(chain, omega)
    np.testing.assert_allclose(appendix_flow(chain.rates, omega), expected, rtol=1e-11)
    assert abs(appendix_flow(chain.rates, omega, misprint=True) / expected - 1).max() > 0.1


@pytest.mark.parametrize(
    ("chain", "omega"),
    [
        (paper_chain(1024), 1.41),
        (paper_chain(1024), -0.3),
        (paper_chain(1024), 1 + 0.3j),
        (paper_chain(256, p=1.0), 0.42),
        pytest.param(paper_chain(512), 1e-3, marks=pytest.mark.slow),
        pytest.param(paper_chain(128), 0.01 + 0.001j, marks=pytest.mark.slow),
        (over_thirty_decades(paper_chain(256)), 0.9),
        (paper_chain(256), 1e20),
        pytest.param(Chain(0.7, 0.3, 1, 0, sites=2048), 0.5, marks=pytest.mark.slow),
    ],
    ids=[
        "band",
        "negative",
        "complex",
        "q=0",
        "low frequency",
        "low and complex",
        "tiny rates",
        "huge omega",
        "channels apart",
    ],
)
def test_flow_matches_the_appendix_at_80_digits(chain, omega):
    log_magnitude, phase = flow(chain, omega)
    expected, expected_phase = precise_flow(chain, omega)
    np.testing.assert_allclose(log_magnitude, expected, rtol=0, atol=1e-8)
    live = np.isfinite(expected)
    np.testing.assert_allclose(
        np.exp(1j * phase[live]), np.exp(1j * expected_phase[live]), rtol=0, atol=1e-8
    )


@pytest.mark.slow
def test_a_zero_pivot_gives_the_limit():
    chain = Chain(0.5, 0.5, 0.8, 0.2, sites=64)
    expected, _ = precise_flow(chain, 0.6, shift="1e-13")
    np.testing.assert_allclose(flow(chain, 0.6)[0][:, 2:], expected[:, 2:], rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_pole_gives_the_flow_just_beside_it():
    deposition = np.random.default_rng(1).choice([0.75, 1.0], 64)
    chain = Chain(0.5, 0.5, deposition, 1 - deposition)
    expected, _ = precise_flow(chain, 0.75, shift=2.0**-37)
    assert expected.max() > 20
    np.testing.assert_allclose(flow(chain, 0.75)[0], expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_omega_zero_is_exact_at_first_and_says_when_it_is_not():
    chain = paper_chain(512)
    with pytest.warns(AccuracyWarning, match="singular at omega = 0"):
        log_magnitude, _ = flow(chain, 0)
    np.testing.assert_allclose(
        log_magnitude[:, :5], precise_flow(chain, 0)[0][:, :5], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(
        log_magnitude[:, -1], precise_flow(chain, 1e-4)[0][:, -1], rtol=0, atol=0.01
    )


def test_any_length_is_the_ring_repeated():
    chain = paper_chain(100)
    doubled = Chain(*(np.concatenate([r[:64], r[-64:]]) for r in chain.rates))
    np.testing.assert_allclose(flow(chain, 0.7)[0], flow(doubled, 0.7)[0][:, :7], rtol=0, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-200, 3.0, 1e200])
def test_rates_of_any_scale(scale):
    chain = paper_chain(256)
    scaled = Chain(*(rate * scale for rate in chain.rates))
    expected = flow(chain, 1.7)[0] + np.log(scale)
    np.testing.assert_allclose(flow(scaled, 1.7 * scale)[0], expected, rtol=0, atol=1e-9)


def test_sixteen_million_sites_neither_underflow_nor_overflow():
    chain = Chain(0.55, 0.45, 0.8, 0.2, sites=2**24)
    rates = slopes(chain, 0.41)
    assert rates["p"] == pytest.approx(-np.log(7 / 5) / 2, abs=1e-6)
    assert rates["q"] == pytest.approx(np.log(7 / 5) / 2, abs=1e-6)


@pytest.mark.parametrize(("p", "omega"), [(0.55, 0.7), (0.55, 1 + 0.3j), (1.0, 0.42)])
def test_the_rates_scale_with_the_localization_lengths(p, omega):
    chain = paper_chain(2**15, p)
    rates, (inv_xi_p, inv_xi_q) = slopes(chain, omega), inverse_lengths(chain, omega)
    for name in COEFFICIENTS[2:]:
        expected = inv_xi_p if name in ("p", "eps", "q_tilde", "eps_prime") else inv_xi_q
        assert rates[name] == pytest.approx(expected, abs=15 / chain.sites)


def test_the_flow_exchanges_lengths_whose_sum_is_negative():
    """The min formula is not the slope of the ten parameters everywhere."""
    chain = Chain(0.79, 0.21, 0.8, 0.2, sites=256)
    inv_xi_p, inv_xi_q = inverse_lengths(chain, 0.9)
    assert inv_xi_p + inv_xi_q < -0.8
    # In the band the coefficients also oscillate, by a factor of order 1.
    for logs in (precise_flow(chain, 0.9)[0], flow(chain, 0.9)[0]):
        slope_p, slope_q = (logs[2:4, -2] - logs[2:4, -1]) / 128
        assert (slope_p, slope_q) == pytest.approx((-inv_xi_q, -inv_xi_p), abs=4 / 128)


@pytest.mark.slow
def test_where_the_channels_cross_the_flow_depends_on_the_last_digits_of_the_rates():
    """At 80 digits, so it is the equations that are sensitive, and not the arithmetic."""
    chain = paper_chain(4096)
    nudged = Chain(chain.p, chain.q, chain.deposition, chain.evaporation * (1 + 2.0**-52))
    at_crossing, beside = (
        np.abs(precise_flow(chain, omega)[0] - precise_flow(nudged, omega)[0]).max()
        for omega in (0.159, 0.2)
    )
    assert at_crossing > 1e-3
    assert beside < 1e-9


@pytest.mark.parametrize("sites", [3, 100, 128])
def test_the_last_bond_is_checked_too(sites):
    deposition = np.r_[np.full(sites - 1, 0.8), 0.8 + 1e-10]
    with pytest.raises(InputError, match=f"bond {sites - 1} breaks the free-fermion"):
        flow(Chain(0.5, 0.5, deposition, 0.2), 1)


def test_interacting_rates_are_refused():
    with pytest.raises(InputError, match="bond 2 breaks the free-fermion"):
        flow(Chain(0.5, 0.5, [0.8, 0.8, 0.7, 0.8], 0.2), 1)

"""The pure chain's closed forms, against its matrices and its master equation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.errors import InputError
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.model.observables import Measurement
from ensemble.physics.spectra.operators import equations_of_motion
from ensemble.physics.spectra.pure import (
    bogoliubov_ratios,
    pure_density,
    pure_dispersion,
    pure_inverse_lengths,
)
from tests import master_reference


def pure(p, e=0.8, sites=9):
    return Chain(p, 1 - p, e, 1 - e, sites=sites)


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_modes_solve_the_equations_of_motion(p):
    """With tan and cot as the paper prints them, they do not."""
    chain, k = pure(p), 2 * np.pi * np.arange(1, 9) / 9
    matrix, waves = equations_of_motion(chain), np.exp(-1j * np.outer(np.arange(9), k))
    rates = pure_dispersion(chain, k), -pure_dispersion(chain, -k)
    printed = 0.25j / np.tan(k / 2), -1j * np.tan(k / 2)

    def residual(rate, ratio):
        modes = np.vstack([waves, waves * ratio])
        return np.abs(matrix @ modes - rate * modes).max()

    for rate, ratio, misprint in zip(rates, bogoliubov_ratios(chain, k), printed, strict=True):
        assert residual(rate, ratio) < 1e-13
        assert residual(rate, misprint) > 0.1


def test_ratios_at_zero_wave_number():
    first, second = bogoliubov_ratios(pure(0.5), 0)
    assert (first, second.real, abs(second.imag)) == (0, 0, np.inf)


@pytest.mark.parametrize("e", [0, 0.3, 0.8, 1])
def test_density_is_steady(e):
    chain = pure(0.7, e, sites=5)
    found = master_reference.measure(chain, Measurement(("density",)), pure_density(chain))
    assert found["density"] == pytest.approx(pure_density(chain), abs=1e-13)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(0, 1), st.floats(0, 1), st.complex_numbers(max_magnitude=4))
def test_inverse_lengths_follow_the_transfer_matrix(p, e, omega):
    lower, upper = e - p, e + p - 1
    found = np.array(pure_inverse_lengths(pure(p, e), omega))
    assert not np.isnan(found).any()
    if min(abs(lower), abs(upper)) > 1e-3:
        ahead, behind = (np.abs(np.roots([1, x - 1, lower * upper])).max() for x in (omega, -omega))
        ratios = [[ahead / upper, behind / lower], [ahead / lower, behind / upper]]
        # At a band edge the roots meet, and half of the digits go.
        np.testing.assert_allclose(found, np.log(np.abs(ratios)).min(axis=1), rtol=0, atol=1e-6)


def test_inverse_lengths_at_known_points():
    assert pure_inverse_lengths(pure(0.55), 1)[0] == pytest.approx(-0.168, abs=5e-4)
    band = pure_dispersion(pure(0.55), np.linspace(-3, 3, 12).reshape(3, 4))
    inverse_p, inverse_q = pure_inverse_lengths(pure(0.55), band)
    np.testing.assert_allclose(inverse_p, np.zeros((3, 4)), rtol=0, atol=1e-14, strict=True)
    np.testing.assert_allclose(inverse_q, np.log(0.35 / 0.25), rtol=0, atol=1e-14)


def test_vanishing_couplings():
    inverse_p, inverse_q = pure_inverse_lengths(pure(0.8), [1, -1, 0.4])
    np.testing.assert_allclose(inverse_p, [-np.inf, np.log(2 / 0.6), 0], atol=1e-15)
    np.testing.assert_allclose(inverse_q, [np.log(2 / 0.6), -np.inf, np.log(1.4 / 0.6)])
    assert np.isposinf(pure_inverse_lengths(pure(0.5, 0.5), [1, -1, 0])).all()


def test_refusals():
    deposition = np.array([0.8, 0.8, 0.7])
    disordered = Chain(0.5, 0.5, deposition, 1 - deposition, boundary=Boundary())
    for function in (pure_dispersion, pure_inverse_lengths, bogoliubov_ratios):
        with pytest.raises(InputError, match=r"not pure: deposition.*bond 2"):
            function(disordered, 1)
        with pytest.raises(InputError, match="must be finite"):
            function(pure(0.5), np.nan)
    with pytest.raises(InputError, match="free-fermion"):
        pure_density(Chain(1, 0, 0.1, 0.1, sites=4))
    with pytest.raises(InputError, match="every rate is 0"):
        pure_density(Chain(0, 0, 0, 0, sites=4))
    with pytest.raises(InputError, match="deposition is 0"):
        bogoliubov_ratios(pure(0.5, 0), 1)

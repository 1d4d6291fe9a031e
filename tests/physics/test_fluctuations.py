"""`scgf` and `current_variance`, against dense matrices, closed forms and symmetries."""

import math

import numpy as np
import pytest

from ensemble.errors import InputError, RunError
from ensemble.physics import exact
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.exact.fermions import scgf as modes
from ensemble.physics.exact.master import observables as master
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.moves import moves_of
from ensemble.physics.model.observables import Measurement
from tests import master_reference, random_rules

P, Q, E = np.array([[0.9, 0.2, 0.5, 0.7, 0.4], [0.1, 0.6, 0.3, 0, 0.8], [0.8, 0.5, 0.1, 0.3, 0.9]])
ENDS = Boundary(0.3, 0.1, 0.2, 0.9)
VARIANCE = Measurement(("current_variance",))


def scgf(chain, *tilts, initial="empty"):
    return exact.solve(chain, Measurement(("scgf",), tilts=tilts), initial)["scgf"]


def variance(chain, initial="empty"):
    return exact.solve(chain, VARIANCE, initial)["current_variance"]


def disordered(sites, p, boundary=None):
    e = np.random.default_rng(0).uniform(0.6, 1, sites - bool(boundary))
    return Chain(p, 1 - p, e, 1 - e, boundary=boundary)


def with_free_fermions(seed):
    """A short chain that often has rates of 0, and so frozen pieces and absorbing states."""
    rng = np.random.default_rng(seed)
    sites, is_open, zeros = int(rng.integers(2, 7)), seed % 2, (0, 0.15, 0.5)[seed % 3]

    def shares(count):
        is_extreme = rng.random(count) < zeros
        return np.where(is_extreme, rng.integers(0, 2, count), rng.uniform(0.05, 0.95, count))

    p, e, scale = (shares(sites - is_open) for _ in range(3))
    ends = Boundary(*shares(4) * (rng.random() < 0.7)) if is_open else None
    starts = Filling(rng.random()), shares(sites), "empty", "full", rng.integers(0, 2, sites)
    return Chain(*scale * np.array([p, 1 - p, e, 1 - e]), boundary=ends), starts[seed % 5]


@pytest.mark.parametrize(
    ("draw", "seed"),
    [(with_free_fermions, seed) for seed in range(30)]
    + [(random_rules.with_rules, seed) for seed in range(12)]
    + [(random_rules.with_large_particles, seed) for seed in range(6)],
)
def test_short_chains_match_dense_matrices(draw, seed):
    chain, initial = draw(seed)
    measurement = Measurement(("scgf", "current_variance"), tilts=((-2, 0.4)[seed // 2 % 2], 0))
    expected = master_reference.measure(chain, measurement, initial)
    found = scgf(chain, *measurement.tilts, initial=initial)
    np.testing.assert_allclose(found, expected["scgf"], rtol=0, atol=1e-11, strict=True)
    if np.isinf(expected["current_variance"]).any():
        with pytest.raises(RunError, match="infinite"):
            variance(chain, initial)
    else:
        found = variance(chain, initial)
        np.testing.assert_allclose(found, expected["current_variance"], 0, 1e-12, strict=True)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_reference_values_at_any_scale_of_the_rates(scale):
    ring = Chain(*scale * np.array([P, Q, E, P + Q - E]))
    assert scgf(ring, -0.5, 0.5) / scale == pytest.approx(
        [-0.056977645995, 0.218626673008], abs=1e-12
    )
    assert variance(ring) / scale == pytest.approx(0.0245351, abs=1e-7)
    tasep, half = Chain(scale, 0, 0, 0, sites=8), Filling(0.5)
    assert scgf(tasep, 0.02, initial=half) / scale == pytest.approx([0.0463563776458], abs=1e-12)
    assert 64 * variance(tasep, half) / scale == pytest.approx(3.20186588921, abs=1e-10)


def test_variance_of_a_tasep_ring_beyond_the_dense_size():
    """The closed form of Derrida, Evans and Mukamel."""
    sites, n = 15, 7
    ratio = math.comb(2 * sites - 2, 2 * n - 1) / math.comb(sites, n) ** 2
    found = variance(Chain(1, 0, 0, 0, sites=sites), Filling(n / sites))
    assert found == pytest.approx(ratio / (2 * (sites - 1)), abs=1e-12)


@pytest.mark.parametrize("tilt", [-3, 1.5])
def test_the_iterative_master_equation_matches_free_fermions(tilt):
    chain = disordered(10, 1.0, ENDS)
    measurement = Measurement(("scgf", "current_variance"), tilts=(tilt,))
    found = master.solve(moves_of(chain), measurement, "empty")
    for name, value in exact.solve(chain, measurement).items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=1e-10)


def test_a_tilt_that_jams_a_tasep_beyond_the_dense_size():
    """A block of particles is left at the rate 1, and the tilt makes all else very unlikely."""
    (found,) = scgf(Chain(1, 0, 0, 0, sites=15), -2, initial=Filling(7 / 15))
    assert -1 < found < -1 + 1e-5


@pytest.mark.parametrize("initial", ["empty", [1, 0, 0, 0, 0, 0], 0.3])
def test_the_parity_of_a_ring_may_reverse_its_slowest_mode(initial, monkeypatch):
    """Below the tilt ln(e - f), the sum of |Re w| alone is too large for an odd particle number."""
    chain = Chain(1, 0, 0.8, 0.2, sites=6)
    expected = master_reference.scgf(chain, master_reference.start(chain, initial), -1.5)
    assert scgf(chain, -1.5, initial=initial) == pytest.approx([expected], abs=1e-12)
    monkeypatch.setattr(modes, "_has_other_parity", lambda *_: False)
    is_wrong = abs(scgf(chain, -1.5, initial=initial)[0] - expected) > 0.1
    assert is_wrong == isinstance(initial, list)


@pytest.mark.parametrize(("p", "tilt", "odd"), [(0.7, 0.3, 0), (1, -1.5, 1), (0.98, -1.9, 1)])
def test_a_long_pure_ring_matches_its_fourier_modes(p, tilt, odd):
    sites, e, f = 1000, 0.8, 0.2
    k = np.pi * (2 * np.arange(sites) + 1 - odd) / sites
    hopping = p * math.exp(tilt) + (1 - p) * math.exp(-tilt)
    rates = np.hypot(e - f + hopping * np.cos(k), 2 * math.sqrt(e * f) * np.sin(k))
    # With weak hopping the modes at k = 0 and π are both full, which is an even number.
    expected = (rates.sum() - sites) / 2 - (odd and hopping < e - f) * (e - f - hopping)
    found = scgf(Chain(p, 1 - p, e, f, sites=sites), tilt, initial=np.arange(sites) < odd)
    assert found == pytest.approx([expected], abs=1e-10)


@pytest.mark.parametrize("boundary", [None, Boundary(0.4, 0.2, 0.6, 0.3)], ids=["ring", "open"])
def test_gallavotti_cohen_symmetry_of_a_long_disordered_chain(boundary):
    """With the same p / q and e / f on all bonds, only the hops produce entropy."""
    scale = np.random.default_rng(1).uniform(0.3, 1, 1000 - bool(boundary))
    chain = Chain(*np.outer([0.9, 0.1, 0.8, 0.2], scale), boundary=boundary)
    one, other = scgf(chain, 0.4, -0.4 - math.log(9))
    assert one == pytest.approx(other, abs=1e-9)


@pytest.mark.parametrize("boundary", [None, ENDS, Boundary()], ids=["ring", "open", "closed"])
def test_slope_and_curvature_are_the_current_and_its_variance(boundary):
    chain, h = disordered(150, 0.9, boundary), 4e-3
    values = scgf(chain, -2 * h, -h, h, 2 * h)
    found = exact.solve(chain, Measurement(("current", "current_variance")))
    slope, curvature = values @ [1, -8, 8, -1] / (12 * h), values @ [-1, 16, 16, -1] / (12 * h**2)
    assert slope / chain.bonds == pytest.approx(found["current"], rel=1e-8)
    assert curvature / chain.bonds**2 == pytest.approx(found["current_variance"], rel=1e-8)


def test_two_parities_make_the_variance_infinite_until_their_currents_agree():
    with pytest.raises(RunError, match=r"infinite.*filling"):
        variance(disordered(6, 0.7), 0.5)
    long = disordered(100, 0.7)
    assert variance(long, 0.5) == pytest.approx(variance(long), rel=1e-12)


def test_only_states_that_can_be_reached_count():
    """Annihilation ends every current, but a tilt favours the histories that put it off."""
    chain = Chain(1, 0, 0, 1, sites=6)
    assert scgf(chain, 1) == [0]
    assert scgf(chain, 1, initial="full") > 1
    assert variance(chain, "full") == pytest.approx(0, abs=1e-14)


def test_a_tilt_too_large_for_the_modes_passes_to_the_master_equation():
    """No run of hops can go on without a dimer, so the scgf is far below the weighted rates."""
    chain = Chain(1, 0, 0.5, 0.5, sites=3, boundary=Boundary())
    # The fastest cycle is two hops, a deposition and an evaporation.
    assert scgf(chain, 200) == pytest.approx([math.exp(100) / math.sqrt(2)], rel=1e-10)


def test_refusals():
    with pytest.raises(InputError, match=r"tilt -800 is too large.*within ±68"):
        scgf(disordered(6, 0.7), 1, -800)
    with pytest.raises(InputError, match="up to 2000 sites"):
        exact.check(disordered(2001, 0.7), VARIANCE)
    with pytest.raises(InputError, match=r"every state of its parity.*all rates positive"):
        scgf(Chain(1, 0, 0, 1, sites=60), 1, initial=Filling(0.5))
    with pytest.raises(InputError, match=r"breaks.*use fewer sites$"):
        scgf(Chain(1, 1, 0, 0, sites=60), 1, initial=Filling(0.5))

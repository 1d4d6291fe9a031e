"""Rings whose rates are made on the way must give the bits, and the refusals, of their chains."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import InputError, inverse_lengths
from ensemble.engine.task import Piece, Place, compute
from ensemble.physics.scaling import few_frequencies
from ensemble.physics.scaling.localization import localization_of
from ensemble.physics.scaling.rings import Rings
from ensemble.study.record.resolving import resolve
from tests.scaling_reference import ring_inverse_lengths
from tests.support import study

pytestmark = pytest.mark.slow


def scaled_by(scale):
    rates = {"s": scale, "p": "0.55 * s", "q": "s - p", "deposition": "s * uniform(0.6, 1)"}
    return rates | {"evaporation": "s - deposition"}


IN_ONE_PASS = {
    "the paper's": {},
    "level within rounding": {"p": "uniform(0.3, 0.7)"},
    "a width for each ring": {"w": "0.2 * once(uniform(0, 1))"},
    "pure": {"deposition": 0.8},
    "zero couplings": {"deposition": "binary(0.8, 1, 0.1)", "p": "0.5 + 0.5 / (L - l)"},
    "no hops to the left": {"p": 1, "deposition": "binary(0.8, 1, 0.3)"},
    "all four disordered": scaled_by("uniform(0.5, 1)"),
    "one slow bond": scaled_by("where(l == L - 3, 0.1, 1)"),
    "tiny": scaled_by("1e-200 * uniform(0.5, 1)"),
    "large": scaled_by(50),
}
OTHERS = {
    "a unit for each ring": scaled_by("once(uniform(0.1, 4))"),
    "level only in some rings": scaled_by("binary(1, 0.5, 0.7 / L)"),
    "many decades": scaled_by("where(uniform(0, 1) < 0.5, 1e-30, 1)"),
    "cut": scaled_by("binary(1, 0, 0.05)"),
    "negative by rounding": {"p": 0.7, "q": 0.1, "deposition": "0.8 + 0 * l"}
    | {"evaporation": "p + q - deposition"},
}
MODELS = IN_ONE_PASS | OTHERS


def rings_of(rates, sites, count):
    model, point = study(rates=rates)._parts.model, {"sites": sites}
    recipe = model.recipe(point, range(3, 3 + count))
    assert recipe
    return Rings(functools.partial(model.chain, point), range(3, 3 + count), sites, recipe)


def check_bits(name, sites, count, omega):
    rings = rings_of(MODELS[name], sites, count)
    omega = np.array(omega, complex) * (1e-200 if name == "tiny" else 1)
    found = np.array([*localization_of(rings, omega, "transfer").values()])
    expected = [inverse_lengths(rings.chain(k), omega) for k in range(count)]
    np.testing.assert_array_equal(found.swapaxes(0, 1), expected)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("sites", "omega"),
    [(2, [0.3]), (1000, [0.7, 1, -0.1]), (1025, [0.9 + 0.1j]), (512, [0.3, 0.9 + 0.1j])],
)
def test_a_recipe_gives_the_bits_that_its_chain_gives(name, sites, omega):
    check_bits(name, sites, 19, omega)


@settings(max_examples=60)
@given(
    name=st.sampled_from([*MODELS]),
    sites=st.integers(16, 1200),
    count=st.integers(8, 20),
    omega=st.lists(st.sampled_from([0, 0.1, 0.6, 1, -1, 1.41, 1e6]), min_size=1, max_size=4),
    imaginary=st.sampled_from([0, 0, 0.3j]),
)
def test_the_bits_agree_at_any_length_and_frequency(name, sites, count, omega, imaginary):
    check_bits(name, sites, count, np.array(omega) + imaginary)


@pytest.mark.parametrize("name", IN_ONE_PASS)
def test_usual_rings_need_one_pass_and_no_chain(name):
    rings = rings_of(MODELS[name], 700, 11)._replace(chain_of=None)
    omega = np.array([0.7, -0.7, 0.9995, -0.9995], complex) * (1e-200 if name == "tiny" else 1)
    assert few_frequencies.suits(rings, omega)
    done = np.concatenate([rows for rows, *_ in few_frequencies.growths(rings, omega)])
    assert sorted(done) == [*range(11)]


@pytest.mark.parametrize("omega", [0.05, 0.9, 1.0, 1 + 0.3j])
def test_one_pass_matches_the_transfer_matrix(omega):
    rings = rings_of({"p": 0.55}, 150, 9)
    found = localization_of(rings, np.array([omega], complex), "transfer")
    expected = ring_inverse_lengths(rings.chain(8), omega)
    if omega == 1:
        # At omega = p + q, the long chain's value lacks the part that the two lengths share.
        expected = np.subtract(expected, np.mean(expected))
    assert [values[8, 0] for values in found.values()] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"deposition": "where(bad, 1.5, 0.8)"}, "evaporation is -0.5 on bond 300"),
        ({"deposition": "0.8 + 0 / (1 - bad)"}, "deposition is nan on bond 300"),
        ({"p": "0.5 + 0 / (1 - bad)", "q": 0.5}, "p is nan on bond 300"),
        ({"q": "0.5 + 0 / (1 - bad)", "p": 0.5}, "q is nan on bond 300"),
        ({"p": "0.5 / (1 - bad)", "q": 0.5}, "p is inf on bond 300"),
        ({"evaporation": "(1 - deposition) / (1 - bad)"}, "evaporation is inf on bond 300"),
        ({"p": "where(bad, -0.1, 0.5)"}, "p is -0.1 on bond 300"),
        ({"q": "1 - p + 1e-11 * bad"}, "bond 300 breaks"),
        ({"deposition": "uniform(where(bad, 1, 0.6), 0.9)"}, "needs low <= high"),
    ],
)
def test_a_recipe_lets_no_bad_rate_pass(rates, words, count):
    """Only the last ring is bad, so that the first cannot give it away."""
    good, bad = (study(rates={"bad": f"where(l == 300, {k}, 0)"} | rates) for k in (0, 1))
    good, bad, point = good._parts.model, bad._parts.model, {"sites": 600}
    recipe = good.recipe(point, range(count))
    recipe.numbers[-1] = bad.recipe(point, range(1)).numbers[0]
    rings = Rings(lambda k: (good, bad)[k == count - 1].chain(point, k), range(count), 600, recipe)
    with pytest.raises(InputError, match=words):
        localization_of(rings, np.array([0.3 + 0j]), "transfer")


def test_a_refusal_names_the_first_realization_that_has_the_fault():
    rates = {"deposition": "where(once(uniform(0, 1)) > 0.9, 0.8 - 0.6 * (l == 5), 0.8)"}
    whole = study(sites=20, realizations=64, rates=rates, options={"observables": "states"})
    first = next(k for k in range(64) if whole.chain(k).deposition[5] < 0.5)
    place = Place(None, np.arange(1), {"sites": 20}, {"omega": [0.3]})
    piece = Piece((place,), range(64), 64, 1, 1)
    assert first > 0
    assert str(compute(resolve(whole), [piece], 60).failure).endswith(f"in realization {first}")

"""Single bonds and the user's own observables, against the dense master equation."""

import numpy as np
import pytest

from ensemble.errors import InputError
from ensemble.physics import exact
from ensemble.physics.chain import Boundary, Chain
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import Measurement
from ensemble.physics.model.users_observables import UsersObservable, batch_length
from tests import master_reference, random_rules

PAIRS = UsersObservable("pairs", lambda n: n[:, :, None] * n[:, None, :])


@pytest.mark.parametrize("draw", [random_rules.with_rules, random_rules.with_large_particles])
@pytest.mark.parametrize("seed", range(8))
def test_bonds_of_rules_species_and_large_particles(draw, seed):
    chain, initial = draw(seed)
    bond = (0, chain.bonds - 1)[seed // 4]
    measurement = Measurement(("bond_current", "crossings_t"), (0, 1.5), bond=bond)
    found = exact.solve(chain, measurement, initial)
    for name, value in master_reference.measure(chain, measurement, initial).items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=1e-10, strict=True)


def test_crossings_are_the_particles_that_have_passed():
    chain = Chain(1, 0.3, 0, 0, sites=9, boundary=Boundary())
    measurement = Measurement(("crossings_t", "profile_t"), (0.5, 4), bond=3)
    found = exact.solve(chain, measurement, np.arange(9) < 4)
    np.testing.assert_allclose(found["crossings_t"], found["profile_t"][:, 4:].sum(axis=1), 1e-12)


def test_a_function_of_free_fermions_keeps_its_shape():
    chain = Chain(0.7, 0.3, [0.8, 0.6, 0.9, 0.7], [0.2, 0.4, 0.1, 0.3], boundary=Boundary(1, 2))
    found = exact.solve(chain, Measurement(("profile", "pair"), functions=(PAIRS,)))
    assert list(found) == ["profile", "pair", "pairs"]
    np.testing.assert_allclose(found["pairs"].diagonal(), found["profile"], 1e-12)
    np.testing.assert_allclose(found["pairs"].diagonal(1).mean(), found["pair"], 1e-12)


def test_a_function_has_no_species_and_comes_in_batches(monkeypatch):
    monkeypatch.setattr("ensemble.physics.model.users_observables.BATCH_SITES", 2**15)
    lengths = []

    def second_class(n):
        lengths.append(len(n))
        return (n == 2).mean(axis=-1)

    chain = Chain(sites=11, rules={"10 -> 01": 1, "20 -> 02": 1, "12 -> 21": 1})
    measurement = Measurement((), functions=(UsersObservable("second", second_class),))
    found = exact.solve(chain, measurement, Filling((2 / 11, 3 / 11)))
    assert found["second"].shape == ()
    assert found["second"] == pytest.approx(3 / 11, abs=1e-12)
    assert len(lengths) > 1
    assert max(lengths) == batch_length(11)


def test_a_function_never_sees_a_transient_state():
    inverse = UsersObservable("inverse", lambda n: 1 / n.sum(axis=-1))
    chain = Chain(0.5, 0.5, 1, 0, sites=6)
    assert exact.solve(chain, Measurement((), functions=(inverse,))) == {
        "inverse": pytest.approx(1 / 6)
    }


def test_a_function_on_too_many_states_is_refused():
    with pytest.raises(InputError, match=r"pairs is a Python function.*262,144.*'simulation'"):
        exact.check(Chain(0.5, 0.5, 0.8, 0.2, sites=30), Measurement(functions=(PAIRS,)), 0.5)

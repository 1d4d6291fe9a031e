"""Any list of local moves, solved and simulated, against known values and a plain reference."""

import functools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import AccuracyWarning, Boundary, Chain, InputError
from ensemble.physics import exact
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts import blocks
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from tests import master_reference
from tests.monte_carlo_checks import (
    Run,
    cells_of,
    everything,
    force,
    group_means,
    in_instalments,
    name_of,
    one_group,
    simulated,
    worst_deviation,
)
from tests.random_rules import with_large_particles, with_rules

KLS = {"0100 -> 0010": 1.2, "1100 -> 1010": 1.5, "0101 -> 0011": 0.5, "1101 -> 1011": 0.8}
PAUSING = {"10 -> 01": 1, "1 -> 2": 0.1, "2 -> 1": 0.2}
SECOND_CLASS = {"10 -> 01": 1, "20 -> 02": 1, "12 -> 21": 1}


def gene(size):
    ends = Boundary(left_in=0.2, right_out=1.38)
    return Chain([1.88, 1.52, 1.09], boundary=ends, particle_size=size)


KNOWN_CURRENTS = {
    "size 1": (gene(1), 0, 0.176687854796),
    "size 2": (gene(2), 0, 0.155242566060),
    "size 3": (gene(3), 0, 0.138908816287),
    "ring of size 9": (Chain(1, sites=45, particle_size=9), 3 / 45, 3 / 45 * 18 / 20),
    "second class": (Chain(sites=8, rules=SECOND_CLASS), (0.25, 0.375), (3 / 14, 0.0535714285714)),
    "pausing": (Chain(sites=8, rules=PAUSING), (0.5, 0), (0.11691863279, 0)),
    "Katz-Lebowitz-Spohn": (Chain(sites=10, rules=KLS), 0.4, 0.300662983425),
}


@pytest.mark.parametrize("name", KNOWN_CURRENTS)
def test_known_currents(name, monkeypatch):
    chain, filling, current = KNOWN_CURRENTS[name]
    assert ensemble.solve(chain, filling=filling)["current"] == pytest.approx(current, abs=1e-10)
    force(monkeypatch, Shared)
    means = group_means(chain, Run(Measurement(("current",)), 300, 6000, Filling(filling)), 30)
    assert worst_deviation(means, {"current": np.array(current)}) < 4
    assert worst_deviation(means, {"current": 1.02 * np.array(current)}) > 4


@settings(max_examples=40)
@given(st.sampled_from([with_rules, with_rules, with_large_particles]), st.integers(0, 10**6))
def test_random_models_are_solved_as_by_a_dense_master_equation(make, seed):
    chain, initial = make(seed)
    measurement = everything(chain).measurement
    found = exact.solve(chain, measurement, initial)
    for name, expected in master_reference.measure(chain, measurement, initial).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-10, strict=True, err_msg=name)
    if chain.particle_size == 1:
        expected = -master_reference.generator(chain)
        np.testing.assert_allclose(ensemble.hamiltonian(chain).toarray(), expected, atol=1e-13)


@functools.cache
def random_case(is_large, seed):
    """A chain, a protocol, and what it should give: with its own rates, and with some 30% off."""
    make = with_large_particles if is_large else functools.partial(with_rules, mixing=0.3)
    (chain, initial), (other, _) = make(seed, 1.0), make(seed, 1.3)
    protocol = everything(chain, 300, initial, burn_in=100)
    both = [master_reference.measure(c, protocol.measurement, initial) for c in (chain, other)]
    return chain, protocol, both


@pytest.mark.parametrize("method", [Shared, Attempts, Events], ids=name_of)
@pytest.mark.parametrize("is_large", [False, True], ids=["rules", "large particles"])
def test_random_models_are_simulated_as_a_dense_master_equation_says(is_large, method, monkeypatch):
    force(monkeypatch, method)
    monkeypatch.setattr(blocks, "BLOCK", 2)
    (groups, lanes), off = (24, 16) if method is Shared else (32, 1), []
    for seed in range(8 if is_large else 12):
        chain, protocol, both = random_case(is_large, seed)
        means = group_means(chain, protocol, groups, lanes, by=method)
        # At a given time, an event that is too rare for any run to show leaves no scatter.
        least = {name: 1 / (groups * lanes) if name.endswith("_t") else 1e-9 for name in both[0]}
        off.append(
            [max(worst_deviation(means, {n: one[n]}, least[n]) for n in one) for one in both]
        )
    right, wrong = np.transpose(off)
    # These are the worst of some thousand comparisons, each with an error from a few groups.
    assert right.max() < 5.5 < np.median(wrong)


@pytest.mark.parametrize("width", [64, 1])
def test_species_on_a_chain_of_many_blocks(width, monkeypatch):
    """Every arrangement is equally likely, and a jump over a site moves a particle by two."""
    monkeypatch.setattr(blocks, "BLOCK", 8)
    force(monkeypatch, Shared if width > 1 else Attempts)
    chain = Chain(sites=100, rules={"1.0 -> 0.1": 1, "0.1 -> 1.0": 1, "20 -> 02": 1, "21 -> 12": 1})
    measurement = Measurement(("density", "current", "pair"))
    means = group_means(chain, Run(measurement, 0, 400, Filling((0.3, 0.2))), 30, width)
    np.testing.assert_allclose(means["density"], [[0.3, 0.2]] * 30, rtol=1e-12)
    for factor, fits in (1, True), (1.1, False):
        expected = {
            "current": factor * np.array([-0.2 * 30 / 99, 0.2 * 80 / 99]),
            "pair": np.array([[0.3 * 29 / 99], [0.2 * 19 / 99]]),
        }
        assert (worst_deviation(means, expected) < 4) == fits


def test_a_rule_below_the_resolution_of_ordinary_attempts_moves_its_particles():
    chain = Chain(sites=1000, rules={"0 -> 1": 1, "1 -> 0": 1, "2.0 -> 0.2": 4e-6, "3.. -> 0..": 1})
    protocol = Run(Measurement(("current",)), 10, 1000, Filling((0, 0.5, 0)))
    means = group_means(chain, protocol, 20, shares_clocks=True)
    current = np.array([0, 2 * 4e-6 * 0.5 * 0.25, 0])
    assert worst_deviation(means, {"current": current}) < 4
    assert worst_deviation(means, {"current": 2 * current}) > 4


@pytest.mark.parametrize("method", [Shared, Attempts, Events], ids=name_of)
def test_species_in_instalments_have_the_bits_of_one_run(method, monkeypatch):
    force(monkeypatch, method)
    chain = Chain(sites=6, rules=PAUSING)
    protocol = everything(chain, duration=100_000, initial=Filling((0.3, 0.2)))
    in_instalments(lambda: cells_of(chain, protocol, range(2), 2))


def test_a_late_member_with_a_move_that_the_first_ones_lack_keeps_it():
    def chain_of(realization):
        return Chain(1, 0.5, sites=6, rules={"11 -> 10": float(realization == 40)})

    protocol = Run(Measurement(("density",)), 200, 10, Filling(0.5))
    found = simulated(chain_of, protocol, range(64), 0, shares_clocks=True, by=Shared)
    assert found["density"] == pytest.approx(np.where(np.arange(64) == 40, 1 / 6, 0.5))


def test_the_papers_model_written_as_rules_takes_the_fast_ways():
    rates = {"10->01": 0.7, "01 → 10": 0.3, "00 -> 11": 0.8, "11 -> 00": 0.2}
    chain = Chain(sites=10_000, rules=rates)
    assert chain.is_free_fermion and not chain.rules
    assert ensemble.solve(chain)["density"] == pytest.approx(2 / 3, abs=1e-10)
    rules = {"10 -> 01": 0.25, "left": {"0 -> 1": 0.4}, "right": {"1 -> 0": 0.9}}
    chains = Chain(0.75, sites=9, rules=rules), Chain(1, sites=9, boundary=Boundary(0.4, 0, 0, 0.9))
    one, other = (one_group(chain, everything(chain), 0, by=Passage) for chain in chains)
    assert all(np.array_equal(one[name], other[name]) for name in one)


def test_exact_is_limited_by_the_states_that_can_be_reached():
    found = ensemble.solve(Chain(1, sites=300, particle_size=100), filling=2 / 300)
    assert found["current"] == pytest.approx(2 / 300 * 100 / 101, abs=1e-12)
    assert ensemble.solve(Chain(1, 0.2, sites=40), filling=2 / 40)["current"] == pytest.approx(
        0.8 * 2 * 38 / (40 * 39), abs=1e-12
    )
    assert math.comb(22, 11) > 2**18
    for chain, filling in (Chain(1, sites=22), 0.5), (Chain(sites=10**6, rules=KLS), 1e-6):
        with pytest.raises(InputError, match=r"breaks the free-fermion.* states .*'simulation'"):
            ensemble.solve(chain, filling=filling)


def test_an_absorbed_run_says_so_and_asks_for_no_longer_one():
    def said(birth, **start):
        rules = {"1 -> 0": 1, "10 -> 11": birth / 2, "01 -> 11": birth / 2}
        with pytest.warns(AccuracyWarning) as caught:
            ensemble.simulate(Chain(sites=12, rules=rules), runs=20, seed=0, **start)
        (text,) = (str(warning.message) for warning in caught)
        assert "raise" not in text
        return text

    assert "every run was absorbed" in said(1, initial="full")
    assert "of the runs were absorbed" in said(5, initial="full", duration=200)


@pytest.mark.filterwarnings("error")
def test_a_chain_that_could_never_move_is_not_called_absorbed():
    assert ensemble.simulate(Chain(sites=9, rules=KLS), filling=1)["density"] == 1


def test_a_drift_in_any_species_is_noticed():
    """Species 1 relaxes at once, while species 2 takes the whole run to die out."""
    chain = Chain(sites=2000, rules={"1 -> 3": 1, "3 -> 1": 1, "2 -> 0": 1e-3})
    with pytest.warns(AccuracyWarning, match="raise burn_in"):
        found = ensemble.simulate(chain, filling=[0.2, 0.5, 0], burn_in=100, duration=1000, seed=0)
    assert found["density"].shape == found["thermal_error"].shape == (3,)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("10 -> 011", "unequal length, 2 and 3"),
        ("1.0 -> 1.0", "changes nothing"),
        ("14 -> 41", "has '4', but a site is 0 \\(empty\\) to 3"),
        ("A0 -> 0A", "has 'A'"),
        ("100000000 -> 000000001", "has 9 sites, and the limit is 8"),
        ("1000000 -> 0000001", "has 7 sites, but the chain has only 6"),
        ("1. -> 11", "dot on one side only"),
        ("10 <-> 01", "goes both ways"),
        ("10", "not two patterns"),
        ("1 -> 2 -> 3", "not two patterns"),
    ],
)
def test_a_bad_rule_is_quoted(rule, message):
    for rules in {rule: 1}, {"right": {rule: 1}}:
        with pytest.raises(InputError, match=message) as refusal:
            Chain(sites=6, rules=rules)
        assert f'"{rule}"' in str(refusal.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Chain(sites=6, rules={"1->2": 1, "1 -> 2": 2}), '"1 -> 2" is given twice'),
        (lambda: Chain(rules={"11 -> 10": [1, -1, 1]}), '"11 -> 10" is -1 on site 1'),
        (lambda: Chain(sites=4, rules={"111 -> 101": [1] * 4, "left": {}}), "4 rates.* 2 place"),
        (lambda: Chain(sites=4, rules=["10 -> 01"]), "must be a table"),
        (lambda: Chain(1, 0, 1, sites=9, particle_size=2), "deposition is for particles of one"),
        (lambda: Chain(sites=9, particle_size=2, rules=KLS), '"0100 -> 0010" is for particles'),
        (lambda: Chain(1, sites=9, particle_size=2.5), "particle_size: expected a whole"),
        (lambda: Chain(1, sites=9, particle_size=10), "more than fits on a ring"),
        (lambda: ensemble.simulate(gene(3), initial="alternating"), "use filling"),
        (lambda: ensemble.solve(gene(3), filling=0.75), "3 particles of size 3.* room for 2"),
        (lambda: ensemble.solve(Chain(sites=6, rules=PAUSING), filling=0.5), "each of the 2"),
        (lambda: ensemble.simulate(Chain(sites=7, rules=PAUSING), filling=[0.5] * 2), "room for 7"),
        (lambda: ensemble.hamiltonian(gene(2)), "particles of one site"),
        (lambda: ensemble.eigenvalues(Chain(sites=6, rules=KLS)), '"0100 -> 0010" breaks'),
        (lambda: ensemble.flow(Chain(1, 0, 1, sites=8, rules=PAUSING), 1), '"1 -> 2" breaks'),
        (lambda: ensemble.inverse_lengths(Chain(sites=8, particle_size=2), 1), "particle_size is"),
    ],
)
def test_bad_models_are_refused_with_the_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_chain_gives_back_its_rules_and_survives_a_pickle():
    rules = {"11 -> 10": [1, 2, 3], "1 -> 0": 0.5, "right": {"02 -> 00": 4, "1 -> 0": 0.1}}
    chain = pickle.loads(pickle.dumps(Chain(rules=rules, desorption=0.25)))
    assert (chain.sites, chain.species, chain.boundary) == (4, 2, Boundary(right_out=0.1))
    assert chain.desorption.tolist() == [0.75] * 4
    np.testing.assert_equal(chain.rules, {"11 -> 10": [1, 2, 3], "right": {"02 -> 00": [4]}})

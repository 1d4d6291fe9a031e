"""Coverage and passage time, against references that use neither the profile nor Little's law."""

import itertools

import numpy as np
import pytest

import ensemble
from ensemble import Boundary, Chain, InputError
from ensemble.study.kinds.base import Step
from tests.monte_carlo_checks import worst_deviation
from tests.support import tasep

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

P, Q = np.array([[0.9, 0.4, 1.3, 0.7, 1.1, 0.6], [0.2, 0.3, 0.0, 0.5, 0.1, 0.4]])
ENTRY, EXIT = 0.6, 0.5
ENDS = {"left_in": ENTRY, "right_out": EXIT}
BOTH = ["coverage", "passage_time"]


def gene(size=1, q=Q, p=P, **ends):
    return Chain(p, q, boundary=Boundary(**ENDS | ends), particle_size=size)


def painted(size, is_ring=False):
    """A user's function that marks the sites under each particle of each snapshot."""

    def covered(n):
        marks = np.zeros(n.shape)
        for snapshot, site in zip(*np.nonzero(n), strict=True):
            under = np.arange(site, site + size)
            marks[snapshot, under % n.shape[1] if is_ring else under[under < n.shape[1]]] = 1
        return marks

    return covered


def moves(state, size, q):
    """The rate of each move out of a state, and the positions after it, from left to right."""
    if not state or state[0] >= size:
        yield ENTRY, (0, *state)
    if state and state[-1] == len(P):
        yield EXIT, state[:-1]
    for k, site in enumerate(state):
        if site < len(P) and site + size not in state:
            yield P[site], (*state[:k], site + 1, *state[k + 1 :])
        if site > 0 and site - size not in state:
            yield q[site - 1], (*state[:k], site - 1, *state[k + 1 :])


def first_passage(size, q=Q):
    """The mean time until a tagged particle leaves, from the states in which particles enter."""
    subsets = (s for n in range(len(P) + 2) for s in itertools.combinations(range(len(P) + 1), n))
    states = [state for state in subsets if (np.diff(state) >= size).all()]
    # The tagged particle is known by the number of particles ahead of it.
    tagged = {t: k for k, t in enumerate((s, ahead) for s in states for ahead in range(len(s)))}
    forward, backward = np.zeros((len(states),) * 2), np.zeros((len(tagged),) * 2)
    for k, state in enumerate(states):
        for rate, after in moves(state, size, q):
            forward[[states.index(after), k], k] += rate, -rate
            for ahead in range(len(state)):
                backward[tagged[state, ahead], tagged[state, ahead]] += rate
                if (left := ahead - (len(after) < len(state))) >= 0:
                    backward[tagged[state, ahead], tagged[after, left]] -= rate
    forward[0] = 1
    steady = np.linalg.solve(forward, np.eye(len(states))[0])
    times = np.linalg.solve(backward, np.ones(len(tagged)))
    has_room = [k for k, state in enumerate(states) if not state or state[0] >= size]
    entering = [tagged[(0, *states[k]), len(states[k])] for k in has_room]
    return np.average(times[entering], weights=steady[has_room])


@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_an_open_chain_agrees_with_painted_states_and_a_tagged_particle(size):
    found = ensemble.solve(gene(size), [*BOTH, painted(size)])
    assert list(found) == [*BOTH, "covered"]
    assert found["coverage"] == pytest.approx(found["covered"], abs=1e-10)
    assert found["passage_time"] == pytest.approx(first_passage(size), rel=1e-9)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_coverage_goes_round_a_ring_and_never_exceeds_one(size):
    ring = Chain(P, Q, particle_size=size)
    found = ensemble.solve(ring, ["coverage", painted(size, is_ring=True)], filling=1 / 6)
    assert found["coverage"] == pytest.approx(found["covered"], abs=1e-10)
    assert found["coverage"].max() <= 1


def test_the_coverage_of_small_particles_is_the_profile_of_each_species(run):
    tables = {"boundary": ENDS, "rules": {"1 -> 2": 0.1, "2 -> 1": 0.3}}
    found = run(tasep("exact", 1, 4, 1, options={"observables": "profile, coverage"}, **tables))
    assert found.coverage.dims == ("realization", "species", "site")
    assert np.array_equal(found.coverage, found.profile)


def test_a_passage_to_the_left_takes_as_long_as_its_mirror_image():
    mirrored = Chain(Q[::-1], P[::-1], boundary=Boundary(right_in=ENTRY, left_out=EXIT))
    found = ensemble.solve(mirrored, "passage_time")["passage_time"]
    assert found == pytest.approx(first_passage(1), rel=1e-9)


def test_a_particle_that_is_alone_waits_once_on_each_site():
    found = ensemble.solve(gene(3, q=0, left_in=1e-7), "passage_time")["passage_time"]
    assert found == pytest.approx((1 / P).sum() + 1 / EXIT, rel=1e-6)


@pytest.mark.parametrize("q", [0 * Q, Q], ids=["one way", "both ways"])
def test_simulations_agree_with_the_references_and_not_with_wrong_ones(q):
    found = ensemble.simulate(gene(3, q), BOTH, burn_in=100, duration=20_000, runs=32, seed=1)
    assert list(found) == BOTH
    covered, time = ensemble.solve(gene(3, q), painted(3))["covered"], first_passage(3, q)
    assert worst_deviation(found, {"coverage": covered, "passage_time": time}) < 4
    too_short = ensemble.solve(gene(3, q), painted(2))["covered"]
    assert worst_deviation(found, {"coverage": too_short}) > 6
    assert worst_deviation(found, {"passage_time": 1.03 * time}) > 6


@pytest.mark.parametrize(
    "chain", [gene(left_in=0), gene(right_out=0), gene(p=P * (np.arange(6) != 3)), gene(p=0 * P)]
)
def test_a_chain_that_nothing_can_pass_has_an_infinite_time(chain):
    assert ensemble.solve(chain, "passage_time", initial="empty")["passage_time"] == np.inf


def test_a_run_in_which_nothing_has_passed_still_has_a_passage_time():
    chain = gene(q=0, left_in=1e-7)
    with pytest.warns(ensemble.AccuracyWarning, match="next to nothing has moved"):
        found = ensemble.simulate(chain, "passage_time", burn_in=100, duration=100, runs=50, seed=1)
    assert worst_deviation(found, ensemble.solve(chain, "passage_time")) < 4


@pytest.mark.parametrize("measure", [ensemble.solve, ensemble.simulate])
@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        (Chain(P), "this is a ring"),
        (gene(left_out=0.1), "has both left_in and left_out"),
        (gene(right_in=0.1), "has both left_in and right_in"),
        (Chain(P, boundary=Boundary(**ENDS), desorption=0.1), "also has desorption"),
        (Chain(P, boundary=Boundary(**ENDS), rules={"1 -> 2": 1}), "has 2 species"),
        (Chain(P, boundary=Boundary(**ENDS), rules={"110 -> 011": 1}), 'also has the rule "110'),
    ],
)
def test_other_chains_have_no_passage_time(measure, chain, cause):
    with pytest.raises(InputError, match=f"passage_time needs an open chain.*{cause}"):
        measure(chain, "passage_time", initial="empty")


@pytest.mark.parametrize("kind", ["exact", "simulation"])
def test_a_study_is_refused_before_it_starts_and_at_a_later_realization(kind, run, store):
    made = tasep(kind, 1, 7, options={"observables": "passage_time"})
    with pytest.raises(InputError, match="this is a ring"):
        run(made, store)
    assert not store.exists()
    chains = gene(), gene(), gene(left_out=0.1)
    step = Step(chains.__getitem__, range(3), {"sites": 7}, np.zeros(0), 0, float)
    with pytest.raises(InputError, match="has both left_in and left_out"):
        made.set(p="uniform(0.5, 1)")._parts.kind.compute(step)


@pytest.mark.parametrize(
    ("kind", "times"),
    [("exact", {}), ("simulation", {"burn_in": "auto", "duration": "auto"})],
)
def test_a_study_stores_only_what_was_asked_for_with_the_same_bits(kind, times, run):
    def results(*observables):
        options = {"observables": observables} | times
        return run(tasep(kind, "uniform(0.5, 1)", 7, 3, **tables, options=options))

    tables, bases = {"boundary": ENDS, "particle_size": 2}, ("density", "current", "profile")
    alone, plain = results(*BOTH), results(*bases)
    assert not {*alone} & {*bases, "thermal_error", "current_thermal_error"}
    for name in {*alone} - {*BOTH, "check_passages", *(f"check_noise_of_{n}" for n in BOTH)}:
        assert np.array_equal(alone[name], plain[name]), name
    assert ("check_time" in alone, "burn_in" in alone) == (kind == "simulation", bool(times))
    ratio = 7 * plain.density / plain.current
    assert np.allclose(alone.passage_time, ratio) == (kind == "exact")
    assert np.allclose(
        alone.coverage[:, 1:], plain.profile.values[:, 1:] + plain.profile[:, :-1].values
    )
    assert ensemble.average(alone).passage_time_err > 0


@pytest.mark.parametrize("name", BOTH)
def test_the_names_stay_free_unless_the_observable_is_asked_for(name, run):
    def own(n):
        return n[:, 0]

    def made(p, *observables, **tables):
        return tasep(
            "exact", p, 4, 1, boundary=ENDS, options={"observables": observables}, **tables
        )

    own.__name__ = name
    found = run(made(name, "profile", own, rates={name: 0.5}))
    assert found[name].item() == pytest.approx(found.profile[0, 0].item())
    assert made(name, "density", sweep={name: [1, 2]}).chain(**{name: 2}).p[0] == 2
    assert made(name, name, rates={name: 0.5}).chain().p[0] == 0.5
    found = ensemble.solve(gene(), ["profile", own])
    assert found[name] == pytest.approx(found["profile"][0])
    with pytest.raises(InputError, match=f"two are called {name}"):
        made(1, name, own)
    with pytest.raises(InputError, match=f"two are called {name}"):
        ensemble.solve(gene(), [name, own])
    with pytest.raises(InputError, match=f"the name '{name}' twice"):
        made(name, name, sweep={name: [1, 2]})


def test_a_passage_time_that_even_a_longer_run_cannot_measure_gets_a_warning(monkeypatch):
    monkeypatch.setattr("ensemble.physics.monte_carlo.transit._MOST_STRETCH", 1)
    chain = ensemble.Chain(1, 0.3, sites=7, boundary=ensemble.Boundary(0.6, 0, 0, 1))
    with pytest.warns(ensemble.AccuracyWarning, match="passage_time may be biased"):
        ensemble.simulate(chain, "passage_time", burn_in=400, duration=30, runs=64, seed=1)

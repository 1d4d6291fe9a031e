"""Automatic times where a trajectory looks steady long before it is."""

import warnings

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, Boundary, Chain
from ensemble.physics.model.moves import moves_of
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.auto import pilot
from ensemble.physics.monte_carlo.auto.opposites import Opposites
from ensemble.physics.monte_carlo.auto.wish import Wish
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.results import results_of
from ensemble.physics.monte_carlo.starts import Start
from tests import master_reference, random_rules
from tests.monte_carlo_checks import Run, cells_of

pytestmark = pytest.mark.filterwarnings("error::ensemble.AccuracyWarning")


def over(energy, **more):
    """Hops in detailed balance with the energy of each site."""
    step = np.exp(-np.diff(energy, append=energy[:1] if "boundary" not in more else []) / 2)
    return Chain(step, 1 / step, **more)


def hill(height, sites=12, top=5):
    energy = height * np.exp(-(((np.arange(sites) - top) / 2.2) ** 2))
    return over(energy, boundary=Boundary(left_in=1, left_out=1))


NUCLEATION = {"0 -> 1": 0.01, "010 -> 000": 1, "0110 -> 0000": 1, "1.1.1 -> 1.0.1": 0.02}
NUCLEATION |= {"1110 -> 1111": 1, "0111 -> 1111": 1}
"""Lone particles and pairs soon vanish, but three in a row grow."""


WELLS = 4.5 * (1 - np.cos(np.arange(16) * np.pi / 4))
TRAPS = {
    "a barrier": (hill(9), {}),
    "nucleation": (Chain(sites=8, rules=NUCLEATION), {}),
    "a reverse bias": (
        Chain(
            0.1, 1, sites=9, boundary=Boundary(left_in=1, right_in=0.0, left_out=1e-3, right_out=1)
        ),
        {"initial": "full"},
    ),
    "filling against a bias": (Chain(0.15, 1, sites=6, boundary=Boundary(left_in=1)), {}),
    "two wells on a ring": (over(WELLS), {"initial": [1, 1] + [0] * 13 + [1]}),
}


def scores(chain, start, runs=64):
    """How far the profile is from the exact one, in its largest error."""
    found = ensemble.simulate(chain, "profile", **start, runs=runs, seed=1)["profile"]
    exact = ensemble.solve(chain, "profile", **start)["profile"]
    return abs(found.mean(axis=0) - exact).max() / (found.std(axis=0).max() / runs**0.5 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAPS)
def test_the_profile_is_right(name):
    warnings.filterwarnings("ignore", "every run was absorbed")
    assert scores(*TRAPS[name]) < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a barrier", "nucleation"])
def test_it_is_wrong_without_the_trials(name, monkeypatch):
    monkeypatch.setattr(pilot.Pilot, "_all_trials", lambda self: [])
    with warnings.catch_warnings(action="ignore"):
        assert scores(*TRAPS[name]) > 4


@pytest.mark.slow
def test_samples_with_barriers_of_any_height_are_right():
    """Each has a pilot of its own, which some of them would slip past by luck."""
    heights = np.random.default_rng(0).uniform(4, 8.5, 100)
    chains = [hill(height) for height in heights]
    cells = cells_of(chains.__getitem__, Run(Measurement(), 1, 1, "empty"), range(len(chains)))
    found = results_of(cells, [Wish(True, True)] * len(cells), [], Checkpoint())["density"]
    misses = found - [ensemble.solve(chain)["density"] for chain in chains]
    assert abs(misses.mean()) < 4 * misses.std() / len(chains) ** 0.5
    assert np.mean(abs(misses) > 0.1) < 0.02


def test_what_cannot_relax_by_the_ceiling_has_no_steady_value():
    with pytest.warns(AccuracyWarning, match="no steady value.*raise max_time to 100000 ") as said:
        found = ensemble.simulate(hill(30), times=[1], max_time=10_000, seed=1)
    assert np.isnan([found["density"], found["current"]]).all() and len(said) == 1
    assert np.isfinite(found["density_t"]).all()


def test_a_population_that_could_die_out_is_measured_while_it_lives():
    contact = Chain(sites=100, rules={"1 -> 0": 1, "10 -> 11": 4, "01 -> 11": 4})
    found = ensemble.simulate(contact, "density", initial="full", max_time=1e4, seed=1)
    assert 0.8 < found["density"] < 0.9


def test_a_negligible_rate_is_no_obstacle():
    chain = Chain(1, 1e-17, sites=8, boundary=Boundary(left_in=0.3, right_out=0.7))
    found = ensemble.simulate(chain, seed=1)
    assert abs(found["current"] - 0.21) < 4 * found["current_thermal_error"]


def extremes(chain, states):
    opposites = Opposites(moves_of(chain))
    pushed = (opposites.pushed(states, k, 100) for k in range(len(opposites.pushes)))
    return ["".join(map(str, one)) for one in pushed]


def test_the_opposite_states_are_the_extremes_that_the_model_allows():
    ends, start = Boundary(left_in=1e-9, right_out=1e-9), [0, 1, 0, 0, 0, 0, 1, 0]
    assert extremes(Chain(1, sites=8, boundary=ends), start) == ["11111111", "00000000"]
    assert extremes(Chain(1, sites=8, boundary=ends, particle_size=3), start)[0] == "01001001"
    assert extremes(Chain(1, 1, sites=8), start) == ["00000011", "11000000"]
    assert extremes(Chain(1, sites=8), start) == ["00000011", "00110000"]
    assert extremes(Chain([1, 1, 1, 0, 1, 1, 1], boundary=ends), start) == ["11110001", "00010000"]


@hypothesis.settings(max_examples=60)
@hypothesis.given(st.integers(0, 10**6), st.booleans())
def test_a_pushed_state_can_be_reached(seed, is_large):
    make = random_rules.with_large_particles if is_large else random_rules.with_rules
    chain, initial = make(seed)
    start = Start(initial, moves_of(chain).shape).states(seed, 0)
    names = ["".join(map(str, state)) for state in master_reference.states(chain)]
    reached, events = {names.index("".join(map(str, start)))}, [*master_reference.events(chain)]
    while new := {target for source, target, *_ in events if source in reached} - reached:
        reached |= new
    assert {*map(names.index, extremes(chain, start))} <= reached

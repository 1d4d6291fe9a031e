"""Slow moves on shared clocks get noise of their own in each lane, and stay exact."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import Boundary, Chain
from ensemble.physics.model.moves import Shape, moves_of
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts import blocks
from ensemble.physics.monte_carlo.shared import own_noise
from ensemble.physics.monte_carlo.shared.clocks import Clocks
from ensemble.physics.monte_carlo.shared.sampler import Shared
from tests import master_reference
from tests.monte_carlo_checks import (
    Run,
    everything,
    force,
    group_means,
    inflation,
    simulated,
    worst_deviation,
)
from tests.scaling_reference import paper_chain

pytestmark = pytest.mark.slow

FAST = Boundary(left_in=1, right_out=1)


@pytest.fixture(autouse=True)
def on_shared_clocks(monkeypatch):
    force(monkeypatch, Shared)


def slow_bond(sites, rate):
    return np.where(np.arange(sites) == sites // 2, rate, 1.0)


# Each gives a chain in which one kind of move has the given, slow rate.
MODELS = {
    "entry": lambda n, r: Chain(0.8, 0.2, 0, 0, sites=n, boundary=Boundary(r, 0.9, 0, 0.8)),
    "exit": lambda n, r: Chain(0.8, 0.2, 0, 0, sites=n, boundary=Boundary(0.9, 0, 0.02, r)),
    "bond": lambda n, r: Chain(p := slow_bond(n - 1, r), p / 5, 0, 0, boundary=FAST),
    "last bond of a ring": lambda n, r: Chain([1] * (n - 1) + [r], 0.3 * r, 0, 0),
    "dimers": lambda n, r: Chain(1, 0.1, r / n, 0.1 / n, sites=n),
    "monomers": lambda n, r: Chain(1, 0, 0, 0, sites=n, adsorption=r / n, desorption=0.1 / n),
}


def clocks_of(chain):
    return Clocks([moves_of(chain)], Shape.of(chain))


def most_ways(chain):
    return max((section.ways for section in clocks_of(chain).shared()[1]), default=1)


@pytest.mark.parametrize("block", [1024, 2], ids=["one block", "listed moves on cuts"])
@pytest.mark.parametrize("name", MODELS)
def test_every_observable_matches_the_master_equation_and_no_other(name, block, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", block)
    chain, other = MODELS[name](6, 0.1), MODELS[name](6, 0.11)
    assert most_ways(chain) == 64
    protocol = everything(chain, duration=600, burn_in=300)
    means = group_means(chain, protocol, 40)
    right, wrong = (
        master_reference.measure(c, protocol.measurement, protocol.initial) for c in (chain, other)
    )
    assert worst_deviation(means, right) < 4.5 < worst_deviation(means, wrong)


@pytest.mark.parametrize("name", ["entry", "exit", "bond", "dimers", "monomers"])
def test_a_group_is_worth_many_more_samples_than_on_shared_clocks(name, monkeypatch):
    """Over 60 groups, an inflation is measured to a fifth."""
    chain, protocol = MODELS[name](20, 0.05), Run(Measurement(), 500, 1500, 0.5)
    # A slow bond carries the noise of the current, and the other moves that of the density.
    which = int(name == "bond")
    with_own_noise = inflation(chain, protocol, 60)[which]
    monkeypatch.setattr(own_noise, "_EXTRA_ATTEMPTS", 0)
    assert with_own_noise < 4 and inflation(chain, protocol, 60)[which] > 2 * with_own_noise


def test_a_late_member_with_a_faster_entry_keeps_its_own_rate():
    def chain_of(realization):
        return MODELS["entry"](4, 0.6 if realization % 64 == 40 else 0.1)

    protocol = Run(Measurement(("profile", "current")), 100, 3000, "empty")
    results = simulated(chain_of, protocol, range(30 * 64))
    for lane in (39, 40):
        means = {name: values[lane::64] for name, values in results.items()}
        for other in (39, 40):
            expected = ensemble.solve(chain_of(other), ["profile", "current"])
            assert (worst_deviation(means, expected) < 4.5) == (lane == other)


def test_rare_attempts_on_a_listed_move_are_shared_out_too():
    """Beside the adsorption, this desorption has no high bits at all."""
    chain = Chain(1, 1, 0, 0, sites=400, adsorption=[0.1] + [0] * 399, desorption=1e-6)
    assert most_ways(chain) > 1
    protocol = Run(Measurement(("density_t",), (20,)), 0, 1, "full")
    lost = {"lost": 1 - group_means(chain, protocol, 400)["density_t"]}
    assert worst_deviation(lost, {"lost": 2e-5}) < 4 < worst_deviation(lost, {"lost": 4e-5})


def test_chains_that_exchange_particles_everywhere_pay_nothing():
    assert not clocks_of(paper_chain(100)).shared()[1]
    assert most_ways(Chain(0.7, 0.3, 0.8, 0.2, sites=50, boundary=Boundary(0.1, 0, 0, 0.1))) == 1


@settings(max_examples=40)
@given(st.integers(2, 40), st.booleans(), st.sets(st.integers(0, 3)), st.integers(0, 99))
def test_the_row_and_the_list_together_have_the_rates_of_the_chain(sites, is_open, varying, seed):
    def chain_of(number):
        rng, scales = np.random.default_rng([seed, number]), (1, 0.1, 0.003, 0.003)
        shapes = [sites - is_open if k in varying else () for k in range(4)]
        rates = [scale * rng.random(shape) for scale, shape in zip(scales, shapes, strict=True)]
        ends = Boundary(*rng.random(4) ** 4) if is_open else None
        return Chain(*rates, sites=sites, boundary=ends)

    clocks, model = clocks_of(chain_of(0)), moves_of(chain_of(1))
    sections, first = clocks.shared()[1], 0
    on_row, on_list = own_noise.split(model, clocks.row, sections)
    found = {move.name: np.zeros(len(move.places)) for move in model}
    for column, name in clocks.row.names.items():
        found[name] += on_row[column]
    for section in sections:
        rows = slice(first, first := first + len(section.rate))
        places = slice(None) if section.places is None else section.places
        for column in section.columns:
            assert section.family is not clocks.row or (on_list[column][rows] <= section.rate).all()
            found[section.family.names[column]][places] += on_list[column][rows]
    for move in model:
        np.testing.assert_allclose(found[move.name] - move.rate, 0, atol=1e-14 * move.rate.min())

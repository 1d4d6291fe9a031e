"""Attempts have the bits of a plain loop, alone and in any lane of any sweep."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import Boundary, Chain
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.moves import moves_of
from ensemble.physics.model.observables import Measurement
from ensemble.physics.model.users_observables import UsersObservable
from ensemble.physics.monte_carlo.attempts import blocks, footprints
from ensemble.physics.monte_carlo.attempts.clocks import clocks_of
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.attempts.spots import NUMBERS, spots_of
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.measuring import schedule
from ensemble.physics.monte_carlo.pace import pace_of
from ensemble.physics.monte_carlo.programs import anchor
from ensemble.physics.monte_carlo.simulation import simulate
from ensemble.physics.streams import key
from tests import attempts_reference
from tests.monte_carlo_checks import (
    OF_THE_WHOLE_CHAIN,
    Run,
    assert_same_cells,
    cells_of,
    force,
    in_instalments,
)
from tests.random_rules import scaled, with_large_particles, with_rules


@pytest.fixture(autouse=True)
def by_attempts(monkeypatch):
    force(monkeypatch, Attempts)


def with_flips(seed):
    """The paper's moves and monomers, on a chain with rates that may be very uneven."""
    rng = np.random.default_rng(seed)
    sites, is_open = int(rng.integers(2, 40)), seed % 2
    scale = rng.lognormal(0, 2 * (seed % 3 == 0), sites - is_open)
    rates = [scale * rng.random(len(scale) if rng.random() < 0.5 else ()) for _ in range(4)]
    monomers = {"desorption": rng.choice([0, 1e-4, 0.5]) * rng.random(sites)}
    ends = Boundary(*rng.random(4) * (rng.random(4) < 0.6)) if is_open else None
    return Chain(*rates, sites=sites, boundary=ends, **monomers), rng.random(sites)


MODELS = {
    "flips": with_flips,
    "rules": lambda seed: with_rules(seed, mixing=0.3 * (seed % 4 > 0)),
    "long rules": lambda seed: with_rules(seed, mixing=0.3, sites=17),
    "large particles": with_large_particles,
}


def lanes_of(chain, run, realization, count):
    """Cells with slightly slower rates than the chain's, which mostly have the same clocks."""
    chains = (scaled(chain, 1 - lane / 1000) for lane in range(count))
    return [cells_of(one, run, [realization])[0] for one in chains]


def plain(cell):
    model, times = cell.model, cell.protocol.times
    stream = key(key(cell.seed, cell.realization, "attempts"), 0, 0)
    start = cell.point.start.states(cell.seed, cell.realization)
    found = attempts_reference.trajectory(model, choose(cell).clocks, start, times, stream)
    states, hops = map(np.array, zip(*found, strict=True))
    species = np.arange(1, model.shape.species + 1)[:, None, None]
    expected = {"profile_t": states == species, "transport_t": hops.T / model.shape.bonds}
    return {name: values if len(species) > 1 else values[0] for name, values in expected.items()}


@pytest.mark.parametrize("block", [1024, 2], ids=["one block", "many blocks"])
@pytest.mark.parametrize("name", MODELS)
def test_every_inner_loop_has_the_bits_of_a_plain_loop(name, block, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", block)
    loops, has_moved = set(), 0
    for seed in range(12):
        chain, initial = MODELS[name](seed)
        model = moves_of(chain)
        clocks = clocks_of(model, pace_of(model))
        end = (3000 if block > 2 else 400) / (clocks.attempts * chain.sites)
        times = tuple(end * np.array([0.001, 0.002, 0.003, 0.1, 0.6, 1]))
        run = Run(Measurement(("profile_t", "transport_t"), times), 0, 1, initial)
        lane = [1, 31, 63][seed % 3]
        cells = lanes_of(chain, run, seed, lane + 1)
        expected, alone, abreast = plain(cells[lane]), simulate([cells[lane]]), simulate(cells)
        for what, values in expected.items():
            assert np.array_equal(alone[what][0], values), (seed, what)
            assert np.array_equal(abreast[what][lane], values), (seed, what)
        has_moved += np.ptp(1 * expected["profile_t"], axis=-2).any()
        loops.add(footprints.Layout(clocks).width)
    assert has_moved >= 8
    assert (
        loops == {footprints.FLIPS}
        if name == "flips"
        else loops >= {footprints.ANY, footprints.FEW}
    )


def test_a_rate_that_only_late_digits_hold_has_those_bits_too():
    """Beside the hops, this evaporation has none of the tabled digits."""
    chain = Chain(1, 1, 0, 2e-4, sites=40)
    run = Run(Measurement(("profile_t", "transport_t"), (300, 1500)), 0, 1, "full")
    cells = lanes_of(chain, run, 0, 2)
    expected = plain(cells[0])["profile_t"]
    assert not expected.all()
    for some in cells[:1], cells:
        assert np.array_equal(simulate(some)["profile_t"][0], expected)


@settings(max_examples=30)
@given(st.sampled_from([*MODELS]), st.integers(0, 999), st.sampled_from([2, 1024]))
def test_each_place_is_attempted_at_the_rate_that_its_chances_assume(name, seed, block):
    model = moves_of(MODELS[name](seed)[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK", block)
        spots = spots_of(clocks := clocks_of(model, pace_of(model)))
    numbers = np.arange(NUMBERS, dtype=np.float64)
    for part in np.flatnonzero(spots.rate)[:3]:
        own = slice(*spots.edges[part : part + 2])
        # A product of two single-precision numbers is exact here, as in a fused operation.
        lines = (
            numbers * slope + start
            for slope, start in spots.lines[part].reshape(-1, 2)[: spots.tiers[part]]
        )
        picked = np.max([*lines], axis=0).astype(np.float32).astype(int)
        counts = np.bincount(picked)[: own.stop - own.start - 1]
        np.testing.assert_allclose(
            counts / NUMBERS * spots.rate[part] * spots.wait[own][:-1], 1, 1e-14
        )
    for number, family in enumerate(clocks.families):
        own = (spots.family == number) & (spots.wait > 0)
        places = spots.site[own] - anchor(family)
        assert sorted(places) == [*range(len(family.places))]
        largest = np.broadcast_to(family.largest(model), len(places))
        assert (largest[places] * spots.wait[own] <= 1).all()


def pairs(n):
    return (n[:, 1:] * n[:, :-1]).mean(-1)


def sweep_of(seed, sites, duration):
    """Points that differ in their rates, their moves, their starts and their functions."""
    rng, cells = np.random.default_rng(seed), []
    disorder = rng.uniform(0.8, 1, sites - seed % 2)
    for point in range(70):
        q, deposition, entry = rng.random(3) * (rng.random(3) < 0.7)
        ends = Boundary(entry, 0, 0, 0.7) if seed % 2 else None
        chain = Chain(
            disorder * rng.choice([1, 1, 1, 2]),
            q,
            deposition,
            0.2 * bool(deposition),
            boundary=ends,
        )
        function = UsersObservable("pairs", lambda n, point=point: point * pairs(n))
        observables = (*OF_THE_WHOLE_CHAIN, "bond_current", "crossings_t")
        measurement = Measurement(observables, (0, 2, 9), (0, 1), 2, 1, functions=(function,))
        initial = ["alternating", rng.random(), Filling(0.4)][point % 3]
        cells += cells_of(chain, Run(measurement, 5, duration, initial), [3, 4])
    return cells


@pytest.mark.parametrize(("seed", "sites"), [(0, 5), (1, 30), (2, 4200)])
def test_every_result_of_a_cell_is_the_same_alone_and_in_any_sweep(seed, sites):
    cells = sweep_of(seed, sites, 20)
    assert 1 < len({*map(choose, cells)}) < 9
    whole, order = simulate(cells), np.random.default_rng(seed).permutation(len(cells))
    for places in order[:40], *order[40:50, None]:
        assert_same_cells(whole, simulate([cells[k] for k in places]), places)


def test_a_sweep_in_instalments_equals_one_in_one_go(monkeypatch):
    monkeypatch.setattr(schedule, "_EPOCH_SWEEPS", 16)
    in_instalments(lambda: sweep_of(1, 9, 50)[:12])


def test_usual_sweeps_fall_into_one_class():
    def classes(chains):
        return len({clocks_of(model, pace_of(model)) for model in map(moves_of, chains)})

    u, grid = np.random.default_rng(0).uniform(-1, 1, 1000), np.linspace(0, 1, 9)
    widths = [(p, 0.8 + w * u) for p in (0.5, 0.7, 1) for w in 0.2 * grid]
    assert classes(Chain(p, 1 - p, e, 1 - e) for p, e in widths) == 1
    ends = [Boundary(left_in=entry, right_out=exit) for entry in grid for exit in grid]
    assert classes(Chain(0.8, 0.2, sites=50, boundary=one) for one in ends) == 1
    assert classes(Chain(1, 0.5, sites=500, desorption=rate / 500) for rate in grid[1:]) == 1


def test_one_fast_bond_does_not_speed_up_the_clocks_of_the_others():
    model = moves_of(Chain(np.where(np.arange(1000), 1, 1000), 0.5))
    assert clocks_of(model, pace_of(model)).attempts < 2.1

"""The kernel by passage times, against the master equation and known currents."""

import tracemalloc

import numba
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import Boundary, Chain
from ensemble.physics.compiling import simd
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo import waits
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.passage import plan, runner
from ensemble.physics.monte_carlo.passage.sampler import Passage
from tests import master_reference
from tests.extended_reference import by_passage, steady_state
from tests.monte_carlo_checks import (
    OF_THE_WHOLE_CHAIN,
    Run,
    assert_same_cells,
    cells_of,
    everything,
    force,
    in_instalments,
    inflation,
    simulated,
    worst_deviation,
)

RATES = [0.9, 0.2, 0.5, 0.7, 0.4]
CHAINS = {
    "ring": Chain(RATES, 0, 0, 0),
    "ring, to the left": Chain(0, RATES, 0, 0),
    "ring of two": Chain([1, 0.3], 0, 0, 0),
    "ring with a barrier": Chain([1, 0, 1, 0.5], 0, 0, 0),
    "open": Chain(RATES, 0, 0, 0, boundary=Boundary(left_in=0.7, right_out=0.3)),
    "open, to the left": Chain(0, RATES, 0, 0, boundary=Boundary(right_in=0.6, left_out=0.3)),
    "open pair": Chain(1, 0, 0, 0, sites=2, boundary=Boundary(left_in=0.4, right_out=2)),
    "open with a barrier": Chain([1, 0, 1], 0, 0, 0, boundary=Boundary(left_in=1, right_out=1)),
    "closed": Chain(RATES, 0, 0, 0, boundary=Boundary()),
}
WIDTH = waits.WIDTH

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")


def runs(chain, protocol, count):
    return simulated(chain, protocol, range(count), by=Passage)


def deviation(chain, protocol, count=640, truth=None):
    expected = master_reference.measure(truth or chain, protocol.measurement, protocol.initial)
    found, chances = runs(chain, protocol, count), np.clip(expected.pop("profile_t"), 0, 1)
    # A rare occupation may not be seen at all, so the counts are judged by the binomial law.
    seen, law = found["profile_t"].sum(axis=0), scipy.stats.binom(count, chances)
    tail = np.minimum(law.cdf(seen), law.sf(seen - 1)).min()
    return max(worst_deviation(found, expected), scipy.stats.norm.isf(tail))


@pytest.mark.parametrize("initial", ["alternating", "full", 0.5, Filling(0.4)], ids=str)
@pytest.mark.parametrize("name", CHAINS)
def test_every_observable_matches_the_master_equation(name, initial):
    assert deviation(CHAINS[name], everything(CHAINS[name], 100, initial, burn_in=150)) < 4.5


@pytest.mark.parametrize("wrong", range(7))
def test_any_one_rate_that_is_off_by_a_tenth_is_caught(wrong, monkeypatch):
    force(monkeypatch, Passage)
    entry, *rates, exit = np.array([0.7, *RATES, 0.3]) * (1 + 0.1 * (np.arange(7) == wrong))
    other = Chain(rates, 0, 0, 0, boundary=Boundary(left_in=entry, right_out=exit))
    assert deviation(other, everything(other, 1000), 320, truth=CHAINS["open"]) > 4.5


@pytest.mark.parametrize("name", ["ring", "open, to the left"])
def test_many_short_legs_and_epochs_are_exact_too(name, monkeypatch):
    force(monkeypatch, Passage)
    monkeypatch.setattr(plan, "RECORD_WORDS", 1000)
    monkeypatch.setattr(plan, "_EPOCH_HOPS", (3, 3))
    assert deviation(CHAINS[name], everything(CHAINS[name], 40, 0.5, burn_in=100), 256) < 4.5


def test_a_time_average_through_a_transient_is_the_integral():
    """The one particle has left site 0 by the time t with the chance 1 - exp(-2 t)."""
    chain = Chain(2, 0, 0, 0, sites=2, boundary=Boundary())
    found = runs(chain, Run(Measurement(("profile", "current")), 0.25, 1, [1, 0]), 6400)
    left = np.exp(-0.5) - np.exp(-2.5)
    assert worst_deviation(found, {"profile": [left / 2, 1 - left / 2], "current": left}) < 4
    assert worst_deviation(found, {"profile": [0.55 * left, 1 - 0.55 * left]}) > 4


@pytest.mark.parametrize("boundary", [None, Boundary()], ids=["ring", "open"])
def test_a_chain_without_rates_stays_as_it_is(boundary):
    chain = Chain(0, 0, 0, 0, sites=4, boundary=boundary)
    found = runs(chain, everything(chain, 0.7, [0, 1, 1, 0], burn_in=1e5), 2)
    assert found["profile"].tolist() == [[0, 1, 1, 0]] * 2 and (found["density"] == 0.5).all()
    assert not any(found[name].any() for name in ("current", "thermal_error", "check_stuck"))


@pytest.mark.parametrize("slow", [0, 2], ids=["entry", "bond"])
def test_rates_that_span_a_million_keep_their_digits_in_a_long_run(slow):
    """Each site is judged by its own error, which is 1e-9 where the density is 1e-6."""
    entry, *rates = np.where(np.arange(5) == slow, 1e-3, [1e3, 700, 900, 1e3, 800])
    chain = Chain(rates, 0, 0, 0, boundary=Boundary(left_in=entry, right_out=500))
    protocol = Run(Measurement(("profile", "current")), 1e6, 1e8, "empty")
    found, exact = runs(chain, protocol, 32), ensemble.solve(chain, ["profile", "current"])
    ratios = {name: found[name] / value for name, value in exact.items()}
    assert worst_deviation(ratios, dict.fromkeys(exact, 1)) < 4.5
    assert worst_deviation(ratios, dict.fromkeys(exact, 1.005)) > 4.5


@pytest.mark.parametrize(
    ("size", "current"), [(1, 0.176687854796), (2, 0.155242566060), (3, 0.138908816287)]
)
def test_extended_particles_carry_the_known_current(size, current):
    ends = Boundary(left_in=0.2, right_out=1.38)
    chain = Chain([1.88, 1.52, 1.09], boundary=ends, particle_size=size)
    found = by_passage(chain, np.zeros(4), 2e4)
    assert steady_state(chain, np.zeros(4))["current"] == pytest.approx(current, rel=1e-10)
    assert worst_deviation(found, {"current": current}) < 4
    assert worst_deviation(found, {"current": 1.01 * current}) > 4


@settings(max_examples=25)
@given(st.integers(2, 11), st.integers(1, 12), st.booleans(), st.booleans(), st.integers(0, 99))
def test_particles_of_any_size_match_a_plain_master_equation(sites, size, is_open, leftward, seed):
    rng, start = np.random.default_rng(seed), np.zeros(sites)
    size = size if is_open else min(size, sites - 1)
    start[: size * rng.integers(sites // size + 1) : size] = 1
    start = start if is_open else np.roll(start, seed)
    rates, (entry, exit) = rng.uniform(0.5, 2, sites - is_open), rng.uniform(0.3, 2, 2)
    ends = Boundary(0, exit, entry, 0) if leftward else Boundary(entry, 0, 0, exit)
    ends = ends if is_open else None
    chain = Chain(rates * (not leftward), rates * leftward, boundary=ends, particle_size=size)
    expected = steady_state(chain, start)
    assert worst_deviation(by_passage(chain, start, 2000), expected) < 4.8


def test_a_long_ring_of_large_particles_has_the_known_current():
    sites, size, particles = 400, 9, 30
    start, holes = np.zeros(sites), sites - particles * size
    start[: particles * size : size] = 1
    found = by_passage(Chain(1, sites=sites, particle_size=size), start, 2e4, burn_in=2e4)
    current = particles / sites * holes / (holes + particles - 1)
    assert worst_deviation(found, {"current": current}) < 4
    assert worst_deviation(found, {"current": 1.005 * current}) > 4


@settings(max_examples=20)
@given(st.sampled_from([2, 7, 60]), st.integers(0, 69), st.integers(1, 11), st.booleans())
def test_a_realization_has_the_same_bits_whichever_others_run(sites, first, count, is_open):
    def chain_of(realization):
        rng = np.random.default_rng(realization)
        rates = rng.lognormal(size=sites - is_open) * (rng.random(sites - is_open) < 0.99)
        return Chain(rates, 0, 0, 0, boundary=Boundary(rng.random(), 0, 0, 1) if is_open else None)

    protocol = everything(chain_of(0), duration=30, initial=0.4)
    whole, wanted = (
        simulated(chain_of, protocol, range(80), 5, by=Passage),
        range(80)[first:][:count],
    )
    assert_same_cells(whole, simulated(chain_of, protocol, wanted, 5), wanted)


def test_lanes_are_independent_although_a_slow_entry_limits_the_flow():
    """Over 200 groups, an inflation of 1 is measured to 0.1."""
    chain = Chain(1, 0, 0, 0, sites=10, boundary=Boundary(left_in=0.1, right_out=1))
    assert (abs(inflation(chain, Run(Measurement(), 100, 300, "empty"), 200) - 1) < 0.35).all()


def sometimes_both_ways(realization):
    return Chain(RATES, 0.6 * (realization % 5 == 3), 0, 0, boundary=CHAINS["open"].boundary)


def test_members_that_hop_both_ways_go_to_another_kernel():
    protocol = Run(Measurement(("profile", "current")), 50, 2000, "empty")
    found = simulated(sometimes_both_ways, protocol, range(200), 0)
    for first, sampler in (0, Passage), (3, Attempts):
        some = {name: values[first::5] for name, values in found.items()}
        assert type(choose(*cells_of(sometimes_both_ways, protocol, [first]))) is sampler
        for other in (0, 3):
            expected = ensemble.solve(sometimes_both_ways(other), ["profile", "current"])
            assert (worst_deviation(some, expected) < 4.5) == (first == other)


@pytest.mark.parametrize("chain_of", [lambda _: CHAINS["ring"], sometimes_both_ways])
def test_a_run_in_instalments_equals_one_in_one_go(chain_of, monkeypatch):
    force(monkeypatch, Passage)
    monkeypatch.setattr(plan, "_EPOCH_HOPS", (300, 300))
    protocol = everything(chain_of(0), duration=3000, initial=0.5)
    in_instalments(lambda: cells_of(chain_of, protocol, range(90), 2))


def test_it_is_chosen_unless_the_run_is_short_against_the_chain():
    def is_chosen(sites, duration, q=0, **more):
        protocol = Run(Measurement(), 0, duration, 0.5)
        return type(choose(*cells_of(Chain(1, q, sites=sites, **more), protocol, [0]))) is Passage

    assert is_chosen(100, 1000) and is_chosen(8, 1) and is_chosen(10**4, 10**5)
    assert not is_chosen(10**6, 1000)
    assert not is_chosen(100, 1000, q=1e-9) and not is_chosen(100, 1000, desorption=1e-9)
    assert not is_chosen(100, 1000, boundary=Boundary(1, 0, 1e-9, 1))


def test_memory_stays_within_its_estimate(monkeypatch):
    force(monkeypatch, Passage)
    protocol = Run(Measurement(("profile", "pair")), 0, 1000, Filling(0.01))
    runs(CHAINS["ring"], protocol, 1)
    tracemalloc.start()
    runs(Chain(0, 1, 0, 0, sites=10**4), protocol, 64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (cell,) = cells_of(Chain(0, 1, 0, 0, sites=10**4), protocol, [0])
    assert peak < choose(cell).effort(cell).memory < 3 * peak


@numba.njit
def exponentials(bits, out):
    for k in range(0, len(bits), WIDTH):
        simd.store(out, k, waits.exponential(waits.reduced(simd.load(bits, k, WIDTH))))


def errors_of_waits(bits):
    """The waits less their true values, and the true values."""
    found, true = np.empty(len(bits), np.float32), -np.log((bits + 0.5) / 2.0**32)
    exponentials(bits, found)
    assert (found > 0).all()
    return found - true, true


def test_waits_are_exponential_to_a_ten_millionth_out_to_both_ends():
    ends = np.concatenate([np.arange(2**16), 2**32 - 1 - np.arange(2**16)]).astype(np.uint32)
    evenly = np.arange(2**22, dtype=np.uint32) * 1024 + np.uint32(512)
    evenly += np.random.default_rng(0).integers(-512, 512, len(evenly)).astype(np.uint32)
    for bits in ends, evenly:
        error, true = errors_of_waits(bits)
        # This is the error in the chance of a shorter wait.
        assert abs(error * np.exp(-true)).max() < 1e-7
    assert abs(error.mean()) < 3e-8 and abs((2 * error * true).mean()) < 1e-7
    # Beyond the longest wait lies less than a billionth of the true distribution.
    assert np.exp(-sum(errors_of_waits(ends)).max()) < 1e-9


def test_the_generators_are_sfc32():
    @numba.njit
    def draw(words, out):
        state = waits.spawn(words)
        for k in range(len(out)):
            state, bits = waits.next_bits(state)
            simd.store(out, WIDTH * k, bits)

    def plain(a, b, c, counter, count):
        for _ in range(count):
            bits, counter = (a + b + counter) % 2**32, counter + 1
            a, b, c = b ^ b >> 9, 9 * c % 2**32, (c * 2**21 + (c >> 11) + bits) % 2**32
            yield bits

    words = np.random.default_rng(0).integers(2**32, size=(4, WIDTH), dtype=np.uint32)
    seeds, out = words.T.tolist(), np.empty((30, WIDTH), np.uint32)
    draw(words, out)
    assert out.T.tolist() == [[*plain(*plain(*s, 3), s[3] + 3, 30)] for s in seeds]


def test_a_nearly_empty_chain_is_stuck_only_if_few_particles_have_passed():
    chain = Chain(100, 0, 0, 0, sites=10, boundary=Boundary(left_in=0.01, right_out=100))
    for duration, is_stuck in (1e4, False), (30, True):
        found = runs(chain, Run(Measurement(), 30, duration, "empty"), 64)
        assert ((found["check_stuck"] == 1) == is_stuck).all()


def test_a_defect_in_the_first_sample_does_not_cost_the_others_their_checkpoints():
    def chain_of(realization):
        return Chain([1, 1, 1 if realization else 1e-9] * 30, 0, 0, 0)

    in_instalments(lambda: cells_of(chain_of, Run(Measurement(), 0, 8e5, 0.5), range(2), 0))


@pytest.mark.parametrize("direction", [1, -1])
def test_leaving_out_what_no_particle_can_reach_changes_no_bit(direction, monkeypatch):
    def chain_of(realization):
        rates = np.random.default_rng(realization).uniform(1, 15, 7999)
        if direction > 0:
            return Chain(rates, boundary=Boundary(left_in=0.5, right_out=1), particle_size=3)
        return Chain(q=rates, boundary=Boundary(right_in=0.5, left_out=1), particle_size=3)

    force(monkeypatch, Passage)
    reaches, reach = [], runner._reach
    monkeypatch.setattr(runner, "_reach", lambda *a: reaches.append(reach(*a)) or reaches[-1])
    start = (np.arange(8000) == 700)[::direction]
    measurement = Measurement((*OF_THE_WHOLE_CHAIN, "bond_current"), (1, 30), (0, 2), 3)
    run = Run(measurement, 50, 100, start)
    found = simulated(chain_of, run, range(9), by=Passage)
    assert 800 < min(reaches) < max(reaches) < 4000 and abs(found["current"]).min() > 0
    monkeypatch.setattr(runner, "_reach", lambda waits, front: len(waits))
    assert_same_cells(found, simulated(chain_of, run, range(9)))


@pytest.mark.parametrize("hops", [3, 100, 5000])
def test_a_free_particle_stays_within_the_reach(hops):
    """Its number of hops is Poisson."""
    reach = runner._reach(np.full(20_000, 1 / hops), 0)
    assert scipy.stats.poisson.sf(reach - 1, hops) < 1e-20 and reach < 1.5 * hops + 1000

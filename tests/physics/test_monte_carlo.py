import tracemalloc

import numba
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import Boundary, Chain
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import TIMED, Measurement
from ensemble.physics.monte_carlo.attempts import blocks
from ensemble.physics.monte_carlo.attempts.poisson import poisson
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from ensemble.physics.monte_carlo.simulation import simulate
from tests import master_reference
from tests.monte_carlo_checks import (
    SAMPLERS,
    Run,
    assert_same_cells,
    cells_of,
    everything,
    force,
    group_means,
    in_instalments,
    one_group,
    simulated,
    standard_error,
    worst_deviation,
)
from tests.scaling_reference import free_fermion_chain, paper_chain

FIVE = [0.9, 0.2, 0.5, 0.7, 0.4], [0.1, 0.6, 0.3, 0, 0.8], [0.8, 0.5, 0.1, 0.3, 0.9]
ENDS = Boundary(0.7, 0.2, 0.1, 0.9)
CHAINS = {
    "ring of five": Chain(*FIVE, [0.1, 0.9, 0.4, 0.2, 0.6]),
    "ring of two": Chain([1, 0.2], [0.3, 0.5], [0.4, 0.1], [0.6, 0.9]),
    "open pair": Chain(1, 0.3, 0.4, 0.6, sites=2, boundary=ENDS),
    "open six": Chain(*FIVE, [0.1, 0.9, 0.4, 0.2, 0.6], boundary=ENDS),
    "uneven": Chain([9, 0.5, 0.5, 0.3, 0.4, 1], [6, 0, 0.3, 0.2, 0.8, 1], 0.3, 0.2),
    "conserving": Chain(FIVE[0], FIVE[1], 0, 0),
    "TASEP ring": Chain(0.7, 0, 0, 0, sites=7),
    "open TASEP": Chain(0.8, 0, 0, 0, sites=7, boundary=ENDS),
    "TASEP with a fast end": Chain(0.3, 0, 0, 0, sites=4, boundary=ENDS),
    "pure and open": Chain(0.7, 0.3, 0.8, 0.2, sites=7, boundary=ENDS),
    "Langmuir TASEP": Chain(1, 0, 0, 0, sites=6, boundary=ENDS, adsorption=0.1, desorption=0.05),
    "monomers on a ring": Chain(*FIVE, 0.3, adsorption=[2, 0, 0, 0.1, 0], desorption=0.2),
    "uneven monomers": Chain(*FIVE, 0, boundary=ENDS, desorption=[0, 0.01, 3, 0, 0.2, 0.6]),
    "monomers alone": Chain(0, 0, 0, 0, adsorption=[0.5, 0.6, 0.4], desorption=[0.6, 0.3, 0.5]),
}

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")


SLOW_PATHS = "Shared blocks", "Attempts", "Attempts blocks", "Events"


@pytest.fixture(params=["Shared", *(pytest.param(p, marks=pytest.mark.slow) for p in SLOW_PATHS)])
def lanes(request, monkeypatch):
    """Takes one of the kernels' paths, and gives a size of group that is quick on it."""
    method = next(one for one in SAMPLERS if request.param.startswith(one.__name__))
    force(monkeypatch, method)
    if "blocks" in request.param:
        monkeypatch.setattr(blocks, "BLOCK", 2)
    return 64 if method is Shared else 4


def many_means(chain, protocol, lanes):
    """The means of enough groups for an occupation of 0.99 to show some scatter."""
    return group_means(chain, protocol, 60 if lanes == 64 else 160, lanes)


@pytest.mark.parametrize("name", CHAINS)
def test_every_observable_matches_the_master_equation(name, lanes):
    chain = CHAINS[name]
    protocol = everything(chain)
    expected = master_reference.measure(chain, protocol.measurement, protocol.initial)
    # Shared clocks are for steady observables only.
    expected = {n: value for n, value in expected.items() if lanes < 64 or n not in TIMED}
    assert worst_deviation(many_means(chain, protocol, lanes), expected) < 4.5


@pytest.mark.parametrize("method", [Attempts, Events])
def test_the_kernels_for_one_lane_match_the_master_equation_and_no_other(method, monkeypatch):
    force(monkeypatch, method)
    chain, other = (
        Chain(np.multiply(FIVE[0], factor), *FIVE[1:], 0.3, boundary=ENDS, adsorption=0.2)
        for factor in (1, 1.1)
    )
    protocol = everything(chain, duration=1200)
    means = group_means(chain, protocol, 60, 2, by=method)
    right, wrong = (
        master_reference.measure(c, protocol.measurement, protocol.initial) for c in (chain, other)
    )
    assert worst_deviation(means, right) < 4.5 < worst_deviation(means, wrong)


@pytest.mark.parametrize("wrong", range(4))
def test_a_rate_that_is_off_by_a_tenth_is_caught(wrong, lanes):
    chain = CHAINS["ring of five"]
    other = Chain(*(rate * (1.1 if k == wrong else 1) for k, rate in enumerate(chain.rates)))
    protocol = everything(chain, duration=1200)
    expected = master_reference.measure(chain, protocol.measurement, protocol.initial)
    assert worst_deviation(group_means(other, protocol, 60, lanes), expected) > 4.5


@pytest.mark.parametrize("wrong", ["adsorption", "desorption"])
def test_a_monomer_rate_that_is_off_by_a_tenth_is_caught(wrong, lanes):
    rates = {"adsorption": 0.3, "desorption": np.array([0.2, 0.1, 0.4, 0.2, 0.3])}
    chain, other = (
        Chain(*FIVE[:2], 0, 0, **rates | {wrong: factor * rates[wrong]}) for factor in (1, 1.1)
    )
    protocol = everything(chain, duration=1200)
    expected = master_reference.measure(chain, protocol.measurement, protocol.initial)
    assert worst_deviation(many_means(chain, protocol, lanes), expected) < 4.5
    assert worst_deviation(group_means(other, protocol, 60, lanes), expected) > 4.5


@pytest.mark.parametrize("name", ["TASEP ring", "conserving", "ring of five"])
def test_a_filling_is_a_fixed_number_placed_at_random(name, lanes):
    chain = CHAINS[name]
    protocol = everything(chain, initial=Filling(0.4))
    start = one_group(chain, protocol, 0, lanes)["profile_t"][:, 0]
    assert (start.sum(axis=1) == round(0.4 * chain.sites)).all()
    expected = master_reference.measure(chain, protocol.measurement, protocol.initial)
    assert worst_deviation(many_means(chain, protocol, lanes), expected) < 4.5


def test_monomers_of_rate_zero_change_nothing(lanes):
    plain = CHAINS["open six"]
    idle = Chain(*plain.rates, boundary=ENDS, adsorption=np.zeros(6), desorption=0)
    one, other = (one_group(chain, everything(plain), 0, lanes) for chain in (plain, idle))
    assert all(np.array_equal(one[name], other[name]) for name in one)


@pytest.mark.slow
@pytest.mark.parametrize("width", [64, 1])
@pytest.mark.parametrize("rate", [0.2, 3e-6], ids=["ordinary", "rare attempts only"])
def test_monomers_on_a_chain_of_many_blocks(rate, width, monkeypatch):
    """Without hops, each site fills at its own rate. A few fast ones set the clocks."""
    force(monkeypatch, Shared if width > 1 else Attempts)
    adsorption = np.where(np.arange(5000) < 2500, rate, 0.0)
    adsorption[::1000] = 0.3
    chain, time = Chain(0, 0, 0, 0, adsorption=adsorption), min(1 / rate, 3000)
    protocol = Run(Measurement(("profile_t",), (time,)), 0, 1, "empty")
    profiles = group_means(chain, protocol, 30, width)["profile_t"][:, 0]
    assert not profiles[:, adsorption == 0].any()
    means = {"filled": profiles[:, adsorption == rate].mean(axis=1)}
    assert worst_deviation(means, {"filled": -np.expm1(-rate * time)}) < 4
    assert worst_deviation(means, {"filled": -np.expm1(-1.5 * rate * time)}) > 4


@pytest.mark.parametrize("shares_clocks", [False, True])
def test_reference_ring_of_five(shares_clocks):
    protocol = Run(Measurement(("profile", "current")), 50, 5000, "empty")
    profile = np.array([0.4410532226, 0.7522608386, 0.2508989066, 0.3031632727, 0.6989571031])
    means = group_means(
        CHAINS["ring of five"],
        protocol,
        30,
        64 if shares_clocks else 8,
        shares_clocks=shares_clocks,
    )
    assert worst_deviation(means, {"profile": profile, "current": 0.0477335631}) < 4


@pytest.mark.parametrize("method", [Shared, Passage])
def test_current_of_the_open_totally_asymmetric_process(method, monkeypatch):
    force(monkeypatch, method)
    chain = Chain(1, 0, 0, 0, sites=20, boundary=Boundary(left_in=1, right_out=1))
    means = group_means(chain, Run(Measurement(("current",)), 500, 40000, "empty"), 30)
    assert worst_deviation(means, {"current": 22 / 82}) < 4
    assert worst_deviation(means, {"current": 23 / 86}) > 4


@pytest.mark.slow
@pytest.mark.parametrize("width", [64, 1])
@pytest.mark.parametrize("chain", [paper_chain(6000, 0.7), free_fermion_chain(3000, 1, 0.7)])
def test_many_blocks_match_the_exact_solution(chain, width, monkeypatch):
    force(monkeypatch, Shared if width > 1 else Attempts)
    measurement = Measurement(("density", "current", "pair", "density_t"), (0.5, 2), (), 2)
    means = group_means(chain, Run(measurement, 200, 200, "empty"), 24, width)
    expected = ensemble.solve(chain, measurement.observables, times=(0.5, 2), max_distance=2)
    assert worst_deviation(means, expected) < 4.5


def test_an_absorbing_state_keeps_counting(lanes):
    protocol = Run(Measurement(), 500, 1000, "empty")
    filling = one_group(Chain(0.5, 0.5, 1, 0, sites=6), protocol, 0, lanes)
    assert (filling["density"] == 1).all() and not filling["current"].any()
    assert not filling["thermal_error"].any()
    protocol = Run(Measurement(("profile",)), 100, 1000, [0, 1, 1, 0])
    frozen = one_group(Chain(0, 0, 0, 0, sites=4), protocol, 0, lanes)
    assert frozen["profile"].tolist() == [[0, 1, 1, 0]] * lanes


def test_a_time_average_through_a_transient_is_the_integral(lanes):
    chain = Chain(0, 0, 20, 0, sites=2)
    means = group_means(chain, Run(Measurement(("density",)), 0, 0.1, "empty"), 200, lanes)
    assert worst_deviation(means, {"density": 1 - (1 - np.exp(-4)) / 4}) < 4
    assert standard_error(means["density"]) < 0.02


@pytest.mark.parametrize("width", [64, 1])
def test_rates_below_the_resolution_of_ordinary_attempts(width, monkeypatch):
    """Beside hopping at rate 1, this deposition has no high bits at all."""
    force(monkeypatch, Shared if width > 1 else Attempts)
    chain = Chain(1, 1, 3e-6, 0, sites=2000)
    protocol = Run(Measurement(("density_t",), (1000,)), 0, 1, "empty")
    # To first order in the density; the second is below the noise.
    means = group_means(chain, protocol, 40 if width > 1 else 100, width)
    assert worst_deviation(means, {"density_t": 6e-3 * (1 - 6e-3)}) < 4
    assert worst_deviation(means, {"density_t": 0.0}) > 20


@settings(max_examples=20)
@given(
    sites=st.sampled_from([2, 3, 50, 1025, 5200]),
    first=st.integers(0, 63),
    count=st.integers(1, 9),
    is_open=st.booleans(),
    spread=st.sampled_from([0, 1]),
    monomers=st.sampled_from([0, 0.01, 1]),
)
def test_some_lanes_have_the_bits_of_the_whole_group(
    sites, first, count, is_open, spread, monomers
):
    def chain_of(realization):
        rng = np.random.default_rng(realization)
        scale = np.random.default_rng(0).lognormal(0, spread, sites - is_open)
        on_sites = {"adsorption": monomers * rng.random(sites), "desorption": monomers}
        ends = ENDS if is_open else None
        return Chain(*rng.random((4, sites - is_open)) * scale, boundary=ends, **on_sites)

    members, protocol = range(64, 128), everything(chain_of(0), duration=20, initial=0.4)
    places = slice(first, first + count)
    whole, some = (
        simulated(chain_of, protocol, r, 5, shares_clocks=True) for r in (members, members[places])
    )
    assert_same_cells(whole, some, places)


def late_outlier(realization):
    """The first members are a pure TASEP, whose clocks and kernel do not suit lanes 40 and 50."""
    p = {40: [1, 1, 5, 1], 50: [1, 0.3, 1, 1]}.get(realization % 64, [1, 1, 1, 1])
    return Chain(p, 0, 0, 0, boundary=ENDS)


def test_members_that_do_not_fit_the_first_ones_get_their_own_rates(monkeypatch):
    force(monkeypatch, Shared)
    protocol = Run(Measurement(("profile", "current")), 50, 3000, "empty")
    results = simulated(late_outlier, protocol, range(30 * 64))
    for lane in (39, 40, 50):
        means = {name: values[lane::64] for name, values in results.items()}
        for other in (39, 40, 50):
            expected = ensemble.solve(late_outlier(other), ["profile", "current"])
            assert (worst_deviation(means, expected) < 4.5) == (lane == other)


@pytest.mark.parametrize(
    "chain",
    [
        Chain(1, 0, 0, 0, sites=20),
        Chain(1, 0, 0, 0, sites=20, boundary=Boundary(1, 0, 0, 1)),
        Chain(1, 1, 0, 0, sites=20),
        Chain(1, 1, 1, 1, sites=20),
        Chain([1, 1, 0] * 7, [1, 1, 0] * 7, 0, 0),
    ],
)
def test_every_lane_has_its_own_noise_where_all_rates_are_equal(chain, monkeypatch):
    force(monkeypatch, Shared)
    protocol = Run(Measurement(("profile",)), 200, 2000, "alternating")
    assert len(np.unique(one_group(chain, protocol, 0)["profile"], axis=0)) == 64


@pytest.mark.slow
def test_runs_are_independent_and_give_the_diffusion_constant():
    """The value is that of Derrida, Evans and Mukamel. 1,200 runs fix it to 4%."""
    chain, options = Chain(1, 0, 0, 0, sites=20), {"burn_in": 200, "duration": 2000, "seed": 0}
    current = ensemble.simulate(chain, "current", initial="alternating", runs=1200, **options)
    assert list(current) == ["current", "current_thermal_error"]
    assert current["current"].var(ddof=1) * 2000 == pytest.approx(0.02725, rel=0.13)
    for neighbours in current["current"].reshape(-1, 6), current["current"].reshape(6, -1).T:
        assert neighbours.mean(axis=1).var(ddof=1) * 6 * 2000 == pytest.approx(0.02725, rel=0.3)


@pytest.mark.usefixtures("lanes")
def test_a_run_in_instalments_equals_one_in_one_go():
    chain = CHAINS["uneven monomers"]
    protocol = everything(chain, duration=70000, initial=0.5)
    in_instalments(lambda: cells_of(chain, protocol, range(3), 2))


def test_instalments_go_on_through_a_second_pass(monkeypatch):
    force(monkeypatch, Shared)
    protocol = everything(late_outlier(0), duration=70000, initial=0.5)
    in_instalments(lambda: cells_of(late_outlier, protocol, range(38, 52), 2))


def test_each_kind_of_chain_goes_to_the_sampler_that_suits_it():
    def sampler(chain, run=None, **options):
        run = run or Run(Measurement(), 0, 200, 0.5)
        return type(choose(*cells_of(chain, run, [0], **options)))

    p, sharing = np.where(np.arange(500) % 100, 0.7, 1e5), {"shares_clocks": True}
    assert sampler(Chain(p, 0.3, 0.8, 0.2)) is sampler(Chain(p, 0.3, 0.8, 0.2), **sharing) is Events
    for chain in Chain(p, p, 0.8, 0.2), paper_chain(500):
        assert sampler(chain) is Attempts and sampler(chain, **sharing) is Shared
    assert sampler(lambda r: Chain(*[np.roll(p, r)] * 2, 0.8, 0.2), **sharing) is Attempts
    contact = Chain(sites=2000, rules={"1 -> 0": 1, "10 -> 11": 1.6, "01 -> 11": 1.6})
    for initial, expected in (np.arange(2000) == 7, Events), ("full", Attempts):
        assert sampler(contact, Run(Measurement(("density_t",), (100,)), 0, 1, initial)) is expected
    gene = Chain(8, sites=40_000, boundary=Boundary(left_in=0.1, right_out=8), particle_size=9)
    assert sampler(gene, Run(Measurement(), 0, 200, "empty")) is Passage


@pytest.mark.parametrize("lanes", ["one", "points", "realizations"])
@pytest.mark.parametrize(
    ("sites", "measurement", "duration"),
    [
        (1000, Measurement(("autocorrelation",), lags=(300,)), 1e-4),
        (40000, Measurement(("autocorrelation",), lags=(1, 30)), 40),
        (40000, Measurement(), 40),
        (40000, Measurement(("profile", "profile_t"), times=(1, 2, 3)), 40),
    ],
)
def test_memory_stays_within_its_estimate(sites, measurement, duration, lanes):
    def cells(sites):
        if lanes == "points":
            return [cells_of(paper_chain(sites), protocol, [0])[0] for _ in range(64)]
        shares_clocks = lanes == "realizations"
        wanted = range(64 if shares_clocks else 1)
        return cells_of(lambda _: paper_chain(sites), protocol, wanted, shares_clocks=shares_clocks)

    protocol = Run(measurement, 0, duration, 0.5)
    simulate(cells(10))
    tracemalloc.start()
    simulate(some := cells(sites))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    _, estimate, _, company = choose(some[0]).effort(some[0])
    estimate += company.memory + 64 * company.memory_each if lanes == "points" else 0
    assert peak < estimate < 2 * peak + 2e7


def test_a_nan_cannot_pass_for_agreement():
    means = {"density": np.array([0.4, 0.6]), "current": np.array([np.nan, 0.1])}
    with pytest.raises(AssertionError, match="NaN"):
        worst_deviation(means, {"density": 0.5, "current": 0.1})


def test_thermal_error_and_autocorrelation_time():
    """With deposition = evaporation, the density relaxes at exactly four times their rate."""
    result = ensemble.simulate(
        Chain(1, 1, 1 / 8, 1 / 8, sites=200), seed=0, burn_in=100, duration=4000, runs=256
    )
    time, variance = 2, 0.25 / 200
    # For samples one unit of time apart.
    error = np.sqrt(variance / np.tanh(1 / (2 * time)) / 4000)
    assert result["density"].std() == pytest.approx(error, rel=0.15)
    assert np.sqrt(np.mean(result["thermal_error"] ** 2)) == pytest.approx(error, rel=0.05)
    assert result["autocorrelation_time"].mean() == pytest.approx(time, rel=0.1)


@pytest.mark.parametrize("method", [Shared, Passage])
def test_the_thermal_errors_are_the_scatter_of_independent_runs(method, monkeypatch):
    """A lane of each of 400 groups fixes the scatter to 3.5%."""
    force(monkeypatch, method)
    chain = Chain(1, 0, 0, 0, sites=10, boundary=Boundary(0.6, 0, 0, 0.8))
    runs = group_means(chain, Run(Measurement(), 5000, 4000, "empty"), 400, 1)
    for name, error in ("density", "thermal_error"), ("current", "current_thermal_error"):
        assert np.sqrt(np.mean(runs[error] ** 2)) == pytest.approx(runs[name].std(), rel=0.12)


@numba.njit
def poisson_counts(counter, mean, draws):
    counts = np.zeros(int(2 * mean) + 60, np.int64)
    for _ in range(draws):
        counts[poisson(counter, 0, mean)] += 1
    return counts


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 700.0])
def test_poisson_numbers(mean):
    counts = poisson_counts(np.zeros(1, np.uint64), mean, 4 * 10**6)

    def p_value(claimed):
        expected = 4e6 * scipy.stats.poisson.pmf(np.arange(len(counts)), claimed)
        seen = expected > 20
        square = ((counts - expected)[seen] ** 2 / expected[seen]).sum()
        return scipy.stats.chi2.sf(square, seen.sum())

    assert p_value(mean) > 1e-3 > p_value(mean + 0.01 * mean**0.5)

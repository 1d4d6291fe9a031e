"""The hops over single bonds, and the user's own observables, on every kernel."""

import collections

import numpy as np
import pytest

import ensemble
from ensemble import Boundary, Chain, InputError
from ensemble.physics import exact
from ensemble.physics.model.initial import Filling
from ensemble.physics.model.observables import Measurement
from ensemble.physics.model.users_observables import UsersObservable
from ensemble.physics.monte_carlo.attempts import blocks
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.measuring import counter, schedule
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from tests.monte_carlo_checks import (
    SAMPLERS,
    Run,
    assert_same_cells,
    cells_of,
    force,
    group_means,
    in_instalments,
    name_of,
    one_group,
    simulated,
    worst_deviation,
)
from tests.random_rules import with_large_particles, with_rules

ON_CLOCKS = [Shared, Attempts, Events]
BONDS = ("current", "transport_t", "bond_current", "crossings_t")
RATES = np.random.default_rng(0).uniform(0.3, 1, (2, 9))
ENDS = Boundary(0.6, 0.2, 0.1, 0.7)
CONSERVING = {
    "open TASEP": (Chain(RATES[0], boundary=Boundary(left_in=0.6, right_out=0.7)), 0.5),
    "to the left": (Chain(q=RATES[0]), Filling(0.4)),
    "large": (Chain(RATES[0], particle_size=3), Filling(0.2)),
    "pure": (Chain(1, sites=9), Filling(0.4)),
    "open ASEP": (Chain(*RATES, boundary=ENDS), 0.5),
    "large, both ways": (Chain(*RATES, boundary=ENDS, particle_size=2), Filling(0.2)),
    "jumps": (
        Chain(sites=9, rules={"110.0 -> 001.1": 1, "0.1 -> 1.0": RATES[0], "21 -> 12": 0.7}),
        Filling((0.4, 0.2)),
    ),
}


def triples(n):
    return (n * np.roll(n, 1, -1) * np.roll(n, 2, -1)).mean(-1)


def occupied(n):
    return n > 0


FUNCTIONS = UsersObservable("triples", triples), UsersObservable("occupied", occupied)


@pytest.mark.parametrize(
    ("name", "method", "counts"),
    [(name, Passage, False) for name in list(CONSERVING)[:4]]
    + [(name, Shared, False) for name in list(CONSERVING)[4:]]
    + [(name, method, True) for name in CONSERVING for method in ON_CLOCKS],
)
def test_each_site_gains_what_its_bonds_bring(name, method, counts, monkeypatch):
    """This holds in each trajectory, whether the kernel counts the hops or they are deduced."""
    force(monkeypatch, method)
    monkeypatch.setattr(blocks, "BLOCK", 3)
    monkeypatch.setattr(counter, "need_counting", lambda _: counts)
    chain, initial = CONSERVING[name]
    measurement = Measurement((*BONDS, "profile_t"), times=(5, 2005), bond=4)
    found = one_group(chain, Run(measurement, 5, 2000, initial), 0, lanes=5, by=method)
    hops = found["bond_current"] * 2000
    assert abs(hops).max() > 20
    gain, brought = np.diff(found["profile_t"], axis=-2)[..., 0, :], np.roll(hops, 1, -1) - hops
    inner = slice(0 if chain.is_ring else 1, chain.bonds)
    np.testing.assert_allclose(brought[..., inner], gain[..., inner], atol=1e-9)
    np.testing.assert_allclose(hops.mean(axis=-1), found["current"] * 2000, atol=1e-9)
    np.testing.assert_allclose(np.diff(found["crossings_t"])[..., 0], hops[..., 4], atol=1e-9)


def models(method):
    """Pairs of chains whose rates differ by 30%, with their start."""
    if method is Passage:
        ends = Boundary(left_in=0.6, right_out=0.7)
        return [(*(Chain(k * RATES[0, :5], boundary=ends) for k in (1, 1.3)), 0.5)]
    pairs = [[with_rules(seed, k, mixing=0.3) for k in (1, 1.3)] for seed in (0, 1, 3, 4)]
    pairs += [[with_large_particles(seed, k) for k in (1, 1.3)] for seed in (2, 3)]
    dimers = [Chain(k * RATES[0, :5], RATES[1, :5], 0.3, 0.6) for k in (1, 1.3)]
    monomers = [Chain(k, sites=5, adsorption=0.2, desorption=0.1) for k in (1, 1.3)]
    return [(a, b, start) for (a, start), (b, _) in pairs] + [(*dimers, 0.5), (*monomers, 0.5)]


@pytest.mark.parametrize("method", SAMPLERS, ids=name_of)
def test_bonds_and_functions_agree_with_the_master_equation(method, monkeypatch):
    force(monkeypatch, method)
    groups, lanes = (24, 16) if method in (Shared, Passage) else (32, 1)
    measurement, off = Measurement(BONDS[2:], times=(1, 30), functions=FUNCTIONS), []
    for chain, other, initial in models(method):
        means = group_means(chain, Run(measurement, 60, 500, initial), groups, lanes)
        expected = (exact.solve(one, measurement, initial) for one in (chain, other))
        # At a given time, a hop that is too rare for any run to show leaves no scatter.
        least = collections.defaultdict(lambda: 1e-9, crossings_t=1 / (groups * lanes))
        off.append(
            [max(worst_deviation(means, {n: one[n]}, least[n]) for n in one) for one in expected]
        )
    right, wrong = np.transpose(off)
    assert right.max() < 4.5 < np.median(wrong)


@pytest.mark.parametrize("method", SAMPLERS, ids=name_of)
def test_neither_pauses_nor_other_lanes_change_a_bit(method, monkeypatch):
    force(monkeypatch, method)
    monkeypatch.setattr(schedule, "_MOST_KEPT", 7)
    monkeypatch.setattr(schedule, "_EPOCH_SWEEPS", 64)
    monkeypatch.setattr("ensemble.physics.monte_carlo.passage.plan._EPOCH_HOPS", (64, 64))
    chain = models(method)[-1][0]
    protocol = Run(Measurement(BONDS, times=(1, 30), bond=2, functions=FUNCTIONS), 9, 400, 0.5)
    in_instalments(lambda: cells_of(chain, protocol, range(3)))
    assert_same_cells(*(simulated(chain, protocol, r) for r in (range(3), [2])), [2])


OPEN = Chain(1, sites=30, boundary=Boundary(left_in=0.3, right_out=0.7))


def test_the_thermal_error_of_a_function_is_its_scatter():
    """On this line the sites are independent, with the density 0.3."""
    found = ensemble.simulate(OPEN, triples, seed=0, burn_in=2000, duration=50_000, runs=256)
    scatter, errors = found["triples"].std(ddof=1), found["triples_thermal_error"]
    assert scatter == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.12)
    assert abs(found["triples"].mean() - 0.3**3) < 4 * scatter / 16 < 0.03 * 0.3**3


def test_a_function_is_checked_for_a_drift_and_for_its_correlation_time():
    """Only the slow rule takes particles from the even sites to the odd ones."""
    even = UsersObservable("even", lambda n: n[:, ::2].mean(-1))
    chain = Chain(sites=600, rules={"1.0 -> 0.1": 1, "0.1 -> 1.0": 1, "1000 -> 0001": 1e-3})
    start = [1, 0, 0, 0, 0, 0] * 100
    protocols = (Run(Measurement((), functions=(even,)), t, 1000, start) for t in (0, 20_000))
    early, late = (one_group(chain, run, 0, shares_clocks=True) for run in protocols)
    assert early["check_drift_of_even"].mean() > 1 > 2 * abs(late["check_drift_of_even"].mean())
    assert early["check_time"].min() > 100


def complex_wave(n):
    return np.fft.fft(n)[:, 1]


def over_all(n):
    return n.mean()


def over_snapshots(n):
    return n.mean(0)


def rolled(n):
    return (n * np.roll(n, 1))[:, ::2].sum(-1) + np.roll(n, 1)[:, 0] * np.arange(len(n))


def ratio(n):
    return np.where(n[:, 0], 1.0, np.nan)


def density(n):
    return n.mean(-1)


@pytest.mark.parametrize("measure", [ensemble.simulate, ensemble.solve])
@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (complex_wave, "real numbers, and a complex one as two"),
        (over_all, r"returned the shape \(\). It must keep the snapshots"),
        (over_snapshots, "must keep the snapshots as its first axis"),
        (rolled, "another value on its own than in a batch"),
        (ratio, "returned nan for a configuration that occurs"),
        (density, "two are called density"),
        (lambda n: n[:, 0], "cannot be <lambda>; define it with def"),
    ],
)
def test_a_function_that_would_give_a_wrong_number_is_refused(measure, observable, message):
    with pytest.raises(InputError, match=message):
        measure(Chain(1, sites=5, boundary=ENDS), [observable])


def test_natural_arithmetic_on_the_occupations_does_not_overflow():
    def spins(n):
        return np.einsum("si,si->s", 2 * n - 1, 2 * n - 1) + (2 * n - 1).min(-1)

    found = ensemble.simulate(Chain(1, sites=300), spins, filling=0.5, burn_in=0, duration=100)
    assert found["spins"] == 299


def test_what_cannot_be_measured_is_refused():
    with pytest.raises(InputError, match="bond is 29, but the bonds are 0 to 28"):
        ensemble.simulate(OPEN, times=[1], bond=29)
    with pytest.raises(InputError, match="scgf needs tilts"):
        ensemble.solve(OPEN, "scgf")
    with pytest.raises(InputError, match="current_variance cannot be simulated; use kind 'exact'"):
        ensemble.simulate(OPEN, "current_variance")

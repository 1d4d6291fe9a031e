"""The tuned Monte Carlo against exact answers, to 1e-5: pytest -m verification -n 2 --dist load

Each case runs until four standard errors are below the bias that it is to rule out. The slow tests
run the cases to 2e-4. Attempts need few cases, since they also have the bits of a plain loop.
"""

import itertools

import numpy as np
import pytest

import ensemble
from ensemble import Boundary, Chain
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts import blocks
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.measuring.schedule import Cadence
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from tests.extended_reference import by_passage, steady_state
from tests.monte_carlo_checks import (
    Run,
    force,
    one_group,
    standard_error,
)
from tests.scaling_reference import paper_chain

pytestmark = pytest.mark.timeout(10800)

BIAS, SHORT_BIAS = 1e-5, 2e-4
LEAST_GROUPS = 24
LANGMUIR = {"adsorption": 0.3, "desorption": 0.1}
SLOW_ENDS = Boundary(0.05, 0.9, 0.02, 0.9)
KLS = {"0100 -> 0010": 1.2, "1100 -> 1010": 1.5, "0101 -> 0011": 0.5, "1101 -> 1011": 0.8}
TWO_SPECIES = {"10 -> 01": 1, "20 -> 02": 0.7, "12 -> 21": 0.4, "1 -> 2": 0.2}
TWO_SPECIES |= {"left": {"0 -> 1": 0.8}, "right": {"1 -> 0": 0.9, "2 -> 0": 0.7}}
MEASUREMENT = Measurement(("density", "current", "pair"), max_distance=1)


def uneven(sites):
    rng = np.random.default_rng(2)
    total = rng.choice([0.5, 2.0], sites, p=[0.8, 0.2])
    p, e = total * rng.uniform(0.5, 0.9, sites), total * rng.uniform(0.5, 0.8, sites)
    return Chain(p, total - p, e, total - e)


def interacting(bonds, **ends):
    return Chain(*np.random.default_rng(1).uniform(0.6, 1, (4, bonds)), **ends)


def tasep(sites, *ends):
    return Chain(1, 0, 0, 0, sites=sites, boundary=Boundary(*ends) if ends else None)


# The chain, the kernel, the most sites in a block, and the factor on the bias that is ruled out.
# The kernels for one lane cost 30 and 500 times more for each step.
CASES = {
    "ring of 12": (interacting(12), Shared, 1024, 1),
    "open chain of 12": (
        interacting(11, boundary=Boundary(0.7, 0.4, 0.3, 0.9)),
        Shared,
        1024,
        1,
    ),
    "TASEP ring of 12": (tasep(12), Shared, 1024, 1),
    "open TASEP of 8": (tasep(8, 0.03, 0, 0, 0.9), Shared, 1024, 1),
    "Langmuir TASEP of 8": (
        Chain(1, 0, 0, 0, sites=8, boundary=Boundary(0.2, 0, 0, 0.6), **LANGMUIR),
        Shared,
        1024,
        1,
    ),
    "ring of 12 with monomers": (
        interacting(12, adsorption=np.geomspace(0.01, 1, 12), desorption=0.2),
        Shared,
        1024,
        1,
    ),
    "ASEP with a slow entry and a slow bond": (
        Chain([1, 1, 0.2, 1, 1, 1], [0.2, 0.2, 0.05, 0.2, 0.2, 0.2], 0, 0, boundary=SLOW_ENDS),
        Shared,
        1024,
        1,
    ),
    "rare dimers, on cuts too": (Chain(1, 0.3, 0.03, 0.02, sites=12), Shared, 4, 5),
    "passage, open TASEP of 12": (tasep(12, 0.7, 0, 0, 0.9), Passage, 1024, 1),
    "passage, TASEP ring to the left": (
        Chain(0, np.random.default_rng(3).uniform(0.5, 2, 12), 0, 0),
        Passage,
        1024,
        2,
    ),
    "rules of four sites, on cuts too": (
        Chain(sites=12, rules=KLS | {"0.0 -> 1.0": 0.3, "1.1 -> 1.0": 0.2, "1 -> 0": 0.2}),
        Shared,
        2,
        10,
    ),
    "two species on an open chain": (Chain(sites=7, rules=TWO_SPECIES), Shared, 1024, 3),
    "1,000 sites": (paper_chain(1000, 0.7), Shared, 1024, 1),
    "blocks of 50": (paper_chain(1000, 0.7), Shared, 50, 1),
    "uneven clocks": (uneven(3000), Shared, 1024, 1),
    "a million sites": (paper_chain(10**6, 0.7), Shared, 1024, 1),
    "one lane": (uneven(5000), Attempts, 1024, 3),
    "events": (uneven(300), Events, 1024, 10),
}
LONG_CASES = [name for name, (_, sampler, *_) in CASES.items() if sampler is not Shared]
LONG_CASES += ["ASEP with a slow entry and a slow bond", "uneven clocks", "a million sites"]


def deviations(name, bias, monkeypatch, wrong_by=0.0):
    """For each observable: how far off it is, and its error."""
    chain, method, block, factor = CASES[name]
    monkeypatch.setattr(blocks, "BLOCK", block)
    force(monkeypatch, method)
    if chain.sites < 100:
        # On a short chain a sample costs more than a sweep, and the next one is much the same.
        usual = Cadence.by_sweeps
        monkeypatch.setattr(
            Cadence, "by_sweeps", lambda pace, sites: usual(pace, sites)._replace(samples=pace / 3)
        )
    # By passage times, `pair` takes ten times as long as the rest, so one case has it.
    measurement = Measurement() if name == "passage, open TASEP of 12" else MEASUREMENT
    bias, lanes = bias * factor, 64 if method in (Shared, Passage) else 1
    initial = "alternating" if "TASEP" in name else "empty"
    distance = {"max_distance": 1} if measurement is MEASUREMENT else {}
    expected = ensemble.solve(chain, measurement.observables, initial=initial, **distance)
    rates = [
        chain.p * (1 + wrong_by),
        chain.q * (1 + wrong_by * (not chain.p.any())),
        *chain.rates[2:],
    ]
    wrong = Chain(*rates, boundary=chain.boundary) if wrong_by else chain
    burn_in = 60 if chain.sites == 10**6 else 400
    duration = max(0.3 / bias**2 / (lanes * chain.sites), 300 * (chain.sites == 10**6))
    protocol = Run(measurement, burn_in, duration, initial)
    means = []
    for number in itertools.count():
        results = one_group(wrong, protocol, number, lanes)
        # Of several species, the last is judged.
        off = [results[name].mean(axis=0) - value for name, value in expected.items()]
        means.append([np.ravel(value)[-1] for value in off])
        if len(means) >= LEAST_GROUPS and not (4 * standard_error(np.array(means)) >= bias).any():
            break
    off, error = np.mean(means, axis=0), standard_error(np.array(means)) + 1e-12
    for observable, a, b in zip(expected, off, error, strict=True):
        print(f"{name}, {observable}: off by {a:+.1e} ± {b:.1e} after {len(means)} groups")
    return np.abs(off) / error


@pytest.mark.verification
@pytest.mark.parametrize("name", LONG_CASES)
def test_there_is_no_bias(name, monkeypatch):
    assert (deviations(name, BIAS, monkeypatch) < 4).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "million" not in name])
def test_there_is_no_bias_in_a_short_run(name, monkeypatch):
    assert (deviations(name, SHORT_BIAS, monkeypatch) < 4).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["TASEP ring of 12", "1,000 sites", "passage, TASEP ring to the left"]
)
def test_a_short_run_notices_a_rate_that_is_off_by_three_in_a_thousand(name, monkeypatch):
    assert (deviations(name, SHORT_BIAS, monkeypatch, wrong_by=3e-3) > 4).any()


def exactly(chain):
    found = steady_state(chain, np.zeros(chain.sites))
    return chain, {name: found[name] for name in ("density", "current")}


SPANNING = np.array([1e6, 3e5, 1e3, 1, 1e6, 30, 1e6])
BY_RATIO = {
    "rates that span a million": lambda: exactly(
        Chain(SPANNING, 0, 0, 0, boundary=Boundary(left_in=1e5, right_out=1e6))
    ),
    "a nearly empty chain": lambda: exactly(
        Chain(1e6, 0, 0, 0, sites=3, boundary=Boundary(1, 0, 0, 2e6))
    ),
    "particles of size 3": lambda: exactly(
        Chain(1, sites=12, boundary=Boundary(1, 0, 0, 1), particle_size=3)
    ),
}


@pytest.mark.parametrize(
    "bias",
    [
        pytest.param(BIAS, marks=pytest.mark.verification),
        pytest.param(SHORT_BIAS, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", BY_RATIO)
def test_passage_times_have_no_relative_bias(name, bias):
    """Here two standard errors fall below the bias as a share of the value, however small it is."""
    chain, expected = BY_RATIO[name]()
    ratios = np.empty((0, len(expected)))
    for seed in itertools.count():
        found = by_passage(chain, np.zeros(chain.sites), 2e-3 / bias**2, seed=seed)
        ratios = np.vstack([ratios, np.column_stack([found[n] / v for n, v in expected.items()])])
        if (2 * standard_error(ratios) < bias).all():
            break
    off, error = ratios.mean(axis=0) - 1, standard_error(ratios)
    for observable, a, b in zip(expected, off, error, strict=True):
        print(f"{name}, {observable}: off by a share of {a:+.1e} ± {b:.1e}")
    assert (abs(off) < 4 * error).all()
    assert (abs(off + 4 * bias) > 4 * error).all()

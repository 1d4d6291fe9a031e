"""How often each move is made, and what counts as a hop."""

import dataclasses

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import ensemble
from ensemble import Boundary, Chain, InputError
from ensemble.physics.exact.master import observables as master
from ensemble.physics.model.moves import moves_of
from ensemble.physics.model.observables import Measurement
from ensemble.physics.model.rules import parse
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.simulation import simulate
from tests import random_rules
from tests.monte_carlo_checks import (
    Run,
    assert_same_cells,
    cells_of,
    force,
    in_instalments,
    name_of,
    simulated,
    worst_deviation,
)

TWO_STATES = {"1 -> 2": 1, "20 -> 01": 1, "left": {"0 -> 1": 0.3}, "right": {"2 -> 0": 1}}
FLAGS = dict.fromkeys(["10 -> 01", "30 -> 21", "12 -> 03", "32 -> 23", "0 -> 2", "2 -> 0"], 1)
RATES = [1.88, 1.52, 1.09, 1.38, 0.7, 2]
DROP_OFF = Chain(RATES, boundary=Boundary(0.6, right_out=1.1), desorption=0.1, particle_size=2)


def counting(chain, initial="empty", duration=300):
    return Run(Measurement(("current", "firings"), moves=chain.moves), 60, duration, initial)


def test_ribosomes_that_drop_off_enter_and_leave_at_the_known_rates():
    made = dict(zip(DROP_OFF.moves, ensemble.solve(DROP_OFF, "firings")["firings"], strict=True))
    assert made["left_in"] == pytest.approx(0.3060085431, abs=1e-9)
    assert made["right_out"] == pytest.approx(0.1579115319, abs=1e-9)
    assert made["desorption"] == pytest.approx(made["left_in"] - made["right_out"], abs=1e-10)


@hypothesis.settings(max_examples=15)
@hypothesis.given(st.integers(0, 10**6), st.booleans())
def test_free_fermions_agree_with_the_master_equation(seed, is_open):
    rng = np.random.default_rng(seed)
    p, q, share = rng.uniform(0.1, 0.9, (3, 5))
    ends = Boundary(*rng.uniform(0.1, 2, 4)) if is_open else None
    chain = Chain(p, q, (p + q) * share, (p + q) * (1 - share), boundary=ends)
    expected = master.solve(moves_of(chain), counting(chain).measurement, "empty")["firings"]
    np.testing.assert_allclose(ensemble.solve(chain, "firings")["firings"], expected, atol=1e-10)


ONE_WAY = {
    "to the right": (Chain(RATES, boundary=Boundary(0.6, right_out=0.4), particle_size=2), {}),
    "to the left": (Chain(q=RATES, boundary=Boundary(left_out=0.4, right_in=0.6)), {}),
    "round a ring": (Chain(q=RATES), {"initial": "alternating"}),
}
OTHERS = {"drop-off": (DROP_OFF, {}), "two states": (Chain(sites=4, rules=TWO_STATES), {})}


@pytest.mark.parametrize(
    ("sampler", "name"),
    [(Passage, n) for n in ONE_WAY] + [(s, n) for s in (Attempts, Events) for n in OTHERS],
    ids=name_of,
)
def test_the_counts_agree_with_the_exact_rates(sampler, name, monkeypatch):
    force(monkeypatch, sampler)
    chain, start = (ONE_WAY | OTHERS)[name]
    found = simulated(chain, counting(chain, **start), range(96), by=sampler)
    expected = ensemble.solve(chain, ["current", "firings"], **start)
    assert worst_deviation(found, expected) < 4
    assert worst_deviation(found, {"firings": 1.05 * expected["firings"]}) > 4
    np.testing.assert_allclose(counts := 300 * found["firings"], np.round(counts), atol=1e-9)


def test_continuity_gives_the_very_numbers_that_enter_and_leave(monkeypatch):
    force(monkeypatch, Passage)
    chain = ONE_WAY["to the left"][0]
    run = Run(Measurement(("firings", "density_t"), (60, 90), moves=chain.moves), 60, 30, "full")
    found = simulated(chain, run, range(20), by=Passage)
    _, leaving, entering = 30 * found["firings"].T
    np.testing.assert_allclose(entering - leaving, 7 * np.diff(found["density_t"])[:, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [Attempts, Events], ids=name_of)
@pytest.mark.parametrize("seed", range(12))
def test_any_rules_are_counted(sampler, seed, monkeypatch):
    force(monkeypatch, sampler)
    chain, initial = random_rules.with_rules(seed, mixing=0.5)
    run = counting(chain, initial)
    expected = master.solve(moves_of(chain), run.measurement, initial)
    found = simulated(chain, run, range(200))
    assert worst_deviation(found, {name: expected[name] for name in ("firings", "current")}) < 4.5


def test_counts_are_the_same_abreast_and_after_pauses(monkeypatch):
    force(monkeypatch, Attempts)
    monkeypatch.setattr("ensemble.physics.monte_carlo.measuring.schedule._EPOCH_SWEEPS", 64)
    chains = [Chain(1, q, 0.3, 0.2, sites=9) for q in (0, 0.5, 1)]
    wanted = "firings", "profile", "pair", "autocorrelation", "bond_current"
    run = Run(Measurement(wanted, lags=(1, 900), moves=chains[1].moves), 10, 400, "empty")

    def cells():
        plain = (cell for chain in chains for cell in cells_of(chain, run, [0]))
        protocol = dataclasses.replace(run.protocol, keeps_noise=True)
        return [dataclasses.replace(cell, protocol=protocol) for cell in plain]

    for k, cell in enumerate(cells()):
        assert_same_cells(simulate(cells()), simulate([cell]), [k])
    in_instalments(cells)


@pytest.mark.parametrize(
    ("text", "hops"),
    [
        ("20 -> 01", [0, 1, 0]),
        ("120 -> 033", [1, 1, 0]),
        ("0.2 -> 3.0", [0, -2, 0]),
        ("12 -> 21", [1, -1, 0]),
        ("11 -> 22", [0, 0, 0]),
        ("11 -> 01", [0, 0, 0]),
        ("00 -> 12", [0, 0, 0]),
        ("121 -> 020", [0, 0, 0]),
        ("30 -> 21", None),
        ("110 -> 001", None),
    ],
)
def test_what_a_rule_moves(text, hops):
    rule = parse(text)
    assert ([*map(rule.displacement, (1, 2, 3))] if rule.has_clear_motion else None) == hops


def test_a_particle_that_changes_its_state_as_it_hops_carries_the_current():
    current = ensemble.solve(Chain(sites=6, rules=TWO_STATES))["current"]
    np.testing.assert_allclose(current, [0, 0.167095332579], atol=1e-10)


@pytest.mark.parametrize("method", [ensemble.solve, ensemble.simulate])
def test_rules_that_do_not_say_what_has_moved_have_no_current(method):
    chain = Chain(sites=4, rules=FLAGS)
    with pytest.raises(InputError, match=r'current counts hops, but the rule "30 -> 21".*firings'):
        method(chain, "current", filling=[0.5, 0, 0])
    assert "current" not in ensemble.solve(chain, filling=[0.5, 0, 0])

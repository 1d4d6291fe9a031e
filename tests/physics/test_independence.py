"""By default, plain std / sqrt(N) is the error of a mean on every kernel."""

import numpy as np
import pytest

from ensemble import Boundary, Chain
from ensemble.physics import exact
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.events import rejection_free
from ensemble.physics.monte_carlo.events.sampler import Events
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.shared.sampler import Shared
from ensemble.physics.monte_carlo.simulation import simulate
from tests.monte_carlo_checks import (
    OF_THE_WHOLE_CHAIN,
    Run,
    assert_same_cells,
    cells_of,
    force,
    simulated,
)

CONTACT = {"1 -> 0": 1, "10 -> 11": 1.6, "01 -> 11": 1.6}
FULL = Boundary(left_in=1, right_out=1)
SPREADING = (
    Chain(sites=11, rules=CONTACT),
    Run(Measurement(("density_t",), (1,)), 0, 1, np.arange(11) == 5),
)
FILLING_UP = Run(Measurement(("crossings_t",), (5,), bond=3), 0, 1, "empty")
CASES = {
    "alone": (Attempts, *SPREADING),
    "abreast": (Attempts, Chain(1, 0.3, sites=8, boundary=FULL), FILLING_UP),
    "events": (Events, *SPREADING),
    "passage times": (Passage, Chain(1, sites=8, boundary=FULL), FILLING_UP),
    "shared clocks": (Shared, *SPREADING),
}


@pytest.mark.parametrize("name", CASES)
def test_plain_errors_cover_the_exact_value_unless_clocks_are_shared(name, monkeypatch):
    """Over 48 means, the scatter in units of the error is measured to 0.1."""
    sampler, chain, run = CASES[name]
    force(monkeypatch, sampler)
    ((observable, truth),) = exact.solve(chain, run.measurement, run.initial).items()
    cells = cells_of(chain, run, range(48 * 64))
    beside = cells_of(chain, run, range(len(cells))) if name == "abreast" else []
    values = simulate(cells + beside)[observable][: len(cells)].reshape(48, 64)
    scores = (values.mean(axis=1) - truth) / (values.std(ddof=1) / 64**0.5)
    is_covered = 0.7 < np.sqrt(np.mean(scores**2)) < 1.3 and abs(scores.mean()) < 4 / 48**0.5
    assert is_covered == (sampler is not Shared)


@pytest.mark.parametrize("seed_site", [0, 2047])
def test_events_measure_only_the_pages_in_use_and_miss_nothing(seed_site, monkeypatch):
    force(monkeypatch, Events)
    chain, start = Chain(sites=5000, rules=CONTACT), np.arange(5000) == seed_site
    observables = (*OF_THE_WHOLE_CHAIN, "bond_current")
    run, used = Run(Measurement(observables, (1, 30), (0, 2), 3), 2, 30, start), []
    carry = rejection_free.Runner.__call__

    def noting(self, tally, *rest):
        carry(self, tally, *rest)
        used.append(tally.pages.count[0])

    def everywhere(self, tally, *rest):
        first = tally.pages.listed[: tally.pages.count[0]].tolist()
        tally.pages.use([*first, *(k for k in range(10) if k not in first)])
        carry(self, tally, *rest)

    monkeypatch.setattr(rejection_free.Runner, "__call__", noting)
    found = simulated(chain, run, range(12))
    assert max(used) == 2 and found["pair"].any()
    assert_same_cells(found, simulated(chain, run, [7]), [7])
    # A page that is listed before it is used changes the order of later events, so take one call.
    run = Run(Measurement(OF_THE_WHOLE_CHAIN, (1, 30), (0, 2), 3), 2, 30, start)
    found = simulated(chain, run, range(12))
    monkeypatch.setattr(rejection_free.Runner, "__call__", everywhere)
    assert_same_cells(found, simulated(chain, run, range(12)))

"""The time left, on a clock that the test turns."""

import pytest

from ensemble.engine import forecast, task
from ensemble.engine.plan import Plan, task_seconds
from ensemble.engine.task import Outcome
from tests.support import study


@pytest.mark.parametrize(("pace", "waiting"), [(0.1, 0), (7, 0), (1, 2)])
def test_it_is_unknown_until_measured_and_then_within_a_factor(monkeypatch, pace, waiting):
    """Tasks take `pace` times their estimate, and `waiting` more for the driver."""
    now, made = [20.0], forecast.Forecast()
    monkeypatch.setattr(forecast.time, "monotonic", lambda: now[0])
    made.add([], 2)
    assert made.seconds_left(400, 2) is None
    for left in range(199, 0, -1):
        now[0] += pace + waiting
        made.add([Outcome(seconds=pace, work=1.0)] * 2, 2)
        if not waiting or left < 195:
            assert 1 / 1.5 < made.seconds_left(400, 2) / (left * (pace + waiting)) < 1.5


def test_a_paused_trajectory_and_a_longer_duration_count_as_the_work_they_are(run, monkeypatch):
    outcomes, compute, plans, start = [], task.compute, [], Plan.__init__
    monkeypatch.setattr(task, "compute", lambda *a: outcomes.append(compute(*a)) or outcomes[-1])
    monkeypatch.setattr(Plan, "__init__", lambda plan, *a: plans.append(plan) or start(plan, *a))
    options = {"burn_in": 0, "duration": "t", "checkpoint_seconds": 1e-4}
    run(study("simulation", 500, 1, sweep={"t": [2e4, 2e5]}, options=options))
    assert len(outcomes) > 8 and all(outcome.work > 0 for outcome in outcomes)
    assert sum(outcome.work for outcome in outcomes) == pytest.approx(plans[0].total.seconds)
    seconds = {piece.points[0]["t"]: piece.seconds for o in outcomes for piece, _ in o.finished}
    assert seconds[2e5] == pytest.approx(10 * seconds[2e4])


@pytest.mark.parametrize("cores", [2, 512, 5000])
def test_the_end_of_a_run_does_not_flood_the_driver_with_short_tasks(cores):
    left, tasks = 300.0 * cores, 0
    while left > 0:
        left, tasks = left - (last := task_seconds(left, cores)), tasks + 1
    # The driver handles 100 tasks a second, and the cores need 300 s.
    assert tasks / 100 < 1.2 * 300 and last < 0.2

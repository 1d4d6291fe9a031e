"""The trial of a user's function, from which its cost is estimated."""

import time

import pytest

from ensemble.physics.compiling import jit
from ensemble.study.record.resolving import resolve
from tests.support import study


@pytest.mark.usefixtures("single_calls")
@pytest.mark.parametrize(("is_compiling", "calls"), [(True, 2), (False, 1)])
def test_compiling_a_kernel_does_not_make_a_function_look_slow(is_compiling, calls, monkeypatch):
    """A function that looks slow is tried once, and few of its stored cells can be checked."""
    made, clock = [], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 100 * bool(made))

    def function(chain):
        made.append(chain)
        jit._watch().leave_out(100 * (is_compiling and len(made) == 1))
        return 1.0

    resolve(study(function))
    assert len(made) == calls

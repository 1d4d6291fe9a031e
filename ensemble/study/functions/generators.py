"""A function's random numbers: those that it is given, and a guard against any from outside.

Each worker has its own copy of a generator from outside, so the copies would repeat one another.
"""

import copy
import pickle
import random
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.streams import key

TYPES = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
"""What holds the state of random numbers. A NumPy `Generator` keeps it in its `BitGenerator`."""

REMEDY = "take all random numbers from its argument rng"

_GLOBAL: dict[str, Any] = {
    "numpy": np.random.random.__self__,  # type: ignore[attr-defined]
    "python": random.random.__self__,  # type: ignore[attr-defined]
}
_one_at_a_time = threading.RLock()


def generator(seed: int, realization: int, name: str) -> np.random.Generator:
    """The random numbers of a user's function, which depend on these three arguments alone."""
    return np.random.Generator(np.random.PCG64(key(seed, realization, name, "function")))


def global_name(source: Any) -> str | None:
    return next((name for name, one in _GLOBAL.items() if one is source), None)


def global_one(name: str) -> Any:
    return _GLOBAL[name]


def _state(source: Any) -> Any:
    if isinstance(source, np.random.SeedSequence):
        return source.n_children_spawned
    if isinstance(source, random.Random):
        return source.getstate()
    is_legacy = isinstance(source, np.random.RandomState)
    state = source.get_state(legacy=False) if is_legacy else source.state
    # Pickling the long key of a Mersenne twister would take longer than many functions do.
    inner = {n: v.tobytes() if hasattr(v, "tobytes") else v for n, v in state["state"].items()}
    return pickle.dumps(state | {"state": inner})


def agree(one: Any, other: Any) -> bool:
    """Whether two answers of a function are the same, as far as an iterative solver's would be."""
    first, second = (a if isinstance(a, Mapping) else {"": a} for a in (one, other))
    try:
        pairs = [[np.asarray(a[name], complex) for a in (first, second)] for name in first]
    except KeyError:
        return False
    except (TypeError, ValueError):
        # What is no number is refused later, with a better message.
        return True
    largest = max((abs(a[np.isfinite(a)]).max(initial=0) for a, _ in pairs), default=0)
    slack = 1e-9 * min(largest, 1)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-6, slack, True) for a, b in pairs)


def not_repeatable(name: str) -> InputError:
    return InputError(
        f"{name} gave two different answers for the same realization, so a run could not be resumed"
        f" or repeated; {REMEDY}"
    )


class Guard:
    """Refuses any call of a function whose answer rests on random numbers from outside.

    A draw from a generator that was `packed` with the function is enough for that. The global
    generators of NumPy and Python also serve other threads, and libraries for the first guess of a
    solver. So a call during which they move is repeated, and refused only if the answer changes.
    """

    def __init__(self, name: str, packed: Any) -> None:
        self.name, self.packed, self.uses_numpys = name, packed, False

    def __call__(self, call: Callable[[], Any]) -> Any:
        if not self.uses_numpys:
            answer, has_moved = self._watched(call)
            if not has_moved:
                return answer
        with _one_at_a_time:
            answer, has_moved = self._watched(call)
            if has_moved and not agree(answer := copy.deepcopy(answer), call()):
                raise InputError(
                    f"{self.name} draws from the global generator of numpy.random or random, and so"
                    f" gave two different answers for the same realization; {REMEDY}"
                )
        return answer

    def _watched(self, call: Callable[[], Any]) -> tuple[Any, bool]:
        sources = [*_GLOBAL.values(), *self.packed.generators]
        before = [*map(_state, sources)]
        answer = call()
        numpys, pythons, *own = (_state(s) != old for s, old in zip(sources, before, strict=True))
        if any(own):
            raise InputError(
                f"{self.name} draws from a generator that was made outside it, of which each worker"
                f" would repeat the same numbers; {REMEDY}"
            )
        self.uses_numpys |= numpys
        return answer, numpys or pythons

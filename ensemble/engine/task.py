"""What a worker does: a pure function from a study and pieces of it to arrays."""

import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import threadpoolctl
from numpy.typing import NDArray

from ensemble import __version__
from ensemble.engine import courier
from ensemble.engine.store.layout import Patch
from ensemble.engine.survey import describe
from ensemble.errors import InputError, RunError
from ensemble.physics.chain import Arrays
from ensemble.study.definitions import Point
from ensemble.study.kinds.base import Block, Paused
from ensemble.study.specification import Specification


@dataclasses.dataclass(frozen=True)
class Piece:
    """Realizations at points of one patch that differ only in the `shared` frequencies.

    They are all among the `members` of one group, if the kind has groups. They are computed in
    steps of `stride` realizations, and `saved` belongs to the first step.
    `seconds` and `size` are its estimated cost and the bytes of its results.
    """

    patch: Patch
    points: NDArray[np.intp]
    point: Point
    shared: Arrays
    realizations: range
    members: range | None
    stride: int
    seconds: float
    size: int
    saved: Arrays | None = None

    @property
    def cells(self) -> int:
        return len(self.points) * len(self.realizations)

    def end_of_step(self, index: int) -> int:
        """Where the step ends that has the realization with this index in `realizations`."""
        before = self.realizations.start // self.realizations.step
        end = ((before + index) // self.stride + 1) * self.stride - before
        return min(end, len(self.realizations))

    def step_from(self, index: int) -> range:
        return self.realizations[index : self.end_of_step(index)]

    def part(self, start: int, stop: int | None = None, saved: Arrays | None = None) -> "Piece":
        """The realizations between two indices."""
        realizations = self.realizations[start:stop]
        share = len(realizations) / len(self.realizations)
        return dataclasses.replace(
            self,
            realizations=realizations,
            seconds=self.seconds * share,
            size=int(self.size * share),
            saved=saved,
        )


@dataclasses.dataclass
class Outcome:
    """Finished pieces with their results as (point, realization, ...), and those still to do."""

    finished: list[tuple[Piece, Arrays]] = dataclasses.field(default_factory=list)
    left: list[Piece] = dataclasses.field(default_factory=list)
    failure: Exception | None = None


def message(study: courier.Parcel, pieces: list[Piece], patience: float) -> bytes:
    return pickle.dumps((study, pieces, patience), protocol=5)


def entry_point() -> Callable[[str, bytes], bytes | str]:
    """A function that travels by value, so that the scheduler need not have this package."""

    def compute(version: str, message: bytes) -> bytes | str:
        try:
            from ensemble.engine import task

            return task.answer(version, message)
        except Exception as error:
            from distributed import get_worker

            raise RuntimeError(f"on worker {get_worker().address}, {error!r}") from None

    return compute


def answer(version: str, message: bytes) -> bytes | str:
    """The pickled outcome, or else the worker's address, if it must first be sent the study."""
    if version != __version__:
        raise RuntimeError(f"it has ensemble {__version__}, and the driver has {version}")
    parcel, pieces, patience = pickle.loads(message)
    if (study := courier.opened(parcel)) is None:
        from distributed import get_worker

        return get_worker().address
    with _one_blas_thread():
        return pickle.dumps(compute(study, pieces, patience), protocol=5)


def compute(study: Specification, pieces: list[Piece], patience: float) -> Outcome:
    """Stops after `patience` seconds or at the first failure, and keeps what it has by then."""
    deadline, outcome = time.monotonic() + patience, Outcome()

    def should_pause() -> bool:
        return time.monotonic() > deadline

    for k, piece in enumerate(pieces):
        _compute_piece(study, piece, should_pause, outcome)
        if outcome.failure or should_pause():
            outcome.left += pieces[k + 1 :]
            break
    return outcome


def _compute_piece(
    study: Specification, piece: Piece, should_pause: Callable[[], bool], outcome: Outcome
) -> None:
    reached = 0
    parts: list[Arrays] = []
    saved = piece.saved
    while reached < len(piece.realizations):
        step = piece.step_from(reached)
        try:
            result = _compute_step(study, piece, step, saved, should_pause)
        except Exception as error:
            outcome.failure = _explained(error, describe(study, piece.point, step))
            break
        saved = result.state if isinstance(result, Paused) else None
        if not isinstance(result, Paused):
            parts.append(result)
            reached += len(step)
        if should_pause():
            break
    if parts:
        joined = {name: np.concatenate([p[name] for p in parts], axis=1) for name in parts[0]}
        outcome.finished.append((piece.part(0, reached), joined if parts[1:] else parts[0]))
    if reached < len(piece.realizations):
        outcome.left.append(piece.part(reached, saved=saved))


def _compute_step(
    study: Specification,
    piece: Piece,
    step: range,
    saved: Arrays | None,
    should_pause: Callable[[], bool],
) -> Arrays | Paused:
    kind, model, reading = study.kind_at(piece.point), study.model, [step.start]

    drawn = functools.partial(model.chain, piece.point)
    only = functools.cache(lambda: drawn(0))

    def chain_of(realization: int) -> Any:
        reading[:] = [realization]
        return drawn(realization) if model.is_random else only()

    omega = model.frequencies(piece.point, piece.shared)
    sites = int(piece.point["sites"])
    value_of = functools.partial(model.value, point=piece.point)
    block = Block(
        chain_of, step, piece.members, sites, omega, study.seed, value_of, saved, should_pause
    )
    try:
        result = kind.compute(block)
    except InputError as error:
        raise InputError(f"{error}, in realization {reading[0]}") from None
    if isinstance(result, Paused):
        return result
    for name, values in result.items():
        if np.isnan(values).any():
            raise RunError(f"{name} came out as NaN")
    return {n: v.swapaxes(0, 1) if kind.has_frequency else v[None] for n, v in result.items()}


def _explained(error: Exception, where: str) -> Exception:
    cause = str(error)
    if not isinstance(error, InputError | RunError):
        origin = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error} (in {origin.name}, line {origin.lineno})"
    kind = InputError if isinstance(error, InputError) else RunError
    return kind(f"the task for {where} failed: {cause}")


_BLAS_LOCK = threading.Lock()
_blas_users: list[Any] = []


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 - loads the BLAS that is to be limited

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The last bits of a BLAS result depend on its threads. The last task out restores them."""
    with _BLAS_LOCK:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()

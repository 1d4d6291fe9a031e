"""What a worker does: a pure function from a study and pieces of it to arrays."""

import contextlib
import dataclasses
import functools
import pickle
import time
import traceback
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble import __version__
from ensemble.engine import blas, courier, remote
from ensemble.engine.store.layout import SIGNATURE, Region, witnesses
from ensemble.engine.survey import describe
from ensemble.errors import InputError, RunError
from ensemble.physics.chain import Arrays, Chain, Floats
from ensemble.physics.compiling import jit
from ensemble.physics.model.recipes import Recipe
from ensemble.physics.model.signature import TOLERANCE, signature
from ensemble.physics.monte_carlo import cell_noise, groups
from ensemble.physics.monte_carlo.checkpoint import Checkpoint, Pause
from ensemble.study.formulas.definitions import Point, seed_at
from ensemble.study.kinds.base import ChainOf, Step
from ensemble.study.record.specification import Specification

_SHARE_DONE = "share done"


class Place(NamedTuple):
    """Some `points` of a region, which have one chain and differ in the `shared` frequencies."""

    region: Region
    points: NDArray[np.intp]
    point: Point
    shared: Arrays


@dataclasses.dataclass(frozen=True)
class Piece:
    """Some realizations at one place of the sweep, or at several that go abreast.

    They are computed in steps of `stride` realizations, and `saved` is the state of the first step,
    if that was begun. `seconds` is the estimated cost, and `size` the bytes of the results.
    """

    places: tuple[Place, ...]
    realizations: range
    stride: int
    seconds: float
    size: int
    saved: Arrays | None = None

    @property
    def points(self) -> list[Point]:
        return [place.point for place in self.places]

    @property
    def cells(self) -> int:
        return sum(len(place.points) for place in self.places) * len(self.realizations)

    def describe(self, study: Specification, realizations: range) -> str:
        others = f" (with {len(self.places) - 1} more points abreast)" * (len(self.places) > 1)
        return describe(study, self.places[0].point, realizations) + others

    @property
    def seconds_done(self) -> float:
        """The part of `seconds` that had been done when its `saved` state was taken."""
        share = float((self.saved or {}).get(_SHARE_DONE, 0))
        return share * self.seconds * self.end_of_step(0) / len(self.realizations)

    def end_of_step(self, index: int) -> int:
        """The index in `realizations` at which the step that contains this index ends."""
        before = self.realizations.start
        end = ((before + index) // self.stride + 1) * self.stride - before
        return min(end, len(self.realizations))

    def step_from(self, index: int) -> range:
        return self.realizations[index : self.end_of_step(index)]

    def part(self, start: int, stop: int | None = None, saved: Arrays | None = None) -> "Piece":
        """The piece that has the realizations between two indices."""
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
    """The pieces that a task finished, with their results, and those that it left to do.

    Results are over (point, realization, ...). The task took `seconds`, without any compilation,
    and the planner had estimated `work` seconds for what it did.
    """

    finished: list[tuple[Piece, Arrays]] = dataclasses.field(default_factory=list)
    left: list[Piece] = dataclasses.field(default_factory=list)
    failure: Exception | None = None
    seconds: float = 0.0
    work: float = 0.0
    has_compiled: bool = False


def message(study: courier.Parcel, pieces: list[Piece], patience: float) -> bytes:
    return pickle.dumps((study, pieces, patience), protocol=5)


def answer(version: str, python: str | None, topic: str, message: bytes) -> bytes | str:
    """Run a task on a dask worker, and return the pickled outcome.

    A worker that must first be sent the study returns its address instead. A compilation is
    announced under `topic`. Nothing is unpickled on a worker that has the wrong versions.
    """
    from distributed import get_worker

    worker = get_worker()
    if reason := remote.unfitness(version, python, (__version__, remote.PYTHON)):
        raise RuntimeError(f"the worker {worker.address} {reason}")
    parcel, pieces, patience = pickle.loads(message)
    if (study := courier.opened(parcel)) is None:
        return worker.address
    outcome = carry_out(study, pieces, patience, lambda: worker.log_event(topic, "compiling"))
    return pickle.dumps(outcome, protocol=5)


def carry_out(
    study: Specification, pieces: list[Piece], patience: float, announce: Callable[[], None]
) -> Outcome:
    """Compute the pieces and time that.

    `announce` is called if a kernel has to be compiled first.
    """
    threads = blas.one_thread() if study.kind.uses_blas else contextlib.nullcontext()
    with threads, jit.watching(announce) as watch:
        outcome = compute(study, pieces, patience)
    outcome.seconds, outcome.has_compiled = watch.seconds, watch.has_compiled
    return outcome


def compute(study: Specification, pieces: list[Piece], patience: float) -> Outcome:
    """Compute the pieces, or as many as fit before `patience` seconds or the first failure."""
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
    reached, saved, parts = 0, piece.saved, list[Arrays]()
    while reached < len(piece.realizations):
        step, checkpoint = piece.step_from(reached), Checkpoint(_state_in(saved), should_pause)
        reading = _Reading(step.start)
        try:
            parts.append(_compute_step(study, piece, step, checkpoint, reading))
        except Pause as pause:
            saved = checkpoint.arrays() | {_SHARE_DONE: np.array(pause.share)}
            break
        except Exception as error:
            outcome.failure = _explained(error, study, piece, step, reading)
            break
        reached, saved = reached + len(step), None
        if should_pause():
            break
    if parts:
        joined = {name: np.concatenate([p[name] for p in parts], axis=1) for name in parts[0]}
        outcome.finished.append((piece.part(0, reached), joined if parts[1:] else parts[0]))
    if reached < len(piece.realizations):
        outcome.left.append(piece.part(reached, saved=saved))
        outcome.work += outcome.left[-1].seconds_done
    outcome.work += piece.seconds * reached / len(piece.realizations) - piece.seconds_done


def _state_in(saved: Arrays | None) -> Arrays:
    return {name: values for name, values in (saved or {}).items() if name != _SHARE_DONE}


@dataclasses.dataclass
class _Reading:
    """The cell whose chain was last asked for, which a refusal most likely concerns."""

    realization: int
    point: Point | None = None


class _Chains:
    """The chains of one point, and their signatures if the store keeps those."""

    def __init__(self, study: Specification, point: Point, reading: _Reading) -> None:
        self.model, self.point, self.reading = study.model, point, reading
        self._only = functools.cache(lambda: self.model.chain(point, 0))
        self._is_signed, self._signatures = SIGNATURE in witnesses(study), dict[int, float]()

    def chain(self, realization: int) -> Chain:
        self.reading.realization, self.reading.point = realization, self.point
        chain = self.model.chain(self.point, realization) if self.model.is_random else self._only()
        if self._is_signed and realization not in self._signatures:
            self._signatures[realization] = signature(chain)
        return chain

    def recipe(self, realizations: range) -> Recipe | None:
        self.reading.realization = realizations.start
        return self.model.recipe(self.point, realizations)

    def signatures(self, realizations: Iterable[int]) -> Floats:
        """The signatures of these chains, with 0 for one that has a bad rate."""
        for realization in (r for r in realizations if r not in self._signatures):
            with contextlib.suppress(InputError):
                self.chain(realization)
        return np.array([self._signatures.get(r, 0.0) for r in realizations])


def _compute_step(
    study: Specification, piece: Piece, step: range, checkpoint: Checkpoint, reading: _Reading
) -> Arrays:
    kept, chains = witnesses(study), [_Chains(study, point, reading) for point in piece.points]
    if SIGNATURE in kept:
        # The clocks of a trajectory may depend on the rates of its whole group.
        involved = groups.members(step.start) if study.kind.has_groups else step
        checkpoint.depends_on(
            "rates", lambda: [one.signatures(involved) for one in chains], atol=TOLERANCE
        )
    steps = []
    for place, own in zip(piece.places, chains, strict=True):
        work = step_of(study, place.point, place.shared, step, own.chain)
        steps.append((study.kind_at(place.point), dataclasses.replace(work, recipe_of=own.recipe)))
    arrays = steps[0][0].compute_abreast(steps, checkpoint)
    for name, values in arrays.items():
        if np.isnan(values).any():
            raise RunError(f"{name} came out as NaN")
    for name in kept:
        values = (
            [one.signatures(step) for one in chains] if name == SIGNATURE else cell_noise.EDITION
        )
        arrays[name] = np.full((piece.cells // len(piece.realizations), len(step)), values, float)
    return arrays


def step_of(
    study: Specification,
    point: Point,
    shared: Arrays,
    realizations: range,
    chain_of: ChainOf,
) -> Step:
    """The step for some realizations of a point, from its start to its end without a pause."""
    omega = study.model.frequencies(point, shared)
    value_of = functools.partial(study.model.value, point=point)
    seed = seed_at(point, study.seed)
    return Step(chain_of, realizations, point, omega, seed, value_of)


def _explained(
    error: Exception, study: Specification, piece: Piece, step: range, reading: _Reading
) -> Exception:
    cause, where = str(error), piece.describe(study, step)
    if isinstance(error, InputError):
        cause = f"{error}, in realization {reading.realization}"
        where = describe(study, reading.point or piece.points[0], step)
    elif not isinstance(error, RunError):
        origin = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error} (in {origin.name}, line {origin.lineno})"
    kind = InputError if isinstance(error, InputError) else RunError
    return kind(f"the task for {where} failed: {cause}")

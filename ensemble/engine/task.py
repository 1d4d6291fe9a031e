"""What a worker does: a pure function from a study and pieces of it to arrays."""

import contextlib
import dataclasses
import functools
import pickle
import time
import traceback
from collections.abc import Callable, Iterable
from typing import Any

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
from ensemble.physics.model.signature import is_same, signature
from ensemble.physics.monte_carlo import cell_noise, groups
from ensemble.study.formulas.definitions import Point, seed_at
from ensemble.study.kinds.base import ChainOf, Paused, Step
from ensemble.study.record.specification import Specification


@dataclasses.dataclass(frozen=True)
class Piece:
    """Some realizations at points of one region, which differ only in the `shared` frequencies.

    They are computed in steps
    of `stride` realizations, and `saved` is the state of the first step, if that was begun.
    `seconds` is the estimated cost, and `size` the bytes of the results.
    """

    region: Region
    points: NDArray[np.intp]
    point: Point
    shared: Arrays
    realizations: range
    stride: int
    seconds: float
    size: int
    saved: Arrays | None = None

    @property
    def cells(self) -> int:
        return len(self.points) * len(self.realizations)

    @property
    def seconds_done(self) -> float:
        """The part of `seconds` that had been done when its `saved` state was taken."""
        share = float((self.saved or {}).get("share done", 0))
        return share * self.seconds * self.end_of_step(0) / len(self.realizations)

    def end_of_step(self, index: int) -> int:
        """The index in `realizations` at which the step that contains this index ends."""
        before = self.realizations.start // self.realizations.step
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
        outcome.work += outcome.left[-1].seconds_done
    outcome.work += piece.seconds * reached / len(piece.realizations) - piece.seconds_done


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
    kept = witnesses(study)
    signatures: dict[int, float] = {}

    def chain_of(realization: int) -> Chain:
        reading[:] = [realization]
        chain = drawn(realization) if model.is_random else only()
        if SIGNATURE in kept and realization not in signatures:
            signatures[realization] = signature(chain)
        return chain

    def recipe_of(realizations: range) -> Recipe | None:
        reading[:] = [realizations.start]
        return model.recipe(piece.point, realizations)

    def signed(realizations: Iterable[int]) -> Floats:
        """The signatures of these chains, with 0 for one that has a bad rate."""
        for realization in (r for r in realizations if r not in signatures):
            with contextlib.suppress(InputError):
                chain_of(realization)
        return np.array([signatures.get(r, 0.0) for r in realizations])

    # The clocks of a trajectory depend on the rates of its whole group.
    involved = [*step, *(groups.members(step.start) if kind.has_groups else ())]
    if saved and SIGNATURE in kept and not is_same(saved.get(SIGNATURE), signed(involved)):
        saved = None
    try:
        work = step_of(study, piece.point, piece.shared, step, chain_of)
        more: Any = {"saved": saved, "should_pause": should_pause, "recipe_of": recipe_of}
        result = kind.compute(dataclasses.replace(work, **more))
    except InputError as error:
        raise InputError(f"{error}, in realization {reading[0]}") from None
    if isinstance(result, Paused):
        return Paused(result.state | {SIGNATURE: signed(involved)}) if SIGNATURE in kept else result
    for name, values in result.items():
        if np.isnan(values).any():
            raise RunError(f"{name} came out as NaN")
    arrays = {n: v.swapaxes(0, 1) if kind.has_frequency else v[None] for n, v in result.items()}
    for name in kept:
        values = signed(step) if name == SIGNATURE else cell_noise.EDITION
        arrays[name] = np.full((len(piece.points), len(step)), values, float)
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
    members_of = groups.members if study.kind.has_groups else None
    seed = seed_at(point, study.seed)
    return Step(chain_of, realizations, members_of, point, omega, seed, value_of)


def _explained(error: Exception, where: str) -> Exception:
    cause = str(error)
    if not isinstance(error, InputError | RunError):
        origin = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error} (in {origin.name}, line {origin.lineno})"
    kind = InputError if isinstance(error, InputError) else RunError
    return kind(f"the task for {where} failed: {cause}")

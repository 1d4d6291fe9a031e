"""Refusing a store whose functions have been edited, or no longer give some of its cells."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Iterator

import numpy as np

from ensemble.engine import blas
from ensemble.engine.recheck.choice import Cell, choose
from ensemble.engine.store.layout import NOISE, SIGNATURE
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import describe
from ensemble.engine.task import step_of
from ensemble.errors import AccuracyWarning, InputError
from ensemble.physics.chain import Arrays
from ensemble.physics.model.signature import is_same, signature
from ensemble.physics.monte_carlo import cell_noise
from ensemble.study.functions import sources
from ensemble.study.functions.function import Function
from ensemble.study.record.specification import Specification, Table

MOST_SECONDS = 60.0
"""No further cell is computed after this time."""
_RELATIVE, _ABSOLUTE = 1e-5, 1e-12
"""Results may differ by so much, which allows for single precision and for another processor."""

_SEED_0 = (
    "the stored cells from releases before 0.4 all have the same thermal noise, since simulate then"
    " had seed 0 in every cell, so the errors are far too small; run the study into a new store"
)


@dataclasses.dataclass
class Verdict:
    """A store may be used, with these doubts: `checked` of its `count` cells agree."""

    count: int = 0
    checked: int = 0
    doubts: list[str] = dataclasses.field(default_factory=list)


def recheck(tiles: Tiles, stored_sources: Table) -> Verdict:
    """Refuse the store unless the functions of its layout's study are those that made its cells."""
    (cells, count), study = choose(tiles), tiles.layout.study
    verdict, deadline = Verdict(count), time.monotonic() + MOST_SECONDS
    for field, function in study.functions.items() if count else ():
        path = sources.changed(stored_sources.get(field, {}), study.sources[field])
        if path is not None:
            what = f"{path}, which the function {function.name} reads," if path else ""
            what = (
                f"{what} has changed" if path else f"the function {function.name} has been edited"
            )
            raise _refusal(tiles, f"{field}: {what}.", "")
    threads = blas.one_thread() if study.kind.uses_blas else contextlib.nullcontext()
    with threads, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for cell in cells:
            verdict.checked += _agrees(tiles, cell, verdict.doubts)
            if time.monotonic() > deadline:
                break
    if cells and not (verdict.checked or stored_sources):
        verdict.doubts.append(
            f"the stored cells could not be checked against {_named(study.functions)}, because they"
            " have the thermal noise of an earlier release. Unless you know that nothing has"
            " changed, run the study into a new store"
        )
    return verdict


def _agrees(tiles: Tiles, cell: Cell, doubts: list[str]) -> bool:
    """Whether a cell is as it was stored. Only one with older thermal noise may fail to be."""
    study = tiles.layout.study
    of_rates = {*map(study.model.field, study.model.supplied)}
    suspects = study.functions
    if not np.isnan(stored := cell.values.get(SIGNATURE, np.nan)):
        with _blaming(
            tiles, {field: f for field, f in suspects.items() if field in of_rates}, cell
        ):
            if not is_same(stored, signature(study.model.chain(cell.point, cell.realization))):
                raise _Differs("the rates are not those that the stored cell had")
        if not (suspects := {field: f for field, f in suspects.items() if field not in of_rates}):
            return True
    is_older = cell.values.get(NOISE) != cell_noise.EDITION
    if is_older and study.kind.has_noise:
        return False
    with _blaming(tiles, suspects, cell), cell_noise.watching() as seeds:
        if not (difference := _difference(cell.values, _computed(study, cell))):
            return True
        if not (is_older and seeds):
            raise _Differs(difference)
    if None in seeds and np.isnan(cell.values[NOISE]) and _SEED_0 not in doubts:
        doubts.append(_SEED_0)
    return False


def _computed(study: Specification, cell: Cell) -> Arrays:
    one, kind = range(cell.realization, cell.realization + 1), study.kind_at(cell.point)
    chain_of = functools.partial(study.model.chain, cell.point)
    results = kind.compute(step_of(study, cell.point, cell.shared, one, chain_of))
    index = (0, 0) if kind.has_frequency else 0
    return {name: values[index] for name, values in results.items() if name in cell.values}


def _difference(stored: Arrays, fresh: Arrays) -> str:
    """The first difference that rounding does not explain, in words, or else an empty text."""
    for name, values in fresh.items():
        if values.shape != (old := stored[name]).shape:
            return f"{name} has the shape {old.shape} in the store and {values.shape} now"
        if (is_other := ~np.isclose(values, old, _RELATIVE, _ABSOLUTE)).any():
            place = np.unravel_index(is_other.argmax(), values.shape)
            label = f"{name}{[int(k) for k in place] or ''}"
            return f"{label} is {old[place]:.10g} in the store and {values[place]:.10g} now"
    return ""


def _named(functions: dict[str, Function]) -> str:
    return f"the function {' or '.join(dict.fromkeys(f.name for f in functions.values()))}"


def _refusal(tiles: Tiles, cause: str, hint: str) -> InputError:
    return InputError(
        f"{tiles.folder} holds a different study; choose another store.\n  {cause}\n"
        f"  {hint}If you know that the difference is harmless, run with recheck=False."
    )


@contextlib.contextmanager
def _blaming(tiles: Tiles, functions: dict[str, Function], cell: Cell) -> Iterator[None]:
    """Refuse the store if this cell differs, or cannot be computed any more."""
    try:
        yield
    except Exception as error:
        known = isinstance(error, _Differs | InputError)
        cause = str(error) if known else f"it now raises {type(error).__name__}: {error}"
        point = {**cell.point, **{name: values[0] for name, values in cell.shared.items()}}
        where = describe(tiles.layout.study, point, range(cell.realization, cell.realization + 1))
        raise _refusal(
            tiles,
            f"{', '.join(functions)}: {_named(functions)}, or something that it reads, has changed:"
            f" at {where}, {cause}.",
            "An input file or a library may be the cause. ",
        ) from None


class _Differs(Exception):
    """A stored cell is not what its study now gives."""

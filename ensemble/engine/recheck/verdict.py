"""Computing the chosen cells again, within a bounded time, and refusing a store that differs."""

import collections
import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator

from ensemble.engine import blas
from ensemble.engine.recheck import comparison
from ensemble.engine.recheck.choice import Cell, Choice, choose
from ensemble.engine.store.layout import NOISE, SIGNATURE
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import describe
from ensemble.engine.task import step_of
from ensemble.errors import AccuracyWarning, InputError
from ensemble.physics.chain import Arrays, Chain, scaled
from ensemble.physics.model.signature import is_same, signature
from ensemble.physics.monte_carlo import cell_noise
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS
from ensemble.study.functions.function import Function
from ensemble.study.kinds.base import Cost

LEAST_SECONDS, MOST_SECONDS = 1.0, 60.0
_SHARE = 0.02
"""Beyond the foremost cells, the check may take this share of the time that the store took."""
_NUDGES = 4
_NOISY_CELLS, _FEWEST_OUTLIERS, _RUNS = 5, 3, 6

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


def recheck(tiles: Tiles, costs: dict[int, Cost]) -> Verdict:
    """Refuse the store unless the functions of its layout's study still give its cells."""
    choice, study = choose(tiles), tiles.layout.study
    if not choice.count:
        return Verdict()
    threads = blas.one_thread() if study.kind.uses_blas else contextlib.nullcontext()
    with threads, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        judge = _Judge(tiles, costs, choice)
        signed = judge.by_signatures()
        checked = judge.by_results() if study.measures_by_function or not signed else signed
    return Verdict(choice.count, checked, judge.doubts)


class _Judge:
    def __init__(self, tiles: Tiles, costs: dict[int, Cost], choice: Choice) -> None:
        self.folder, self.layout, self.study = tiles.folder, tiles.layout, tiles.layout.study
        self.costs, self.choice, self.cells = costs, choice, choice.foremost + choice.others
        self.start = time.monotonic()
        self.doubts: list[str] = []
        # Once the rates are known to be the same, only the kind can be at fault.
        self.suspects = self.study.functions

    def _seconds(self, cell: Cell) -> float:
        sites = cell.point["sites"]
        nearest = min(self.costs, key=lambda length: abs(length - sites))
        return self.costs[nearest].seconds(1) * max(1, sites / nearest) ** 2

    def _has_time(self, seconds: float) -> bool:
        return time.monotonic() + seconds < self.start + MOST_SECONDS

    def _in_time(self, seconds_of: Callable[[Cell], float]) -> Iterator[Cell]:
        yield from (cell for cell in self.choice.foremost if self._has_time(seconds_of(cell)))
        work = self.choice.count * sum(map(seconds_of, self.cells)) / len(self.cells)
        end = time.monotonic() + max(_SHARE * work, LEAST_SECONDS)
        for cell in self.choice.others:
            if time.monotonic() + seconds_of(cell) < end and self._has_time(seconds_of(cell)):
                yield cell

    def by_signatures(self) -> int:
        """Make the rates of cells again, and return how many were found to be the same."""
        of_rates = {*map(self.study.model.field, self.study.model.supplied)}
        count, rates = 0, {field: f for field, f in self.suspects.items() if field in of_rates}
        for cell in self._in_time(lambda _: 0.0) if rates else ():
            if (stored := cell.values[SIGNATURE]) == stored:
                with self._blaming(rates, cell):
                    chain = self.study.model.chain(cell.point, cell.realization)
                    if not is_same(stored, signature(chain)):
                        raise _Differs("the rates are not those that the stored cell had")
                count += 1
        if count:
            self.suspects = {field: f for field, f in self.suspects.items() if field not in rates}
        return count

    def by_results(self) -> int:
        """Compute cells again, and return how many gave their stored results."""
        agreeing = [self._agrees(cell) for cell in self._in_time(self._seconds)]
        if not agreeing and self.study.measures_by_function:
            agreeing = [self._agrees(min(self.cells, key=self._seconds))]
        if not any(agreeing):
            how = "only roughly" if self._by_statistics() else "not at all"
            self.doubts.append(
                f"the stored cells could be checked {how} against {self._named(self.suspects)},"
                " because they have the thermal noise of an earlier release or take too long."
                " Unless you know that nothing has changed, run the study into a new store"
            )
        return sum(agreeing)

    def _agrees(self, cell: Cell) -> bool:
        """Whether a cell gives its stored results. Only one with older noise may fail to."""
        nudge = functools.cache(lambda k: self._computed(cell, 1 + 3 * k * 2.0**-52))

        def nudged() -> Iterator[Arrays]:
            for k in range(1, _NUDGES + 1):
                if k == 1 or self._has_time(self._seconds(cell)):
                    yield nudge(k)

        with self._blaming(self.suspects, cell):
            with cell_noise.watching() as watch:
                fresh = self._computed(cell)
            if not (difference := comparison.difference(cell.values, fresh, nudged)):
                return True
            if not (self._is_older(cell) and (watch.has_noise or self.study.kind.has_noise)):
                raise _Differs(difference)
        if watch.has_cells_noise and _SEED_0 not in self.doubts:
            self.doubts.append(_SEED_0)
        return False

    def _is_older(self, cell: Cell) -> bool:
        return cell.values.get(NOISE) != cell_noise.EDITION

    def _by_statistics(self) -> bool:
        """Refuse results that lie far outside their thermal noise. Say if there was time."""
        counts: collections.Counter[str] = collections.Counter()
        cells = [cell for cell in self.cells if self._is_older(cell)][-_NOISY_CELLS:]
        if len(cells) < _FEWEST_OUTLIERS or not self._has_time(
            _RUNS * sum(map(self._seconds, cells))
        ):
            return False
        for cell in cells:
            with self._blaming(self.suspects, cell):
                runs = [self._computed(cell, variant=k + 1) for k in range(_RUNS)]
                counts.update({*comparison.outliers(cell.values, runs)} - {*DIAGNOSTICS})
                for name in (n for n, count in counts.items() if count >= _FEWEST_OUTLIERS):
                    raise _Differs(f"and in other cells, {name} is off by far more than its noise")
        return True

    def _computed(self, cell: Cell, factor: float = 1.0, variant: int = 0) -> Arrays:
        """A cell's results, with its rates times `factor` and for a `variant` of its noise."""
        study, one = self.study, range(cell.realization, cell.realization + 1)

        def chain_of(realization: int) -> Chain:
            return scaled(study.model.chain(cell.point, realization), factor)

        step = step_of(study, cell.point, cell.shared, one, chain_of)
        # A simulation's seed is that of its noise alone, and a function's is also that of its rng.
        step = dataclasses.replace(step, seed=step.seed + variant * study.kind.has_noise)
        kind = study.kind_at(cell.point)
        with cell_noise.watching(variant) if variant else contextlib.nullcontext():
            results = kind.compute(step)
        index = (0, 0) if kind.has_frequency else 0
        return {n: v[index] for n, v in results.items() if study.variables[n].role == "result"}

    def _named(self, functions: dict[str, Function]) -> str:
        return f"the function {' or '.join(dict.fromkeys(f.name for f in functions.values()))}"

    @contextlib.contextmanager
    def _blaming(self, functions: dict[str, Function], cell: Cell) -> Iterator[None]:
        """Refuse the store if this cell differs, or cannot be computed any more."""
        try:
            yield
        except Exception as error:
            known = isinstance(error, _Differs | InputError)
            cause = str(error) if known else f"it now raises {type(error).__name__}: {error}"
            point = {**cell.point, **{name: values[0] for name, values in cell.shared.items()}}
            where = describe(self.study, point, range(cell.realization, cell.realization + 1))
            raise InputError(
                f"{self.folder} holds a different study; choose another store.\n"
                f"  {', '.join(functions)}: {self._named(functions)}, or something that it reads,"
                f" has changed: at {where}, {cause}.\n"
                "  An input file or a library may be the cause too. If you know that the difference"
                " is harmless, run with recheck=False."
            ) from None


class _Differs(Exception):
    """A stored cell is not what its study now gives."""

"""Continuous-time Monte Carlo."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PrivateAttr, field_validator, model_validator

from ensemble.errors import Doubt, InputError
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.derived_observables import DERIVED
from ensemble.physics.model.observables import SIMULATED, TIMED, WINDOW, refuse_exact_only
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo import groups
from ensemble.physics.monte_carlo.auto import choosing
from ensemble.physics.monte_carlo.auto.wish import Wish, is_auto
from ensemble.physics.monte_carlo.cells import Cell, Point
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.measuring import checks, convergence, halves, repeated
from ensemble.physics.monte_carlo.measuring.checks import CHECKS, DRIFTS, OF_AUTO, TIME
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS, OF_CURRENT, declared_error
from ensemble.physics.monte_carlo.measuring.schedule import Protocol, Window
from ensemble.physics.monte_carlo.results import results_of
from ensemble.physics.monte_carlo.starts import typical_states
from ensemble.study.formulas.definitions import Definitions
from ensemble.study.kinds.base import Averages, ChainOf, Cost, Shortcut, Step
from ensemble.study.kinds.measured import Measured

_FEWEST = groups.FEWEST * groups.SIZE


class Simulation(Measured):
    share_clocks: bool = False

    has_noise: ClassVar[bool] = True
    uses_blas: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (*SIMULATED, *DERIVED)
    incidental: ClassVar[tuple[str, ...]] = ("checkpoint_seconds", "tilts")

    _is_random: bool = PrivateAttr(True)
    _is_formula: tuple[str, ...] = PrivateAttr(())
    _piloted: dict[Any, dict[Any, Any]] = PrivateAttr({})
    """For each point without disorder, what its one pilot has found in this process."""

    @field_validator("observables")
    @classmethod
    def _can_be_simulated(cls, observables: tuple[Any, ...]) -> tuple[Any, ...]:
        refuse_exact_only(observables)
        return observables

    @model_validator(mode="after")
    def _may_share_clocks(self) -> Self:
        for name in (name for name in self.wanted if name in TIMED and self.share_clocks):
            raise InputError(
                f"share_clocks is for steady observables only, and {name} is none: at a given time"
                " the members of a group can be nearly the same. Remove one of the two"
            )
        return self

    @property
    def free_options(self) -> tuple[str, ...]:
        return *self.incidental, *(("max_time",) if self.is_steady else WINDOW)

    def for_model(self, model: Definitions, sites: int) -> Self:
        kind = super().for_model(model, sites)
        kind._is_random, kind._is_formula, kind._piloted = model.is_random, (*model.options,), {}
        return kind

    @property
    def has_groups(self) -> bool:
        return self.share_clocks

    def check_realizations(self, count: int) -> None:
        if self.share_clocks and count < _FEWEST:
            raise InputError(
                f"share_clocks needs at least {_FEWEST} realizations, not {count}, since an honest"
                f" error takes {groups.FEWEST} groups of {groups.SIZE}. Raise realizations, or"
                " remove share_clocks"
            )

    @property
    def reviewed(self) -> tuple[str, ...]:
        own = checks.declared(self.function_names)
        return (
            "density",
            *DIAGNOSTICS,
            *CHECKS,
            *OF_AUTO,
            checks.PASSAGES,
            halves.NOISE + "passage_time",
            *own,
        )

    @property
    def _is_auto(self) -> bool:
        return self.wish.is_auto and self.is_steady

    def variables(self) -> dict[str, Variable]:
        found = super().variables()
        diagnostics = DIAGNOSTICS if "density" in self.wanted else {}
        of_run = CHECKS if self.is_steady else {}
        of_run = of_run | checks.OF_PASSAGE_TIME if "passage_time" in self.wanted else of_run
        of_current = OF_CURRENT if "current" in self.wanted else {}
        drifts = {name: check for name, check in of_run.items() if name in DRIFTS}
        of_species = diagnostics | drifts | of_current | repeated.declared(self.wanted)
        own = checks.declared(self.function_names)
        for name in self.function_names:
            own |= {} if found[name].dims else declared_error(name)
        # A time that is an expression is known already, and a swept name may have its name.
        times = {n: v for n, v in OF_AUTO.items() if self._is_auto and n not in self._is_formula}
        # Without disorder, samples do not differ, so large arrays need not record their noise.
        steady = {n: v for n, v in found.items() if n not in TIMED}
        noisy = {n: v for n, v in steady.items() if self._is_random or v.dims in ((), ("species",))}
        added = diagnostics | of_run | self._by_species(of_species) | own | halves.declared(noisy)
        added |= times | groups.RECORD
        for name in found.keys() & added.keys():
            raise InputError(f"the results would use the name '{name}' twice; choose another")
        return found | added

    @property
    def effort(self) -> float:
        return 1.0 if self._is_auto else self.protocol(2).end or 1.0

    def shortcut(self) -> Shortcut | None:
        if self.share_clocks or {*self.wanted} & {*TIMED}:
            return None
        advice = (
            f"the option share_clocks = true, in a new store of at least {_FEWEST} realizations"
        )
        return Shortcut(self.model_copy(update={"share_clocks": True}), _FEWEST, advice)

    def _point(self, chain_of: ChainOf, piloted: dict[Any, Any] | None = None) -> Point:
        return Point(chain_of, self.start, self._is_random, self.share_clocks, piloted)

    def protocol(self, sites: int, value_of: Callable[[str], Any] | None = None) -> Protocol:
        return dataclasses.replace(super().protocol(sites, value_of), keeps_noise=self._is_random)

    def ceilings(self, chain_of: ChainOf, sites: int, realizations: Iterable[int]) -> list[float]:
        """The ceiling on the times that are "auto", for some realizations of a point."""
        point, protocol = self._point(chain_of), self.protocol(sites)
        return [choosing.ceiling_of(Cell(point, r, protocol, 0), self.wish) for r in realizations]

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        point = self._point(lambda realization: chain_of(realization) if realization else chain)
        cell = Cell(point, 0, self.protocol(chain.sites), 0)
        if self._is_auto:
            cell = dataclasses.replace(cell, protocol=choosing.likely_protocol(cell, self.wish))
        sampler = choose(cell)
        cell.protocol.check_length(sampler.cadence.steps)
        seconds, memory, lanes, company = sampler.effort(cell)
        if repeated.declared(self.wanted):
            # The results of the first run are kept during the second, to take their difference.
            arrays = 2 + len(self.times) * ("profile_t" in self.wanted)
            kept = 8 * chain.sites * chain.species * arrays
            seconds, memory = 2 * seconds, memory + lanes * kept
            company = company and company._replace(
                seconds=2 * company.seconds, memory_each=company.memory_each + kept
            )
        return Cost(seconds, 0.0, memory, lanes, self.effort, company)

    def compute(self, step: Step) -> Arrays:
        found = self.compute_abreast([(self, step)], Checkpoint())
        return {name: values[0] for name, values in found.items()}

    def compute_abreast(self, steps: Sequence[tuple[Self, Step]], checkpoint: Checkpoint) -> Arrays:
        cells, wishes = list[Cell](), list[Wish]()
        for kind, step in steps:
            is_kept = self._is_auto and not self._is_random
            piloted = self._piloted.setdefault((*step.point.items(),), {}) if is_kept else None
            point = kind._point(step.chain_of, piloted)
            protocol = kind.protocol(step.sites, step.value_of)
            cells += [Cell(point, r, protocol, step.seed) for r in step.realizations]
            wishes += [kind.wish] * len(step.realizations)
        if self.functions:
            # Sums that another function has begun must not be taken up.
            firsts = cells[:: len(steps[0][1].realizations)]
            checkpoint.depends_on("functions", lambda: [*map(_signature, firsts)], rtol=1e-9)
        runs_twice = bool(repeated.declared(self.wanted))
        found = results_of(cells, wishes, self.wanted, checkpoint, runs_twice)
        found = self._as_declared(found, steps[0][1].sites)
        return {name: v.reshape(len(steps), -1, *v.shape[1:]) for name, v in found.items()}

    def review(self, averages: Averages) -> Iterator[Doubt]:
        if not self.is_steady:
            return
        known = {**averages.mean, **averages.options}
        times = (known.get(name, getattr(self, name)) for name in Window._fields)
        # A selection may have left out the times that were chosen.
        window = Window(*(np.nan if isinstance(time, str) else time for time in times))
        is_piloted = all(
            name in averages.mean and is_auto(getattr(self, name)) for name in Window._fields
        )
        evidence = dataclasses.replace(averages, is_piloted=is_piloted)
        yield from convergence.review(window, evidence, self.function_names)
        yield Doubt(
            np.isnan(averages.get(TIME)) & (averages.get("thermal_error") == 0),
            "nothing shows whether the run has relaxed: the density never changed, and the cells"
            " have no other checks, as in format 1; run the study into a new store",
        )


def _signature(cell: Cell) -> Any:
    """Numbers by which a change of the functions that a cell measures shows."""
    shape = cell.point.start.shape
    states = typical_states(shape, cell.point.initial, min(max(2**20 // shape.sites, 4), 64))
    return [function.signature(states) for function in cell.protocol.measurement.functions]

"""Continuous-time Monte Carlo."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import field_validator, model_validator

from ensemble.errors import Doubt, InputError
from ensemble.physics.chain import Arrays, Chain, Floats
from ensemble.physics.model.derived_observables import DERIVED, derive_each
from ensemble.physics.model.moves import Shape, moves_of
from ensemble.physics.model.observables import SIMULATED, TIMED, refuse_exact_only
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo import costs, group, groups
from ensemble.physics.monte_carlo.attempts.clocks import FIRST_MEMBERS, Clocks
from ensemble.physics.monte_carlo.auto import pilot
from ensemble.physics.monte_carlo.measuring import checks, convergence, repeated
from ensemble.physics.monte_carlo.measuring.checks import CHECKS, DRIFTS, OF_AUTO, TIME
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS, OF_CURRENT, declared_error
from ensemble.physics.monte_carlo.measuring.schedule import Protocol, Window
from ensemble.physics.monte_carlo.methods import KERNEL, Method, is_independent
from ensemble.physics.monte_carlo.starts import typical_states
from ensemble.physics.streams import key
from ensemble.study.kinds.base import Averages, ChainOf, Cost, Paused, Step
from ensemble.study.kinds.measured import Measured

_FIRST, _CHOSEN, _FUNCTIONS = "first run ", "chosen ", "signature of the observables"
_Protocols = Protocol | list[Protocol]


class Simulation(Measured):
    share_clocks: bool = False

    has_noise: ClassVar[bool] = True
    uses_blas: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (*SIMULATED, *DERIVED)
    incidental: ClassVar[tuple[str, ...]] = ("checkpoint_seconds", "tilts")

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
    def has_groups(self) -> bool:
        return self.share_clocks

    def check_realizations(self, count: int) -> None:
        if self.share_clocks and count < (least := groups.FEWEST * groups.SIZE):
            raise InputError(
                f"share_clocks needs at least {least} realizations, not {count}, since an honest"
                f" error takes {groups.FEWEST} groups of {groups.SIZE}. Raise realizations, or"
                " remove share_clocks"
            )

    @property
    def reviewed(self) -> tuple[str, ...]:
        own = checks.declared(self.function_names)
        return "density", *DIAGNOSTICS, *CHECKS, *OF_AUTO, checks.PASSAGES, *own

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
        times = {n: v for n, v in OF_AUTO.items() if self._is_auto and n not in self._evaluated}
        added = diagnostics | of_run | self._by_species(of_species) | own | times
        added |= groups.RECORD if self.share_clocks else {}
        for name in found.keys() & added.keys():
            raise InputError(f"the results would use the name '{name}' twice; choose another")
        return found | added

    @property
    def effort(self) -> float:
        return 1.0 if self._is_auto else self.protocol(2).end or 1.0

    def cost(self, chain: Chain, chain_of: ChainOf) -> Cost:
        once = self._cost_of_run(chain, chain_of)
        if not repeated.declared(self.wanted):
            return once
        # The results of the first run are kept during the second, and their difference is taken.
        profiles = chain.species * (2 + len(self.times) * ("profile_t" in self.wanted))
        kept = 8 * once.lanes * chain.sites * profiles
        return dataclasses.replace(once, setup=2 * once.setup, memory=once.memory + kept)

    def _cost_of_run(self, chain: Chain, chain_of: ChainOf) -> Cost:
        protocol, model = self.protocol(chain.sites), moves_of(chain)
        if self._is_auto:
            protocol = pilot.likely_protocol(chain_of, protocol, self.wish)
        load, model_of = costs.Load.of(model), lambda realization: moves_of(chain_of(realization))
        if plan := group.passage_plan(model, model_of, protocol):
            lanes, seconds, memory = costs.of_passage(protocol, chain.sites, plan.nanoseconds)
            return Cost(seconds, 0.0, memory, lanes, self.effort)
        clocks, may_share = Clocks([model], model.shape), costs.may_share(protocol, load)
        may_share &= self.share_clocks
        if may_share and not clocks.is_even:
            first = group.valid_models(model_of, range(FIRST_MEMBERS), range(1))
            clocks = Clocks(first, model.shape)
        method, varying = clocks.cheapest(may_share), None
        protocol.check_length(clocks.steps(method))
        if method is Method.SLICED:
            rates = map(model.rate, clocks.row.names.values())
            varying = sum(len(rate) > 1 or not clocks.is_even for rate in rates)
        lanes = costs.lanes_at_once(protocol, load, varying)
        seconds = costs.seconds(protocol, load, lanes, method, clocks.steps(method))
        memory = costs.memory(protocol, load, lanes, varying)
        return Cost(seconds, 0.0, memory, lanes, self.effort, is_grouped=True)

    def compute(self, step: Step) -> Arrays | Paused:
        protocol, saved = self.protocol(step.sites, step.value_of), step.saved or {}
        if not protocol.measurement.functions:
            return self._compute(step, protocol, saved)
        # Sums that another function has begun must not be taken up.
        signature = functools.cache(lambda: _signature(step, protocol))
        is_same = saved and np.allclose(saved[_FUNCTIONS], signature(), 1e-9, 0, equal_nan=True)
        found = self._compute(step, protocol, saved if is_same else {})
        return (
            Paused(found.state | {_FUNCTIONS: signature()}) if isinstance(found, Paused) else found
        )

    def _compute(self, step: Step, protocol: Protocol, saved: Arrays) -> Arrays | Paused:
        formulas, chosen = self._derivations(step), _kept(saved, _CHOSEN)
        if self._is_auto and not chosen:
            arguments = step.chain_of, step.members_of, step.realizations, protocol, self.wish
            is_chosen, chosen = pilot.choose_times(*arguments, step.seed, saved, step.should_pause)
            if not is_chosen:
                return Paused(chosen)
            saved = {}
        found = self._measure(
            step, pilot.with_times(protocol, chosen) if chosen else protocol, saved
        )
        if isinstance(found, Paused):
            return Paused(found.state | _keep(chosen, _CHOSEN))
        found = found | derive_each(formulas, found) | chosen
        found |= checks.passages(self.wanted, found, chosen.get("duration", protocol.duration))
        found[groups.SHARES] = 1.0 * ~is_independent(found[KERNEL])
        return self._as_declared(found, step.sites) | {groups.SHARES: found[groups.SHARES]}

    def _measure(self, step: Step, protocol: _Protocols, saved: Arrays) -> Arrays | Paused:
        if not repeated.declared(self.wanted):
            return _run(step, protocol, step.seed, saved)
        if not (first := _kept(saved, _FIRST)):
            found = _run(step, protocol, step.seed, saved)
            if isinstance(found, Paused):
                return _paused(found, {})
            first, saved = found, {}
        second = _run(step, protocol, key(step.seed, "second run"), saved)
        if isinstance(second, Paused):
            return _paused(second, first)
        is_ring = step.chain_of(step.realizations[0]).is_ring
        return first | repeated.covariances(first, second["profile"], is_ring)

    def review(self, averages: Averages) -> Iterator[Doubt]:
        if not self.is_steady:
            return
        known = {**averages.mean, **averages.options}
        times = (known.get(name, getattr(self, name)) for name in Window._fields)
        # A selection may have left out the times that were chosen.
        window = Window(*(np.nan if isinstance(time, str) else time for time in times))
        is_piloted = all(
            name in averages.mean and pilot.is_auto(getattr(self, name)) for name in Window._fields
        )
        evidence = dataclasses.replace(averages, is_piloted=is_piloted)
        yield from convergence.review(window, evidence, self.function_names)
        yield Doubt(
            np.isnan(averages.get(TIME)) & (averages.get("thermal_error") == 0),
            "nothing shows whether the run has relaxed: the density never changed, and the cells"
            " have no other checks, as in format 1; run the study into a new store",
        )


def _run(step: Step, protocol: _Protocols, seed: int, saved: Arrays) -> Arrays | Paused:
    """Simulate the step's chains, with the thermal noise and initial states of a seed."""
    is_finished, arrays = group.simulate_group(
        step.chain_of, step.members_of, step.realizations, protocol, seed, saved, step.should_pause
    )
    return arrays if is_finished else Paused(arrays)


def _signature(step: Step, protocol: Protocol) -> Floats:
    shape = Shape.of(step.chain_of(step.realizations[0]))
    states = typical_states(shape, protocol.initial, min(max(2**20 // shape.sites, 4), 64))
    return np.array([function.signature(states) for function in protocol.measurement.functions])


def _keep(results: Arrays, prefix: str) -> Arrays:
    return {prefix + name: values for name, values in results.items()}


def _kept(saved: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): v for name, v in saved.items() if name.startswith(prefix)}


def _paused(run: Paused, first: Arrays) -> Paused:
    """The state of one of two runs, with the results of the `first` if that is finished."""
    share = (run.state["share done"] + bool(first)) / 2
    return Paused(run.state | _keep(first, _FIRST) | {"share done": np.array(share)})

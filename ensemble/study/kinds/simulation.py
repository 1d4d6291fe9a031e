"""Continuous-time Monte Carlo."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ensemble.errors import Doubt
from ensemble.physics.chain import Arrays, Chain
from ensemble.physics.model.moves import moves_of
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo import costs, group
from ensemble.physics.monte_carlo.attempts.clocks import FIRST_MEMBERS, Clocks
from ensemble.physics.monte_carlo.measuring import convergence, repeated
from ensemble.physics.monte_carlo.measuring.checks import CHECKS, DRIFTS, TIME
from ensemble.physics.monte_carlo.measuring.noise import DIAGNOSTICS, OF_CURRENT
from ensemble.physics.monte_carlo.measuring.schedule import Window
from ensemble.physics.monte_carlo.methods import RECORD, Method
from ensemble.physics.streams import key
from ensemble.study.kinds.base import Averages, ChainOf, Cost, Paused, Step
from ensemble.study.kinds.measured import Measured

_FIRST = "first run "


class Simulation(Measured):
    has_groups: ClassVar[bool] = True
    uses_blas: ClassVar[bool] = False
    reviewed: ClassVar[tuple[str, ...]] = ("density", *DIAGNOSTICS, *CHECKS)

    def variables(self) -> dict[str, Variable]:
        diagnostics = DIAGNOSTICS if "density" in self.wanted else {}
        checks = CHECKS if self.measurement(2).is_steady else {}
        of_current = OF_CURRENT if "current" in self.wanted else {}
        drifts = {name: check for name, check in checks.items() if name in DRIFTS}
        of_species = diagnostics | drifts | of_current | repeated.declared(self.wanted)
        return super().variables() | diagnostics | checks | self._by_species(of_species) | RECORD

    @property
    def effort(self) -> float:
        return self.protocol(2).end or 1.0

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
        load, model_of = costs.Load.of(model), lambda realization: moves_of(chain_of(realization))
        if plan := group.passage_plan(model, model_of, protocol):
            lanes, seconds, memory = costs.of_passage(protocol, chain.sites, plan.nanoseconds)
            return Cost(seconds, 0.0, memory, lanes, self.effort)
        clocks, may_share = Clocks([model], model.shape), costs.may_share(protocol, load)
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
        if not repeated.declared(self.wanted):
            return self._run(step, step.seed, step.saved)
        saved = step.saved or {}
        first = {n.removeprefix(_FIRST): v for n, v in saved.items() if n.startswith(_FIRST)}
        if not first:
            found = self._run(step, step.seed, saved)
            if isinstance(found, Paused):
                return _paused(found, {})
            first, saved = found, {}
        second = self._run(step, key(step.seed, "second run"), saved)
        if isinstance(second, Paused):
            return _paused(second, first)
        is_ring = step.chain_of(step.realizations[0]).is_ring
        return first | repeated.covariances(first, second["profile"], is_ring)

    def _run(self, step: Step, seed: int, saved: Arrays | None) -> Arrays | Paused:
        """Simulate the step's chains, with the thermal noise and initial states of a seed."""
        is_finished, arrays = group.simulate_group(
            step.chain_of,
            step.members_of,
            step.realizations,
            self.protocol(step.sites),
            seed,
            saved,
            step.should_pause,
        )
        return arrays if is_finished else Paused(arrays)

    def review(self, averages: Averages) -> Iterator[Doubt]:
        if not self.measurement(2).is_steady:
            return
        window = Window(*(averages.options.get(n, getattr(self, n)) for n in Window._fields))
        yield from convergence.review(window, averages)
        yield Doubt(
            np.isnan(averages.get(TIME)) & (averages.get("thermal_error") == 0),
            "nothing shows whether the run has relaxed: the density never changed, and the cells"
            " have no other checks, as in format 1; run the study into a new store",
        )


def _paused(run: Paused, first: Arrays) -> Paused:
    """The state of one of two runs, with the results of the `first` if that is finished."""
    share = (run.state["share done"] + bool(first)) / 2
    kept = {_FIRST + name: values for name, values in first.items()}
    return Paused(run.state | kept | {"share done": np.array(share)})

"""The observables of any list of moves, from the master equation among the states it can reach."""

import functools
import math

import numpy as np

from ensemble.errors import RunError
from ensemble.physics.chain import Floats
from ensemble.physics.exact.evolution import most_steps
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.exact.master import fluctuations, states
from ensemble.physics.exact.master.markov import DENSE_STATES, Process
from ensemble.physics.exact.mixing import mixed_variance
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.moves import MoveList
from ensemble.physics.model.observables import EXACT_ONLY, TIMED, Measurement
from ensemble.physics.model.users_observables import UsersObservable, batch_length


def solve(model: MoveList, measurement: Measurement, initial: Initial) -> dict[str, Floats]:
    """The observables that were asked for, and perhaps others that come with them."""
    equation = _Equation(model, initial)
    try:
        results = _by_species(equation, measurement)
        means = {function.name: equation.mean(function) for function in measurement.functions}
        if "firings" in measurement.observables:
            made = equation.space.firings(model, equation.steady)
            means["firings"] = np.array([made.get(name, 0.0) for name in measurement.moves])
    except OutOfReach as reason:
        can_simulate = not {*EXACT_ONLY} & {*measurement.observables}
        advice = "kind 'simulation', or fewer sites" if can_simulate else "fewer sites"
        raise RunError(
            f"cannot solve the master equation of these {model.shape.sites} sites: {reason}. Use"
            f" {advice}: up to {DENSE_STATES:,} states are solved directly"
        ) from None
    return {name: v if model.shape.species > 1 else v[0] for name, v in results.items()} | means


def _by_species(equation: "_Equation", measurement: Measurement) -> dict[str, Floats]:
    wanted, model, results = set(measurement.observables), equation.model, dict[str, Floats]()
    if wanted & {"density", "current", "profile", "pair"}:
        results |= equation.equal_time(measurement.max_distance if "pair" in wanted else 0)
    if "bond_current" in wanted:
        results["bond_current"] = equation.space.bond_currents(model, equation.steady)
    if "autocorrelation" in wanted:
        results["autocorrelation"] = equation.autocorrelation(measurement.lags)
    if wanted & {"density_t", "profile_t"}:
        results["profile_t"] = equation.profiles(measurement.times)
        results["density_t"] = results["profile_t"].mean(axis=-1)
    if "transport_t" in wanted:
        results["transport_t"] = equation.hops(measurement.times) / model.shape.bonds
    if "crossings_t" in wanted:
        results["crossings_t"] = equation.hops(measurement.times, measurement.bond)
    if "current_variance" in wanted:
        results["current_variance"] = equation.variance() / model.shape.bonds**2
    if "scgf" in wanted:
        results["scgf"] = equation.scgf(measurement.tilts)
    return results


def cost(model: MoveList, measurement: Measurement, initial: Initial) -> tuple[float, int]:
    """Rough core-seconds and peak bytes, for planning. The constants are estimates."""
    shape, wanted, count = model.shape, measurement.observables, states.count(model, initial)
    # A pattern fits at about a quarter of its places, or less where particles are large.
    events = sum(len(move.places) for move in model) / 4 / shape.size + 1
    rate = sum(float(move.rate.mean()) * len(move.places) for move in model) / 2 / shape.size

    def evolution(times: tuple[float, ...], columns: int) -> float:
        steps = most_steps(min(rate * max(times), 8.0 * shape.sites**2))
        return steps * (1e-5 + 5e-10 * events * count * (1 + columns / 2))

    # The unit of work is one steady state. Each tilt takes several solves that are as hard.
    solves = bool(measurement.functions or {*wanted} - {*TIMED, "scgf"})
    tilts = len(measurement.tilts) * ("scgf" in wanted)
    harder = shape.species * (5 * tilts + 2 * ("current_variance" in wanted))
    seconds = 3e-3 * (1 + harder) + 1e-6 * count + 4e-6 * count * (solves + harder)
    seconds += 2e-8 * count * shape.sites * len(measurement.functions)
    occupations = shape.sites * shape.species
    columns = occupations if "autocorrelation" in wanted else 1
    if "autocorrelation" in wanted:
        seconds += evolution(measurement.lags, columns)
    for names in ("density_t", "profile_t"), ("transport_t",), ("crossings_t",):
        if any(name in wanted for name in names):
            seconds += evolution(measurement.times, 1)
    per_state = (160 if harder else 60) * events + 16 * occupations + 48 * columns + 400
    return seconds, int(2**20 + count * per_state)


class _Equation:
    """The master equation. Each of its results has the species along its first axis."""

    def __init__(self, model: MoveList, initial: Initial) -> None:
        self.model, self.space = model, states.reachable(model, initial)
        self.process, self.start = Process(self.space.matrix(model)), self.space.start
        species = np.arange(1, model.shape.species + 1, dtype=np.uint8)
        self.n = np.equal(self.space.states.T, species[:, None, None]).astype(np.float64, order="C")

    @functools.cached_property
    def steady(self) -> Floats:
        return self.process.limit(self.start)

    def mean(self, function: UsersObservable) -> Floats:
        """The steady mean, which has no species. The function never sees a transient state."""
        lasting, length = np.flatnonzero(self.process.recurs), batch_length(self.model.shape.sites)
        batches = (lasting[first : first + length] for first in range(0, len(lasting), length))
        parts = (np.tensordot(self.steady[k], function(self.space.states[k]), 1) for k in batches)
        return functools.reduce(np.add, parts)

    def _jumps(self) -> tuple[list[fluctuations.Jumps], float]:
        """The jumps of each species, and the rate of the fastest one times the number of bonds."""
        space, rates = self.space, np.ldexp(self.space.rates(self.model), -self.process.exponent)
        jumps = [
            fluctuations.Jumps(space.source, space.target, rates, steps)
            for steps in space.steps(self.model)
        ]
        return jumps, self.model.shape.bonds * float(rates.max(initial=0))

    def scgf(self, tilts: tuple[float, ...]) -> Floats:
        by_species, unit = self._jumps()
        values = [[fluctuations.scgf(self.process, j, s, unit) for s in tilts] for j in by_species]
        return np.ldexp(values, self.process.exponent)

    def variance(self) -> Floats:
        """The limit of Var(Q) / t, where Q is the hops over all bonds."""
        process, (by_species, unit), variances = self.process, self._jumps(), []
        closed = process.recurs
        # An even start resolves each closed group, however unlikely the chain is to end up in it.
        spread = self.steady if process.closed_groups == 1 else process.limit(closed / closed.sum())
        within = np.divide(spread, process.group_sums(spread), np.zeros(process.size), where=closed)
        for jumps in by_species:
            mean, variance = fluctuations.cumulants(process, jumps, within, unit)
            fastest = self.model.shape.bonds * (jumps.rate * abs(jumps.step)).max(initial=0)
            mixed = mixed_variance(self.steady[closed], mean[closed], variance[closed], fastest)
            variances.append(math.ldexp(mixed, process.exponent))
        return np.array(variances)

    def hops(self, times: tuple[float, ...], bond: int | None = None) -> Floats:
        """The mean net hops to the right by each time, over one bond or over all together."""
        currents = self.space.currents(self.model, bond)
        mean_currents = self.process.evolve(
            self.start[:, None],
            lambda: self.steady[:, None],
            times,
            lambda column: (currents * column[:, 0]).sum(axis=1),
            averaged=True,
        )
        return np.array(times) * mean_currents.T

    def equal_time(self, max_distance: int) -> dict[str, Floats]:
        shape, weighted = self.model.shape, self.n * self.steady
        profile = weighted.sum(axis=-1)

        def together(distance: int) -> Floats:
            firsts = range(shape.sites - distance * shape.ends)
            pairs = (weighted[:, i] * self.n[:, i + distance - shape.sites] for i in firsts)
            return np.mean([pair.sum(axis=-1) for pair in pairs], axis=0)

        pair = np.array([together(distance) for distance in range(1, max_distance + 1)])
        return {
            "profile": profile,
            "density": profile.mean(axis=-1),
            "current": self.space.bond_currents(self.model, self.steady).mean(axis=-1),
            "pair": pair.reshape(max_distance, shape.species).T,
        }

    def profiles(self, times: tuple[float, ...]) -> Floats:
        by_time = self.process.evolve(
            self.start[:, None],
            lambda: self.steady[:, None],
            times,
            lambda column: np.einsum("kis,s->ki", self.n, column[:, 0]),
        )
        return by_time.swapaxes(0, 1)

    def autocorrelation(self, lags: tuple[float, ...]) -> Floats:
        n = np.ascontiguousarray(np.moveaxis(self.n, -1, 0))
        occupied = n.reshape(len(n), -1) * self.steady[:, None]
        by_lag = self.process.evolve(
            occupied,
            lambda: self.process.limit_within_groups(occupied, self.steady),
            lags,
            lambda columns: np.einsum("ski,ski->k", n, columns.reshape(n.shape)) / n.shape[2],
        )
        return by_lag.T

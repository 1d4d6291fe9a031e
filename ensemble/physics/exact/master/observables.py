"""The observables of any list of moves, from the master equation among the states it can reach."""

import functools

import numpy as np

from ensemble.errors import RunError
from ensemble.physics.chain import Floats
from ensemble.physics.exact.evolution import most_steps
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.exact.master import states
from ensemble.physics.exact.master.markov import DENSE_STATES, Process
from ensemble.physics.model.initial import Initial
from ensemble.physics.model.moves import MoveList
from ensemble.physics.model.observables import Measurement


def solve(model: MoveList, measurement: Measurement, initial: Initial) -> dict[str, Floats]:
    """The observables that were asked for, and perhaps others that come with them."""
    wanted, equation = set(measurement.observables), _Equation(model, initial)
    results: dict[str, Floats] = {}
    try:
        if measurement.is_steady:
            results |= equation.equal_time(measurement.max_distance if "pair" in wanted else 0)
        if "autocorrelation" in wanted:
            results["autocorrelation"] = equation.autocorrelation(measurement.lags)
        if wanted & {"density_t", "profile_t"}:
            results["profile_t"] = equation.profiles(measurement.times)
            results["density_t"] = results["profile_t"].mean(axis=-1)
        if "transport_t" in wanted:
            results["transport_t"] = equation.transport(measurement.times)
    except OutOfReach as reason:
        raise RunError(
            f"cannot solve the master equation of these {model.shape.sites} sites: {reason}. Use"
            f" kind 'simulation', or fewer sites: up to {DENSE_STATES:,} states are solved directly"
        ) from None
    return {name: v if model.shape.species > 1 else v[0] for name, v in results.items()}


def cost(model: MoveList, measurement: Measurement, initial: Initial) -> tuple[float, int]:
    """Rough core-seconds and peak bytes, for planning. The constants are fitted timings."""
    shape, wanted, count = model.shape, measurement.observables, states.count(model, initial)
    # A pattern fits at about a quarter of its places, or less where particles are large.
    events = sum(len(move.places) for move in model) / 4 / shape.size + 1
    rate = sum(float(move.rate.mean()) * len(move.places) for move in model) / 2 / shape.size

    def evolution(times: tuple[float, ...], columns: int) -> float:
        steps = most_steps(min(rate * max(times), 8.0 * shape.sites**2))
        return steps * (1e-5 + 5e-10 * events * count * (1 + columns / 2))

    seconds = 3e-3 + 1e-6 * count + 4e-6 * count * measurement.is_steady
    occupations = shape.sites * shape.species
    columns = occupations if "autocorrelation" in wanted else 1
    if "autocorrelation" in wanted:
        seconds += evolution(measurement.lags, columns)
    for names in ("density_t", "profile_t"), ("transport_t",):
        if any(name in wanted for name in names):
            seconds += evolution(measurement.times, 1)
    return seconds, int(2**20 + count * (60 * events + 16 * occupations + 48 * columns + 400))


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

    @functools.cached_property
    def _currents(self) -> Floats:
        return self.space.currents(self.model)

    def transport(self, times: tuple[float, ...]) -> Floats:
        mean_currents = self.process.evolve(
            self.start[:, None],
            lambda: self.steady[:, None],
            times,
            lambda column: (self._currents * column[:, 0]).sum(axis=1),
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
            "current": (self._currents * self.steady).sum(axis=-1),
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

"""When a trajectory is measured. Its time is cut into epochs, between which it can be saved."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.observables import TIMED, Measurement
from ensemble.physics.monte_carlo.measuring import tally

MAX_SWEEPS = 1e14
_BATCHES = 256
_LEAST_SAMPLES = 16
_MOST_SAMPLES_IF_PILOTED = 2**15
"""Such a run spans few correlation times, so more samples would cost much and tell little."""
_EPOCH_ATTEMPTS = 2**24
_EPOCH_SWEEPS = 2**14
_ORIGINS = 16
_FEWEST_LOOKS, LOOKS = 32, 128
_KEPT_WORDS, _MOST_KEPT = 2**21, 2048


class Window(NamedTuple):
    """When time averages are taken. Each is a number, or an array over the points of a sweep."""

    burn_in: Any
    duration: Any

    @property
    def watched(self) -> Any:
        """How long the checks of convergence watch: the window, or the later half of the run."""
        return np.maximum(self.duration, (self.burn_in + self.duration) / 2)


class Counted(NamedTuple):
    """The bonds whose hops are wanted singly, and the names of the moves that are counted."""

    bonds: range
    moves: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Protocol:
    """Wait for `burn_in`, then take time averages over `duration`.

    The checks of convergence take so many `looks`, which a pilot sets, or else as many as are
    cheap. A run that `is_pilot` gives its last state too, and its checks assume nothing about its
    first. One that `keeps_noise` gives the thermal noise of arrays too, and not only of numbers.
    """

    measurement: Measurement
    burn_in: float
    duration: float
    looks: int | None = None
    is_pilot: bool = False
    keeps_noise: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.burn_in < math.inf:
            raise InputError("burn_in must be finite and not negative")
        if not 0 < self.duration < math.inf:
            raise InputError("duration must be finite and positive")

    @functools.cached_property
    def timing(self) -> str:
        """All of it but what its functions compute. Cells that agree in this can run together."""
        names = [function.name for function in self.measurement.functions]
        times = (
            float(self.burn_in),
            float(self.duration),
            self.looks,
            self.is_pilot,
            self.keeps_noise,
        )
        return repr((vars(self.measurement) | {"functions": names}, times))

    def wants(self, *names: str) -> bool:
        return any(name in self.measurement.observables for name in names)

    @property
    def times(self) -> tuple[float, ...]:
        return self.measurement.times if self.wants(*TIMED) else ()

    @property
    def lags(self) -> tuple[float, ...]:
        return self.measurement.lags if self.wants("autocorrelation") else ()

    def counted(self, shape: Shape) -> Counted:
        one = range(self.measurement.bond, self.measurement.bond + self.wants("crossings_t"))
        bonds = range(shape.bonds) if self.wants("bond_current") else one
        return Counted(bonds, self.measurement.moves * self.wants("firings"))

    @property
    def middle(self) -> float:
        return self.burn_in + self.duration / 2

    @property
    def count_moments(self) -> tuple[float, ...]:
        """When what is `counted` is read."""
        window = self.burn_in, self.middle, self.burn_in + self.duration
        at_times = (0.0, *self.times) * self.wants("crossings_t")
        return at_times + window * self.wants("bond_current", "firings")

    def frames(self, sites: int) -> int:
        """How many states are kept at a time, for bonds and functions."""
        wanted = _MOST_KEPT if self.measurement.functions else len(self.count_moments)
        return min(wanted, _MOST_KEPT, max(_KEPT_WORDS // sites, 1))

    @property
    def watched(self) -> float:
        return float(Window(self.burn_in, self.duration).watched)

    @property
    def origins_kept(self) -> int:
        """The most earlier states that the autocorrelation has to keep at a time."""
        return (_ORIGINS + 2) * bool(self.lags)

    @property
    def end(self) -> float:
        steady = self.burn_in + self.duration + max(self.lags, default=0.0)
        return max(steady * self.measurement.is_steady, max(self.times, default=0.0))

    def check_length(self, pace: float) -> None:
        """Refuse a run that could not end, at `pace` attempts per bond and unit time."""
        if not self.end * pace <= MAX_SWEEPS:
            raise InputError(
                f"a time of {self.end:g} at rates of {pace:g} is more than {MAX_SWEEPS:g} sweeps;"
                " lower duration, burn_in or times"
            )


class Cadence(NamedTuple):
    """How a kernel paces a run. The first three are rates.

    `steps` is the kernel's work on each bond, `sweeps` says how fast a configuration can change,
    and `samples` how often it is sampled. An `epoch` is at most this long. A kernel that
    `is_integrated` finds the density and the profile as integrals over time, without samples.
    `snapshots` says how often the user's functions are applied.
    """

    steps: float
    sweeps: float
    samples: float
    epoch: float
    is_integrated: bool = False
    snapshots: float = 0.0

    def with_snapshots(self, steps: float, sites: int) -> "Cadence":
        """With as many snapshots as a cheap function can take in less time than the kernel.

        The kernel takes as long for so many `steps` on a site as the function takes to measure it.
        """
        # Each snapshot also has a fixed cost, which is about that of 25 sites.
        return self._replace(snapshots=self.steps / steps / (1 + 25 / sites))

    @classmethod
    def by_sweeps(cls, pace: float, sites: float) -> "Cadence":
        """One sample for each sweep, at `pace` sweeps in a unit of time."""
        sweeps = min(max(_EPOCH_ATTEMPTS // sites, 32), _EPOCH_SWEEPS)
        return cls(pace, pace, pace, sweeps / pace if pace else math.inf)


class Schedule:
    """Samples lie on a grid, which each trajectory shifts by a random *offset* in [0, 1).

    The offset makes their mean an unbiased estimate of the integral over time, transients too.
    If `first_half` is not None, the first half of the window ends after that many epochs.
    """

    def __init__(self, protocol: Protocol, cadence: Cadence) -> None:
        protocol.check_length(cadence.steps)
        self.protocol, self.is_integrated = protocol, cadence.is_integrated
        needs_samples = protocol.wants("density", "profile") and not cadence.is_integrated
        self.is_sampled = needs_samples or protocol.wants("pair")
        wanted = max(_LEAST_SAMPLES, math.ceil(protocol.duration * cadence.samples))
        wanted = min(wanted, _MOST_SAMPLES_IF_PILOTED) if protocol.looks else wanted
        self.per_batch = -(-wanted // _BATCHES)
        self.batches = -(-wanted // self.per_batch)
        self.samples = self.batches * self.per_batch
        self.step = protocol.duration / self.samples

        longest = max(protocol.lags, default=0.0)
        spacing = max(self.step * len(protocol.lags) / 4, self.step, longest / _ORIGINS)
        self.origins = max(2, math.floor(protocol.duration / spacing))
        overlapping = min(longest * self.origins / protocol.duration, self.origins)
        self.slots = min(math.floor(overlapping) + 2, self.origins)
        looks = int(min(max(protocol.watched * cadence.sweeps / 4, _FEWEST_LOOKS), LOOKS))
        self.looks = protocol.looks or looks

        wanted = max(_FEWEST_LOOKS, int(protocol.duration * cadence.snapshots))
        in_a_batch = -(-wanted // LOOKS)
        self.snapshot_batches = wanted // in_a_batch
        self.snapshots = in_a_batch * self.snapshot_batches
        self._even_epochs = max(1, math.ceil(protocol.end / cadence.epoch))
        # Some sums are read in the middle of the window, so an epoch is cut in two there.
        is_cut = protocol.wants("profile", "pair") or bool(protocol.measurement.functions)
        self.epochs, self.first_half = self._even_epochs + (is_cut and not protocol.is_pilot), None
        if self.epochs > self._even_epochs:
            share = protocol.middle / protocol.end
            self.first_half = min(math.floor(share * self._even_epochs) + 1, self._even_epochs)
        self._kept: tuple[Any, tally.Stops] | None = None

    @property
    def moments(self) -> int:
        """About how many different times the run has stops at."""
        protocol = self.protocol
        steady = self.looks * (1 + (protocol.burn_in > protocol.duration))
        steady += self.samples * self.is_sampled
        steady += self.origins * (len(protocol.lags) + bool(protocol.lags))
        steady += self.snapshots * bool(protocol.measurement.functions)
        return len(protocol.times) + steady * protocol.measurement.is_steady

    def stops(self, epoch: int, offset: float) -> tally.Stops:
        """The stops of an epoch. They are made only once for trajectories that agree in them."""
        has_grid = self.is_sampled or self.protocol.lags or self.protocol.measurement.functions
        if not (self._kept and self._kept[0] == (epoch, has_grid and offset)):
            self._kept = (epoch, has_grid and offset), self._stops(epoch, offset)
        return self._kept[1]

    def _start_of(self, epoch: int) -> float:
        def even(number: int) -> float:
            return self.protocol.end * (number / self._even_epochs)

        if self.first_half is None or epoch < self.first_half:
            return even(epoch)
        if epoch > self.first_half:
            return even(epoch - 1)
        return min(max(self.protocol.middle, even(epoch - 1)), even(epoch))

    def _stops(self, epoch: int, offset: float) -> tally.Stops:
        protocol = self.protocol
        start, end = self._start_of(epoch), self._start_of(epoch + 1)
        span = start, math.inf if epoch + 1 == self.epochs else end
        parts = self._steady(span, offset) if protocol.measurement.is_steady else []
        actions = [tally.SNAPSHOT] + [tally.TRANSPORT] * protocol.wants("transport_t")
        parts += [(np.array(protocol.times), a, np.arange(len(protocol.times))) for a in actions]
        moments = np.array(protocol.count_moments)
        parts.append((moments, tally.FOR_BONDS, np.arange(len(moments))))
        time = np.concatenate([part[0] for part in parts])
        action = np.repeat([part[1] for part in parts], [len(part[0]) for part in parts])
        slot = np.concatenate([part[2] for part in parts])
        order = np.argsort(time, kind="stable")
        order = order[slice(*np.searchsorted(time[order], span))]
        edges = np.concatenate([[start], np.minimum(time[order], end), [end]])
        closing = (protocol.burn_in + protocol.duration) * protocol.measurement.is_steady
        return tally.Stops(
            np.diff(edges),
            np.append(action[order], tally.PAUSE),
            np.append(slot[order], 0),
            (edges[:-1] >= protocol.burn_in) & (edges[1:] <= closing),
        )

    def _steady(self, span: tuple[float, float], offset: float) -> list[tuple[Any, int, Any]]:
        protocol, nowhere = self.protocol, np.zeros(1, np.int64)
        closing, looks = protocol.burn_in + protocol.duration, np.arange(self.looks + 1)
        grid = functools.partial(self._grid, span, offset)
        k, time = grid(self.samples, 0.0) if self.is_sampled else (looks[:0], looks[:0])
        marks = closing - protocol.duration * (1 - looks / self.looks)
        parts = [
            (np.array([protocol.burn_in]), tally.OPEN, nowhere),
            (np.append(protocol.burn_in, marks[1:]), tally.MARK, looks),
            (np.minimum(time, closing), tally.SAMPLE, k // self.per_batch),
            (np.array([closing]), tally.CLOSE, nowhere),
            (closing - protocol.watched * (1 - looks / self.looks), tally.LOOK, looks),
        ]
        if protocol.measurement.functions:
            k, time = grid(self.snapshots, 0.0)
            batch = k // (self.snapshots // self.snapshot_batches)
            parts.append((np.minimum(time, closing), tally.FOR_FUNCTIONS, batch))
        if protocol.lags:
            k, time = grid(self.origins, 0.0)
            parts.append((time, tally.ORIGIN, k % self.slots))
        for number, lag in enumerate(protocol.lags):
            k, time = grid(self.origins, lag)
            row = number + len(protocol.lags) * (k >= self.origins // 2)
            parts.append((time, tally.LAG, row * self.slots + k % self.slots))
        return parts

    def _grid(
        self, span: tuple[float, float], offset: float, count: int, lag: float
    ) -> tuple[Any, Any]:
        """The numbers and times of the grid points in the span, and of a few on either side."""
        first, step = self.protocol.burn_in + lag, self.protocol.duration / count
        low, high = (min(max((t - first) / step, -2), count) for t in span)
        k = np.arange(max(int(low) - 2, 0), min(int(high) + 2, count))
        return k, first + (k + offset) * step

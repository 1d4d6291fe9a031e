"""Control variates: take from each sample what its own draws predict.

Every draw is made from uniform numbers, so polynomials of those have known means for any
distribution. They are made again from the study's seed, and take no room in the store.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.analysis.samples import Region, Samples, Tile, Values
from ensemble.errors import InputError
from ensemble.study.formulas import probing
from ensemble.study.formulas.definitions import GENE, Point, seed_at
from ensemble.study.formulas.draws import correlated, neighbour_correlation, stream_of
from ensemble.study.record.recorded import required_in

_GAUSSIAN = ("normal", "lognormal", "correlated")
_SAMPLES_PER_CONTROL = 12
_ENCOUNTERS = 10
"""An arrangement that would show a control's misfit must be expected this often among all bonds."""


@dataclasses.dataclass(frozen=True)
class _Draw:
    """A draw on the first `bonds` bonds.

    `parameter` is the chance of a binary draw or the length of a correlated one, if that is fixed.
    """

    name: str
    number: int
    distribution: str
    parameter: float | None
    bonds: int
    is_ring: bool


def _means(draw: _Draw, seed: int, realization: int) -> list[float]:
    """Four control variates, the most useful first: means over bonds that have expectation 0."""
    stream = stream_of(seed, realization, draw.name, draw.number, range(draw.bonds), draw.is_ring)
    if draw.distribution == "binary" and draw.parameter is not None:
        x = (stream.uniforms() > 1 - draw.parameter) - draw.parameter
        neighbours = x[1:] * x[:-1]
        return [x.mean(), _mean(neighbours), _mean(x[2:] * x[:-2]), _mean(x[2:] * neighbours[:-1])]
    if draw.distribution in _GAUSSIAN:
        x = correlated(stream, np.float64(draw.parameter or 0))
    else:
        x = stream.uniforms(-(3**0.5), 3**0.5)
    square, expected = x * x, neighbour_correlation(draw.parameter or 0, draw.bonds, draw.is_ring)
    return [x.mean(), square.mean() - 1, _mean(x[1:] * x[:-1] - expected), (square * x).mean()]


def _least_realizations(draw: _Draw) -> Values:
    """How many realizations each of the four controls of a draw needs.

    While defects are only ever met alone, their number predicts every result exactly, and nothing
    shows that two in a row act otherwise. The same goes for controls that count pairs or triples.
    """
    if draw.distribution in _GAUSSIAN and draw.bonds == 1:
        # A cubic in a single Gaussian number leaves all its misfit in tails that no sample has met.
        return np.array([0, 0, 0, np.inf])
    if draw.distribution != "binary" or draw.parameter is None:
        return np.zeros(4)
    in_a_row = min(draw.parameter, 1 - draw.parameter) ** np.array([2, 3, 3, 4])
    with np.errstate(divide="ignore", over="ignore"):
        return _ENCOUNTERS / (draw.bonds * in_a_row)


def _mean(values: Values) -> float:
    return float(values.sum() / max(values.size, 1))


class Controls:
    """Control variates, fitted for one region of the sweep and subtracted from its tiles."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.study = samples, required_in(samples.attrs)
        self._table = functools.lru_cache(maxsize=4)(self._table_for)
        is_repeated = len(np.unique(samples.realizations)) < samples.count
        if samples.seeds is None and is_repeated:
            raise InputError(
                "these realizations come from several runs, whose seeds were not kept; open each"
                " store with open_store and join those, or do without reduce_variance"
            )

    def _point(self, index: tuple[int, ...]) -> Point:
        coords = self.samples.coords
        swept = {name: coords[name].item() for name in coords if not coords[name].ndim}
        places = zip(self.samples.swept, index, strict=True)
        swept |= {name: coords[name].values[k] for name, k in places if name in coords}
        for name in {GENE if self.study.genes else "sites"} & {*self.study.sweep} - {*swept}:
            raise InputError(f"variance reduction needs the coordinate {name}")
        return self.study.point({str(name): value for name, value in swept.items()})

    def _seeds(self, place: tuple[tuple[Any, int], ...]) -> list[int]:
        """The seed of each realization, at one place along any dimension that joins runs."""
        given = self.study.seed if self.samples.seeds is None else self.samples.seeds[dict(place)]
        # Where one of the joined runs is shorter, the seed is NaN and the cells are unfinished.
        return [int(s) if s == s else 0 for s in np.broadcast_to(given, self.samples.count)]

    def _design(self, index: tuple[int, ...]) -> tuple[tuple[_Draw, ...], Any, str | None]:
        point, model = self._point(index), self.study.model
        bonds, draws = model.bonds(int(point["sites"])), []
        for use in probing.uses(model, model.in_bulk, point):
            last = use.arguments[-1]
            is_fixed = use.distribution in ("binary", "correlated") and not np.isnan(last)
            # A correlated draw cannot be made again on one bond alone, since it depends on all
            # bonds.
            count = 1 if use.offset is None and use.distribution != "correlated" else bonds
            which = use.name, use.number, use.distribution
            draws.append(_Draw(*which, last if is_fixed else None, count, not model.is_open))
        joins = () if self.samples.seeds is None else self.samples.seeds.dims
        place = tuple((d, k) for d, k in zip(self.samples.swept, index, strict=True) if d in joins)
        return tuple(dict.fromkeys(draws)), place, point[GENE] if self.study.genes else None

    def _table_for(self, draws: tuple[_Draw, ...], place: Any, gene: str | None) -> Values:
        """The values of the controls over (realization, control), after a first column of ones."""
        realizations = self.samples.realizations.tolist()
        seeds = [seed_at({GENE: gene}, seed) for seed in self._seeds(place)]
        means = [
            [np.multiply(_means(draw, seed, r), draw.bonds**0.5) for draw in draws]
            for seed, r in zip(seeds, realizations, strict=True)
        ]
        controls = np.reshape(means, (len(realizations), len(draws), 4)).swapaxes(1, 2)
        controls = controls.reshape(len(realizations), -1)
        return np.column_stack([np.ones(len(realizations)), controls])

    def read(self) -> Iterator[tuple[Region, Iterator[Tile]]]:
        return ((region, self._corrected(region, tiles)) for region, tiles in self.samples.read())

    def _corrected(self, region: Region, tiles: Iterator[Tile]) -> Iterator[Tile]:
        """The region's tiles less what the controls predict."""
        shape = tuple(span.stop - span.start for span in region)
        designs = {
            index: self._design(
                tuple(k + span.start for k, span in zip(index, region, strict=True))
            )
            for index in np.ndindex(shape)
        }
        order = sorted(designs, key=lambda index: repr(designs[index]))
        # The noise of 0s and 1s is nearly all thermal, and their error needs them as they are.
        names = [name for name in self.samples.names if not self.samples.is_occupation(name)]
        needs = {
            index: np.append(0, np.transpose([_least_realizations(draw) for draw in draws]))
            for index, (draws, *_) in designs.items()
        }
        fits = {(name, index): _Fit(needs[index]) for name in names for index in designs}
        for tile in tiles:
            for index, name in itertools.product(order, names):
                x = self._table(*designs[index])[tile.span]
                fits[name, index].add(x, tile.values[name][index] + 0.0, tile.done[index])
        for tile in self.samples.tiles([region]):
            values = {name: given + 0.0 for name, given in tile.values.items()}
            for index, name in itertools.product(order, names):
                x = self._table(*designs[index])[tile.span]
                values[name][index] = fits[name, index].corrected(x, values[name][index])
            yield dataclasses.replace(tile, values=values)


class _Fit:
    """Least squares of one point's values on its controls. Each `needs` so many samples."""

    def __init__(self, needs: Values) -> None:
        self.needs = needs
        self.xx: Any = 0.0
        self.xy: Any = 0.0
        self.origin: Any = None

    def add(self, x: Values, y: Values, done: Values) -> None:
        x, y = x[done], y[..., done]
        if done.any():
            self.origin = y[..., :1].copy() if self.origin is None else self.origin
            with np.errstate(invalid="ignore"):
                self.xx, self.xy = self.xx + x.T @ x, self.xy + (y - self.origin) @ x

    @functools.cached_property
    def solution(self) -> tuple[Values, Values, Values]:
        """The controls that are used, the inverse of their matrix, and their coefficients."""
        count = self.xx[0, 0]
        used = np.flatnonzero(self.needs <= count)[: 1 + int(count // _SAMPLES_PER_CONTROL)]
        inverse = np.linalg.pinv(self.xx[np.ix_(used, used)], hermitian=True)
        with np.errstate(invalid="ignore"):
            return used, inverse, self.xy[..., used] @ inverse

    def corrected(self, x: Values, y: Values) -> Values:
        """The jackknife's pseudo-values of the fitted mean, one in place of each sample.

        Plain residuals would give a biased mean and too small an error, since the coefficients come
        from the same samples. Here each sample is judged by the fit to all the others.
        """
        if self.origin is None:
            return y
        used, inverse, coefficients = self.solution
        x, mean = x[:, used], coefficients[..., :1]
        influence = x @ inverse
        leverage = np.minimum((influence * x).sum(axis=-1), 1 - 1e-6)
        weight = (self.xx[0, 0] - 1) * influence[:, 0] / (1 - leverage)
        with np.errstate(invalid="ignore"):
            result = self.origin + mean + weight * (y - self.origin - coefficients @ x.T)
        return np.where(np.isfinite(mean), result, y)

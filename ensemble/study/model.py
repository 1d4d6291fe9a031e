"""From a study's definitions to the chain of one realization at one point of the sweep."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import RATES, Boundary, Chain
from ensemble.study import lists
from ensemble.study.definitions import FREQUENCIES, Definitions, Point
from ensemble.study.evaluation import Sample


def _without_rounding(rates: list[Any]) -> list[Any]:
    """Set to 0 a rate such as p + q - deposition that comes out as -1e-16 where it means 0."""
    least = -1e-14 * np.nan_to_num(functools.reduce(np.fmax, rates, np.float64(0)), posinf=0)
    cleaned = [np.where((least < rate) & (rate < 0), 0.0, rate) for rate in rates]
    return [new if old.ndim else new.min() for new, old in zip(cleaned, rates, strict=True)]


class Model(Definitions):
    def chain(self, point: Point, realization: int) -> Chain:
        sample = Sample(self, point, realization)
        rates = sample.everywhere(RATES, sample.bonds)
        keys = [*self.monomers.values()]
        on_sites = sample.everywhere(keys, sample.sites) if keys else []
        build = functools.partial(Chain, sites=sample.sites, boundary=self._boundary(sample))
        try:
            return build(*rates, **dict(zip(self.monomers, on_sites, strict=True)))
        except InputError:
            monomers = dict(zip(self.monomers, _without_rounding(on_sites), strict=True))
            return build(*_without_rounding(rates), **monomers)

    def _boundary(self, sample: Sample) -> Boundary | None:
        """The rates at the ends, where a name has its value on the nearest bond."""
        rates = {n: sample.at(n, 0 if "left" in n else sample.bonds - 1) for n in self.ends}
        if lists.has_exit_rate(self, sample.sites):
            rates["right_out"] = sample.at("p", sample.bonds)
        return Boundary(**rates) if rates else None

    def value(self, name: str, point: Point) -> float:
        """The value of a name that is the same on all bonds and in all samples."""
        return Sample(self, point, 0).at(name, 0)

    def option_values(self, point: Point) -> dict[str, float]:
        """The values at a point of the options that are given as expressions."""
        return {name: self.value(key, point) for name, key in self.options.items()}

    def frequencies(self, point: Point, shared: Mapping[str, Any]) -> Any:
        """omega + i omega_im, each from `shared`, the point or its definition, or else 0."""
        real, imaginary = (
            self.value(name, point) if name in self.given else {**point, **shared}.get(name, 0)
            for name in FREQUENCIES
        )
        return np.atleast_1d(real + 1j * np.asarray(imaginary))

    def memory(self, sites: int) -> int:
        """The bytes that making a chain takes, beyond those of the chain."""
        arrays = sum(map(self.varies, self.given)) + 4
        return 0 if self.is_local else 8 * sites * arrays * (1 + bool(self.monomers))

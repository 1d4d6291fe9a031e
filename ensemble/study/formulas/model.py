"""From a study's definitions to the chain of one realization at one point of the sweep."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import ENDS, RATES, Boundary, Chain, chain_without_copies
from ensemble.physics.model.recipes import Recipe
from ensemble.study.formulas import list_lengths
from ensemble.study.formulas.definitions import FREQUENCIES, INITIAL, Definitions, Point
from ensemble.study.formulas.evaluation import Sample

_ROUNDING = 1e-14


def _without_rounding(rates: dict[Any, Any]) -> dict[Any, Any]:
    """Set to 0 a rate such as p + q - deposition that comes out as -1e-16 where it means 0.

    A rate on the bonds is compared with the others on its bond, and any other with the largest.
    """
    on_bonds = functools.reduce(np.fmax, (rates[name] for name in RATES))
    largest = np.fmax.reduce([np.fmax.reduce(np.ravel(rate)) for rate in rates.values()])
    cleaned = {}
    for name, rate in rates.items():
        least = -_ROUNDING * np.nan_to_num(on_bonds if name in RATES else largest, posinf=0)
        new = np.where((least < rate) & (rate < 0), 0.0, rate)
        cleaned[name] = new if np.ndim(rate) else new.min()
    return cleaned


class Model(Definitions):
    def chain(self, point: Point, realization: int) -> Chain:
        sample = Sample(self, point, realization)
        rates = self._in_bulk(sample) | {name: sample.rate(name) for name in self.ends}
        rates |= {rule: sample.rate(key) for rule, key in self.rules.items() if rule.side}
        if list_lengths.has_exit_rate(self, sample.sites):
            rates["right_out"] = sample.at("p", sample.bonds)
        size = sample.at(self.size[0], 0) if self.size else 1

        def built(rates: dict[Any, Any]) -> Chain:
            ends = {name: rates[name] for name in ENDS if name in rates}
            boundary = Boundary(**ends) if self.is_open else None
            rules = {rule: rates[rule] for rule in self.rules}
            return chain_without_copies(rates, sample.sites, boundary, rules, size)

        try:
            return built(rates)
        except InputError:
            return built(_without_rounding(rates))

    def recipe(self, point: Point, realizations: range) -> Recipe | None:
        """A recipe for the four `RATES`, if it can give them and they are all that a ring has."""
        if self.is_open or self.monomers or self.rules or self.size:
            return None
        return Sample(self, point, realizations.start).recipe(RATES, realizations)

    def _in_bulk(self, sample: Sample) -> dict[Any, Any]:
        """The rates by name or by rule. Those with the same places evaluate their helpers once."""
        named: dict[Any, str] = {name: name for name in (*RATES, *self.monomers)}
        together: dict[int, dict[Any, str]] = {}
        for label, key in (named | {r: k for r, k in self.rules.items() if not r.side}).items():
            together.setdefault(len(self.places(key, sample.sites)), {})[label] = key
        rates: dict[Any, Any] = {}
        for count, keys in together.items():
            rates |= zip(keys, sample.everywhere([*keys.values()], count), strict=True)
        return rates

    def value(self, name: str, point: Point) -> float:
        """The value of a name that is the same on all bonds and in all samples."""
        return Sample(self, point, 0).at(name, 0)

    def option_values(self, point: Point) -> dict[str, float]:
        """The values at a point of the options that are expressions, and the same on all sites."""
        values = {n: self.value(key, point) for n, key in self.options.items() if key != INITIAL}
        return {name: 0.0 if -_ROUNDING < value < 0 else value for name, value in values.items()}

    def initial_values(self, point: Point) -> dict[str, Any]:
        """The same for `initial`: a probability for each site, or one for all."""
        if INITIAL not in self.given:
            return {}
        sample = Sample(self, point, 0)
        chances = sample.everywhere([INITIAL], sample.sites)[0]
        is_rounding = (chances > -_ROUNDING) & (chances < 1 + _ROUNDING)
        return {"initial": np.where(is_rounding, np.clip(chances, 0, 1), chances)[()]}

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
        return 0 if self.is_local else 8 * sites * arrays * (1 + bool(self.monomers or self.rules))

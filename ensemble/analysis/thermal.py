"""The thermal part of the variance of a steady simulated observable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.samples import Region, Values, is_as_stored, is_steady
from ensemble.physics.model.observables import ALL_NAMES
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.physics.monte_carlo.measuring.noise import error_name
from ensemble.study.record.groups import GROUP
from ensemble.study.record.recorded import specification_in

Pair = tuple[Values, Values]


class Thermal:
    """What a Dataset says of the thermal noise of one variable.

    That does not apply to one that the user has computed, whose variance stays that of its values.
    """

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        values, study = dataset[name], specification_in(dataset.attrs)
        self.name, self.is_lacking = name, False
        # Older cells have only a thermal error, and only of single numbers.
        self.noise, self.error = (dataset.get(n) for n in (NOISE + name, error_name(name)))
        self.has_disorder = study is None or study.model.is_random
        is_ours = name in (study.variables if study else ALL_NAMES) and GROUP in dataset.coords
        # What is done to a whole Dataset, such as a change of units, is done to the noise too.
        is_kept = is_as_stored(values) or (self.noise is not None and not is_as_stored(self.noise))
        self.applies = is_ours and is_kept and is_steady(values, dataset.attrs)

    def taken_off(
        self,
        variance: Values,
        error: Values,
        dims: tuple[Any, ...],
        region: Region,
        variance_of: Callable[[Values], Pair],
    ) -> Pair:
        """A variance and its error over the `region` of these dimensions, less the thermal part."""
        if not self.applies:
            return variance, error

        def read(array: xr.DataArray) -> Values:
            return array.variable.transpose(*dims)[region].compute(scheduler="threads").values

        part = of_part = np.full(variance.shape, np.nan)
        if self.noise is not None and {*self.noise.dims} == {*dims}:
            part, of_part = variance_of(read(self.noise))
        elif not self.has_disorder:
            return 0 * variance, 0 * variance
        if np.isnan(part).any() and self.error is not None and {*self.error.dims} == {*dims}:
            squares = read(self.error) ** 2
            scatter = np.nanstd(squares, axis=-1) / np.sqrt(np.isfinite(squares).sum(axis=-1))
            of_part = np.where(np.isnan(part), scatter, of_part)
            part = np.where(np.isnan(part), np.nanmean(squares, axis=-1), part)
        self.is_lacking |= bool((np.isnan(part) & ~np.isnan(variance)).any())
        return variance - part, np.hypot(error, of_part)

    def doubts(self) -> list[str]:
        text = (
            f"the variance of {self.name} between samples is NaN, since its thermal noise is not"
            f" known; keep {NOISE}{self.name} in the selection, or add realizations to an older"
            " store"
        )
        return [text] * self.is_lacking

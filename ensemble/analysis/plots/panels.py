"""Which panels a figure has: for each variable, the picture that a physicist would draw of it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.analysis.plots import genes, histograms, maps
from ensemble.analysis.plots.curves import MOST_CURVES, Measured, collapsed, curves, extreme_modes
from ensemble.analysis.plots.labels import Family, add_to_title, describe, label
from ensemble.analysis.plots.profiles import MOST_IN_A_MAP
from ensemble.analysis.plots.request import RELAXATION, Request, has_relaxation
from ensemble.analysis.resampling import jackknife
from ensemble.analysis.samples import is_steady
from ensemble.analysis.selection import has_genes
from ensemble.analysis.tables import measured, with_error
from ensemble.errors import InputError
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import dimensions_in, specification_in, with_role

Panel = Callable[[Axes], None]

_MOST_PANELS = 6
_FEWEST_FOR_A_MAP = 5
"""With fewer values than this along one of two swept axes, curves are easier to read."""
_ROUNDING = 1e-11
_PAIRS = {
    ("inv_xi_p", "inv_xi_q"): "inverse localization length 1/ξ_p = 1/ξ_q",
    ("xi_p", "xi_q"): "localization length ξ_p = ξ_q",
}
"""The two of a pair share a panel with this label, if they are equal."""


def titled(panel: Panel, *words: str) -> Panel:
    def draw(axes: Axes) -> None:
        for part in words:
            add_to_title(axes, part)
        panel(axes)

    return draw


def _parts(array: xr.DataArray) -> list[xr.DataArray]:
    """A complex variable is drawn as its real and its imaginary part."""
    if array.dtype.kind != "c":
        return [array]
    parts = {"real": array.real, "imaginary": array.imag}
    return [z.assign_attrs(long_name=f"{label(array)}, {n} part") for n, z in parts.items()]


class Panels:
    """The `panels` of a figure, and the `constants` that are better written out than drawn."""

    def __init__(self, dataset: xr.Dataset, averages: xr.Dataset, request: Request) -> None:
        self.dataset, self.averages, self.request = dataset, averages, request
        self.has_samples = "realization" in dataset.dims
        self.own = dimensions_in(averages.attrs)
        self.genes = averages.sizes.get(GENE, 0) if has_genes(averages) else 0
        names = list(request.variables) or self._default_names()
        constant = [] if request.variables else list(filter(self._is_constant, names))
        constant = constant if len(constant) < len(names) else []
        self.constants = [
            f"{name} = {with_error(averages[name].item(), averages[f'{name}_err'].item())}"
            for name in constant
        ]
        self.names = [name for name in names if name not in constant]
        if not request.variables:
            self._join_equal_lengths()
        self.panels = [panel for name in self.names for panel in self._of(name)]

    def _join_equal_lengths(self) -> None:
        for (first, second), words in _PAIRS.items():
            if {first, second} <= {*self.names} and _are_equal(self.averages, first, second):
                self.names.remove(second)
                if not label(self.averages[first]).startswith("computed"):
                    self.averages = _labelled(self.averages, first, words)
                    self.dataset = _labelled(self.dataset, first, words)

    def _default_names(self) -> list[str]:
        """All results that have the axes asked for."""
        averages, request = self.averages, self.request
        left_out = [*with_role(averages.attrs, "diagnostic"), request.x]
        left_out += ["phase"] * ("coefficient" in averages.coords)
        names = [name for name in measured(averages) if name not in left_out] or measured(averages)
        names = [name for name in names if name in request.offered] or names
        if "count" not in averages:
            # A derived result may be undefined everywhere, as a skewness is without disorder.
            names = [name for name in names if averages[name].notnull().any()] or names
        names += [RELAXATION] * (has_relaxation(self.dataset) and not request.histogram)
        fitting = [name for name in names if not self._misfit(name)]
        if request.histogram:
            own = {*self.own} - {"species"}
            fitting = [name for name in fitting if not {*self._dims(name)} & own]
        return fitting or names[:1]

    def _mean(self, name: str) -> xr.DataArray:
        """The variable's mean, or for the relaxation a mean that has the same dimensions."""
        is_derived = name == RELAXATION and name not in self.averages
        return self.averages["density_t" if is_derived else name]

    def _dims(self, name: str) -> list[str]:
        """Those along which the variable has more than one value."""
        return [str(dim) for dim, size in self._mean(name).sizes.items() if size > 1]

    def _is_one_by_species(self, name: str) -> bool:
        """Whether each species has one number, which scatters over the realizations."""
        if not (self.has_samples and self._dims(name) == ["species"] and "species" in self.own):
            return False
        return self.dataset.sizes["realization"] > 1 and bool(self.averages[f"{name}_err"].any())

    def _is_constant(self, name: str) -> bool:
        if self._dims(name) or self.request.histogram:
            return False
        is_alone = not self.has_samples or self.dataset.sizes["realization"] == 1
        return is_alone or self.averages[f"{name}_err"].item() == 0

    def _misfit(self, name: str) -> str:
        """Why the variable cannot be drawn against the axes that were asked for, if it cannot."""
        x, y, dims = self.request.x, self.request.y, self._dims(name)
        has = f"it varies along {', '.join(dims)}" if dims else "it is a single number"
        if abscissa := self.request.abscissa:
            mean = self._mean(name)
            for read in abscissa.coordinates:
                if read not in (*mean.dims, *mean.coords):
                    return f"{name} cannot be drawn against {x}, since it has no {read}; {has}"
            is_varied = any(mean[read].size > 1 for read in abscissa.coordinates)
            return "" if is_varied else f"{x} is the same at every point of {name}; {has}"
        if x in self.averages.data_vars:
            if y or not self._dims(str(x)) or not {*self._dims(str(x))} <= {*dims}:
                return f"{name} cannot be drawn against {x}, since they vary along different axes"
            return ""
        for dim in (x, y):
            if dim and dim not in dims:
                return f"{name} does not vary along {dim}; {has}"
        return f"a map of {name} needs two axes, but {has}" if y and len(dims) < 2 else ""

    def _of(self, name: str) -> Iterator[Panel]:
        request, dims = self.request, self._dims(name)
        if reason := self._misfit(name):
            raise InputError(reason)
        is_free = not (request.x or request.y or request.histogram)
        is_spectrum = self.averages.attrs.get("kind", "spectrum") == "spectrum" and "mode" in dims
        if name == RELAXATION and name not in self.averages:
            yield from self._relaxation()
        elif is_spectrum and name == "eigenvalues" and not (request.x or request.y):
            yield self._eigenvalues()
        elif is_spectrum and name == "modes" and is_free and self._has_many_modes():
            yield from self._modes()
        elif is_spectrum and name == "participation" and is_free and "eigenvalues" in self.averages:
            yield from self._drawn(
                self._parts(name)[0], dataclasses.replace(request, x="eigenvalues")
            )
        elif request.histogram and GENE in dims and self.genes > genes.MOST_NAMED:
            for part in self._parts(name):
                yield functools.partial(histograms.over_genes, means=part.mean, request=request)
        elif request.histogram or not dims or (is_free and self._is_one_by_species(name)):
            yield from self._histograms(name)
        elif name == "log_magnitude" and is_free and {"coefficient", "iteration"} <= {*dims}:
            yield from self._flows()
        else:
            for part in self._parts(name):
                yield from self._drawn(part, request)

    def _parts(self, name: str) -> list[Measured]:
        error = self.averages[f"{name}_err"].squeeze()
        return [Measured(part, error) for part in _parts(self.averages[name].squeeze())]

    def _samples(self, name: str) -> xr.DataArray:
        samples = self.dataset[name]
        if UNRELAXED in self.averages.coords and is_steady(samples, self.dataset.attrs):
            samples = samples.where(self.averages[UNRELAXED].variable == 0)
        single = [dim for dim, size in samples.sizes.items() if size == 1 and dim != "realization"]
        return samples.squeeze(single)

    def _drawn(self, found: Measured, request: Request) -> Iterator[Panel]:
        """Curves, or else maps."""
        if request.abscissa:
            values = request.abscissa.on(found.mean)
            # Each length gets a curve of its own, since a collapse compares the lengths.
            dims = [dim for dim in self._ranked(found.mean) if dim in values.dims]
            along = min(dims, key=lambda dim: dim == "sites")
            if along == GENE and self.genes:
                yield self._curves(found, along, request, Measured.exact(values))
            else:
                yield functools.partial(collapsed, y=found, along=along, request=request, x=values)
            return
        if request.x in self.averages.data_vars:
            across = self._parts(str(request.x))[0]
            along = self._ranked(across.mean)[0]
            yield self._curves(found, along, request, across)
            return
        x, y = self._axes(found.mean, request)
        if y is None:
            yield self._curves(found, x, request)
            return
        if GENE in (x, y) and self.genes > MOST_IN_A_MAP:
            raise InputError(f"a map has room for {MOST_IN_A_MAP} genes; select some by name")
        family = Family.of(found.mean, [x, y], max(_MOST_PANELS // len(self.names), 3))
        for where in family.shown:
            panel = functools.partial(self._map, z=found.at(where), x=x, y=y, request=request)
            yield titled(panel, describe(where), family.remark)

    def _curves(
        self, found: Measured, along: str, request: Request, x: Measured | None = None
    ) -> Panel:
        if along == GENE and self.genes:
            return functools.partial(genes.by_gene, y=found, request=request, x=x)
        return functools.partial(curves, y=found, along=along, request=request, x=x)

    def _ranked(self, mean: xr.DataArray) -> list[str]:
        """The dimensions, the best abscissa first: the variable's own, then the longest sweep.

        The species come last, so that each gets a curve. So do genes, unless they are too many.
        """
        dims = [str(dim) for dim in reversed(mean.dims)]
        swept = sorted((dim for dim in dims if dim not in self.own), key=lambda d: -mean.sizes[d])
        if self.genes:
            swept.sort(key=lambda dim: (dim == GENE) == (self.genes <= MOST_CURVES))
        own = [dim for dim in dims if dim in self.own]
        return [dim for dim in own if dim != "species"] + swept + ["species"] * ("species" in own)

    def _axes(self, mean: xr.DataArray, request: Request) -> tuple[str, str | None]:
        """The horizontal dimension, and the vertical one if the panel is to be a map."""
        free = [dim for dim in self._ranked(mean) if dim not in (request.x, request.y)]
        if request.x or request.y:
            return request.x or free[0], request.y
        x, *others = free
        if not others or (self.genes and GENE in free[:2]):
            return x, None
        y, is_swept = others[0], x not in self.own and "sites" not in free[:2]
        if mean.sizes[y] < (_FEWEST_FOR_A_MAP if is_swept else MOST_CURVES + 1):
            return x, None
        if is_swept and (
            x == "omega_im" or (x != "omega" and mean.dims.index(y) < mean.dims.index(x))
        ):
            return y, x
        return x, y

    def _map(self, axes: Axes, z: Measured, x: str, y: str, request: Request) -> None:
        maps.heat_map(axes, z, x, y, request)
        study = specification_in(self.averages.attrs)
        if study and (z.mean.name, x, y) == ("inv_xi_p", "omega", "omega_im"):
            maps.add_eigenvalues(axes, z.mean, study, request.realization or 0)

    def _histograms(self, name: str) -> Iterator[Panel]:
        if not self.has_samples:
            if self.request.histogram:
                raise InputError("a histogram needs the realizations, and these are averages")
            yield from (functools.partial(_one_point, found=part) for part in self._parts(name))
            return
        for samples, found in zip(_parts(self._samples(name)), self._parts(name), strict=True):
            # Genes differ by far more than their samples do, so they cannot share their bins.
            pooled = [dim for dim in samples.dims if not (self.genes and dim == GENE)]
            family = Family.of(samples, pooled, max(_MOST_PANELS // len(self.names), 3))
            for where in family.shown:
                shown: Any = {"samples": samples.sel(where), "found": found.at(where)}
                panel = functools.partial(histograms.histogram, request=self.request, **shown)
                yield titled(panel, describe(where), family.remark)

    def _flows(self) -> Iterator[Panel]:
        (found,) = self._parts("log_magnitude")

        def draw(axes: Axes, where: dict[Any, Any]) -> None:
            request = dataclasses.replace(self.request, yscale=self.request.yscale or "linear")
            curves(axes, found.at(where), "iteration", request)
            if not self.request.yscale:
                axes.set_yscale("symlog", linthresh=1)

        family = Family.of(found.mean, ["coefficient", "iteration"], _MOST_PANELS)
        for where in family.shown:
            yield titled(functools.partial(draw, where=where), describe(where), family.remark)

    def _relaxation(self) -> Iterator[Panel]:
        both = self.dataset[["density", "density_t"]]
        left = jackknife(both, lambda mean: abs(mean["density_t"] - mean["density"])).squeeze()
        mean = left["value"].where(left["value"] > _ROUNDING)
        mean.attrs = {"long_name": "distance from the steady density"}
        if mean.notnull().any():
            request = dataclasses.replace(self.request, yscale=self.request.yscale or "log")
            request = request if request.y else dataclasses.replace(request, x=request.x or "time")
            yield from self._drawn(Measured(mean, left["value_err"]), request)
        elif self.request.variables:
            raise InputError("there is no relaxation to draw: the density is steady from the start")

    def _first_sample(self, name: str) -> tuple[xr.DataArray, str]:
        """Eigenvalues and modes mean little once they are averaged, so one sample is shown."""
        if not self.has_samples:
            return self.averages[name].squeeze(), "means, mode by mode"
        first = self._samples(name).isel(realization=0)
        is_alone = self.dataset.sizes["realization"] == 1
        return first, "" if is_alone else f"realization {first['realization'].item()}"

    def _eigenvalues(self) -> Panel:
        values, words = self._first_sample("eigenvalues")
        every = self._samples("eigenvalues") if self.has_samples else values
        if self.request.histogram or histograms.is_real(every):
            density = histograms.density_of_states
            panel = functools.partial(density, eigenvalues=every, request=self.request)
            return titled(panel, "" if self.has_samples else words)
        plane = histograms.complex_plane
        return titled(functools.partial(plane, eigenvalues=values, request=self.request), words)

    def _has_many_modes(self) -> bool:
        return self.averages.sizes["mode"] > MOST_CURVES and "site" in self._dims("modes")

    def _modes(self) -> Iterator[Panel]:
        weights, words = self._first_sample("modes")
        family = Family.of(weights, ["mode", "site"], _MOST_PANELS // 2)
        for where in family.shown:
            one = weights.sel(where).transpose("mode", "site").compute(scheduler="threads")
            if one.notnull().any():
                panel = functools.partial(extreme_modes, weights=one, request=self.request)
                yield titled(panel, describe(where), words, family.remark)


def _are_equal(averages: xr.Dataset, first: str, second: str) -> bool:
    """Whether two variables differ by no more than rounding, at every point."""
    one, other = averages[first].values, averages[second].values
    size = abs(one[np.isfinite(one)]).max(initial=0)
    return one.shape == other.shape and np.allclose(one, other, 0, 1e-9 * size, equal_nan=True)


def _labelled(dataset: xr.Dataset, name: str, words: str) -> xr.Dataset:
    return dataset.assign({name: dataset[name].assign_attrs(long_name=words)})


def _one_point(axes: Axes, found: Measured) -> None:
    """An average with nothing swept, and without the samples that would give a histogram."""
    mean, error = found.finite()
    axes.errorbar([0], [mean], [error], fmt="o", capsize=3)
    axes.set(xticks=[], xlabel="disorder average", ylabel=label(found.mean))
    add_to_title(axes, with_error(found.mean.item(), found.error.item()))

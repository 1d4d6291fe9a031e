"""Power laws through disorder averages, such as a gap against the length of the chain."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.goodness import Goodness, Scatter, goodness
from ensemble.analysis.resampling import Blocks, propagated, summed
from ensemble.analysis.samples import Samples, Values, as_dataset, is_sampled, marked
from ensemble.errors import InputError, suggestion, warn

_FALSE_ALARM = 1e-3
"""The chance that any curve of a Dataset is called a poor fit, if all are true power laws."""
_PRIOR_SAMPLES = 60
"""In a point's weight, the trend of all the errors counts as much as this many of its samples."""
_ROUNDING = 1e-12
"""A smaller relative error comes from rounding, and not from any scatter."""
_CERTAIN = 10
"""A mean that is this many errors away from 0 leaves no doubt about its sign."""
_MOST_NAMED = 6
_FITTED = ("exponent", "prefactor")


def fit_power(
    dataset: xr.Dataset, variable: str, along: str = "sites", reduce_variance: bool = False
) -> xr.Dataset:
    """Fit mean(variable) = prefactor * along^exponent, by weighted least squares in logarithms.

    The errors and the test of the fit allow for points that share their disorder, their trajectory
    or their clocks. A poor fit gives an `AccuracyWarning`, as do means that are lost in noise.

    Args:
        dataset: The cells, as `run` or `open_store` gives them. Choose the range with `sel`.
        variable: The name of a real variable. Negative means give a negative prefactor.
        along: A swept name, or a dimension of the variable such as "time". Labels that are not
            positive are left out, as are unfinished points.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset over the other dimensions, with `exponent`, `prefactor` and their errors. Its
        `p_value` is the chance of so large a `chi_square` with these `degrees_of_freedom`, if the
        law holds. It is NaN for two points, and for points that have no scatter to judge by.

    Example:
        >>> rates = {"p": 0.5, "q": 0.5, "deposition": 0, "evaporation": 1}
        >>> study = ensemble.Study(kind="exact", sites=200, realizations=1, rates=rates)
        >>> study = study.set(observables="density_t", initial="full", times=[10, 30, 100])
        >>> fit = ensemble.fit_power(ensemble.run(study, "power.zarr"), "density_t", along="time")
        >>> print(f"{fit.exponent:.2f}")
        -0.50
    """
    dataset = as_dataset(dataset)
    _check_variable(dataset, variable)
    along = _dimension(dataset[variable], along)
    samples = Samples(dataset[[variable]])
    own, shared = summed(samples, reduce_variance)
    curves = _Curves([own, shared] if shared else [own], variable, along)
    logs = propagated(own, shared, curves.parameters)
    prefactor, error, is_lost = curves.prefactors(logs["level"].values, logs["level_err"].values)
    tests = [curve.goodness for curve in curves.each]
    found = {
        "exponent": logs["exponent"].values,
        "exponent_err": logs["exponent_err"].values,
        "prefactor": prefactor,
        "prefactor_err": error,
        "chi_square": [test.chi_square for test in tests],
        "degrees_of_freedom": [test.freedom for test in tests],
        "p_value": [test.p_value for test in tests],
    }
    warn(*_doubts(curves, is_lost))
    return curves.labelled(found).assign_attrs(dataset.attrs)


def _check_variable(dataset: xr.Dataset, variable: str) -> None:
    names = [str(name) for name, values in dataset.items() if is_sampled(values)]
    if not names:
        raise InputError(
            "a fit needs the cells, as run or open_store gives them, and these have no"
            " realizations; averages no longer show how their points are correlated"
        )
    if variable not in names:
        raise InputError(
            f"these cells have no variable '{variable}'; {suggestion(str(variable), names)}"
        )
    if dataset[variable].dtype.kind == "c":
        raise InputError(f"{variable} is complex; fit its real part or its magnitude")


def _dimension(values: xr.DataArray, along: str) -> str:
    """The dimension that `along` names, once it is known to have labels that can be fitted."""
    dims = [str(dim) for dim in values.dims if dim != "realization"]
    along = "sites" if along == "L" and along not in dims else along
    if along not in dims:
        advice = suggestion(str(along), dims) if dims else "sweep it over two values or more"
        raise InputError(f"along: {values.name} does not vary along '{along}'; {advice}")
    labels = values[along].values
    if along not in values.coords or labels.dtype.kind not in "iuf":
        raise InputError(f"along: a power law needs numbers as the labels of {along}")
    if len(np.unique(labels[(labels > 0) & np.isfinite(labels)])) < 2:
        raise InputError(f"along: a power law needs two or more positive values of {along}")
    return along


@dataclasses.dataclass(frozen=True)
class _Curve:
    """The fit of one curve, whose means all have one `sign`.

    The two rows of `solution` turn the logarithms of the means into the exponent and the logarithm
    of the prefactor. The points that are `lost` in noise have no logarithm that can be trusted.
    """

    sign: float
    is_used: Values
    is_lost: Values
    solution: Values
    goodness: Goodness


def _fitted(labels: Values, means: Values, scatters: list[Scatter]) -> _Curve:
    """Fit one curve. Its first scatter is that of the realizations, and any other of the groups."""
    errors = [np.sqrt((scatter.deviations**2).sum(axis=-1)) for scatter in scatters]
    error = np.max(errors, axis=0)
    is_given = (labels > 0) & np.isfinite(labels) & ~np.isnan(means)
    has_log = is_given & np.isfinite(means) & (means != 0)
    certainty = np.fmin(1 / error, _CERTAIN)
    sign = 1.0 if (np.sign(means) * certainty**2)[has_log].sum() >= 0 else -1.0
    is_used = has_log & (sign * means > 0)
    is_lost = is_given & (~is_used | (error > 0.5))
    # A point that has hardly been begun has no error, and would leave the whole fit without one.
    if len(np.unique(labels[is_used & np.isfinite(error)])) > 1:
        is_used &= np.isfinite(error)
    solution = np.zeros((2, len(labels)))
    if len(np.unique(labels[is_used])) < 2:
        return _Curve(sign, is_used, is_lost, solution * np.nan, Goodness())
    x, y = np.log(labels[is_used]), np.log(abs(means[is_used]))
    scatters = [Scatter(*(part[is_used] for part in scatter)) for scatter in scatters]
    weights = _weights(x, errors[0][is_used], scatters[0].blocks)
    centre = weights @ x
    slope = weights * (x - centre) / (weights @ (x - centre) ** 2)
    solution[:, is_used] = slope, weights - centre * slope
    return _Curve(sign, is_used, is_lost, solution, goodness(x, y, weights, scatters))


def _weights(x: Values, errors: Values, counts: Values) -> Values:
    """Weights that add up to 1, from the relative errors of points with so many samples each.

    Errors from a few samples are noisy, and a fit that favoured the ones that came out low would
    claim too much. So they are drawn towards their trend along the curve. The correlations do not
    enter, since inverting a noisy covariance would magnify both its noise and any small misfit.
    """
    has_scatter = errors > _ROUNDING
    if not has_scatter.any() or np.isnan(errors).any():
        return np.full(len(x), 1 / len(x))
    # A point without scatter counts as much as the best of the others, and does not pin the line.
    logs = np.log(np.maximum(errors, errors[has_scatter].min()) ** 2 * counts)
    trend = np.polynomial.Polynomial.fit(x, logs, 1)(x)
    weights = counts * np.exp(-(counts * logs + _PRIOR_SAMPLES * trend) / (counts + _PRIOR_SAMPLES))
    return weights / weights.sum()


class _Curves:
    """The fit of `each` curve of a variable, one for every point of its other dimensions."""

    def __init__(self, blocks: list[Blocks], variable: str, along: str) -> None:
        self.variable, self.along = variable, along
        mean = blocks[0].means(None)[variable]
        self._axis, self.labels = mean.dims.index(along), mean[along].values.astype(float)
        coords = [name for name, values in mean.coords.items() if along in values.dims]
        self.points = mean.drop_vars(coords).isel({along: 0})
        self._means = self._rows(mean.values)
        scatters = [[self._rows(part) for part in b.relative_scatter(variable)] for b in blocks]
        with np.errstate(all="ignore"):
            self.each = [
                _fitted(self.labels, means, [Scatter(d[k], n[k]) for d, n in scatters])
                for k, means in enumerate(self._means)
            ]
            self._logs = np.log(abs(self._means))
        self._is_used = np.array([curve.is_used for curve in self.each])
        self._solutions = np.array([curve.solution for curve in self.each])

    def _rows(self, values: Values) -> Values:
        """Put the curves along the first axis, and the points of each along the second."""
        depth = self.points.ndim
        moved = np.moveaxis(values, self._axis, depth)
        return moved.reshape(self.points.size, *moved.shape[depth:])

    def parameters(self, mean: xr.Dataset) -> dict[str, Any]:
        """The exponents, and the logarithms of the prefactors, for means that are near the whole.

        The logarithm is taken to first order in their change, which stays finite if a noisy mean
        changes its sign when a block is left out.
        """
        with np.errstate(all="ignore"):
            logs = self._logs + (self._rows(mean[self.variable].values) / self._means - 1)
        found = np.einsum("cpk,ck->pc", self._solutions, np.where(self._is_used, logs, 0))
        return {"exponent": found[0], "level": found[1]}

    def prefactors(self, level: Values, error: Values) -> tuple[Values, Values, Values]:
        """The prefactors and their errors, from their logarithms, and which no float can hold."""
        with np.errstate(over="ignore"):
            size = np.exp(level)
            is_lost = (size < np.finfo(float).tiny) | np.isinf(size)
            size = np.where(is_lost, np.nan, size)
            # The exponential stretches the upper side, so two errors are made to reach as far.
            error = size * np.expm1(2 * error) / 2
        return size * [curve.sign for curve in self.each], error, is_lost

    def labelled(self, found: dict[str, Any]) -> xr.Dataset:
        variables = {}
        for name, values in found.items():
            words = name.removesuffix("_err")
            words = f"{words} of {self.variable} against {self.along}" if words in _FITTED else name
            words = f"standard error of the {words}" if name.endswith("_err") else words
            shaped = np.reshape(values, self.points.shape)
            variables[name] = xr.Variable(self.points.dims, shaped, {"long_name": words})
        return marked(xr.Dataset(variables, self.points.coords))

    def placed(self, text: str, remarks: dict[int, str]) -> list[str]:
        """A warning that names the curves for which there are `remarks`, if there are any."""
        lines = []
        for k, remark in list(remarks.items())[:_MOST_NAMED]:
            index = zip(self.points.dims, np.unravel_index(k, self.points.shape), strict=True)
            place = ", ".join(f"{dim} = {_text(self.points[dim].values[i])}" for dim, i in index)
            lines.append(": ".join(filter(None, (place, remark))))
        if not self.points.ndim:
            return [f"{text} ({line})" if line else text for line in lines]
        more = [f"and {len(remarks) - _MOST_NAMED} more"] * (len(remarks) > _MOST_NAMED)
        heading = f"{text}. This is so at {len(remarks)} of {self.points.size} point(s):"
        return ["\n  ".join([heading, *lines, *more])] if remarks else []


def _text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def _doubts(curves: _Curves, is_beyond_floats: Values) -> list[str]:
    name, along = curves.variable, curves.along
    level = _FALSE_ALARM / max(sum(curve.goodness.freedom > 0 for curve in curves.each), 1)
    poor, lost = {}, {}
    for k, curve in sorted(enumerate(curves.each), key=lambda c: -c[1].goodness.largest):
        if curve.goodness.is_poor(level):
            poor[k] = curve.goodness.describe(along, curves.labels[curve.is_used])
        if len(labels := curves.labels[curve.is_lost]):
            listed = [*map(_text, labels[:_MOST_NAMED]), *["..."] * (len(labels) > _MOST_NAMED)]
            lost[k] = f"{along} = {', '.join(listed)}"
    texts = curves.placed(
        f"{name} is not a pure power of {along}, so the exponent may be off by far more than its"
        f" error; fit a narrower range, as with ds.sel({along}=slice(low, high))",
        poor,
    )
    texts += curves.placed(
        f"some means of {name} are infinite, 0 or of the other sign, and are left out, or are"
        " within two errors of 0. Either may bias the fit; narrow the range with ds.sel, or raise"
        " realizations",
        lost,
    )
    return texts + curves.placed(
        f"the prefactor is beyond the range of floats, and so is NaN; multiply {name} or {along}"
        " by a constant that brings it nearer to 1",
        dict.fromkeys(np.flatnonzero(is_beyond_floats).tolist(), ""),
    )

"""The quantities that the paper derives from averages, with jackknife errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyfit

from ensemble.analysis import doubts
from ensemble.analysis.resampling import jackknife
from ensemble.analysis.samples import Values, as_dataset
from ensemble.engine.powers import unit_for
from ensemble.errors import InputError, warn
from ensemble.physics.monte_carlo.measuring.repeated import COVARIANCES, mean_product
from ensemble.study.record.recorded import required_in

_BIASED = (
    "if these cells were simulated, their local connected correlations are biased by the thermal"
    " variance of the profile, which is up to its correlation time over twice the duration."
    " They lack the check_profile_ variables that correct this; keep those in a selection, or"
    ' add realizations to an older store of the kind "simulation"'
)


def _only(dataset: xr.Dataset, *names: str, along: str = "realization") -> xr.Dataset:
    for name in names:
        if name not in dataset:
            raise InputError(f"this needs {name}; the Dataset has {', '.join(map(str, dataset))}")
    if along != "realization" and dataset.sizes.get(along, 0) < 2:
        raise InputError(f"this needs a sweep over {along}, of two values or more")
    return as_dataset(dataset)[list(names)]


def localization_length(dataset: xr.Dataset, reduce_variance: bool = False) -> xr.Dataset:
    """Compute the localization lengths, as one over the mean inverse lengths.

    Args:
        dataset: The cells of a `localization` study.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset with `xi_p` and `xi_q`, and their errors `xi_p_err` and `xi_q_err`.

    Example:
        >>> study = ensemble.Study.load("localization").set(sites=4096, realizations=50, p=0.55)
        >>> ds = ensemble.run(study, "biased.zarr")
        >>> print(f"{ensemble.localization_length(ds).xi_p.sel(omega=0.2):.1f}")
        1.5
    """

    def lengths(mean: xr.Dataset) -> xr.Dataset:
        with np.errstate(divide="ignore"):
            return (1 / mean).drop_attrs().rename(inv_xi_p="xi_p", inv_xi_q="xi_q")

    return jackknife(_only(dataset, "inv_xi_p", "inv_xi_q"), lengths, reduce_variance)


def zero_crossing(
    dataset: xr.Dataset, along: str = "omega", reduce_variance: bool = False
) -> xr.Dataset:
    """Find the edge of the ballistic region, where the mean 1/ξ_p first changes its sign.

    Args:
        dataset: The cells of a `localization` study.
        along: The swept name along which to look. Between its values, 1/ξ_p is taken as linear.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset with `crossing` and `crossing_err`, which are NaN if the sign never changes. The
        error includes that of the interpolation, as the curvature on either side shows it.

    Example:
        >>> study = ensemble.Study.load("localization").set(sites=4096, realizations=50, p=0.55)
        >>> ds = ensemble.run(study, "biased.zarr")
        >>> print(f"{ensemble.zero_crossing(ds).crossing:.2f}")
        0.53
    """

    def crossing(mean: xr.Dataset) -> dict[str, xr.DataArray]:
        curves = mean["inv_xi_p"].drop_attrs().sortby(along)
        return _on_curves(_first_zero, curves, along, "crossing", "bend")

    found = jackknife(_only(dataset, "inv_xi_p", along=along), crossing, reduce_variance)
    found["crossing_err"].values = np.hypot(found["crossing_err"].values, found["bend"].values)
    return found.drop_vars(["bend", "bend_err"])


def _on_curves(
    function: Callable[[Values, Values], Any], curves: xr.DataArray, along: str, *names: str
) -> dict[str, xr.DataArray]:
    """Apply a function to the finite points (x, y) of each curve, and name what it returns."""
    x = curves[along].values

    def of_one(y: Values) -> Any:
        return function(x[np.isfinite(y)], y[np.isfinite(y)])

    core: Any = {"input_core_dims": [[along]], "output_core_dims": [[]] * len(names)}
    found = xr.apply_ufunc(
        of_one, curves, **core, vectorize=True, output_dtypes=[float] * len(names)
    )
    return dict(zip(names, found, strict=True))


def _first_zero(x: Values, y: Values) -> tuple[float, float]:
    """The zero of the straight line, and how far a parabola through a third point would move it."""
    changes = np.flatnonzero(np.sign(y[:-1]) != np.sign(y[1:]))
    if not changes.size:
        return np.nan, np.nan
    k, slopes = changes[0], np.diff(y) / np.diff(x)
    zero = x[k] - y[k] / slopes[k]
    curvatures = (np.diff(slopes) / (x[2:] - x[:-2]))[max(k - 1, 0) : k + 1]
    before, after = zero - x[k], x[k + 1] - zero
    bend = abs(curvatures / slopes[k]).max() * before * after if curvatures.size else np.inf
    return zero, min(bend, max(before, after))


def fit_density(dataset: xr.Dataset, along: str = "w", reduce_variance: bool = False) -> xr.Dataset:
    """Find the paper's law density = rho0 + b w², as it holds for w going to 0.

    The unweighted fit has a term in w⁴ too. The errors include what one in w⁶ would change, as far
    as that is more than noise.

    Args:
        dataset: Cells that have the `density`.
        along: The swept name that stands for w, the width of the disorder. It needs three values.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset with `rho0`, `b`, `rho0_err` and `b_err`, over the other swept names.

    Example:
        >>> study = ensemble.Study.load("density").set(kind="exact", realizations=32, p=0.5)
        >>> fit = ensemble.fit_density(ensemble.run(study, "exact.zarr"), reduce_variance=True)
        >>> print(f"{fit.b.item():.3f}")
        0.050
    """

    cells = _only(dataset, "density", along=along)
    if len(np.unique(abs(cells[along]))) < 3:
        raise InputError(f"this needs three values of {along}, to tell w² from higher powers")
    unit = float(unit_for(abs(cells[along]).max().item()))

    def fit(mean: xr.Dataset) -> dict[str, xr.DataArray]:
        y = mean["density"].drop_attrs().assign_coords({along: mean[along].values / unit})
        found = _on_curves(_even_series, y, along, "rho0", "b", "rho0_change", "b_change")
        return found | {name: found[name] / unit / unit for name in ("b", "b_change")}

    found = jackknife(cells, fit, reduce_variance)
    for name in "rho0", "b":
        change, noise = abs(found[f"{name}_change"].values), found[f"{name}_change_err"].values
        beyond = np.sqrt(np.maximum(change - noise, 0)) * np.sqrt(change + noise)
        found[f"{name}_err"].values = np.hypot(found[f"{name}_err"].values, beyond)
    return found[["rho0", "rho0_err", "b", "b_err"]]


def _even_series(w: Values, y: Values) -> tuple[float, ...]:
    """The first two of three terms in powers of w², and how a fourth term would change them.

    With only three widths, it is the change that the third has made.
    """
    if (widths := len(np.unique(w**2))) < 3:
        return (np.nan,) * 4
    own, other = (polyfit(w**2, y, degree)[:2] for degree in (2, 3 if widths > 3 else 1))
    return *own, *(other - own)


def connected(
    dataset: xr.Dataset, local: bool = False, reduce_variance: bool = False
) -> xr.Dataset:
    """Compute connected correlations, by taking the square of the mean density off.

    Args:
        dataset: Cells that have `pair` or `autocorrelation`, and the `density`.
        local: Whether to take off each sample's own <n_i><n_j> instead, which needs its `profile`.
            That leaves the thermal correlations, without those of the disorder. A simulation
            records the noise of its profiles, which would bias this. Older cells without that
            record are left out, and a warning names the points that have no others.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset with `pair` and `autocorrelation`, whichever there are, and their errors.

    Example:
        >>> study = ensemble.Study.load("four_rates").set(realizations=8, max_distance=3)
        >>> ensemble.connected(ensemble.run(study, "pairs.zarr")).pair.dims
        ('w', 'sigma', 'distance')
    """
    dataset = as_dataset(dataset)
    names = [name for name in ("pair", "autocorrelation") if name in dataset] or ["pair"]
    if not local:
        samples = _only(dataset, *names, "density")
        return jackknife(samples, lambda mean: mean[names] - mean["density"] ** 2, reduce_variance)
    samples, profile = _only(dataset, *names), _only(dataset, "profile")["profile"]
    study = required_in(dataset.attrs)
    if "pair" in samples:
        products = [_product(profile, int(d), study.is_ring) for d in samples["distance"]]
        samples["pair"] = samples["pair"] - xr.concat(products, samples["distance"])
    if "autocorrelation" in samples:
        samples["autocorrelation"] = samples["autocorrelation"] - (profile**2).mean("site")
    is_biased = xr.DataArray(False)
    for name in names if study.tables["kind"] != "exact" else ():
        # The product of two noisy profiles has taken off too much. Cells that do not record how
        # much are left out, unless their point has no others.
        covariance = dataset.get(COVARIANCES[name], np.nan)
        is_lacking = _has_none(dataset[name] + covariance) & ~_has_none(dataset[name])
        samples[name] = samples[name].where(is_lacking, samples[name] + covariance)
        is_biased = is_biased | is_lacking
    warn(*doubts.of_points(dataset, is_biased, _BIASED))
    return jackknife(samples, lambda mean: mean, reduce_variance)


def _has_none(values: xr.DataArray) -> xr.DataArray:
    return values.isnull().all("realization").compute(scheduler="threads")


def _product(profile: xr.DataArray, distance: int, is_ring: bool) -> xr.DataArray:
    """The mean of <n_i><n_(i+distance)>. Shorter chains of a sweep are padded with NaN."""

    def of_one(n: Values) -> float:
        return mean_product(n[~np.isnan(n)], distance, is_ring)

    options: Any = {"vectorize": True, "dask": "parallelized", "output_dtypes": [float]}
    whole = profile.chunk(site=-1) if profile.chunks else profile
    return xr.apply_ufunc(of_one, whole, input_core_dims=[["site"]], **options)


def mean_magnitude(dataset: xr.Dataset) -> xr.Dataset:
    """Average the magnitudes of a flow's coefficients, where `average` takes their logarithms.

    Args:
        dataset: The cells of a `flow` study.

    Returns:
        A Dataset with the mean `magnitude`, its natural logarithm `log_mean_magnitude`, and their
        errors. The logarithm stays finite where the magnitude itself under- or overflows.

    Example:
        >>> ensemble.mean_magnitude(ensemble.run("flow", "flow.zarr")).magnitude.dims
        ('omega', 'coefficient', 'iteration')
    """
    logs = _only(dataset, "log_magnitude")["log_magnitude"].drop_attrs()
    largest = logs.max("realization").compute(scheduler="sync")
    level = largest.where(np.isfinite(largest), 0.0)

    def magnitudes(mean: xr.Dataset) -> dict[str, Any]:
        with np.errstate(divide="ignore", over="ignore"):
            log = level + np.log(mean["relative"])
            return {"magnitude": np.exp(log), "log_mean_magnitude": log}

    return jackknife(xr.Dataset({"relative": np.exp(logs - level)}), magnitudes)

"""What a series of measurements says of its own noise and of its correlation time."""

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model.variables import Variable

DIAGNOSTICS = {
    name: Variable(long_name, role="diagnostic")
    for name, long_name in {
        "thermal_error": "thermal standard error of one sample's density",
        "autocorrelation_time": "autocorrelation time of the density",
        "density_drift": "density in the first eighth less that in the last half",
    }.items()
}


def error_name(observable: str) -> str:
    """The variable that has the thermal error of one sample's value of an observable."""
    return "thermal_error" if observable == "density" else f"{observable}_thermal_error"


def declared_error(observable: str) -> dict[str, Variable]:
    long_name = f"thermal standard error of one sample's {observable}"
    return {error_name(observable): Variable(long_name, role="check")}


OF_CURRENT = declared_error("current")


def of_samples(means: Floats, variance: Floats, step: float, samples: int) -> dict[str, Floats]:
    """The thermal error, correlation time and drift of a density that is sampled every `step`.

    They come from its batch means, over (batch, lane), and from the variance of one sample.
    """
    error_squared = squared_error(means)[0]
    time = correlation_time(error_squared, variance, samples) * step
    return _diagnostics(means, error_squared, time)


def of_integrals(means: Floats, numbers: Floats, duration: float, sites: int) -> dict[str, Floats]:
    """The same from the exact batch means of the particle number, and its values at their ends."""
    error_squared, of_means = squared_error(means)
    mean = mean_of(means)
    # Brief visits can escape the few values, but a whole number with this mean must vary so much.
    least = np.maximum(of_means, mean % 1 * (1 - mean % 1))
    variance = np.maximum(mean_of((numbers - mean) ** 2), least) + error_squared
    time = error_squared * duration / (2 * np.where(variance > 0, variance, 1.0))
    return _diagnostics(means / sites, error_squared / float(sites) ** 2, time)


def _diagnostics(means: Floats, error_squared: Floats, time: Floats) -> dict[str, Floats]:
    drift = mean_of(means[: len(means) // 8]) - mean_of(means[len(means) // 2 :])
    return dict(zip(DIAGNOSTICS, (np.sqrt(error_squared), time, drift), strict=True))


def error_of_sum(series: Floats) -> Floats:
    """The standard error of the sum along the first axis."""
    return np.sqrt(squared_error(series)[0]) * len(series)


def mean_of(series: Floats) -> Floats:
    """The mean along the first axis, added in order so that its bits are each lane's own."""
    return _total(np.ascontiguousarray(series).reshape(len(series), -1)).reshape(
        series.shape[1:]
    ) / len(series)


def correlation_time(error_squared: Floats, variance: Floats, samples: int) -> Floats:
    """The correlation time in sampling intervals, or 0 if it is too short to see."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # Sampling exp(-t/tau) at intervals h inflates the variance of a mean by coth(h/(2 tau)).
        inflation = error_squared * samples / (variance + error_squared)
        return np.where(inflation > 1, 1 / (2 * np.arctanh(1 / inflation)), 0.0)


def squared_error(series: Floats) -> tuple[Floats, Floats]:
    """The squared error of the mean along the first axis, and the variance of the terms.

    Autocovariances are summed over a window of three correlation times (Madras and Sokal, 1988).
    """
    x = (series - series[0]).reshape(len(series), -1)
    both = np.empty((2, x.shape[1]))
    _sum_covariances(np.ascontiguousarray((x - mean_of(x)).T), both)
    error_squared, variance = both.reshape(2, *series.shape[1:])
    return error_squared, variance


@kernel
def _total(series: Floats) -> Floats:
    total = np.zeros(series.shape[1])
    for k in range(len(series)):
        for lane in range(len(total)):
            total[lane] += series[k, lane]
    return total


@kernel
def _sum_covariances(rows: Floats, out: Floats) -> None:
    count = rows.shape[1]
    for k in range(len(rows)):
        variance = total = 0.0
        for lag in range(count // 4 + 1):
            covariance = _dot(rows, k * count, k * count + lag, count - lag) / (count - lag)
            variance = variance if lag else covariance
            total += 2 * covariance if lag else covariance
            if lag * variance >= 1.5 * total:
                break
        # Taking off the mean lowers each of the 2 lag + 1 terms by the square error itself.
        out[0, k], out[1, k] = max(total, variance / 2) / (count - 2 * lag - 1), variance


@tight
def _dot(x: Floats, i: int, j: int, count: int) -> float:
    """The sum of `count` products from the flat indices i and j, in the same order on any CPU."""
    sums, total = simd.splat(0.0, 8), 0.0
    for k in range(0, count - 7, 8):
        sums += simd.load(x, i + k, 8) * simd.load(x, j + k, 8)
    for k in range(8):
        total += simd.lane(sums, k)
    for k in range(count - count % 8, count):
        total += x.flat[i + k] * x.flat[j + k]
    return total

"""The paper's guess that disorder acts as a complex amplitude in the pure dispersion.

Its disordered spectrum is lambda = 1 - a cos k + i (p - q) sin k, with
a = a~ + 2 i delta. In the pure chain a = evaporation - deposition = -0.6.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize
import xarray as xr

from ensemble.physics.chain import Floats


@dataclasses.dataclass(frozen=True)
class Fit:
    """A fitted pair.

    `misfit` is the root mean square of the residuals, and `noise` of the errors.
    """

    amplitude: float
    delta: float
    misfit: float
    noise: float


def dispersion(k: Floats, p: float, amplitude: float, delta: float) -> Any:
    return 1 - complex(amplitude, 2 * delta) * np.cos(k) + 1j * (2 * p - 1) * np.sin(k)


def inverse_length(omega: Any, p: Any, amplitude: float, delta: float) -> Floats:
    """The imaginary part of the wave number at which the dispersion equals `omega`."""
    a, bias = complex(amplitude, 2 * delta), 2 * p - 1
    upper, lower, half = (bias - a) / 2, -(bias + a) / 2, (1 - omega) / 2
    root = np.sqrt(half**2 - upper * lower)
    return np.log(np.maximum(np.abs(half + root), np.abs(half - root)) / np.abs(upper))


def fit(averages: xr.Dataset, p: Any) -> Fit:
    """Fit one amplitude and one δ to `inv_xi_p` at real `omega`. `p` may be a coordinate of it."""
    mean = averages["inv_xi_p"]
    omega, bias = (xr.DataArray(x).broadcast_like(mean).values for x in (averages["omega"], p))

    def residuals(pair: Floats) -> Floats:
        return (inverse_length(omega, bias, *pair) - mean.values).ravel()

    starts = [(-a, delta) for a in (0.45, 0.6, 0.7) for delta in (0.02, 0.1)]
    found = min((scipy.optimize.least_squares(residuals, s) for s in starts), key=lambda f: f.cost)
    noise = float(np.sqrt((averages["inv_xi_p_err"] ** 2).mean()))
    return Fit(found.x[0], abs(found.x[1]), float(np.sqrt(np.mean(found.fun**2))), noise)


def density(delta: float, deposition: float = 0.8, evaporation: float = 0.2) -> float:
    """The paper's disorder-averaged density, from the mean of its two complex ratios."""
    ratio = complex(evaporation, delta) / complex(deposition, -delta)
    return 1 / (1 + ratio.real**0.5)


def delta_for(wanted_density: float) -> float:
    return scipy.optimize.brentq(lambda delta: density(delta) - wanted_density, 0, 0.39)

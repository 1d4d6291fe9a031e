"""The thermal noise of a measured profile, from a second, independent run of each sample.

The product of two time averages over one trajectory is too large by their covariance. No part of
that trajectory is independent of another unless the run is long against its slowest mode, but a
second one always is. Half the product of the differences between the two has that covariance as
its mean, for a run of any length.
"""

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.variables import Variable

COVARIANCES = {"pair": "check_profile_covariance", "autocorrelation": "check_profile_variance"}
"""For each correlation, the variable that has the bias of the product of profiles that it needs."""

_DECLARED = {
    "pair": Variable("thermal covariance of the measured profile", ("distance",), role="check"),
    "autocorrelation": Variable("thermal variance of the measured profile", role="check"),
}


def declared(observables: tuple[str, ...]) -> dict[str, Variable]:
    """The covariances that come with these observables. Without any, no second run is made."""
    wanted = [name for name in COVARIANCES if name in observables and "profile" in observables]
    return {COVARIANCES[name]: _DECLARED[name] for name in wanted}


def covariances(first: Arrays, second_profile: Floats, is_ring: bool) -> Arrays:
    """The covariances for the results of a `first` run, with realizations along the first axis."""
    change, found = first["profile"] - second_profile, {}

    def covariance(distance: int) -> Floats:
        return np.apply_along_axis(mean_product, -1, change, distance, is_ring) / 2

    if "pair" in first:
        distances = range(1, first["pair"].shape[-1] + 1)
        found[COVARIANCES["pair"]] = np.stack([*map(covariance, distances)], axis=-1)
    if "autocorrelation" in first:
        found[COVARIANCES["autocorrelation"]] = covariance(0)
    return found


def mean_product(profile: Floats, distance: int, is_ring: bool) -> float:
    """The mean over pairs of sites at a distance of the product of their values, or NaN if none."""
    sites = len(profile)
    products = (profile * np.roll(profile, -distance))[: sites if is_ring else sites - distance]
    return products.mean() if sites > distance else np.nan

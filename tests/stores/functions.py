"""The functions of the older stores, which refuse to grow if a result here changes."""

import ensemble


def bottleneck(chain):
    return {"slowest": chain.p.min(), "waiting_time": 1 / chain.p}


def random_hops(rng, bonds, w):
    return rng.uniform(1 - w, 1 + w, bonds)


def simulated_current(chain, rng):
    return ensemble.simulate(chain, ["current"], seed=int(rng.integers(2**31)))


def simulated_twice(chain, rng):
    return ensemble.simulate(chain, ["current"], seed=int(rng.integers(2**31)), runs=2)


def unseeded(chain):
    return ensemble.simulate(chain, ["current"])


def own_error(chain):
    """It has a result of its own under a name that later releases give to a check."""
    return {"current_thermal_error": chain.p.std(), "current": chain.p.min() / 4}


def neighbours(n):
    """An observable: the share of the bonds that have a particle at both ends."""
    return (n[:, 1:] * n[:, :-1]).mean(axis=-1)

"""The exact steady density: against sparse LU of the banded equations, and at a million sites."""

import json
import subprocess
import sys
import timeit

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ensemble.physics import exact
from ensemble.physics.chain import Chain
from ensemble.physics.model.observables import Measurement

DENSITY = Measurement(("density",))
BAND = 13
"""The narrowest band that gives the paper's disorder a profile within 1e-10."""


def paper_chain(sites):
    deposition = np.random.default_rng(1).uniform(0.6, 1, sites)
    return Chain(0.5, 0.5, deposition, 1 - deposition)


def banded_system(chain, band):
    """The steady equations of <s_i s_(i+r)> on a ring, for r from 1 to `band`."""
    p, q, e, f = chain.rates
    lower, diagonal, upper = (e - f - p + q) / 2, (p + q + e + f) / 2, (e - f + p - q) / 2
    i, r = np.divmod(np.arange(chain.sites * band), band)
    r = r + 1
    j = (i + r) % chain.sites
    terms = [
        (i, r, diagonal[i] + diagonal[j]),
        (i - 1, r + 1, lower[i]),
        (i + 1, r - 1, upper[i]),
        (i, r - 1, lower[j]),
        (i, r + 1, upper[j]),
    ]
    first, distance, value = (np.concatenate(parts) for parts in zip(*terms, strict=True))
    row = np.tile(np.arange(len(i)), len(terms))
    column = first % chain.sites * band + distance - 1
    kept = (distance >= 1) & (distance <= band)
    matrix = scipy.sparse.csc_array((value[kept], (row[kept], column[kept])))
    return matrix, -np.bincount(row, value * (distance == 0))


def lu_profile(matrix, source, band):
    neighbours = scipy.sparse.linalg.splu(matrix).solve(source)[::band]
    return (1 - np.roll(neighbours, 1)) / 2


def median_seconds(function):
    return np.median(timeit.repeat(function, number=1, repeat=20))


def peak_bytes():
    """Linux's ru_maxrss starts from the parent's size, so its own record is read instead."""
    if sys.platform != "linux":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    from pathlib import Path

    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def million():
    exact.solve(paper_chain(1000), DENSITY)
    chain = paper_chain(10**6)
    seconds = timeit.timeit(lambda: exact.solve(chain, DENSITY), number=1)
    return {"million_seconds": seconds, "million_bytes": peak_bytes()}


def measure() -> dict:
    """The baseline is timed without building its matrix; ours includes everything."""
    chain = paper_chain(1000)
    system = banded_system(chain, BAND)
    ours = exact.solve(chain, Measurement(("profile",)))["profile"]
    np.testing.assert_allclose(ours, lu_profile(*system, BAND), rtol=0, atol=1e-10)
    fresh = subprocess.run(
        [sys.executable, "-P", __file__, "million"], capture_output=True, text=True, check=True
    )
    return {
        "ours_seconds": median_seconds(lambda: exact.solve(chain, DENSITY)),
        "baseline_seconds": median_seconds(lambda: lu_profile(*system, BAND)),
        **json.loads(fresh.stdout),
    }


if __name__ == "__main__":
    print(json.dumps(million() if sys.argv[1:] == ["million"] else measure()))

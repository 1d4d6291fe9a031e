"""Simulated studies on one core, against C loops.

Each yields (work, ours, baseline, ratio, ratio per independent sample of the density).
"""

import numpy as np

from tests.benchmarks.bench import best, study
from tests.benchmarks.kernels import against, agree, per_step

TASEP = {"rates": {"q": 0, "deposition": 0, "evaporation": 0}}
TASEP |= {"boundary": {"left_in": 1, "right_out": 1}}


def inflation(dataset):
    """The variance of a group's mean density, over what it would be for independent lanes."""
    density = dataset.density.load()
    by_group = density.groupby(dataset.group.load())
    return float(by_group.mean().var(ddof=1) * by_group.count().mean() / density.var(ddof=1))


def _row(bench, work, whole, loop, sweeps, many=None, rounds=6):
    """`many` is a like study with enough groups to measure the inflation."""
    steps = whole.sites * whole.options["duration"] * whole.realizations
    with bench.workers() as timed:
        timed(whole.set(duration=1, realizations=1))
        ours, c = best(
            lambda: 1e9 * timed(whole) / steps,
            lambda: bench.c(loop, whole.sites, sweeps),
            rounds=rounds,
        )
        agree(bench.result.density.mean(), bench.c_result, 0.008)
        peak = f" ({bench.worker_peak() / 1e9:.2f} GB)" * (whole.sites > 1000)
        if many:
            timed(many)
        factor = inflation(bench.result) if many else 1
    return *against(work + peak, ours, c, "C"), f"{c / ours / factor:.1f}× (inflation {factor:.1f})"


def _steady(sites, realizations, duration, p=0.7, initial=2 / 3, **tables):
    options = {"burn_in": 0, "duration": duration, "initial": initial}
    return study("simulation", sites, realizations, p, options=options, **tables)


def small(bench):
    whole = _steady(1000, 512, 40000)
    many = whole.set(realizations=400 * 64, duration=1000)
    yield _row(bench, "paper's disorder, 1,000 sites", whole, "sweeps", 500000, many)


def pure(bench):
    for sites in (100, 1000):
        whole = _steady(sites, 512, 4e7 / sites, rates={"deposition": 0.8})
        many = whole.set(realizations=400 * 64, duration=1000)
        yield _row(
            bench, f"pure, p = 0.7, {sites:,} sites", whole, "pure", 4 * 10**8 // sites, many
        )


def tasep(bench):
    whole = _steady(100, 512, 4e5, 1, 0.5, **TASEP)
    many = whole.set(realizations=400 * 64, burn_in=2000, duration=20000)
    yield _row(bench, "pure open TASEP, 100 sites", whole, "tasep", 5 * 10**6, many)


def monomers(bench):
    """Against the same study without them."""
    rare = {"adsorption": "0.3 / L", "desorption": "0.1 / L"}
    cases = {
        "open TASEP, 100 sites, monomers at 0.3/L": (_steady(100, 512, 1e5, 1, 0.5, **TASEP), rare),
        "the same at 3/L, with disorder": (
            _steady(100, 512, 4e5, 1, 0.5, **TASEP),
            {"adsorption": "3 / L * uniform(0.5, 1.5)", "desorption": "1 / L"},
        ),
        "paper's disorder, 1,000 sites, monomers at 0.3/L": (_steady(1000, 512, 1e4), rare),
        "the same at 0.3": (_steady(1000, 512, 1e4), {"adsorption": 0.3, "desorption": 0.1}),
    }
    for work, (plain, rates) in cases.items():
        steps = plain.sites * plain.options["duration"]
        with bench.workers() as timed:
            both = (per_step(timed, s, steps) for s in (plain.set(monomers=rates), plain))
            ours, without = best(*both, rounds=5)
        yield (
            work,
            f"{ours:.3g} ns",
            f"{without:.3g} ns without",
            f"{ours / without:.2f}× the cost",
            "",
        )


def large(bench):
    whole = _steady(10**6, 512, 500)
    # 200 groups of this length would take hours, and the inflation does not grow with the length.
    many = _steady(5000, 200 * 64, 1000)
    yield _row(
        bench, "paper's disorder, 10^6 sites, 512 realizations", whole, "sweeps", 80, many, 1
    )


def single(bench):
    yield _row(bench, "one realization of 10^7 sites", _steady(10**7, 1, 100), "sweeps", 4, None, 2)


UNEVEN = {
    "1% of bonds 1,000 times faster": ("binary(1, 1000, 0.01)", "0.7 * s", 3000),
    "one bond 1,000 times faster": ("where(l == 0, 1000, 1)", "0.7 * s", 40000),
    "power-law rates": ("uniform(0, 1)^(-1 / 1.2)", "0.7 * s", 5000),
    "1% of bonds hop 10^4 times faster, one way": ("1", "binary(0.7, 1e4, 0.01)", 3000),
}


def uneven(bench):
    """Per site and unit time. The C loop runs the same samples."""
    for work, (scale, p, duration) in UNEVEN.items():
        rates = {"s": scale, "q": "0.3 * s", "deposition": "0.8 * s", "evaporation": "0.2 * s"}
        options = {"burn_in": 0, "duration": duration}
        whole = study("simulation", 1000, 32, p, rates=rates, options=options)
        files = [bench.folder / f"rates{k}" for k in range(32)]
        for k, file in enumerate(files):
            chain = whole.chain(k)
            np.column_stack([chain.deposition, chain.q, chain.p, chain.evaporation]).tofile(file)
        with bench.workers() as timed:
            ours, c = best(
                per_step(timed, whole, 1000 * duration),
                lambda files=files: np.mean([bench.c("events", f, 300) for f in files]),
                rounds=2,
            )
            agree(bench.result.density[-1], bench.c_result, 0.008)
        yield *against(work, ours, c, "rejection-free C"), ""

"""What automatic times, single bonds and functions cost, against the same study without them."""

import numpy as np

from ensemble import Study
from tests.benchmarks.bench import medians, study

ENDS = {"left_in": 1, "right_out": 1}
AUTO = {"burn_in": "auto", "duration": "auto"}


def triples(n):
    return (n * np.roll(n, 1, -1) * np.roll(n, 2, -1)).mean(-1)


def _simulation(sites, realizations, rates, options, **tables):
    return Study(
        kind="simulation",
        sites=sites,
        realizations=realizations,
        rates=rates,
        options={"burn_in": 100} | options,
        **tables,
    )


def _paper(sites, realizations, **options):
    return study("simulation", sites, realizations, 0.7, options={"burn_in": 100} | options)


def _row(work, ours, baseline):
    return work, f"{ours:.2f} s", f"{baseline:.2f} s", f"{ours / baseline:.1f} times as long"


KERNELS = {
    "shared clocks": _paper(1000, 384, duration=20_000, share_clocks=True),
    "36 points abreast": Study.load("density").set(realizations=16, duration=20_000),
    "one point, 1,000 sites": _paper(1000, 16, duration=20_000),
    "one point, 30 sites": _paper(30, 16, duration=500_000),
    "passage times": _simulation(1000, 64, {"p": 1}, {"duration": 50_000}, boundary=ENDS),
    "Gillespie": _simulation(
        1000, 2, {"p": "binary(1, 1e4, 0.01)", "q": 0.3}, {"duration": 20_000, "filling": 0.5}
    ),
}


def observables(bench):
    with bench.workers() as timed:
        for work, plain in KERNELS.items():
            added = {"a function": triples, **{name: name for name in ("bond_current", "firings")}}
            studies = [plain.set(observables=["density", "current", x]) for x in added.values()]
            timed(studies[0].set(duration=100))
            without, *others = medians(*(lambda s=s: timed(s) for s in (plain, *studies)))
            for name, seconds in zip(added, others, strict=True):
                yield _row(f"{work}, with {name}", seconds, without)


SLOW = {
    "the coexistence line, 100 sites": _simulation(
        100, 128, {"p": 1}, AUTO, boundary={"left_in": 0.3, "right_out": 0.3}
    ),
    "a disordered ring, 200 sites": _simulation(
        200, 128, {"p": "uniform(0.5, 1)"}, AUTO | {"filling": 0.5}
    ),
    "a slow bond, 1,000 sites": _simulation(
        1000, 64, {"p": "where(l == 499, 0.3, 1)"}, AUTO, boundary=ENDS
    ),
    "an ASEP with rates of 1e-6, 200 sites": _simulation(
        200, 32, {"p": 1e-6, "q": 3e-7}, AUTO, boundary={"left_in": 1e-6, "right_out": 1e-6}
    ),
    "the paper's disorder, 1,000 sites": _paper(1000, 256, **AUTO),
    "the example katz_lebowitz_spohn, 27 points": Study.load("katz_lebowitz_spohn"),
}


def automatic_times(bench):
    """The best fixed times are the least that the warnings accept of a single realization.

    They are ten of the longest correlation time for the burn-in, and fifty for the duration.
    """
    with bench.workers() as timed:
        for work, auto in SLOW.items():
            timed(auto)
            time = float(bench.result.check_time.mean("realization").max())
            fixed = auto.set(burn_in=10 * time, duration=50 * time)
            yield _row(work, *medians(lambda s=auto: timed(s), lambda s=fixed: timed(s)))

"""Studies with the default, independent realizations, on one core against C loops."""

import functools
import itertools

import numpy as np

from ensemble import Study
from tests.benchmarks.bench import medians, study
from tests.benchmarks.kernels import against, agree
from tests.benchmarks.monte_carlo import disordered_ring, write_open, write_ring


def _row(bench, work, whole, steps, rival, name="C", rounds=5):
    """`rival` gives the nanoseconds of a step, of which each cell of the study has so many."""
    cells = whole.realizations * np.prod([*map(len, whole.sweep.values())])
    with bench.workers() as timed:
        timed(whole.set(realizations=1))
        ours, c = medians(lambda: 1e9 * timed(whole) / cells / steps, rival, rounds=rounds)
    return against(work, ours, c, name)


def density(bench):
    whole, rival = Study.load("density"), functools.partial(bench.c, "sweeps", 1000, 200_000)
    yield _row(bench, "the example density, 36 points", whole, 1000 * 2200, rival, rounds=3)
    agree(bench.result.density.sel(p=0.7, w=0.2).mean(), bench.c_result, 0.008)


def phase_diagram(bench):
    """At every fourth value of each rate, the faster of two loops counts."""
    values = np.linspace(0.1, 0.9, 9)
    whole = Study(
        kind="simulation",
        sites=100,
        realizations=24,
        rates={"p": 0.8, "q": 0.2},
        sweep={"left_in": values, "right_out": values},
        options={"burn_in": 20_000, "duration": 80_000},
    )
    ends = [{"left_in": a, "right_out": b} for a, b in itertools.product(values[::4], repeat=2)]
    files = [write_open(whole.chain(**one), bench.folder / str(k)) for k, one in enumerate(ends)]

    def rival():
        each = [(bench.c("gillespie", f, 10**5, 1), bench.c("open", f, 10**5)) for f in files]
        return np.min(each, axis=1).mean()

    yield _row(bench, "ASEP phase diagram, 81 points, 24 realizations", whole, 10**7, rival)
    agree(bench.result.density.sel(ends[-1]).mean(), bench.c_result, 0.008)


def fillings(bench):
    """The C loop takes as long at any filling, and runs realization 0 at 0.4."""
    whole = disordered_ring("kls", 384, 10_000).set(share_clocks=False, realizations=64)
    whole = whole.set({"sweep.rho": np.arange(2, 18) / 20}, filling="rho")
    rival = functools.partial(bench.c, "kls", write_ring("kls", bench.folder / "kls"), 60_000)
    yield _row(bench, "Katz-Lebowitz-Spohn, 16 fillings, 64 realizations", whole, 10**7, rival)
    agree(bench.result.current.sel(rho=0.4).mean(), bench.c_result, 0.006)


def _paper(bench, work, sites, realizations, duration, rounds=5):
    options = {"burn_in": 0, "duration": duration, "initial": 2 / 3}
    whole = study("simulation", sites, realizations, 0.7, options=options)
    rival = functools.partial(
        bench.c, "sweeps", sites, 2 * 10**8 // sites // (1 + 4 * (sites > 1000))
    )
    row = _row(bench, work, whole, sites * duration, rival, rounds=rounds)
    agree(bench.result.density.mean(), bench.c_result, 0.008)
    return row


def one_point(bench):
    yield _paper(bench, "one point, 1,000 sites, 4 realizations to the time 500,000", 1000, 4, 5e5)
    yield _paper(bench, "the same, 1,024 realizations to the time 2,200", 1000, 1024, 2200)


def long_chains(bench):
    yield _paper(bench, "one point, 10^6 sites, 3 realizations", 10**6, 3, 500, rounds=3)
    yield _paper(bench, "one realization of 10^7 sites", 10**7, 1, 100, rounds=3)


def spreading(bench):
    """The critical contact process from one particle, to the time 1,000."""
    for sites in 10**4, 10**6:
        whole = Study(
            kind="simulation",
            sites=sites,
            realizations=8192,
            rules={"1 -> 0": 1, "10 -> 11": 3.29785 / 2, "01 -> 11": 3.29785 / 2},
            options={
                "initial": "l == L // 2",
                "times": [1, 10, 100, 1000],
                "observables": ["density_t"],
            },
        )
        work, rival = f"contact process from a seed, {sites:,} sites", ("contact", 1000, 2048)
        yield _row(
            bench, work, whole, 1, functools.partial(bench.c, *rival), "active sites in C", 3
        )
        agree(sites * bench.result.density_t.sel(time=1000).mean(), bench.c_result, 1.5)


def young_gene(bench):
    """No ribosome gets far along the gene."""
    rates = np.random.default_rng(0).uniform(1, 15, 40_000)
    whole = Study(
        kind="simulation",
        realizations=4096,
        particle_size=9,
        rates={"p": rates[:-1].tolist()},
        boundary={"left_in": 0.15, "right_out": rates[-1]},
        options={"burn_in": 0, "duration": 200},
    )
    rival = functools.partial(
        bench.c, "young", write_open(whole.chain(0), bench.folder / "gene"), 1024
    )
    yield _row(
        bench, "a gene of 40,000 codons to the time 200", whole, 1, rival, "Gillespie in C", 3
    )
    agree(40_000 * bench.result.density.mean(), 40_000 * bench.c_result, 0.3)

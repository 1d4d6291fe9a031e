"""Studies of one point with many realizations, which share their clocks if that helps.

Each yields (work, ours, baseline, ratio, the ratios per independent sample of the density
and of the current).
"""

import functools

import numpy as np

from ensemble import Study
from tests.benchmarks.bench import medians, study
from tests.benchmarks.kernels import against, agree, per_step


def _of_first_species(values):
    return values.isel(species=0, missing_dims="ignore")


def inflation(dataset, name):
    """The variance of a group's mean, over what it would be for independent lanes."""
    values = _of_first_species(dataset[name]).load()
    if np.ptp(values.values) < 1e-12:
        return np.nan
    by_group = values.groupby(dataset.group.load())
    return float(by_group.mean().var(ddof=1) * by_group.count().mean() / values.var(ddof=1))


def _row(bench, work, whole, loops, many=None, rounds=5, checked=("density", 0.008)):
    """`loops` has the arguments of each rival, of which the faster counts.

    `many` is a like study with enough groups to measure the inflation. `checked` is the variable
    that a rival prints, and how near to ours it must be.
    """
    steps = whole.sites * whole.options["duration"] * whole.realizations

    def rival(*arguments):
        nanoseconds = bench.c(*arguments)
        agree(_of_first_species(bench.result[checked[0]]).mean(), bench.c_result, checked[1])
        return nanoseconds

    with bench.workers() as timed:
        timed(whole.set(duration=1, realizations=384, sites=min(whole.sites, 1000)))
        rivals = [functools.partial(rival, *arguments) for arguments in loops.values()]
        ours, *theirs = medians(lambda: 1e9 * timed(whole) / steps, *rivals, rounds=rounds)
        c, name = min(zip(theirs, loops, strict=True))
        peak = f" ({bench.worker_peak() / 1e9:.2f} GB)" * (whole.sites > 1000)
        if many:
            timed(many)
        factors = [inflation(bench.result, n) if many else 1 for n in ("density", "current")]
    per_sample = [f"{c / ours / f:.1f}× (inflation {f:.1f})" if f > 0 else "" for f in factors]
    return *against(work + peak, ours, c, name), *per_sample


def _steady(sites, realizations, duration, p=0.7, initial=2 / 3, **tables):
    options = {"burn_in": 0, "duration": duration, "initial": initial, "share_clocks": True}
    return study("simulation", sites, realizations, p, options=options, **tables)


def small(bench):
    whole = _steady(1000, 512, 30000)
    many = whole.set(realizations=400 * 64, duration=600)
    yield _row(bench, "paper's disorder, 1,000 sites", whole, {"C": ("sweeps", 1000, 200000)}, many)


def pure(bench):
    for sites in (100, 1000):
        whole = _steady(sites, 512, 3e7 / sites, rates={"deposition": 0.8})
        many = whole.set(realizations=400 * 64, duration=6e5 / sites)
        yield _row(
            bench,
            f"pure, p = 0.7, {sites:,} sites",
            whole,
            {"C": ("pure", sites, 2 * 10**8 // sites)},
            many,
        )


def _open(sites, duration, p, ends, q=0, **tables):
    rates = {"q": q, "deposition": 0, "evaporation": 0}
    boundary = dict(zip(("left_in", "right_out"), ends, strict=True))
    return _steady(sites, 512, duration, p, 0, rates=rates, boundary=boundary, **tables)


GENE = np.random.default_rng(0).uniform(1, 15, 200)
OPEN_CHAINS = {
    "a gene: 200 sites, rates 1 to 15, entry 0.15": _open(
        200, 1.5e5, GENE[:-1].tolist(), (0.15, GENE[-1])
    ).set(observables=["density", "current", "profile"]),
    "pure open TASEP, 100 sites": _open(100, 2e5, 1, (1, 1)),
    "the same with one bond at 0.2": _open(100, 3e5, "where(l == 49, 0.2, 1)", (1, 1)),
    "ASEP, p = 0.8, q = 0.2, entry 0.08": _open(100, 2e5, 0.8, (0.08, 0.8), q=0.2),
    "TASEP, entry 0.15, exit 0.8, monomers at 0.2/L": _open(
        100, 1e5, 1, (0.15, 0.8), monomers={"adsorption": "0.2 / L", "desorption": "0.2 / L"}
    ),
    "ASEP at maximal current": _open(100, 2e5, 0.8, (1, 1), q=0.2),
}


def write_open(chain, file):
    """Save an open chain as the C loops read it."""
    ends, on_sites = chain.boundary, (chain.adsorption[0], chain.desorption[0])
    hops = [(ends.left_in, 0), *zip(chain.p, chain.q, strict=True), (ends.right_out, 0)]
    np.array([on_sites, *hops]).tofile(file)
    return file


def _open_row(bench, work, whole):
    """Against the faster of random-sequential updates and Gillespie's method."""
    file = write_open(chain := whole.chain(0), bench.folder / "chain")
    loops = {"Gillespie in C": ("gillespie", file, 500_000, chain.particle_size)}
    if chain.particle_size == 1:
        loops["random-sequential C"] = "open", file, int(1e8 / chain.sites / chain.p.max())
    many = whole.set(realizations=400 * 64, burn_in=2000, duration=10000)
    return _row(bench, work, whole, loops, many, checked=("density", 0.008 / chain.particle_size))


def open_chains(bench):
    for work, whole in OPEN_CHAINS.items():
        yield _open_row(bench, work, whole)


def ribosomes(bench):
    gene = next(iter(OPEN_CHAINS.values())).set(particle_size=9, duration=2e5)
    yield _open_row(bench, "the gene, with particles of size 9", gene)


RINGS = {
    "kls": (
        "Katz-Lebowitz-Spohn ring, 1,000 sites",
        {"0100 -> 0010": 1.2, "0101 -> 0011": 0.5, "1100 -> 1010": 1.5, "1101 -> 1011": 0.8},
        0.4,
    ),
    "species": (
        "ring of two species, 1,000 sites",
        {"10 -> 01": 1, "20 -> 02": 1, "12 -> 21": 1},
        [0.25, 0.375],
    ),
}


def disordered_ring(name, realizations=512, duration=30000):
    """Each rule has its rate times a factor between 0.5 and 1, which is drawn for each place."""
    _, rates, filling = RINGS[name]
    return Study(
        kind="simulation",
        sites=1000,
        realizations=realizations,
        rates={"s": "uniform(0.5, 1)"},
        rules={rule: f"{rate} * s" for rule, rate in rates.items()},
        options={"burn_in": 0, "duration": duration, "filling": filling, "share_clocks": True},
    )


def write_ring(name, file):
    """Save realization 0 as the C loops read it."""
    chain, rates, table = disordered_ring(name).chain(0), RINGS[name][1], np.zeros((1000, 4))
    table[:, : len(rates)] = np.column_stack([chain.rules.get(r, chain.p) for r in rates])
    table.tofile(file)
    return file


def rules(bench):
    """The C loop runs realization 0. Neither ring changes its density."""
    for name, (work, *_) in RINGS.items():
        whole, file = disordered_ring(name), write_ring(name, bench.folder / name)
        many = whole.set(realizations=400 * 64, duration=600)
        yield _row(bench, work, whole, {"C": (name, file, 60000)}, many, checked=("current", 0.006))


def monomers(bench):
    """Against the same study without them."""
    rare = {"adsorption": "0.3 / L", "desorption": "0.1 / L"}
    cases = {
        "paper's disorder, 1,000 sites, monomers at 0.3/L": (_steady(1000, 512, 1e4), rare),
        "the same at 0.3": (_steady(1000, 512, 1e4), {"adsorption": 0.3, "desorption": 0.1}),
    }
    for work, (plain, rates) in cases.items():
        steps = plain.sites * plain.options["duration"]
        with bench.workers() as timed:
            both = (per_step(timed, s, steps) for s in (plain.set(monomers=rates), plain))
            ours, without = medians(*both, rounds=5)
        yield (
            work,
            f"{ours:.3g} ns",
            f"{without:.3g} ns without",
            f"{ours / without:.2f}× the cost",
            "",
        )


def large(bench):
    whole = _steady(10**6, 384, 200)
    # 200 groups of this length would take hours, and the inflation does not grow with the length.
    many = _steady(5000, 200 * 64, 300)
    loops = {"C": ("sweeps", 10**6, 40)}
    yield _row(bench, "paper's disorder, 10^6 sites", whole, loops, many, rounds=3)
    whole, many = (s.set(deposition=0.8) for s in (whole, many))
    loops = {"C": ("pure", 10**6, 40)}
    yield _row(bench, "pure, p = 0.7, 10^6 sites", whole, loops, many, rounds=3)


def short_runs(bench):
    """What it costs to set up a long chain, in units of time of the run that follows."""
    runs = [_steady(10**6, 384, duration) for duration in (2, 102)]
    with bench.workers() as timed:
        timed(runs[0].set(sites=1000))
        short, longer = medians(*(functools.partial(timed, run) for run in runs), rounds=3)
    unit = (longer - short) / 100
    work, ours = "setting up 10^6 sites", f"{(short - 2 * unit) / 0.384:.3g} ns a site"
    yield (
        work,
        ours,
        f"{unit / 0.384:.3g} ns a unit of time",
        f"{short / unit - 2:.0f}× the cost",
        "",
    )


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
        # Members of a group can share their clocks only if the same bonds are fast in all.
        whole = whole.set(share_clocks=True, realizations=384) if "one bond" in work else whole
        with bench.workers() as timed:
            ours, c = medians(
                per_step(timed, whole, 1000 * duration),
                lambda files=files: np.mean([bench.c("events", f, 300) for f in files]),
                rounds=3,
            )
            agree(bench.result.density[31], bench.c_result, 0.008)
        yield *against(work, ours, c, "rejection-free C"), ""

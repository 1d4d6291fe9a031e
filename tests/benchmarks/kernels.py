"""Whole studies on one core, against plain loops. Each yields (work, ours, baseline, ratio)."""

import numpy as np

from tests.benchmarks.bench import medians, seconds, study
from tests.scaling_reference import appendix_flow, paper_chain

SITES = 65536
FREQUENCIES = {"start": 1 / 256, "stop": 2 - 1 / 256, "num": 256}


def against(work, ours, baseline, name):
    return work, f"{ours:.3g} ns", f"{baseline:.3g} ns, {name}", f"{baseline / ours:.1f}×"


def agree(ours, theirs, tolerance):
    assert abs(float(ours) - theirs) < tolerance, f"ours is {float(ours)}, the baseline's {theirs}"


def per_step(timed, whole, steps):
    timed(whole.set(realizations=384 if whole.options.get("share_clocks") else 1))
    return lambda: 1e9 * timed(whole) / (steps * whole.realizations)


def transfer(bench):
    real = study("localization", SITES, 2048, 0.55, sweep={"omega": FREQUENCIES})
    complex_ = real.set({"sweep.omega_im": 0.05}, realizations=768)
    scale = {"scale": "uniform(0.5, 1)", "p": "0.55 * scale", "q": "scale - p"}
    scale |= {"deposition": "scale * uniform(0.6, 1)", "evaporation": "scale - deposition"}
    uneven = study("localization", SITES, 1024, 0, rates=scale, sweep={"omega": FREQUENCIES})
    with bench.workers() as timed:
        runs = [per_step(timed, whole, 256 * SITES) for whole in (complex_, uneven, real)]
        plane, general, line, c = medians(*runs, lambda: bench.c("transfer", SITES, 256 * 96))
        # The baseline has one sample and one branch.
        agree(bench.result.inv_xi_p.mean(), bench.c_result, 0.01)
    yield against("transfer, 256 real frequencies", line, c, "C")
    yield against("the same, all four rates disordered", general, c, "C")
    yield (
        "transfer, complex frequencies",
        f"{plane:.3g} ns",
        "real ones",
        f"{plane / line:.1f}× the cost",
    )


def states(bench):
    lengths = study("localization", SITES, 1024, 0.5, sweep={"omega": FREQUENCIES})
    gap = study("spectrum", 10**6, 4, 0.55, options={"observables": "gap"})
    with bench.workers() as timed:
        wholes = lengths.set(observables="states"), lengths
        counting, plain = medians(*(per_step(timed, whole, 256 * SITES) for whole in wholes))
        (bisecting,) = medians(per_step(timed, gap, 1e9))
    yield (
        "states, 256 frequencies",
        f"{counting:.3g} ns",
        "1/ξ",
        f"{counting / plain:.1f}× the cost",
    )
    yield "the gap of a biased ring of 10^6 sites", f"{bisecting:.2g} s", "", ""


def one_frequency(bench):
    whole = study("localization", SITES, 16384, 0.55, sweep={"omega": 0.7})
    with bench.workers() as timed:
        ours, plain, fused = medians(
            per_step(timed, whole, SITES),
            lambda: bench.c("drawing", SITES, 4000),
            lambda: bench.c("fused", SITES, 20000),
        )
        agree(bench.result.inv_xi_p.mean(), bench.c_result, 1e-4)
    yield against("transfer, one frequency", ours, plain, "C that draws its disorder")
    yield against("the same", ours, fused, "C with the draw fused in")


def decimation(bench):
    sweep = {"omega": {"start": 1 / 32, "stop": 2 - 1 / 32, "num": 32}}
    lengths = study("localization", SITES, 512, 0.55, sweep=sweep, options={"method": "decimation"})
    flows = study("flow", SITES, 64, 0.55, sweep=sweep)
    rates = paper_chain(SITES).rates

    def numpy(omega):
        return lambda: 1e9 * seconds(lambda: appendix_flow(rates, omega)) / SITES

    with bench.workers() as timed, np.errstate(all="ignore"):
        wholes = lengths, flows, flows.set({"sweep.omega_im": 0.05})
        runs = [per_step(timed, whole, 32 * SITES) for whole in wholes]
        ours, real, complex_, plain, plain_real = medians(*runs, numpy(0.7 + 0.05j), numpy(0.7))
    yield against("localization by decimation, real frequencies", ours, plain_real, "real NumPy")
    yield against("flow, real frequencies", real, plain_real, "real NumPy")
    yield against("flow, complex frequencies", complex_, plain, "complex NumPy")

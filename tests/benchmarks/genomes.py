"""Whole genomes by the command, with its start-up."""

import shutil
import subprocess
import sys
import time

import numpy as np
import psutil

from ensemble import Study, open_store
from tests import genomes
from tests.benchmarks.bench import ensemble, medians, pinned, seconds
from tests.benchmarks.kernels import agree

_ONE_IN = 10
"""The C loop runs one realization of one gene in so many, which are spread evenly over lengths."""


def _written(bench, count):
    genes = genomes.genes_of(genomes.natural_lengths(count))
    return genes, genomes.write(bench.folder / str(count), genes)


def genome(bench):
    genes, path = _written(bench, 1000)
    study, store = Study.load(path), bench.store()
    codons = {name: len(gene) for name, gene in genes.items()}
    ranked = sorted(genes, key=codons.get)[_ONE_IN // 2 :: _ONE_IN]

    def ours():
        shutil.rmtree(store, ignore_errors=True)
        return seconds(lambda: ensemble("run", path, "--store", store, "--workers", 1))

    def loop():
        total, found, expected = 0.0, 0.0, open_store(store).profile.sel(gene=ranked).mean("site")
        for name in ranked:
            chain, file = study.chain(gene=name), bench.folder / "chain"
            rates = [0, chain.boundary.left_in, *chain.p, chain.boundary.right_out]
            np.column_stack([rates, np.zeros(len(rates))]).tofile(file)
            total += 1e-9 * bench.c("gillespie", file, 30000, 9) * chain.sites * 30000
            found += bench.c_result
        agree(expected.mean().compute(), found / len(ranked), 5e-4)
        return total * _ONE_IN * study.realizations

    with pinned(1):
        ensemble("run", _written(bench, 3)[1], "--store", bench.store())
        whole, c = medians(ours, loop, rounds=3)
    work = f"1,000 genes of {sum(codons.values()):,} codons"
    yield work, f"{whole:.0f} s", f"{c:.0f} s Gillespie in C", f"{c / whole:.1f}×", "", ""


def _with_peak(*words):
    """The seconds of a command, and the most memory that its own process had, less its workers."""
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, "-m", "ensemble", *map(str, words)], **quiet) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


def many_genes(bench):
    """The runs are a tenth as long as above, so the cost of handling a gene weighs more."""
    short = "--set", "burn_in=500", "--set", "duration=2500", "--workers", 2
    per_codon = {}
    for count in (2000, 20000):
        genes, path = _written(bench, count)
        dry = np.median([_with_peak("run", path, "--dry-run")[0] for _ in range(3)])
        runs = [_with_peak("run", path, "--store", bench.store(), *short) for _ in range(3)]
        whole, peak = np.median(runs, axis=0)
        per_codon[count] = 1e6 * whole / sum(map(len, genes.values()))
        yield (
            f"{count:,} genes on two workers",
            f"{per_codon[count]:.0f} µs a codon, driver {peak / 1e9:.2f} GB, dry run {dry:.1f} s",
            "2,000 genes",
            f"{per_codon[count] / per_codon[2000]:.2f}× the cost of a codon",
            "",
            "",
        )

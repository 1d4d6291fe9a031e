"""Print the table of benchmarks: python -m tests.benchmarks [--avx2] [NAME ...]

Needs Linux and a C compiler.
"""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

MODULES = {
    "kernels": ("transfer", "states", "one_frequency", "decimation"),
    "monte_carlo": (
        *("small", "pure", "open_chains", "ribosomes", "rules"),
        *("monomers", "large", "short_runs", "uneven"),
    ),
    "independent": (
        *("density", "phase_diagram", "fillings", "one_point", "long_chains"),
        *("spreading", "young_gene"),
    ),
    "genomes": ("genome", "many_genes"),
    "measurements": ("observables", "automatic_times"),
    "service": ("exact_solver", "doubling", "two_workers", "start_up", "driver", "growth"),
    "connections": ("many_workers",),
}
HOMES = {name: module for module, names in MODULES.items() for name in names}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument("--avx2", action="store_true", help="compile everything for AVX2 only")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(HOMES)}")
    arguments = parser.parse_args()
    if unknown := {*arguments.names} - {*HOMES}:
        parser.error(f"no benchmark is called {unknown.pop()}")
    if arguments.avx2:
        # With the name alone, numba would still use all of this processor's features.
        os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")

    from tests.benchmarks.bench import Bench

    print("| work | ours | baseline | ratio | per independent density | current |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        usual = [
            name
            for name in HOMES
            if not (arguments.avx2 and HOMES[name] in ("service", "connections"))
        ]
        for name in arguments.names or usual:
            module = importlib.import_module(f"tests.benchmarks.{HOMES[name]}")
            for row in getattr(module, name)(bench):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

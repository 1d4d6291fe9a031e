"""Write the stores in format3/. Only the release that defined the format may do that:

mkdir released && git archive 8377b90 | tar -x -C released
PYTHONPATH=released python3.11 tests/stores/write_format3.py
"""

import contextlib

import functions
from write_format2 import GROWN, OPEN
from writing import HERE, paper, write

import ensemble
from ensemble import Study


def simulation(sites=8, realizations=24, boundary=OPEN, **tables):
    return Study(
        kind="simulation", sites=sites, realizations=realizations, boundary=boundary, **tables
    )


def studies():
    return {
        # The run is long, so each group shares its clocks as a whole.
        "rules": simulation(
            6,
            120,
            {},
            rules={"10 -> 01": 1, "01 -> 10": 0.3, "0 -> 1": 0.2, "11 -> 10": 0.5},
            options={"observables": ["density", "profile"], "duration": 200_000},
        ),
        "genes": simulation(
            None,
            12,
            {"left_in": 0.5},
            particle_size=2,
            rates={"p": {"sequences": "genes.fa", "file": "codons.csv", "column": "rate"}},
            options={"observables": ["density", "current", "profile"]},
        ),
        "automatic_times": simulation(
            rates={"p": 1, "q": 0.3}, options={"burn_in": "auto", "duration": "auto"}
        ),
        "function": simulation(
            realizations=12,
            rates={"p": functions.random_hops, "q": 0.3},
            sweep={"w": [0.1, 0.5]},
            options={"observables": ["density", functions.neighbours]},
        ),
        # With q = 0 the cells go by passage times. The others share their clocks, and since the
        # run is short, each group does so in three parts.
        "two_kernels": simulation(realizations=120, rates={"p": 1}, sweep={"q": [0, 0.3]}),
        "helpers": simulation(
            rates={
                "p": "auto * adsorption",
                "adsorption": "uniform(0.5, 1)",
                "auto": 2,
                "spare": 1,
            },
            particle_size=1,
            monomers={"adsorption": "adsorption / 10", "desorption": "gene * particle_size / 10"},
            sweep={"gene": [1, 2], "particle_size": [1, 3]},
            options={"burn_in": "auto"},
        ),
        "swept_monomer": simulation(rates={"p": 1, "spare": 1}, sweep={"desorption": [0.1, 0.2]}),
        "swept_helper": simulation(rates={"p": "desorption"}, sweep={"desorption": [1, 2]}),
        "ceiling": simulation(
            boundary={"left_in": "rate", "right_out": "rate"},
            rates={"p": 1},
            sweep={"rate": [0.001, 1]},
            options={"burn_in": "auto", "duration": "auto", "max_time": 5000},
        ),
        "changing_hops": Study(
            kind="exact",
            sites=4,
            rules={"1 -> 2": 1, "20 -> 01": 1, "left": {"0 -> 1": 0.3}, "right": {"2 -> 0": 1}},
        ),
        "unfinished": paper(
            "simulation",
            {"w": [0.1, 0.2]},
            20,
            40,
            options={"duration": 50000, "checkpoint_seconds": 1e-4},
        ),
    }


def main():
    assert ensemble.__version__ == "0.4.0"
    # The files of the genes are named without their folder, which the store would keep.
    with contextlib.chdir(HERE):
        for name, study in studies().items():
            write(HERE / "format3" / name, [study])
    begun = HERE / "format2/begun_in_format_1.zip"
    write(HERE / "format3/begun_in_format_1", [GROWN.set(realizations=60)], begun)


if __name__ == "__main__":
    main()

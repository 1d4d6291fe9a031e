"""Write the stores in format2/. Only the release that defined the format may do that:

mkdir released && git archive 0afdaa3 | tar -x -C released
PYTHONPATH=released python3.11 tests/stores/write_format2.py
"""

import functions
from writing import HERE, OBSERVABLES, TASEP, paper, write

import ensemble
from ensemble import Study

OPEN = {"left_in": 0.4, "right_out": 0.7}


def tasep(kind, p, sites=8, realizations=4, boundary=OPEN, **tables):
    rates = TASEP | {"p": p}
    return Study(
        kind=kind, sites=sites, realizations=realizations, rates=rates, boundary=boundary, **tables
    )


# The studies of each store, in the order that they are run.
HISTORIES = {
    "localization": [
        paper("localization", {"omega": [0.3, 1.5]}, 400),
        paper("localization", {"omega": [0.2, 0.3, 1.5]}, 400),
    ],
    "flow": [paper("flow", {"omega": [0, 0.9]}, 512, 2)],
    "spectrum": [paper("spectrum", {"sites": [5, 9]}, None)],
    "exact": [
        paper(
            "exact",
            {"w": [0, 0.2]},
            8,
            boundary=OPEN,
            options={"observables": OBSERVABLES, "times": [1, 2], "lags": [0.5]},
        )
    ],
    # The slow entry limits the flow, and all the realizations of a group make it at once.
    "simulation": [
        tasep(
            "simulation",
            [4, 9, 2, 12, 6, 3, 8],
            realizations=120,
            boundary={"left_in": 0.15, "right_out": 5},
            options={"burn_in": 500, "duration": 5000},
        )
    ],
    "function": [tasep(functions.bottleneck, functions.random_hops, sweep={"w": [0.1, 0.5]})],
    "simulated_current": [tasep(functions.simulated_current, "uniform(0.5, 1)")],
    "simulated_twice": [
        tasep(functions.simulated_twice, "uniform(0.5, 1)", None, sweep={"sites": [6, 8]})
    ],
    "unseeded": [tasep(functions.unseeded, 1)],
    "simulated_hops": [
        tasep("simulation", functions.random_hops, realizations=6, sweep={"w": [0.1, 0.5]})
    ],
    "own_error": [tasep(functions.own_error, "uniform(0.5, 1)")],
    "rate_file": [tasep("simulation", {"file": HERE / "hops.csv", "column": "rate"})],
    "unfinished": [
        paper(
            "simulation",
            {"w": [0.1, 0.2]},
            20,
            40,
            options={"duration": 50000, "checkpoint_seconds": 1e-4},
        )
    ],
}
# This is the study of format1/simulation.zip, which has 16 realizations.
GROWN = tasep(
    "simulation",
    1,
    20,
    40,
    {"left_in": 1, "right_out": 1},
    options={"burn_in": 1000, "duration": 5000},
)


def main():
    assert ensemble.__version__ == "0.3.0"
    for name, history in HISTORIES.items():
        write(HERE / "format2" / name, history)
    write(HERE / "format2/begun_in_format_1", [GROWN], HERE / "format1/simulation.zip")


if __name__ == "__main__":
    main()

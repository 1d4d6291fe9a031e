"""Write the stores in format1/. Only the release that defined the format may do that:

mkdir released && git archive 608ea03 | tar -x -C released
PYTHONPATH=released python tests/stores/write_format1.py
"""

from writing import HERE, OBSERVABLES, TASEP, paper, write

import ensemble
from ensemble import Study

# The studies of each store, in the order that they are run.
HISTORIES = {
    "localization": [
        paper("localization", {"omega": [0.3, 1.5]}, 400),
        paper("localization", {"omega": [0.2, 0.3, 1.5]}, 400),
    ],
    "flow": [paper("flow", {"omega": [0, 0.9]}, 512, 2)],
    "exact": [
        paper(
            "exact",
            {"w": [0, 0.2]},
            boundary={"left_in": 0.4, "right_out": 0.7},
            options={"observables": OBSERVABLES, "times": [1, 2], "lags": [0.5]},
        )
    ],
    "spectrum": [paper("spectrum", {"sites": [5, 9]}, None)],
    "simulation": [
        Study(
            kind="simulation",
            sites=20,
            realizations=16,
            rates=TASEP,
            boundary={"left_in": 1, "right_out": 1},
            options={"burn_in": 1000, "duration": 5000},
        )
    ],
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


def main():
    assert ensemble.__version__ == "0.1.0"
    for name, history in HISTORIES.items():
        write(HERE / "format1" / name, history)


if __name__ == "__main__":
    main()

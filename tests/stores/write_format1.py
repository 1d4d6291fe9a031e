"""Write the stores in format1/. Only the release that defined the format may do that:

mkdir released && git archive 608ea03 | tar -x -C released
PYTHONPATH=released python tests/stores/write_format1.py
"""

import contextlib
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import ensemble
from ensemble import Study

PAPER = {"q": "1 - p", "deposition": "uniform(0.8 - w, 0.8 + w)", "evaporation": "1 - deposition"}
TASEP = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
OBSERVABLES = ["density", "current", "profile", "pair", "autocorrelation", "density_t", "profile_t"]


def paper(kind, sweep, sites=12, realizations=5, **tables):
    rates = {k: v for k, v in (PAPER | {"p": 0.7, "w": 0.2}).items() if k not in sweep}
    return Study(
        kind=kind, sites=sites, realizations=realizations, rates=rates, sweep=sweep, **tables
    )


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


def interrupt_half_way(store):
    def update(_, progress):
        if progress.done >= 16 and list(store.glob("_ensemble/checkpoints/*")):
            raise KeyboardInterrupt

    return mock.patch("ensemble.progress._Silent.update", update)


def main():
    assert ensemble.__version__ == "0.1.0"
    warnings.simplefilter("ignore", ensemble.AccuracyWarning)
    for name, history in HISTORIES.items():
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder) / "store"
            stop = interrupt_half_way(store) if name == "unfinished" else contextlib.nullcontext()
            with stop, contextlib.suppress(KeyboardInterrupt):
                for study in history:
                    ensemble.run(study, store, workers=1, progress=False)
            # The record of the last run names its host.
            (store / "_ensemble/run.json").unlink()
            shutil.make_archive(str(Path(__file__).with_name("format1") / name), "zip", store)


if __name__ == "__main__":
    main()

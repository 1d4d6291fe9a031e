"""What the scripts that write the stores of earlier formats have in common."""

import contextlib
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import ensemble
from ensemble import Study

HERE = Path(__file__).parent
PAPER = {"q": "1 - p", "deposition": "uniform(0.8 - w, 0.8 + w)", "evaporation": "1 - deposition"}
TASEP = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
OBSERVABLES = ["density", "current", "profile", "pair", "autocorrelation", "density_t", "profile_t"]


def paper(kind, sweep, sites=12, realizations=5, **tables):
    rates = {k: v for k, v in (PAPER | {"p": 0.7, "w": 0.2}).items() if k not in sweep}
    return Study(
        kind=kind, sites=sites, realizations=realizations, rates=rates, sweep=sweep, **tables
    )


def interrupt_half_way(store):
    def update(_, progress):
        if progress.done >= 16 and list(store.glob("_ensemble/checkpoints/*")):
            raise KeyboardInterrupt

    return mock.patch("ensemble.progress._Silent.update", update)


def write(archive, history, begun=None):
    """Run studies in turn into a new store, or into a copy of the one `begun`, and zip it."""
    warnings.simplefilter("ignore", ensemble.AccuracyWarning)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "store"
        if begun:
            shutil.unpack_archive(begun, store)
        is_cut_short = archive.name == "unfinished"
        stop = interrupt_half_way(store) if is_cut_short else contextlib.nullcontext()
        with stop, contextlib.suppress(KeyboardInterrupt):
            for study in history:
                ensemble.run(study, store, workers=1, progress=False)
        # The record of the last run names its host.
        (store / "_ensemble/run.json").unlink()
        shutil.make_archive(str(archive), "zip", store)

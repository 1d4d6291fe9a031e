"""Write format2/pickles.json, with the release that wrote the stores beside it:

mkdir released && git archive 0afdaa3 | tar -x -C released
PYTHONPATH=released python3.11 tests/stores/write_pickles.py
"""

import base64
import json
import pickle
from pathlib import Path

import ensemble
from ensemble import Boundary, Chain, Study

HERE = Path(__file__).parent
FILE = HERE / "format2" / "pickles.json"


def objects():
    """What a user's program may have pickled: each public name, and what those make."""
    hops = {"file": HERE / "hops.csv", "column": "rate"}
    rates = {"p": hops, "q": 0, "deposition": "w", "evaporation": 1}
    sweep = {"w": {"start": 0, "stop": 1, "num": 3}, "left_in": [1, 2]}
    study = Study(kind="exact", rates=rates, sweep=sweep, options={"times": [1]})
    # The pickle is not to name a folder of the machine that wrote it.
    study.rates["p"].path = "hops.csv"
    return {name: getattr(ensemble, name) for name in ensemble.__all__} | {
        "a study": study,
        "its sweep": study.sweep,
        "a chain": Chain([1, 2], 0.5, 0.3, 0.2, boundary=Boundary(0.1), adsorption=0.4),
    }


if __name__ == "__main__":
    pickles = {name: base64.b64encode(pickle.dumps(v)).decode() for name, v in objects().items()}
    FILE.write_text(json.dumps(pickles, indent=1) + "\n")

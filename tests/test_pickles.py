"""Pickles that an earlier release made still load, as the same things."""

import base64
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import ensemble
from tests.stores.write_pickles import FILE, objects

PICKLES = {name: base64.b64decode(text) for name, text in json.loads(FILE.read_text()).items()}


@pytest.mark.parametrize("name", [name for name in PICKLES if " " not in name])
def test_a_pickled_public_name_is_the_present_one(name):
    assert pickle.loads(PICKLES[name]) == getattr(ensemble, name)


def test_a_pickled_study_makes_the_same_chains():
    then, now = pickle.loads(PICKLES["a study"]), objects()["a study"]
    assert then == now != now.set(seed=1)
    assert np.array_equal(*(study.chain(w=0.5, left_in=2).rates for study in (then, now)))
    sweep = pickle.loads(PICKLES["its sweep"])
    assert sweep == now.sweep and type(sweep) is type(now.sweep)
    assert type(sweep["w"]) is type(now.sweep["w"])


def test_a_pickled_chain_has_the_same_steady_state():
    then, now = pickle.loads(PICKLES["a chain"]), objects()["a chain"]
    assert ensemble.solve(then) == ensemble.solve(now)


def test_a_pickle_loads_before_the_package_has_been_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['w'])"
    command = [sys.executable, "-c", code]
    found = subprocess.run(command, input=PICKLES["its sweep"], capture_output=True, check=True)
    assert found.stdout.split() == [b"(0.0,", b"0.5,", b"1.0)"]

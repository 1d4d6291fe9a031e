"""Small studies, and the command as a real process."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

import ensemble
from ensemble.engine.store import lease
from ensemble.engine.store.folder import Directory
from ensemble.engine.store.locations import folder_at

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
ENSEMBLE = [sys.executable, "-m", "ensemble"]
RATES = {
    "p": 0.55,
    "q": "1 - p",
    "deposition": "uniform(0.8 - w, 0.8 + w)",
    "evaporation": "1 - deposition",
    "w": 0.2,
}


def study(kind="localization", sites=64, realizations=20, rates=None, sweep=None, **tables):
    """The paper's disorder, with whatever is swept taken out of the rates."""
    if sweep is None:
        sweep = {"omega": [0.3, 0.9]} if kind in ("localization", "flow") else {}
    rates = {name: value for name, value in (RATES | (rates or {})).items() if name not in sweep}
    if "w" not in re.findall(r"\w+", " ".join(map(str, rates.values()))):
        rates.pop("w", None)
    sites = None if "sites" in sweep else sites
    return ensemble.Study(
        kind=kind, sites=sites, realizations=realizations, rates=rates, sweep=sweep, **tables
    )


def tasep(kind, p, sites=10, realizations=20, **tables):
    rates = {"p": p, "q": 0, "deposition": 0, "evaporation": 0} | tables.pop("rates", {})
    return ensemble.Study(kind=kind, sites=sites, realizations=realizations, rates=rates, **tables)


def lasting(seconds, made, run):
    """The simulation, with a duration that keeps one core of this machine busy for about so long.

    A test that interrupts a run needs it to last, and a fixed duration that is long enough on a
    fast machine takes many minutes on a slow one.
    """

    def cost(duration):
        start = time.process_time()
        run(made.set(duration=duration))
        return time.process_time() - start

    # The first run may compile the kernel.
    cost(duration := made.options["duration"])
    overhead = cost(duration)
    while (extra := cost(duration + made.options["duration"]) - overhead) < 2:
        duration *= 3
    return made.set(duration=round(duration * seconds / extra))


def defined(source, **scope):
    """The function f, as a notebook would hold it."""
    scope |= {"__name__": "__main__", "np": np, "ensemble": ensemble}
    exec(source, scope)
    return scope["f"]


def as_file(study, folder):
    lines = []
    for key, value in study._tables().items():
        if isinstance(value, dict):
            lines += [f"[{key}]", *(f"{name} = {json.dumps(v)}" for name, v in value.items())]
        else:
            lines.append(f"{key} = {json.dumps(value)}")
    path = folder / "study.toml"
    path.write_text("\n".join(lines))
    return path


def assert_same_bits(one, other):
    assert set(one) == set(other)
    for name in (*one, *one.coords):
        assert one[name].dims == other[name].dims
        a, b = one[name].values, other[name].values
        assert np.array_equal(a, b, equal_nan=a.dtype.kind in "fc"), name


def cli(*words, env=None, **options):
    return subprocess.run(
        [*ENSEMBLE, *map(str, words)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        **options,
    )


@contextlib.contextmanager
def started(*words, env=None, **options):
    """A process that is ended, by its id, when the test is over."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    process = subprocess.Popen(list(map(str, words)), env=os.environ | (env or {}), **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        for stream in (process.stdout, process.stderr):
            if stream:
                stream.close()


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def cells_done(store):
    try:
        dataset = ensemble.open_store(store)
    except ensemble.InputError:
        return 0
    return int(ensemble.average(dataset)["count"].sum())


def has_progress(store, process):
    """Whether the run has results back. It must still be running."""
    assert process.poll() is None, process.communicate()
    record = lease.read(folder_at(store))
    return record.get("state") == "running" and record.get("done", 0) > 0


def cells_computed(stderr):
    totals = re.findall(r"of ([\d,]+) cells", stderr)
    return int(totals[-1].replace(",", "")) if totals else 0


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@contextlib.contextmanager
def snapshots_in(folder):
    """Gives a list of copies of the store, as a kill before each of its writes would leave it."""
    snapshots, put = [], Directory.put

    def recording(store, key, content, sync=True):
        if sync:
            snapshots.append(shutil.copytree(store.path, folder / str(len(snapshots))))
        put(store, key, content, sync)

    with (
        mock.patch.object(Directory, "put", recording),
        mock.patch.object(lease, "RENEWAL_SECONDS", 600),
    ):
        yield snapshots


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def can_run(*words):
    try:
        return subprocess.run(words, capture_output=True).returncode == 0
    except OSError:
        return False

import io
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import ensemble
from ensemble.cli import app, main
from tests.support import ENSEMBLE, as_file, cli, study


def printed(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_run_status_summary_and_plot(tmp_path):
    path, store = (
        as_file(study("exact", 30, sweep={"w": [0, 0.2]}), tmp_path),
        tmp_path / "study.zarr",
    )
    result = cli(
        "run",
        path.name,
        "--set",
        "realizations=40",
        cwd=tmp_path,
        env={"PYTHONIOENCODING": "ascii"},
    )
    assert result.returncode == 0
    assert "0.6666666667" in result.stdout and result.stdout.endswith("store: study.zarr\n")
    assert "80 of 80 cells (100%)" in result.stderr and "\x1b" not in result.stderr
    assert printed("status", store) == "exact: 80 of 80 cells (100%)\ncomplete\n"
    assert printed("summary", store) != printed("summary", store, "--reduce-variance")
    frame = pd.read_csv(io.StringIO(printed("summary", store, "--csv")))
    assert frame.density.values == pytest.approx(
        ensemble.average(ensemble.open_store(store)).density.values
    )
    printed("plot", store, "--out", tmp_path / "figure.pdf", "--reduce-variance")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_a_terminal_gets_a_bar_with_the_time_left(store):
    ours, theirs = pty.openpty()
    command, shown = [*ENSEMBLE, "run", "defect", "--store", store], b""
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL, env=env):
        os.close(theirs)
        while b"(100%)" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"\x1b[" in shown and b"time left 0:00" in shown


def test_examples_print_as_files_that_load(tmp_path):
    assert "density " in printed("examples")
    (tmp_path / "mine.toml").write_text(printed("examples", "density"), encoding="utf-8")
    assert ensemble.Study.load(tmp_path / "mine.toml") == ensemble.Study.load("density")


def test_the_help_has_a_whole_sentence_for_each_command():
    lines = cli("--help", env={"COLUMNS": "80"}).stdout.partition("Commands:\n")[2].splitlines()
    assert len(lines) == 6 and "test its claims." in lines[-1]
    assert all(line.endswith(".") and not line.endswith("...") for line in lines)


def test_a_dry_run_estimates_and_makes_no_store(store):
    text = printed("run", "localization", "--store", store, "--dry-run")
    assert "cells: 201,000" in text and not store.exists()
    assert all(word in text for word in ("core-hours", "memory per task", "store size"))


GENE = """kind = "exact"
[rates]
p = { file = "gene.csv", column = "rate" }
q = 0
deposition = 0
evaporation = 0
[monomers]
desorption = { file = "off.txt" }
"""


@pytest.mark.parametrize("is_dry", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_run_says_what_it_read_and_what_it_doubts(tmp_path, store, is_dry):
    rows = "".join(f"{k},AUG,{k / 4}\n" for k in range(1, 8))
    (tmp_path / "gene.csv").write_text("site,codon,rate\n" + rows)
    (tmp_path / "off.txt").write_text("1\n2\n8\n9\n6\n4\n5\n")
    (tmp_path / "gene.toml").write_text(GENE + "\n[options]\nfilling = 0.5")
    words = "run", tmp_path / "gene.toml", "--store", store
    if is_dry:
        lines = printed(*words, "--dry-run").splitlines()
    else:
        warning, *lines = cli(*words).stderr.splitlines()
        assert warning.startswith("warning: off.txt: line 7 has 5, which equals the mean of the 6")
    assert lines[:2] == [
        "rates.p: read 7 values from gene.csv, column 2 'rate' (counting from 0), lines 2 to 8:"
        " 0.25, 0.5, 0.75, ..., 1.25, 1.5, 1.75; the positions run from 1 to 7",
        "monomers.desorption: read 7 values from off.txt, column 0 (counting from 0), lines 1 to 7:"
        " 1, 2, 8, ..., 6, 4, 5",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "densty"], "did you mean 'density'"),
        (["run", "density", "--set", "rates.w=0.3"], "evaporation is -"),
        (["run", "localization", "--set", "q=0.1"], "bond 0 breaks the free-fermion"),
        (["run", "density", "--set", "kind=exact", "--set", "q=0.1"], "simulation"),
        (["run", "density", "--workers", "2", "--scheduler", "x"], "only one of"),
        (["run", "density", "--scheduler", "absent.json"], "HOST:PORT or a scheduler file"),
        (["summary", "absent.zarr"], "no store at absent.zarr"),
    ],
)
def test_bad_input_gets_exit_2_one_message_and_no_store(
    tmp_path, monkeypatch, capsys, words, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["ensemble", *words])
    monkeypatch.setattr("ensemble.cli._leave", sys.exit)
    with pytest.raises(SystemExit) as ending:
        main()
    out, err = capsys.readouterr()
    assert (ending.value.code, out) == (2, "")
    assert message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_imports_run_one_way_and_help_needs_none():
    code = """
import sys, ensemble.cli
assert "numpy" not in sys.modules
import ensemble.physics.measure, ensemble.physics.scaling.flow, ensemble.study.study
assert not {"dask", "xarray", "zarr", "ensemble.engine"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

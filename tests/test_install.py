"""The package as a new user gets it, used from outside the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile

import pytest
import xarray as xr

from ensemble.study.schema.files import examples
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]

VERDICTS = {
    "Pure rates do not decay in the band": "holds",
    "Pure 1/ξ = arccosh": "holds",
    "Inside the ellipse p grows and q decays": "holds",
    "ξ_q is small and positive everywhere": "holds",
    "Disorder localizes every ω but 1": "holds",
    "Disorder shrinks the ballistic region": "holds",
    "The edge depends on the driving": "holds",
    "ξ is as in the pure chain": "only roughly",
    "An effective dispersion": "only roughly",
    "No single pair": "holds",
    "That δ gives the density": "fails",
    "The pure density": "holds",
    "b = 0.05, at p = 0.5 ": "holds",
    "b = 0.05, at p = 0.55 ": "holds",
    "b = 0.05, at p = 0.7 ": "holds",
    "b = 0.05, at p = 1 ": "only roughly",
}

IN_ONE_PROCESS = """
import sys
from ensemble import Study, cli
from ensemble.engine.clusters import local

local._THREADS_BELOW_SECONDS = float("inf")
for name in sys.argv[1:]:
    shares = Study.load(name).options.get("share_clocks")
    cli.run(name, settings=["realizations=3"] + ["share_clocks=false"] * bool(shares))
    cli.plot(f"{name}.zarr")
"""
"""Most of the time of so small a run would go into starting the command and its workers."""


def verdicts(table):
    """The printed table's first column, unwrapped, with its last."""
    entries = [entry.strip("\n").splitlines() for entry in re.split(r"(?m)^-{38}.*$", table)[1:-1]]
    return {" ".join(line[:38].strip() for line in lines): lines[0][88:] for lines in entries}


def call(*words, cwd):
    result = subprocess.run(words, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    call(sys.executable, "-m", "venv", folder, cwd=folder)
    return folder / "bin"


def test_a_wheel_runs_the_examples_and_the_paper(environment, tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    assert all(name.startswith("ensemble") for name in zipfile.ZipFile(wheel).namelist())
    call(environment / "pip", "install", "--no-compile", wheel, cwd=tmp_path)
    call(environment / "ensemble", "run", "tasep", "--set", "realizations=3", cwd=tmp_path)
    call(environment / "ensemble", "plot", "tasep.zarr", cwd=tmp_path)
    call(environment / "python", "-c", IN_ONE_PROCESS, *examples(), cwd=tmp_path)
    for name in examples():
        assert (tmp_path / f"{name}.png").stat().st_size > 10000

    claims = call(environment / "ensemble", "paper", "--out", "paper", "--quick", cwd=tmp_path)
    for number in range(2, 15):
        stem = tmp_path / f"paper/fig{number:02}"
        assert all(stem.with_suffix(suffix).exists() for suffix in (".png", ".pdf", ".zarr"))
    found = verdicts(claims)
    assert len(found) == len(VERDICTS)
    for words, verdict in VERDICTS.items():
        assert [v for claim, v in found.items() if words in claim] == [verdict], words


def test_an_install_from_a_git_url(environment, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "ensemble", source / "ensemble")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Package"]):
        call("git", *words, cwd=source)
    call(environment / "pip", "uninstall", "--yes", "ensemble", cwd=tmp_path)
    call(environment / "pip", "install", f"git+{source.as_uri()}", cwd=tmp_path)
    shutil.rmtree(source)
    call(environment / "ensemble", "run", "localization", cwd=tmp_path)
    lengths = xr.open_zarr(tmp_path / "localization.zarr").inv_xi_p.sel(omega=[0.2, 0.9, 1.41])
    assert lengths.mean("realization").values == pytest.approx([0.8502, 0.0050, 0.1264], abs=3e-4)

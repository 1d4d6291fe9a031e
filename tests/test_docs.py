"""The examples in the README and the manual are run, a page at a time."""

import contextlib
import os
import re
import subprocess
import sys
import tomllib

import pytest

import ensemble
from ensemble.engine.survey import survey
from ensemble.study.files import examples
from ensemble.study.resolving import resolve
from tests.support import BIN, ROOT, cells_done, until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """Blocks marked `console` need a cluster or an install, and are tested where those are."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_study_files_are_sound(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    for text in blocks(page, "toml"):
        assert survey(resolve(ensemble.Study(**tomllib.loads(text)))).cells


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    for text in blocks(page, "toml")[:1]:
        (tmp_path / "study.toml").write_text(text, "utf-8")
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}}
    for language, command in ("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"]):
        result = subprocess.run(
            [*command, "\n".join(blocks(page, language))], capture_output=True, **options
        )
        assert result.returncode == 0, result.stderr.decode()


def test_the_manual_covers_every_public_name_and_example():
    reference, gallery = (
        (ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("python", "examples")
    )
    assert [name for name in ensemble.__all__ if f"`{name}" not in reference] == []
    assert [name for name in examples() if f"`{name}`" not in gallery] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{BIN}:{os.environ['PATH']}")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_notebook_with_its_own_functions_is_interrupted_and_resumes(tmp_path, monkeypatch):
    import nbformat
    from jupyter_client.manager import start_new_kernel

    monkeypatch.setenv("PATH", f"{BIN}:{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "notebooks/4_your_own_functions.ipynb", as_version=4)
    define, compute, draw = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    store = tmp_path / "mine.zarr"

    @contextlib.contextmanager
    def kernel():
        manager, client = start_new_kernel(cwd=tmp_path)
        try:
            assert client.execute_interactive(define)["content"]["status"] == "ok"
            yield manager, client
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)

    with kernel() as (manager, client):
        client.execute(compute)
        until(lambda: cells_done(store))
        manager.interrupt_kernel()
        assert client.get_shell_msg(timeout=60)["content"]["ename"] == "KeyboardInterrupt"
    kept = ensemble.open_store(store).load()
    assert 0 < kept.slowest.count() < 4000
    with kernel() as (_, client):
        drawn = "assert all(axes.containers[0].has_yerr for axes in figure.axes)"
        reply = client.execute_interactive("\n".join([compute, draw, drawn]))
        assert reply["content"]["status"] == "ok"
    whole = ensemble.open_store(store).load()
    assert whole.slowest.count() == 4000 and whole.where(kept.notnull()).equals(kept)
    # The least of 200 uniform numbers has the mean 1/201.
    uniform = ensemble.average(whole.sel(alpha=1))
    assert abs(uniform.slowest - 1 / 201) < 4 * uniform.slowest_err

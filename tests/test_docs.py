"""The examples in the README and the manual are run, a page at a time."""

import contextlib
import doctest
import inspect
import json
import os
import re
import tomllib

import pytest

import ensemble
from docs.gallery import blocks, follow
from ensemble.engine.survey import survey
from ensemble.study.record.resolving import resolve
from ensemble.study.schema.files import example_data, examples
from tests.support import BIN, ROOT, cells_done, until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_study_files_are_sound(page, tmp_path, monkeypatch):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert heading in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_bytes((ROOT / "ensemble/examples/example_gene.csv").read_bytes())
    for name, path in example_data().items():
        (tmp_path / name).write_bytes(path.read_bytes())
    for text in blocks(page, "toml"):
        assert survey(resolve(ensemble.Study(**tomllib.loads(text)))).cells


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    result = follow(page, tmp_path)
    if page.name in ("README.md", "tutorial.md"):
        assert "warning" not in result.stderr
    if page.name == "README.md":
        assert blocks(page, "text")[-1] in result.stdout
    shown = re.findall(r"figures/tutorial/([\w.]+)", page.read_text("utf-8"))
    assert all((tmp_path / name).exists() for name in shown)


def test_the_manual_covers_every_public_name_and_example():
    reference, gallery = (
        (ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("python", "examples")
    )
    assert [name for name in ensemble.__all__ if f"`{name}" not in reference] == []
    assert [name for name in examples() if f"(figures/{name}.png)" not in gallery] == []


DOCUMENTED = {
    name: found
    for name in ensemble.__all__
    if callable(found := getattr(ensemble, name)) and not name.endswith(("Error", "Warning"))
} | {f"Study.{name}": getattr(ensemble.Study, name) for name in ("load", "set", "chain")}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_gives_every_argument_the_result_and_an_example(name):
    found = DOCUMENTED[name]
    text = inspect.getdoc(found)
    arguments = found.model_fields if name == "Study" else inspect.signature(found).parameters
    described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", text, re.M)))
    assert {*arguments} - {"self"} <= {*described}
    assert ("Returns:" in text or inspect.isclass(found)) and ">>> " in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")
def test_the_examples_in_the_help_give_what_they_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, found in DOCUMENTED.items():
        runner.run(parser.get_doctest(found.__doc__, {"ensemble": ensemble}, name, None, 0))
    assert runner.tries > len(DOCUMENTED) and not runner.failures


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_ship_with_small_outputs(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells) and path.stat().st_size < 200_000
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])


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

"""Run the notebooks and save them with small outputs: python notebooks/refresh.py"""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

_LONGEST_HTML = 5000


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        executed = nbclient.execute(notebook, cwd=folder, record_timing=False)
    for cell in (cell for cell in executed.cells if cell.cell_type == "code"):
        # Standard error has the progress of runs, and xarray's HTML is mostly a style sheet.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if len(data.get("text/html", "")) > _LONGEST_HTML:
                del data["text/html"]
    executed.metadata = notebook.metadata | {"language_info": {"name": "python"}}
    nbformat.write(executed, path)


if __name__ == "__main__":
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(path)

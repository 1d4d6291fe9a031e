"""Draw the figures of the gallery and the tutorial: python docs/gallery.py [--stores FOLDER]"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from ensemble.study.schema.files import examples

DOCS = Path(__file__).parent
_SCALE = 0.5
"""The figures are kept at this fraction of the size that `ensemble plot` gives them."""


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def call(words: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        words, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    if result.returncode:
        raise RuntimeError(result.stderr)
    return result


def follow(page: Path, folder: Path) -> subprocess.CompletedProcess[str]:
    """Do what a page tells its reader to do, and return what the shell commands printed.

    A study is saved under the name in its first line, or else the first one as study.toml. Blocks
    marked `console` are left out, since they need a cluster or an install.
    """
    for text in reversed(blocks(page, "toml")):
        named = re.match(r"# (\w+\.toml)\n", text)
        (folder / (named[1] if named else "study.toml")).write_text(text, "utf-8")
    result = call(["bash", "-ec", "\n".join(blocks(page, "sh"))], folder)
    call([sys.executable, "-c", "\n".join(blocks(page, "python"))], folder)
    return result


def keep(figure: Path, folder: Path) -> None:
    """Save a small copy, with few colours."""
    with Image.open(figure) as image:
        size = round(image.width * _SCALE), round(image.height * _SCALE)
        small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    folder.mkdir(parents=True, exist_ok=True)
    small.quantize(256, kmeans=1).save(folder / figure.name, optimize=True)


def draw_example(name: str, stores: Path, figures: Path) -> None:
    call(["ensemble", "run", name], stores)
    call(["ensemble", "plot", f"{name}.zarr"], stores)
    keep(stores / f"{name}.png", figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stores", type=Path, help="keep the examples' stores here, for next time")
    kept = parser.parse_args().stores
    with tempfile.TemporaryDirectory() as temporary:
        stores, tutorial = kept or Path(temporary), Path(temporary) / "tutorial"
        for folder in (stores, tutorial):
            folder.mkdir(parents=True, exist_ok=True)
        for name in examples():
            print(name, flush=True)
            draw_example(name, stores, DOCS / "figures")
        follow(DOCS / "tutorial.md", tutorial)
        for figure in tutorial.glob("*.png"):
            keep(figure, DOCS / "figures/tutorial")


if __name__ == "__main__":
    main()

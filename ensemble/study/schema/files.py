"""Study and cluster files as editors save them, and the examples that ship with the package."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.study.schema import limits

_EXAMPLES = Path(__file__).parents[2] / "examples"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors and web pages put these in place of plain quotes, spaces and minus signs.
_TYPESET = str.maketrans("“”„‘’−\u00a0\u202f\u2009\u3000", '"""\'\'-    ', "\ufeff\u200b\x1a")
_TYPESET |= str.maketrans("０１２３４５６７８９．", "0123456789.")


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def example_data() -> dict[str, Path]:
    """The examples' tables and sequences, by name."""
    shipped = _EXAMPLES.glob("example_*")
    return {path.name: path for path in shipped if path.suffix in (".csv", ".fa")}


def example(name: str) -> Path:
    if name in example_data():
        return example_data()[name]
    if name.lower() not in examples():
        raise InputError(f"no example is called '{name}'; {suggestion(name, examples())}")
    return examples()[name.lower()]


def find(source: str | os.PathLike[str]) -> Path:
    """A study file, or else the shipped example of that name."""
    path = Path(source).expanduser()
    name = str(source).lower()
    if os.path.isdir(path) and name not in examples():  # noqa: PTH112 - never raises
        raise InputError(f"{source} is a folder, not a study file")
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return path
    if name in examples():
        return examples()[name]
    known = [*examples(), *(str(near) for near in path.parent.glob("*.toml"))]
    raise InputError(f"no study file or example is called '{source}'; {suggestion(name, known)}")


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, and may have no end.
            size = os.fstat(file.fileno()).st_size or min(most, limits.FILE_BYTES)
            raw = file.read(size + 1) if size <= most else b""
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if size > most or len(raw) > size:
        raise InputError(f"{path} is over the limit of {min(size, most):,} bytes")
    return raw


def decoded(raw: bytes, fallback: str = "utf-8") -> str:
    """Decode a file, with plain line ends and punctuation.

    Text that is no Unicode is read in the encoding `fallback`, and unknown bytes become U+FFFD.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 8 * (start := raw[:4000]).count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(fallback if encoding == "utf-8" else encoding, "replace")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    for typeset, plain in _TYPESET.items():
        text = text.replace(chr(typeset), chr(plain) if plain else "")
    return text


def read_text(path: Path) -> str:
    """The text of a file.

    Bytes that are not UTF-8 become U+FFFD, which is harmless only in a comment.
    """
    return decoded(read_bytes(path, limits.FILE_BYTES))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None


def _advice(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    code, hint = line.partition("#")[0].strip(), ""
    if "\ufffd" in code:
        hint = "; save the file as UTF-8"
    elif re.search(r"=\s*-?\d+,\d+$", code):
        hint = "; write decimals with a point"
    elif "->" not in code and re.search(r"[\s=\[,]-?\.\d|\d\.([\s,\]]|$)", code):
        hint = "; a number needs a digit on both sides of its point"
    elif re.match(r"[^\"'=]*->", code):
        hint = '; a rule goes in quotes, as in "10 -> 01" = 1'
    elif "overwrite" in message or "twice" in message:
        hint = "; it is given twice"
    elif re.fullmatch(r"\w+\s*=[^\"'\[{]+", code):
        hint = "; words and expressions go in quotes"
    return f", in {code[:80]!r}{hint}" if code else ""

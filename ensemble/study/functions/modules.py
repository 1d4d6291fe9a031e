"""Which modules are the user's own, which of them a function imports, and lending them to a worker.

A library is installed on the workers. A module of the user's may be missing there, or lack what was
set in it since it was imported, so it travels with the function.
"""

import contextlib
import dis
import functools
import importlib
import importlib.machinery
import importlib.util
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_COMPILED = tuple(importlib.machinery.EXTENSION_SUFFIXES)


@functools.cache
def _libraries() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return [Path(__file__).parents[2], *map(Path, folders)]


def _is_installed(home: Path) -> bool:
    """Whether an installer has put this module or package in its place, wherever that is."""
    if {"site-packages", "dist-packages"} & {*home.parts}:
        return True
    if any(map(home.is_relative_to, _libraries())):
        return True
    starts = f"\n{home.name}/", f"\n{home.name},"
    records = (f"\n{f.read_text('utf-8')}" for f in home.parent.glob("*.dist-info/RECORD"))
    return any(start in record for record in records for start in starts)


def members(package: str) -> dict[str, ModuleType]:
    """The module of this top-level name, and those within it that have been imported."""
    loaded = sys.modules.copy().items()
    return {n: m for n, m in loaded if n.partition(".")[0] == package and isinstance(m, ModuleType)}


def is_users(package: str) -> bool:
    """Whether this top-level module or package is plain Python that no installer has installed."""
    try:
        module = sys.modules.get(package)
        spec = None if module else importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return False
    if module:
        folders, file = (vars(module).get(name) for name in ("__path__", "__file__"))
    else:
        folders, file = (spec.submodule_search_locations, spec.origin) if spec else (None, None)
    homes = [*folders] if folders else [file] if str(file).endswith(".py") else []
    if package == "__main__" or not homes or any(_is_installed(Path(str(h))) for h in homes):
        return False
    return not any(
        str(vars(m).get("__file__")).endswith(_COMPILED) for m in members(package).values()
    )


def is_own(definition: Any) -> bool:
    """Whether a function or a class is the user's, from a script, a notebook or their module."""
    home = str(getattr(definition, "__module__", None))
    return home == "__main__" or home not in sys.modules or is_users(home.partition(".")[0])


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of all the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def imports_in(code: CodeType, package: str | None) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The modules that this code may import when it runs, each with the names taken from it."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                yield name, names.argval or ()
    if {"import_module", "__import__"} & {*code.co_names}:
        for text in code.co_consts:
            if isinstance(text, str) and all(map(str.isidentifier, text.split("."))):
                yield text, ()


class _Loans:
    """Modules that stand in `sys.modules` for as long as a function of one run is being called.

    Another run on the same worker may have other versions of them, and so waits its turn.
    """

    def __init__(self) -> None:
        self.turn, self.run, self.calls = threading.Condition(), "", 0
        self.displaced: dict[str, Any] = {}

    @contextlib.contextmanager
    def __call__(self, modules: Mapping[str, ModuleType], run: str) -> Iterator[None]:
        with self.turn:
            self.turn.wait_for(lambda: not self.calls or self.run == run)
            self.run, self.calls = run, self.calls + 1
            for name in modules.keys() - self.displaced.keys():
                self.displaced[name], sys.modules[name] = sys.modules.get(name), modules[name]
        try:
            yield
        finally:
            with self.turn:
                self.calls -= 1
                if not self.calls:
                    self._take_back()

    def _take_back(self) -> None:
        while self.displaced:
            name, module = self.displaced.popitem()
            sys.modules.pop(name, None)
            if module:
                sys.modules[name] = module
        self.turn.notify_all()


lent = _Loans()

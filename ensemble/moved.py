"""Modules that have moved since a release. Pickles find classes and functions by the old names."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "ensemble.physics.bisection": "ensemble.physics.spectra.gap",
    "ensemble.physics.operators": "ensemble.physics.spectra.operators",
    "ensemble.physics.pure": "ensemble.physics.spectra.pure",
    "ensemble.physics.spectrum": "ensemble.physics.spectra.eigenvalues",
    "ensemble.study.fields": "ensemble.study.schema.sweeps",
    "ensemble.study.frozen": "ensemble.study.schema.fields",
}
"""For each old name, the module that now has all that a pickle can ask of it."""


class Forwarder:
    """An entry for `sys.meta_path`, which answers an import of an old name with the new module."""

    def find_spec(self: Any, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave this to Python. The module that it makes is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])

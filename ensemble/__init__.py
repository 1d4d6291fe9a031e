"""Disorder averages for the exclusion process with dimer deposition and evaporation.

The names here are the public interface. Each is imported when first used, so that the command
starts at once.
"""

import importlib
import sys
from typing import Any

from ensemble.moved import Forwarder

__version__ = "0.5.0"

sys.meta_path.append(Forwarder())

_MODULES = {
    "errors": ("AccuracyWarning", "InputError", "RunError"),
    "study.study": ("Study",),
    "running": ("run",),
    "engine.store.reader": ("open_store",),
    "analysis.averages": ("average",),
    "analysis.derived": (
        "connected",
        "fit_density",
        "localization_length",
        "mean_magnitude",
        "zero_crossing",
    ),
    "analysis.distributions": ("spread",),
    "analysis.power_laws": ("fit_power",),
    "analysis.resampling": ("jackknife",),
    "analysis.plots.figure": ("plot",),
    "physics.chain": ("Boundary", "Chain"),
    "physics.measure": ("simulate", "solve"),
    "physics.scaling.flow": ("COEFFICIENTS", "flow"),
    "physics.scaling.localization": ("inverse_lengths",),
    "physics.spectra.eigenvalues": ("eigenvalues",),
    "physics.spectra.gap": ("gap",),
    "physics.spectra.operators": ("equations_of_motion", "hamiltonian", "spin_matrix"),
    "physics.spectra.pure": (
        "bogoliubov_ratios",
        "pure_density",
        "pure_dispersion",
        "pure_inverse_lengths",
    ),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ensemble' has no attribute '{name}'")
    return getattr(importlib.import_module(f"ensemble.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

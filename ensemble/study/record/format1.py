"""All that is known of format 1: what its stores leave unsaid, and what remains of it in them.

Nothing here may follow later changes to the kinds.
"""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ensemble.physics.model.variables import Variable
from ensemble.study.formulas.expression import NAME, fold
from ensemble.study.record.specification import Dimension, Specification, Table, frozen
from ensemble.study.schema.fields import Frozen

_MEASURED = {"burn_in": 100.0, "duration": 1000.0, "initial": "empty", "observables": ()}
_MEASURED |= {"times": (), "lags": (), "max_distance": 10, "checkpoint_seconds": 180.0}
_DEFAULTS: dict[str, Any] = {
    "localization": {"method": "transfer"},
    "simulation": _MEASURED,
    "exact": _MEASURED,
}
_COEFFICIENTS = "E E_tilde p q eps eps_tilde p_tilde q_tilde eps_prime eps_prime_tilde"
_FLOW, _SHARE = ("coefficient", "iteration"), (0.0, 1.0)

DIMENSIONS = {
    "site": "site",
    "distance": "distance in sites",
    "time": "time since the initial state",
    "lag": "time lag",
    "mode": "mode, by real part",
    "coefficient": "coefficient in the equations of motion",
    "iteration": "decimations",
}
VARIABLES = {
    "inv_xi_p": Variable("inverse localization length 1/ξ_p"),
    "inv_xi_q": Variable("inverse localization length 1/ξ_q"),
    "log_magnitude": Variable("natural log of the coefficient's magnitude", _FLOW),
    "phase": Variable("phase of the coefficient", _FLOW, bounds=(-math.pi, math.pi)),
    "eigenvalues": Variable("eigenvalue of the spin matrix", ("mode",), "complex128"),
    "gap": Variable("spectral gap", bounds=(0.0, None)),
    "density": Variable("density", bounds=_SHARE, error="thermal"),
    "current": Variable("net hopping current to the right"),
    "profile": Variable("density profile", ("site",), bounds=_SHARE),
    "pair": Variable("pair correlation <n_i n_(i+distance)>", ("distance",), bounds=_SHARE),
    "autocorrelation": Variable("autocorrelation <n_i(lag) n_i(0)>", ("lag",), bounds=_SHARE),
    "density_t": Variable("density at a time", ("time",), bounds=_SHARE),
    "profile_t": Variable(
        "density profile at a time", ("time", "site"), bounds=_SHARE, error="occupation"
    ),
    "thermal_error": Variable("thermal standard error of one sample's density", role="diagnostic"),
    "autocorrelation_time": Variable("autocorrelation time of the density", role="diagnostic"),
    "density_drift": Variable(
        "density in the first eighth less that in the last half", role="diagnostic"
    ),
}


def specification(study: str) -> Specification:
    """The specification of a store of format 1, from its attribute `study`."""
    tables = frozen(json.loads(study))
    kind, given = tables["kind"], tables.get("options", {})
    options = _DEFAULTS.get(kind, {}) | given
    if options.get("observables") == ():
        implied = {"pair": "max_distance", "autocorrelation": "lags", "density_t": "times"}
        more = [name for name, option in implied.items() if given.get(option)]
        options["observables"] = ("density", "current", *more)
    variables = {name: VARIABLES[name] for name in _names(kind, options.get("observables", ()))}
    bare = Specification(tables, Frozen(options), Frozen(variables), {}, (), kind == "simulation")
    dims = dict.fromkeys(dim for variable in variables.values() for dim in variable.dims)
    dimensions = Frozen({dim: _dimension(dim, bare) for dim in dims})
    return Specification(
        tables, bare.options, bare.variables, dimensions, _shared(tables), bare.has_groups
    )


class Remains(NamedTuple):
    """What a store keeps from format 1, however far it has grown since.

    It had room for `older` realizations then, which stay in their groups. Those lack the variables
    that the store `gained` on leaving format 1, and until then it has no coordinate of seeds.
    """

    older: int
    gained: dict[str, int]
    has_seeds: bool


def remains(attributes: Mapping[str, Any], study: Specification) -> Remains:
    is_unchanged = attributes["format_version"] == 1
    older = study.realizations if is_unchanged else attributes["older_realizations"]
    checks = [name for name, variable in study.variables.items() if variable.role == "check"]
    return Remains(older, dict.fromkeys(checks if older else (), older), not is_unchanged)


def _names(kind: str, observables: tuple[str, ...]) -> tuple[str, ...]:
    if kind == "simulation" and "density" in observables:
        return (*observables, "thermal_error", "autocorrelation_time", "density_drift")
    fixed = {"localization": ("inv_xi_p", "inv_xi_q"), "flow": ("log_magnitude", "phase")}
    return (fixed | {"spectrum": ("eigenvalues", "gap")}).get(kind, observables)


def _dimension(dim: str, study: Specification) -> Dimension:
    options = study.options
    lists = {"time": options.get("times"), "lag": options.get("lags")}
    listed = (lists | {"coefficient": tuple(_COEFFICIENTS.split())}).get(dim)

    def size(sites: int) -> int:
        distances = min(options.get("max_distance", 0), sites - 1)
        counted = {"site": sites, "distance": distances, "iteration": sites.bit_length()}
        return len(listed) if listed else (counted | {"mode": sites + (not study.is_ring)})[dim]

    sizes = tuple((sites, size(sites)) for sites in study.lengths)
    return Dimension(DIMENSIONS[dim], sizes, int(dim == "distance"), listed)


def _shared(tables: Table) -> tuple[str, ...]:
    given = *tables.get("rates", {}).values(), *tables.get("boundary", {}).values()
    read = {fold(word) for text in given if isinstance(text, str) for word in NAME.findall(text)}
    swept = tables.get("sweep", ()) if tables["kind"] in ("localization", "flow") else ()
    return tuple(name for name in swept if name in ("omega", "omega_im") and name not in read)

"""How long a list, an array or a file of rates has to be, and what its length says of the chain.

A list has a value for each bond, for monomers one for each site, and for a rule one for each place
where it fits. If `left_in` is the one rate at the ends, the lists behind `p` may also have one for
each site: the last is then the exit rate. A gene always has, unless it is given another way out.
"""

from collections.abc import Iterable

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import RATES
from ensemble.study.formulas.definitions import Definitions
from ensemble.study.formulas.supplied_rates import RateArray


def _shapes(names: Definitions, behind: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """The shapes of the lists that these names need."""
    given = {name: names.given.get(name) for name in names.needs(behind)}
    return {n: v.shape for n, v in given.items() if isinstance(v, np.ndarray | RateArray)}


def _may_have_exit_rate(names: Definitions) -> bool:
    if names.has_genes:
        return names.is_open and "right_out" not in names.ends and "right" not in names.sides
    return names.ends == ("left_in",) and not names.sides


def has_exit_rate(names: Definitions, sites: int) -> bool:
    if not _may_have_exit_rate(names):
        return False
    return names.has_genes or {shape[-1] for shape in _shapes(names, ["p"]).values()} == {sites}


def sites_implied(names: Definitions) -> int | None:
    """The number of sites that the study's lists imply, or None if it has no list."""
    extra = int(names.is_open)
    of_rules = [(key, rule) for rule, key in names.rules.items() if key in _shapes(names, [key])]
    for behind, more in (
        (["p"] * _may_have_exit_rate(names), 0),
        ([key for key in names.monomers if not hasattr(names.given.get(key), "tree")], 0),
        *(([key], extra * (rule.span - 1)) for key, rule in of_rules),
        ([*RATES, *names.ends], extra),
        (names.monomers, 0),
        (names.given, extra),
    ):
        for shape in _shapes(names, behind).values():
            return shape[-1] + more
    return None


def check_lengths(names: Definitions, sites: int) -> None:
    own = {name: len(names.places(name, sites)) for name in (*names.in_bulk, *names.at_ends)}
    on_sites = [name for name, count in own.items() if count == sites]
    may_be_longer = _shapes(names, [*on_sites, *["p"] * has_exit_rate(names, sites)])
    for name, shape in _shapes(names, names.given).items():
        fitting = {names.bonds(sites), sites if name in may_be_longer else 0}
        if shape[-1] not in (fitting if names.part(name) == "bond" else {own[name]}):
            raise InputError(_misfit(names, name, shape, sites))


def _misfit(names: Definitions, name: str, shape: tuple[int, ...], sites: int) -> str:
    part, file = names.part(name), getattr(names.given[name], "name", "")
    room = {
        "bond": f"{sites} sites have {names.bonds(sites)} bonds",
        "site": f"there are {sites} sites",
        "place": f"the rule fits at {len(names.places(name, sites))} places on {sites} sites",
    }[part]
    field = names.field(name) + f" ({file})" * bool(file)
    if len(shape) == 2:
        return f"{field} has the shape {shape}, but must be over (realization, {part}), and {room}"
    if shape[0] == sites and part == "bond":
        hint = (
            "; only p may have a value for each site, and only if left_in is the one boundary rate"
        )
    else:
        is_plain = not file and part == "bond"
        hint = f"; to sweep {name}, put it in [sweep]" * is_plain
    return f"{field} has {shape[0]} values, but {room}{hint}"


def check_rows(names: Definitions, realizations: int) -> None:
    for name, shape in _shapes(names, names.given).items():
        if len(shape) == 2 and shape[0] < realizations:
            raise InputError(
                f"{names.field(name)} has {shape[0]} rows, one for each realization, but"
                f" realizations = {realizations}"
            )


def realizations_implied(names: Definitions) -> int | None:
    shapes = _shapes(names, names.given).values()
    return min((shape[0] for shape in shapes if len(shape) == 2), default=None)

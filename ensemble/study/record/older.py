"""What the studies in stores from before format 4 could say, and a study can say no more."""

from collections.abc import Container, Mapping
from typing import Any

from ensemble.physics.chain import MONOMERS
from ensemble.physics.model.observables import OF_HOPS
from ensemble.physics.model.rules import Table, named_rules
from ensemble.physics.monte_carlo.auto.wish import AUTO, is_auto
from ensemble.study.formulas.definitions import SIZE, is_own_name

Tables = Mapping[str, Any]


def without_double_names(tables: Tables) -> dict[str, Any]:
    """The tables of a study that may have helpers called as the size or as a monomer rate is.

    Such a monomer rate becomes the same rule. The size becomes the helper's value if it was that,
    and is otherwise left out, since no analysis needs it.
    """
    found, rates = dict(tables), dict(tables.get("rates", {}))
    fixed, swept = ({name.lower(): name for name in tables.get(t, ())} for t in ("rates", "sweep"))
    if SIZE in found and SIZE in fixed and is_own_name(SIZE, found[SIZE]):
        found[SIZE], found["rates"] = rates.pop(fixed[SIZE]), rates
    elif SIZE in fixed or (SIZE in swept and not is_own_name(SIZE, found.get(SIZE))):
        found.pop(SIZE, None)
    for name, given in tables.get("monomers", {}).items():
        if name in MONOMERS and (name in fixed or (name in swept and not is_own_name(name, given))):
            found["monomers"] = {n: v for n, v in found["monomers"].items() if n != name}
            found["rules"] = {**found.get("rules", {}), named_rules(1)[name][0].text: given}
    return found


def without_helper_auto(tables: Tables, options: Tables) -> dict[str, Any]:
    """The options, in which a time that reads a helper called auto is plainly an expression."""
    has_helper = AUTO in map(str.lower, (*tables.get("rates", ()), *tables.get("sweep", ())))
    return {n: f"({v})" if has_helper and is_auto(v) else v for n, v in options.items()}


def miscounted_hops(
    attributes: Mapping[Any, Any], tables: Tables, variables: Container[Any]
) -> str:
    """A sentence that says so, if a store has currents that leave some of its hops out."""
    counted = [name for name in OF_HOPS if name in variables]
    if not counted or attributes.get("format_version", 4) >= 4:
        return ""
    for rule in Table.read(tables.get("rules", {})).values:
        moves = any(rule.crossings(species) for species in (1, 2, 3))
        if not rule.has_clear_motion or (moves and not rule.only_rearranges):
            return (
                f"{counted[0]} in this store leaves out {rule}, which releases before 0.5 did not"
                " count as a hop; run the study into a new store"
            )
    return ""

"""The moves of a study, under the labels by which it gives them."""

from ensemble.physics.chain import RATES
from ensemble.physics.model.rules import move_name, named_rules
from ensemble.study.formulas.definitions import Definitions
from ensemble.study.formulas.list_lengths import has_exit_rate


def move_labels(model: Definitions, sites: int) -> dict[str, str]:
    """The label of each move, by the name that a chain has for it.

    A rule that does the same as a rate that is given too is one move with it, under that name.
    """
    given = {*RATES} - {*model.left_out} | {*model.monomers, *model.ends}
    given |= {"right_out"} if has_exit_rate(model, sites) else set()
    named = {name: name for name in named_rules(1) if name in given}
    of_rules = {move_name(rule): rule.label for rule in model.rules}
    return named | {
        name: of_rules[name]
        for name in sorted(of_rules.keys() - named.keys(), key=of_rules.__getitem__)
    }

"""Names and options that nothing in a study reads. What runs is then not what was meant."""

import difflib

from ensemble.physics.chain import ENDS, MONOMERS, RATES
from ensemble.physics.model.observables import idle_options
from ensemble.study.formulas.definitions import FREQUENCIES, SIZE
from ensemble.study.kinds.measured import Measured
from ensemble.study.record.specification import Specification

_HOMES = {
    "[monomers] adsorption": "adsorption attachment attach absorption omega_a k_on kon binding",
    "[monomers] desorption": "desorption detachment detach omega_d k_off koff unbinding dropoff",
    "[boundary] left_in": "left_in alpha entry initiation injection",
    "[boundary] right_out": "right_out beta exit termination extraction",
    "[boundary] left_out": "left_out gamma",
    "[boundary] right_in": "right_in delta",
    "[options] filling": "filling density rho particles n",
    "[options] observables": "observables",
}
"""Where a rate belongs, with the names that the field usually gives it."""
_MEANT = {word: home for home, words in _HOMES.items() for word in words.split()}


def unused(study: Specification) -> list[str]:
    """The names in `[rates]` that no rate, option or function reads."""
    functions = [given for given in study.descriptions if "function" in given]
    if any("takes" not in function for function in functions):
        return []
    kind = study.tables["kind"]
    measuring = study.own_observables if isinstance(kind, str) else [kind]
    taken = [name for function in measuring for name in function["takes"]]
    has_frequency = bool(study.reviewer and study.reviewer.has_frequency)
    used = study.model.needs(study.model.roots(has_frequency, taken))
    return [name for name in study.tables.get("rates", ()) if name.lower() not in used]


def warnings_of(study: Specification) -> list[str]:
    """The doubts about a study that are known before any work is done."""
    of_settings = [*_about_names(study), *_about_size(study), *_about_options(study)]
    return [*of_settings, *study.doubts, *(study.genes.warnings() if study.genes else ())]


def _about_size(study: Specification) -> list[str]:
    names = {name.lower() for name in (*study.tables.get("rates", ()), *study.sweep)}
    if SIZE not in names - {name.lower() for name in unused(study)} or study.model.size:
        return []
    return [
        f"{SIZE} is only a helper here, because the study reads it, and particles have one site. To"
        f' make it their size too, write {SIZE} = "{SIZE}" at the top of the file; otherwise write'
        f" {SIZE} = 1 there"
    ]


def _about_options(study: Specification) -> list[str]:
    kind = study.reviewer
    if not isinstance(kind, Measured):
        return []
    # What `exact` ignores may stand in its file for the sake of a simulation.
    given = {*study.tables.get("options", ())} - {*kind.incidental}
    texts = idle_options(given, [*kind.wanted, *kind.function_names])
    texts += kind.wish.idle() if "max_time" in given and kind.is_steady else []
    return [f"options: {text}" for text in texts]


def _about_names(study: Specification) -> list[str]:
    names = unused(study)
    if not names:
        return []
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    one = len(names) == 1
    heading = (
        f"{listed} under [rates] {'is' if one else 'are'} not used by anything, and so"
        f" {'has' if one else 'have'} no effect on the results:"
    )
    return ["\n  ".join([heading, *(f"{name}: {_advice(name.lower())}" for name in names)])]


def _advice(name: str) -> str:
    if name in FREQUENCIES:
        return "this kind of study has no frequency; remove it"
    if difflib.get_close_matches(name, [SIZE, "size", "footprint"], cutoff=0.8):
        return f"did you mean {SIZE}, at the top of the file and before any table?"
    if close := difflib.get_close_matches(name, _MEANT, n=1, cutoff=0.8):
        table, meant = _MEANT[close[0]].split()
        return f"did you mean {meant}, under {table}?"
    if close := difflib.get_close_matches(name, (*RATES, *MONOMERS, *ENDS), n=1):
        return f"did you mean {close[0]}? If not, use it in a rate, or remove it"
    return "use it in the expression for a rate, or remove it"

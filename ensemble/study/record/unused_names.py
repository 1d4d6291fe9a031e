"""Names and options that nothing in a study reads."""

from ensemble.physics.model.observables import idle_options
from ensemble.study.kinds.measured import Measured
from ensemble.study.record.specification import Specification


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
    return [*_about_options(study), *study.doubts, *(study.genes.warnings() if study.genes else ())]


def _about_options(study: Specification) -> list[str]:
    kind = study.reviewer
    if not isinstance(kind, Measured):
        return []
    # What `exact` ignores may stand in its file for the sake of a simulation.
    given = {*study.tables.get("options", ())} - {*kind.incidental}
    texts = idle_options(given, [*kind.wanted, *kind.function_names])
    texts += kind.wish.idle() if "max_time" in given and kind.is_steady else []
    return [f"options: {text}" for text in texts]

"""The refusal of names that nothing reads. What would run is then not what was meant."""

import difflib
from collections.abc import Sequence

from ensemble.errors import InputError
from ensemble.physics.chain import ENDS, MONOMERS, RATES
from ensemble.study.formulas.definitions import FREQUENCIES, SIZE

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


def refuse(names: Sequence[str]) -> None:
    if not names:
        return
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    heading = f"{listed} under [rates] {'are' if names[1:] else 'is'} not used by anything:"
    raise InputError("\n  ".join([heading, *(f"{n}: {_advice(n.lower())}" for n in names)]))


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

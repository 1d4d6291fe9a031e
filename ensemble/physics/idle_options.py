"""Options that do nothing for the observables that are asked for, and so are probably a mistake."""

from collections.abc import Collection, Iterable

from ensemble.physics.observables import OBSERVABLES

_DIMENSIONS = {"times": "time", "lags": "lag", "max_distance": "distance"}
_WINDOW = "burn_in", "duration"


def idle_options(given: Collection[str], observables: Iterable[str]) -> list[str]:
    """A warning for each of the `given` options that none of these observables reads."""
    wanted, found = {*observables}, []
    for option, dimension in _DIMENSIONS.items():
        readers = [name for name, variable in OBSERVABLES.items() if dimension in variable.dims]
        if option in given and not wanted & {*readers}:
            found.append(
                f"{option} has no effect, since only {' or '.join(readers)} would use it; add that"
                f" to observables, or remove {option}"
            )
    if all("time" in OBSERVABLES[name].dims for name in wanted):
        found += [
            f"{option} has no effect, since it serves steady observables only, and times count from"
            f" the initial state; remove {option}, and ask for later times if the chain must relax"
            for option in _WINDOW
            if option in given
        ]
    return found

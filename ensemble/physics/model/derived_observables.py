"""Observables that follow from others. Solvers and kernels are asked only for those others."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ensemble.errors import InputError
from ensemble.physics.chain import Arrays, Chain, Floats
from ensemble.physics.model.moves import ONE_WAY, MoveList, Shape, moves_of
from ensemble.physics.model.variables import Variable

Formula: TypeAlias = Callable[..., Any]


class Derived(NamedTuple):
    """`formula_for` gives a chain's function of the `bases`, or else refuses that chain."""

    variable: Variable
    bases: tuple[str, ...]
    formula_for: Callable[[Chain], Formula]


def _coverage_for(chain: Chain) -> Formula:
    return functools.partial(covered, Shape.of(chain))


def covered(shape: Shape, profile: Floats) -> Floats:
    """A site is covered by a particle on it, or on one of the `size - 1` sites before it."""
    margins = [(0, 0)] * (profile.ndim - 1) + [(shape.size - 1, 0)]
    padded = np.pad(profile, margins, "constant" if shape.ends else "wrap")
    # Rounding can carry the sum just past 1.
    return np.minimum(sliding_window_view(padded, shape.size, axis=-1).sum(axis=-1), 1.0)


def _passage_time_for(chain: Chain) -> Formula:
    return functools.partial(_passage_time, chain.sites, is_passable(moves_of(chain)))


def is_passable(model: MoveList) -> bool:
    """Whether no rate of 0 bars the way. A chain on which Little's law fails is refused."""
    if cause := _why_no_passage(model):
        raise InputError(
            "passage_time needs an open chain of one species, whose particles enter at one end,"
            f" leave at the other and otherwise only hop by p and q, but {cause}"
        )
    return any(all(model.rate(name).all() for name in route) for route in ONE_WAY.values())


def _why_no_passage(model: MoveList) -> str:
    """A clause that says why Little's law does not give the time of a passage, if it does not."""
    if not model.shape.ends:
        return "this is a ring"
    if model.shape.species > 1:
        return f"this chain has {model.shape.species} species"
    for name, rule, *_ in model:
        if not any(name in route for route in ONE_WAY.values()):
            return f"this chain also has {rule if name == rule.label else name}"
    rightward, leftward = (
        [n for n in route[::2] if n in model.moves] for route in ONE_WAY.values()
    )
    return f"this chain has both {rightward[0]} and {leftward[0]}" if rightward and leftward else ""


def _passage_time(sites: int, is_open: bool, density: Floats, current: Floats) -> float:
    """Little's law: the mean number of particles is their current times their mean stay."""
    return sites * float(density) / abs(float(current)) if is_open and current else np.inf


DERIVED = {
    "coverage": Derived(
        Variable("share of time under a particle", ("site",), bounds=(0.0, 1.0)),
        ("profile",),
        _coverage_for,
    ),
    "passage_time": Derived(
        Variable("mean time from entry to exit", bounds=(0.0, None)),
        ("density", "current"),
        _passage_time_for,
    ),
}


def to_measure(wanted: Collection[str], functions: Iterable[str]) -> tuple[str, ...]:
    """The `wanted` observables, with its bases in the place of each that is derived.

    One of the user's `functions` may have the name of a derived observable that is not wanted.
    """
    for name in (name for name in functions if name in DERIVED and name in wanted):
        raise InputError(f"observables: two are called {name}; rename the function")
    bases = (DERIVED[name].bases if name in DERIVED else (name,) for name in wanted)
    return tuple(dict.fromkeys(name for some in bases for name in some))


def formulas_for(wanted: Iterable[str], chain: Chain) -> dict[str, Formula]:
    """The formulas of the `wanted` observables that are derived. Any may refuse the chain."""
    return {name: DERIVED[name].formula_for(chain) for name in wanted if name in DERIVED}


def derive(formulas: Mapping[str, Formula], results: Arrays) -> Arrays:
    """The derived observables of one chain, from its `results`."""
    return {
        name: np.asarray(formula(*(results[base] for base in DERIVED[name].bases)))
        for name, formula in formulas.items()
    }

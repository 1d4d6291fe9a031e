"""Which draws a study's rates have, found by evaluating them with stand-ins for the draws."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.study.formulas.definitions import Definitions, Point
from ensemble.study.formulas.draws import DRAWS, Stream, stream_of
from ensemble.study.formulas.evaluation import Sample
from ensemble.study.formulas.expression import Draw, Node
from ensemble.study.formulas.scope import Scope

_MOST_OFFSETS = 64


@dataclasses.dataclass(frozen=True)
class Use:
    """A draw, by the name that it stands under and its number there.

    It is read `offset` bonds away from the rate that it enters, or `once` if that is None.
    `arguments` are NaN where they are random, or differ between bonds.
    """

    name: str
    number: int
    offset: int | None
    distribution: str
    arguments: tuple[float, ...] = dataclasses.field(compare=False)


class _Probe(Scope):
    """A scope that records the draws it meets.

    Each shifted value is evaluated by a probe of its own.
    """

    def __init__(
        self,
        sample: Sample,
        places: Any,
        stand_in: Callable[[Use, list[Any]], Any],
        offset: int | None = 0,
        others: dict[int | None, "_Probe"] | None = None,
    ) -> None:
        super().__init__(sample.names, sample.point)
        self.sample, self.places = sample, places
        self.stand_in, self.offset = stand_in, offset
        self.others = {offset: self} if others is None else others

    def position(self) -> Any:
        return self.places.astype(np.float64)

    def listed(self, name: str) -> Any:
        return self.sample.listed(name, self.places)

    def draw(self, owner: str, node: Draw, arguments: list[Any]) -> Any:
        fixed = tuple(np.nan if value.ndim else float(value) for value in arguments)
        use = Use(owner, node.number, self.offset, node.distribution, fixed)
        return self.stand_in(use, arguments)

    def _at(self, offset: int | None, places: Any) -> "_Probe":
        if offset not in self.others and (offset is None or len(self.others) < _MOST_OFFSETS):
            self.others[offset] = _Probe(self.sample, places, self.stand_in, offset, self.others)
        return self.others.get(offset, self)

    def shifted(self, owner: str, node: Node, by: Any) -> Any:
        if self.offset is None or by.ndim or not abs(by) < self.sample.bonds:
            return self.evaluate(owner, node)
        places, bonds = self.places + int(by), self.sample.bonds
        places = np.clip(places, 0, bonds - 1) if self.sample.names.is_open else places % bonds
        return self._at(self.offset + int(by), places).evaluate(owner, node)

    def once(self, owner: str, node: Node) -> Any:
        return self._at(None, np.zeros_like(self.places)).evaluate(owner, node)


def uses(definitions: Definitions, names: Sequence[str], point: Point) -> list[Use]:
    """Each draw behind these names, in the order of evaluation."""
    seen: list[Use] = []

    def stand_in(use: Use, _: list[Any]) -> Any:
        seen.append(use)
        return np.full(1, np.nan)

    _Probe(Sample(definitions, point, 0), np.zeros(1, int), stand_in).values_of(names)
    return list(dict.fromkeys(seen))


def with_stream(
    definitions: Definitions,
    names: Sequence[str],
    point: Point,
    places: Any,
    replaced: Use,
    by: type[Stream],
) -> list[Any]:
    """Values at the listed places, with one draw's stream replaced and all the others random."""

    def stand_in(use: Use, arguments: list[Any]) -> Any:
        label = use.name if use.offset == 0 else f"{use.name} {use.offset}"
        stream = stream_of(definitions.seed, 0, label, use.number, range(len(places)))
        stream = by(stream.key, stream.bonds) if use == replaced else stream
        try:
            is_field = use.distribution == "correlated"
            return stream.normals() if is_field else DRAWS[use.distribution][0](stream, *arguments)
        except InputError:
            # Far in another draw's tail, the arguments of this one may be impossible.
            return np.full(len(places), np.nan)

    return _Probe(Sample(definitions, point, 0), places, stand_in).values_of(names)

"""From a study's definitions to the chain of one realization at one point of the sweep."""

import contextlib
import functools
import graphlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import RATES, Boundary, Chain
from ensemble.study.draws import DRAWS, Stream, stream_of
from ensemble.study.expression import CALLS, Expression
from ensemble.study.supplied import Described, RateArray, RateFunction, Supplied

Point = Mapping[str, float]
"""A value for `sites` and for each swept name, in lower case."""

FREQUENCIES = ("omega", "omega_im")
ENDS = ("left_in", "left_out", "right_in", "right_out")
BUILT_IN = ("pi", "l", "L", "sites")
_STRETCH = 2**16
"""Bonds evaluated at a time, so that intermediate values stay in the cache."""


@contextlib.contextmanager
def naming(field: str) -> Iterator[None]:
    """Say where bad input is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def _without_rounding(rates: list[Any]) -> list[Any]:
    """A difference such as p + q - deposition can come out as -1e-16 where it means 0."""
    least = -1e-14 * np.nan_to_num(functools.reduce(np.fmax, rates), posinf=0)
    cleaned = [np.where((least < rate) & (rate < 0), 0.0, rate) for rate in rates]
    return [new if old.ndim else new.min() for new, old in zip(cleaned, rates, strict=True)]


def _parsed(given: Any) -> Any:
    if isinstance(given, Supplied):
        return given
    if isinstance(given, Mapping):
        return Described(given)
    if isinstance(given, str):
        return Expression(given)
    values = np.asarray(given, float)
    return RateArray(values) if values.ndim == 2 else values[()]


class Model:
    """The `[rates]` and `[boundary]` tables, checked and put in the order they depend on."""

    def __init__(
        self,
        rates: Mapping[str, Any],
        boundary: Mapping[str, float | str],
        swept: Iterable[str],
        seed: int,
    ) -> None:
        spelt, swept = list(swept), [name.lower() for name in swept]
        self.seed, self.ends = seed, (*boundary, *(name for name in swept if name in ENDS))
        self.definitions: dict[str, Any] = {}
        known = [*map(str.lower, (*rates, *boundary)), *swept, *BUILT_IN]
        for name, given in {**rates, **boundary}.items():
            with naming(self.field(name)):
                if callable(given):
                    offered = {*known} - {name.lower(), "l", "pi"}
                    wanted = [name for name in spelt if name not in FREQUENCIES]
                    given = RateFunction(name.lower(), given, offered, wanted)
                self.definitions[name.lower()] = _parsed(given)
        self._check_names(known)
        try:
            self._order = list(graphlib.TopologicalSorter(self._graph()).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            field = self.field(cycle[0])
            raise InputError(f"{field}: circular definition, {' -> '.join(cycle)}") from None
        self._for_rates = self.needs(RATES)
        self.supplied = {n: d for n, d in self.definitions.items() if isinstance(d, Supplied)}
        self.is_random = bool(self.supplied or self.draws(self.definitions))
        for name, given in self.supplied.items():
            with naming(self.field(name)):
                self.require_constant(given.names)

    def require_constant(self, names: Iterable[str]) -> None:
        for name in names:
            if self.varies(name):
                raise InputError(
                    f"a function cannot take '{name}', which differs from bond to bond"
                )

    def field(self, name: str) -> str:
        return f"{'boundary' if name in self.ends else 'rates'}.{name}"

    def _graph(self) -> dict[str, list[str]]:
        return {n: sorted(getattr(d, "names", ())) for n, d in self.definitions.items()}

    def _check_names(self, known: list[str]) -> None:
        for name, reads in self._graph().items():
            for read in reads:
                if read not in known:
                    hint = "it is a function" if read in CALLS else suggestion(read, known)
                    raise InputError(f"{self.field(name)}: unknown name '{read}'; {hint}")

    def needs(self, names: Iterable[str]) -> list[str]:
        """These names and all that they read, each after those that it reads."""
        wanted = set(names)
        for name in reversed(self._order):
            if name in wanted:
                wanted |= getattr(self.definitions.get(name), "names", set())
        return [name for name in self._order if name in wanted] + sorted(wanted - set(self._order))

    def varies(self, name: str) -> bool:
        """Whether a name differs from bond to bond."""
        parts = [self.definitions.get(read, 0) for read in self.needs([name])]
        is_listed = any(isinstance(part, np.ndarray | Supplied) for part in parts)
        return is_listed or bool(self.draws([name])) or "l" in self.needs([name])

    def bonds(self, sites: int) -> int:
        return sites - bool(self.ends)

    def check_lists(self, sites: int) -> None:
        for name, given in self.definitions.items():
            if isinstance(given, np.ndarray) and len(given) != self.bonds(sites):
                raise InputError(
                    f"rates.{name} has {len(given)} values, but {sites} sites have"
                    f" {self.bonds(sites)} bonds; to sweep {name}, put it in [sweep]"
                )
            if isinstance(given, RateArray) and given.rows.shape[1] != self.bonds(sites):
                raise InputError(
                    f"rates.{name} has the shape {given.rows.shape}, but must be over (realization,"
                    f" bond), and {sites} sites have {self.bonds(sites)} bonds"
                )

    def chain(self, point: Point, realization: int) -> Chain:
        sites = int(point["sites"])
        bonds = self.bonds(sites)
        evaluate = functools.partial(self._evaluate, point, realization, kept={})
        values = evaluate(self._for_rates, range(min(bonds, _STRETCH)))
        rates = [values[name] for name in RATES]
        if bonds > _STRETCH and any(rate.ndim for rate in rates):
            rates = [np.empty(bonds) if rate.ndim else rate for rate in rates]
            for start in range(0, bonds, _STRETCH):
                stretch = range(start, min(start + _STRETCH, bonds))
                if start:
                    values = evaluate(self._for_rates, stretch)
                for name, rate in zip(RATES, rates, strict=True):
                    if rate.ndim:
                        rate[start : stretch.stop] = values[name]
        boundary = self._boundary(point, realization, bonds)
        try:
            return Chain(*rates, sites=sites, boundary=boundary)
        except InputError:
            return Chain(*_without_rounding(rates), sites=sites, boundary=boundary)

    def _boundary(self, point: Point, realization: int, bonds: int) -> Boundary | None:
        """A name that differs from bond to bond has the value of the nearest bond."""
        rates = {
            name: self.value(name, point, realization, 0 if "left" in name else bonds - 1)
            for name in self.ends
        }
        return Boundary(**rates) if rates else None

    def value(self, name: str, point: Point, realization: int = 0, bond: int = 0) -> float:
        values = self._evaluate(point, realization, self.needs([name]), range(bond, bond + 1), {})
        return values[name].item()

    def frequencies(self, point: Point, shared: Mapping[str, Any]) -> Any:
        """omega + i omega_im, each from `shared`, the point or its definition, or else 0."""
        real, imaginary = (
            self.value(name, point)
            if name in self.definitions
            else {**point, **shared}.get(name, 0)
            for name in FREQUENCIES
        )
        return np.atleast_1d(real + 1j * np.asarray(imaginary))

    def bulk_draws(self, point: Point) -> list[tuple[str, int, str, list[Any]]]:
        """The name, number, distribution and arguments on bond 0 of each draw in the rates."""
        seen: list[tuple[str, int, str, list[Any]]] = []

        def drawn(*draw: Any) -> Any:
            seen.append(draw)
            return np.full(1, np.nan)

        self._values(point, 0, self._for_rates, slice(0, 1), drawn, {})
        return seen

    def draws(self, names: Iterable[str]) -> list[tuple[str, int]]:
        """Each draw behind these names, as the name that it stands under and its number there."""
        counts = {n: len(getattr(self.definitions.get(n), "draws", ())) for n in self.needs(names)}
        return [(name, number) for name, count in counts.items() for number in range(count)]

    def with_draw(
        self,
        names: Sequence[str],
        point: Point,
        bonds: Any,
        draw: tuple[str, int],
        by: type[Stream],
    ) -> list[Any]:
        """Values on the listed bonds, with one draw's stream replaced and the others random."""

        def drawn(name: str, number: int, distribution: str, arguments: list[Any]) -> Any:
            stream = stream_of(self.seed, 0, name, number, range(len(bonds)))
            chosen = by(stream.key, stream.bonds) if (name, number) == draw else stream
            try:
                return DRAWS[distribution][0](chosen, *arguments)
            except InputError:
                # Far in another draw's tail, the arguments of this one may be impossible.
                return np.full(len(bonds), np.nan)

        values = self._values(point, 0, self.needs(names), bonds, drawn, {})
        return [values[name] for name in names]

    def _evaluate(
        self, point: Point, realization: int, names: list[str], bonds: range, kept: dict[str, Any]
    ) -> dict[str, Any]:
        def drawn(name: str, number: int, distribution: str, arguments: list[Any]) -> Any:
            with naming(self.field(name)):
                stream = stream_of(self.seed, realization, name, number, bonds)
                return DRAWS[distribution][0](stream, *arguments)

        return self._values(point, realization, names, slice(bonds.start, bonds.stop), drawn, kept)

    def _values(
        self,
        point: Point,
        realization: int,
        names: list[str],
        bonds: Any,
        drawn: Callable[..., Any],
        kept: dict[str, Any],
    ) -> dict[str, Any]:
        """`bonds` is a slice, or an array of their numbers.

        A function gives all bonds at once, and those are `kept` for the other parts of the chain.
        """
        values: dict[str, Any] = {name: np.float64(value) for name, value in point.items()}
        values |= {"L": values["sites"], "pi": np.float64(np.pi)}

        with np.errstate(all="ignore"):
            for name in names:
                given = self.definitions.get(name)
                if isinstance(given, Expression):
                    values[name] = given.evaluate(values, functools.partial(drawn, name))
                    if not values[name].ndim and not np.isfinite(values[name]):
                        raise InputError(f"{self.field(name)} is {values[name]}, and not finite")
                elif isinstance(given, Supplied):
                    if name not in kept:
                        count = self.bonds(int(point["sites"]))
                        with naming(self.field(name)):
                            kept[name] = given.on_bonds(
                                count, self.seed, realization, lambda n: values[n].item()
                            )
                    values[name] = kept[name][bonds]
                elif given is not None:
                    values[name] = given[bonds] if given.ndim else given
                elif name == "l":
                    values[name] = np.r_[bonds].astype(np.float64)
        return values

"""A user's function: what it asks for, and how it is called."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.physics.monte_carlo import cell_noise
from ensemble.study.formulas.expression import fold
from ensemble.study.functions import sources
from ensemble.study.functions.generators import Guard
from ensemble.unwrapping import Whole

_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def written_values(tables: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    """The values that a study's tables give to each name, as they were written."""
    single = (tables.get(table, {}) for table in ("monomers", "boundary", "rates"))
    found = {fold(name): (value,) for table in single for name, value in table.items()}
    found.setdefault("particle_size", (tables.get("particle_size"),))
    return found | {fold(name): values for name, values in tables.get("sweep", {}).items()}


class Function:
    """A user's function, which takes `leading` arguments by position and the rest by keyword.

    It may name any of `offered`, in any letter case, and with `**` it is given all of `swept`.
    `keywords` has the study's name behind each of its keywords. A value reaches it as an int if it
    was `written` as one. `doubts` are the warnings that the study must give on its account.
    """

    def __init__(
        self,
        function: Any,
        leading: tuple[str, ...],
        offered: Iterable[str],
        swept: Iterable[str],
        written: Mapping[str, tuple[Any, ...]],
    ) -> None:
        self.call: Any = function
        named = getattr(function, "func", function)
        self.name = getattr(named, "__name__", type(named).__name__)
        self.keywords = self._keywords(leading, {*offered}, [*swept])
        self.description = {"function": self.name, "takes": sorted(self.keywords.values())}
        self.doubts: list[str] = []
        self._guard: Guard | None = None
        self._untried: sources.Digests = {}
        # For each name that has whole numbers, those of its values that are not.
        self._floats: dict[str, set[float]] = {"L": set(), "sites": set()}
        for name in {*self.keywords.values()} - {*self._floats}:
            if any(isinstance(value, Whole) for value in written.get(name, ())):
                self._floats[name] = {v for v in written[name] if not isinstance(v, Whole)}

    def _keywords(self, leading: tuple[str, ...], offered: set[str], swept: list[str]) -> Any:
        try:
            signature = inspect.signature(self.call)
            signature.bind_partial(*leading)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must take ({', '.join(leading)}) first") from None
        parameters = list(signature.parameters.values())
        by_position = [p for p in parameters if p.kind in _BY_POSITION][: len(leading)]
        bound = (
            getattr(self.call, "keywords", {}) if isinstance(self.call, functools.partial) else {}
        )
        keywords: dict[str, str] = {}
        for parameter in parameters[len(by_position) :]:
            name = parameter.name
            if parameter.kind is parameter.VAR_KEYWORD:
                keywords |= {n: fold(n) for n in swept if fold(n) not in keywords.values()}
            elif parameter.kind is parameter.VAR_POSITIONAL:
                continue
            elif fold(name) in offered and (name not in bound or fold(name) in map(fold, swept)):
                keywords[name] = fold(name)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"{self.name} takes '{name}', which the study does not define;"
                    f" {suggestion(name, sorted(offered))}"
                )
        return keywords

    def _as_written(self, name: str, value: Any) -> Any:
        is_whole = name in self._floats and value not in self._floats[name] and not value % 1
        return int(value) if is_whole else value

    def __call__(
        self,
        leading: Callable[[], tuple[Any, ...]],
        value_of: Callable[[str], Any],
        cell: tuple[int | str, ...],
    ) -> Any:
        """The function's answer. `cell` names the thermal noise that `simulate` gets inside it."""

        def call() -> Any:
            keywords = {k: self._as_written(n, value_of(n)) for k, n in self.keywords.items()}
            with cell_noise.of_cell(*cell):
                return self.call(*leading(), **keywords)

        return self._guard(call) if self._guard else call()

    def digests(self) -> sources.Digests:
        """Those of its source and its values. Any that its trial has altered is its own state."""
        return sources.agreed(self._untried, sources.digests(self.call.call))

    def prepare(self, run: str) -> None:
        """Pack the function for the workers of a run, as it is now, and guard its calls."""
        from ensemble.study.functions.packing import UNSENDABLE, Packed

        self._untried = sources.digests(self.call)
        try:
            self.call = Packed(self.call, run)
        except UNSENDABLE as error:
            raise InputError(
                f"{self.name} cannot be sent to workers, because of something that it reads from"
                f" outside: {error}"
            ) from None
        self._guard = Guard(self.name, self.call)
        if self.call.left_out:
            self.doubts.append(
                f"a module of yours that {self.name} imports cannot be sent to workers"
                f" ({self.call.left_out}). They import their own, which must be the same file, and"
                " which lacks anything that you have set in it since it was imported"
            )

"""A user's function: what it asks for, and a copy of it that workers can run."""

import functools
import inspect
import pickle
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.physics.streams import key
from ensemble.study.expression import fold
from ensemble.study.fingerprint import fingerprint

_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def generator(seed: int, realization: int, name: str) -> np.random.Generator:
    """The random numbers of a user's function, which depend on these three arguments alone."""
    return np.random.Generator(np.random.PCG64(key(seed, realization, name, "function")))


class Function:
    """A user's function, which takes `leading` arguments by position and the rest by keyword.

    It may name any of `offered`, in any letter case, and with `**` it is given all of `swept`.
    `keywords` has the study's name behind each of its keywords.
    """

    def __init__(
        self, function: Any, leading: tuple[str, ...], offered: Iterable[str], swept: Iterable[str]
    ) -> None:
        self.call: Callable[..., Any] = function
        named = getattr(function, "func", function)
        self.name = getattr(named, "__name__", type(named).__name__)
        self.description: dict[str, Any] = {}
        self._pickled = b""
        self.keywords = self._keywords(leading, {*offered}, [*swept])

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

    def __call__(self, leading: tuple[Any, ...], value_of: Callable[[str], Any]) -> Any:
        keywords = {keyword: value_of(name) for keyword, name in self.keywords.items()}
        lengths = {
            k: int(keywords[k]) for k, name in self.keywords.items() if name in ("L", "sites")
        }
        return self.call(*leading, **keywords | lengths)

    def freeze(self) -> None:
        """From now on call a copy of the function as it is now, with all that it reads.

        The user's own modules go into the copy, since workers may lack them or have other versions.
        """
        import cloudpickle

        added = []
        try:
            digest, modules = fingerprint(self.call)
            added = [
                m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()
            ]
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            self._pickled = cloudpickle.dumps(self.call)
        except (TypeError, pickle.PicklingError, AttributeError) as error:
            raise InputError(
                f"{self.name} cannot be sent to workers, because of something that it reads from"
                f" outside: {error}"
            ) from None
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
        self.call = pickle.loads(self._pickled)
        python = "{}.{}".format(*sys.version_info)
        self.description = {"function": self.name, "fingerprint": digest, "python": python}
        self.description["takes"] = sorted(self.keywords.values())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"call": None} if self._pickled else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._pickled:
            self.call = pickle.loads(self._pickled)


def not_repeatable(function: Function) -> InputError:
    return InputError(
        f"{function.name} gave two different answers for the same realization, so a run could not"
        " be resumed or repeated; take all random numbers from its argument rng"
    )

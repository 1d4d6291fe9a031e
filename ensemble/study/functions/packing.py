"""A function as it travels to workers, with the values and the user's modules that it reads."""

import contextlib
import functools
import io
import pickle
import sys
import uuid
import weakref
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from ensemble.study.functions import generators, modules

UNSENDABLE = TypeError, ValueError, AttributeError, RuntimeError, pickle.PicklingError
_CACHED = type(functools.cache(len))
_WHEREABOUTS = "__name__", "__package__", "__path__", "__file__"
_LEFT_BEHIND = "__builtins__", "__loader__", "__spec__"

_originals: "weakref.WeakValueDictionary[str, Packed]" = weakref.WeakValueDictionary()


class Packed:
    """A function that can be pickled as it was when it was packed.

    In the process that packed it, it stays the user's own object, because unpickling a class there
    would replace that class's methods with copies that no longer see the user's variables.

    `generators` are the random generators that it can reach, and `names` all that its code
    mentions. `left_out` says why the modules that it imports could not be packed, if they were not.
    """

    def __init__(self, function: Callable[..., Any], run: str) -> None:
        self.call, self.run, self.left_out = function, run, ""
        try:
            packer = _Packer(function, with_imports=True)
        except UNSENDABLE as error:
            packer, self.left_out = _Packer(function, with_imports=False), str(error)
        self.generators, self.names = packer.generators, packer.names
        self.modules: dict[str, ModuleType] = {}
        self._sent = uuid.uuid4().hex, run, packer.file.getvalue()
        _originals[self._sent[0]] = self

    def __reduce__(self) -> Any:
        return _unpacked, self._sent

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with modules.lent(self.modules, self.run) if self.modules else contextlib.nullcontext():
            return self.call(*arguments, **keywords)


def _unpacked(token: str, run: str, content: bytes) -> Packed:
    if original := _originals.get(token):
        return original
    packed, load = Packed.__new__(Packed), pickle.Unpickler(io.BytesIO(content)).load
    packed.call, packed.run, packed.modules, packed._sent = load(), run, {}, (token, run, content)
    while imported := load():
        packed.modules |= imported
    packed.generators = load()
    return packed


class _Made:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.recipe = function, arguments

    def __reduce__(self) -> Any:
        return self.recipe


def _empty_module(whereabouts: dict[str, Any]) -> ModuleType:
    return _filled(ModuleType(whereabouts["__name__"]), whereabouts)


def _filled(module: ModuleType, contents: dict[str, Any]) -> ModuleType:
    vars(module).update(contents)
    return module


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Packer(cloudpickle.Pickler):
    """Writes to `file` the function, tables of modules up to an empty one, and `generators`."""

    def __init__(self, function: Callable[..., Any], with_imports: bool) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=5)
        self.generators: list[Any] = []
        self.names: set[str] = set()
        self._imports: list[tuple[str, tuple[str, ...]]] = []
        self._shells: dict[ModuleType, _Made] = {}
        self._is_users = functools.cache(modules.is_users)
        with contextlib.ExitStack() as self._registered:
            self.dump(function)
            while with_imports and (imported := dict(self._imported())):
                self.dump(imported)
            self.dump({})
            self.dump([*self.generators])

    def _imported(self) -> Iterator[tuple[str, ModuleType]]:
        """The user's modules that the code packed so far imports when it runs."""
        waiting, self._imports = self._imports, []
        for name, names in waiting:
            if self._is_users(package := name.partition(".")[0]):
                # An import that fails here may stand in a branch that is never taken.
                with contextlib.suppress(Exception):
                    __import__(name, fromlist=names)
                yield from modules.members(package).items()

    def _takes_whole(self, name: Any) -> bool:
        """Whether this is the name of a user's module, whose contents then travel by value."""
        package = str(name).partition(".")[0]
        if name not in sys.modules or not self._is_users(package):
            return False
        if package not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[package])
            self._registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[package])
        return True

    def _is_own(self, definition: Any) -> bool:
        home = getattr(definition, "__module__", None)
        return home == "__main__" or home not in sys.modules or self._takes_whole(home)

    def _shell(self, module: ModuleType) -> _Made:
        """The copy of a module, before it is filled.

        Its functions get it as their globals, so that they see what is set in the copy later.
        """
        if module not in self._shells:
            found = {name: vars(module)[name] for name in _WHEREABOUTS if name in vars(module)}
            found |= {"__path__": [*found["__path__"]]} if "__path__" in found else {}
            self._shells[module] = _Made(_empty_module, found)
            self.globals_ref[id(vars(module))] = _Made(vars, self._shells[module])
        return self._shells[module]

    def _look_into(self, function: FunctionType) -> None:
        scope = function.__globals__
        if self._takes_whole(name := scope.get("__name__")):
            self._shell(sys.modules[str(name)])
        for code in modules.codes_in(function.__code__):
            self.names.update(code.co_names)
            self._imports += modules.imports_in(code, scope.get("__package__"))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, generators.TYPES):
            if name := generators.global_name(value):
                return generators.global_one, (name,)
            self.generators.append(value)
        elif isinstance(value, ModuleType) and self._takes_whole(value.__name__):
            skipped = _WHEREABOUTS + _LEFT_BEHIND
            contents = {name: part for name, part in vars(value).items() if name not in skipped}
            return _filled, (self._shell(value), {}), contents, None, None, _filled
        elif isinstance(value, FunctionType | type | _CACHED) and self._is_own(value):
            if isinstance(value, FunctionType):
                self._look_into(value)
            elif not isinstance(value, type):
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)

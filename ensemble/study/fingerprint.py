"""A hash of what a function does, which is the same in every Python process.

It covers the function's instructions, its defaults, and the values and functions that it reads from
outside, but not its comments or its place in a file. Installed libraries count by name only.
"""

import contextlib
import dis
import functools
import hashlib
import io
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_CLASS_DETAILS = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_CLASS_DETAILS |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__"}


def fingerprint(function: Any) -> tuple[str, list[types.ModuleType]]:
    """The hash, and the user's own modules that the function draws on."""
    try:
        hasher = _Hasher(function, has_cycles=False)
    except (ValueError, RecursionError):
        hasher = _Hasher(function, has_cycles=True)
    return hashlib.sha256(hasher.file.getvalue()).hexdigest()[:32], list(hasher.modules)


@functools.cache
def _libraries() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return [Path(__file__).parents[1], *map(Path, folders)]


def _instructions(code: types.CodeType) -> list[Any]:
    """The bytecode, less the details of method calls that depend on where imports stand."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    steps = [step for step in steps if step.opname != "PUSH_NULL"]
    offsets = [step.offset for step in steps]
    return [
        (step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), step.argval)
        if step.opcode not in dis.hasjrel
        else (step.opname, int(np.searchsorted(offsets, step.argval)))
        for step in steps
    ] + [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]


def _names(code: types.CodeType, *operations: str) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname in operations:
            yield step.argval
        elif isinstance(step.argval, types.CodeType):
            yield from _names(step.argval, *operations)


class _Hasher(pickle.Pickler):
    """Pickles into `file`, with stand-ins for all that would differ between processes.

    What it writes is only ever hashed.
    """

    def __init__(self, root: Any, has_cycles: bool) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=5)
        self.modules: dict[types.ModuleType, None] = {}
        self._seen: dict[int, tuple[int, Any]] = {}
        # Without its memo, a pickle does not depend on which equal objects are the same object.
        self.fast = not has_cycles
        self.dump(root)

    def _is_users(self, module_name: str | None) -> bool:
        module = sys.modules.get(module_name or "")
        if module is None or module_name == "__main__":
            return True
        file = getattr(module, "__file__", None) or ""
        if not file.endswith(".py") or any(map(Path(file).is_relative_to, _libraries())):
            return False
        self.modules[module] = None
        return True

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return _instructions(value)
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(value, key=repr)]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, np.random.RandomState | np.random.Generator):
            return ["random numbers"]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, types.FunctionType | type):
            return self._definition(value)
        # numba's compiled functions, functools' caches and static methods wrap a plain function.
        is_wrapper = callable(value) or isinstance(value, classmethod)
        inner = getattr(value, "__wrapped__", None) if is_wrapper else None
        return [inner] if isinstance(inner, types.FunctionType) else None

    def _definition(self, value: Any) -> Any:
        is_function = isinstance(value, types.FunctionType)
        if not self._is_users(value.__module__):
            return [value.__module__, value.__qualname__]
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0]]
        self._seen[id(value)] = len(self._seen), value
        if not is_function:
            members = {n: v for n, v in vars(value).items() if n not in _CLASS_DETAILS}
            slots = types.MemberDescriptorType | types.GetSetDescriptorType
            return [value.__bases__, {n: v for n, v in members.items() if not isinstance(v, slots)}]
        code, scope = value.__code__, value.__globals__
        read = {n: scope[n] for n in _names(code, "LOAD_GLOBAL", "LOAD_NAME") if n in scope}
        # A library's wrapper has the library's scope, and the user's function in its closure.
        is_own_scope = self._is_users(scope.get("__name__"))
        outside = [*read.values()] * is_own_scope + _closure(value)
        attributes = list(_names(code, "LOAD_ATTR", "LOAD_METHOD"))
        return [
            code,
            value.__defaults__,
            value.__kwdefaults__,
            outside,
            self._in(outside, attributes),
        ]

    def _in(self, values: list[Any], attributes: list[str]) -> list[Any]:
        """What a function may read as an attribute of the user's modules among `values`."""
        found: list[Any] = []
        waiting, visited = list(values), set()
        while waiting:
            module = waiting.pop(0)
            if isinstance(module, types.ModuleType) and module not in visited:
                visited.add(module)
                if self._is_users(module.__name__):
                    members = [vars(module)[name] for name in attributes if name in vars(module)]
                    found, waiting = found + members, waiting + members
        return found


def _closure(function: Any) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        # The cell of a variable that is not yet assigned is empty.
        with contextlib.suppress(ValueError):
            values.append(cell.cell_contents)
    return values

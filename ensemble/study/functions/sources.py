"""Digests of what a user's function is: its source, and the plain values that it captures.

They cover the user's own functions, classes and modules that it reads, and no installed library.
Comments, docstrings and layout do not count.
"""

import ast
import bisect
import contextlib
import dis
import functools
import hashlib
import inspect
import numbers
import os
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ensemble.study.functions import modules

Digests = Mapping[str, Any]
"""For each part by its path from the function: a digest, or several of different kinds.

A value that the function itself alters, such as a cache, has none.
"""

_SOURCE, _VALUE = "source", "value"
_BYTECODE = f"bytecode {sys.version_info.major}.{sys.version_info.minor}"
_DEFINITIONS = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef


def digests(function: Any) -> dict[str, dict[str, str]]:
    return dict(_Walk().parts(function, "", set()))


def agreed(one: Digests, other: Digests) -> dict[str, Any]:
    """The digests of the `other`, less those of the parts that differ between the two."""
    return {path: own if one.get(path, own) == own else {} for path, own in other.items()}


def changed(stored: Digests, present: Digests) -> str | None:
    """The path of the first part that has changed. That of the function itself is empty.

    Bytecode stands in for source that Python has not kept, as at its prompt.
    """
    for path in (path for path in present if path in stored):
        kinds = [
            k for k in (_VALUE, _SOURCE, _BYTECODE) if k in stored[path] and k in present[path]
        ]
        if kinds and stored[path][kinds[0]] != present[path][kinds[0]]:
            return path
    return None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _plain(value: Any) -> str:
    """A text that stands for a value. It raises a TypeError unless that is plain."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = hashlib.sha256(value.tobytes()).hexdigest()
        return f"{value.dtype}{value.shape}{content}" if value.ndim else repr(value.item())
    if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
        return repr(value)
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_plain, value))}]"
    if isinstance(value, set | frozenset | dict):
        items = value.items() if isinstance(value, dict) else value
        return f"{{{', '.join(sorted(map(_plain, items)))}}}"
    raise TypeError


class _Walk:
    def __init__(self) -> None:
        self.seen: set[Any] = set()

    def parts(self, value: Any, path: str, names: set[str]) -> Iterator[tuple[str, dict[str, str]]]:
        """The digests of a value. Of a module, only what has one of these `names` counts."""
        with contextlib.suppress(TypeError, ValueError, RecursionError):
            yield path, {_VALUE: _digest(_plain(value))}
            return
        if (
            mark := (id(value), frozenset(names if isinstance(value, ModuleType) else ()))
        ) in self.seen:
            return
        self.seen.add(mark)
        if isinstance(value, FunctionType) and modules.is_own(value):
            yield path, _of_code(value.__code__)
            names = {name for code in modules.codes_in(value.__code__) for name in code.co_names}
        for name, part in _contents(value, names).items():
            yield from self.parts(part, ".".join(filter(None, [path, name])), names)


def _contents(value: Any, names: set[str]) -> dict[str, Any]:
    """What a value holds, by name. A function that it only wraps has the empty name."""
    if isinstance(value, FunctionType) and modules.is_own(value):
        return _captured(value, names)
    if isinstance(value, functools.partial):
        return {"": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return {"": value.__func__, "self": value.__self__}
    if isinstance(value, ModuleType):
        is_users = value.__name__ == "__main__" or modules.is_users(
            value.__name__.partition(".")[0]
        )
        return {n: v for n, v in vars(value).items() if n in names} if is_users else {}
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {str(k): part for k, part in items if isinstance(k, str | int)}
    if isinstance(value, type):
        owns = (own for own in reversed(value.__mro__) if modules.is_own(own))
        inside = {name: part for own in owns for name, part in vars(own).items()}
        return {n: v for n, v in inside.items() if not n.startswith("__") or callable(v)}
    for name in "__wrapped__", "py_func", "fget":
        if wrapped := inspect.getattr_static(value, name, None):
            return {"": getattr(value, name, wrapped)}
    if isinstance(value, SimpleNamespace) or modules.is_own(type(value)):
        return {**_contents(type(value), names), **getattr(value, "__dict__", {})}
    return {}


def _captured(function: FunctionType, names: set[str]) -> dict[str, Any]:
    code, defaults = function.__code__, function.__defaults__ or ()
    # A module that is imported inside the function is not among its globals.
    found = {n: sys.modules[n] for n in sorted(names) if n in sys.modules}
    read = {
        s.argval
        for c in modules.codes_in(code)
        for s in dis.get_instructions(c)
        if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    found |= {n: function.__globals__[n] for n in sorted(read) if n in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    found |= zip(reversed(code.co_varnames[: code.co_argcount]), reversed(defaults), strict=False)
    return found | (function.__kwdefaults__ or {}) | vars(function)


def _of_code(code: CodeType) -> dict[str, str]:
    found = {_BYTECODE: _digest(repr([*map(_instructions, modules.codes_in(code))]))}
    with contextlib.suppress(OSError, TypeError, SyntaxError, ValueError):
        if texts := [*_sources(code)]:
            found[_SOURCE] = _digest("\n".join(texts))
    return found


def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    steps = [
        step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")
    ]
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> Any:
        if step.opcode in (*dis.hasjrel, *dis.hasjabs):
            return bisect.bisect_left(offsets, step.argval)
        with contextlib.suppress(TypeError):
            return _plain(step.argval)
        return None

    return [(step.opname, argument(step)) for step in steps]


def _sources(code: CodeType) -> Iterator[str]:
    """The definitions on the first line of some code that give this very code.

    There are none if the file has been edited since it was imported.
    """
    for node in ast.walk(ast.parse("".join(inspect.findsource(code)[0]))):
        if not isinstance(node, ast.FunctionDef | ast.Lambda):
            continue
        if (
            min(n.lineno for n in (node, *getattr(node, "decorator_list", ())))
            != code.co_firstlineno
        ):
            continue
        for part in ast.walk(node):
            if isinstance(part, _DEFINITIONS) and ast.get_docstring(part) is not None:
                part.body = part.body[1:] or [ast.Pass()]
        if isinstance(node, ast.FunctionDef):
            node.name, node.decorator_list = "function", []
        # A name that belongs to an enclosing function is global here, which a compiler accepts.
        text = ast.unparse(node)
        made = compile(text.replace("nonlocal ", "global "), "", "exec", dont_inherit=True)
        if any(_words(own) == _words(code) for own in modules.codes_in(made)):
            yield text


def _words(code: CodeType) -> set[str]:
    """The names and numbers in some code, which do not depend on where it was compiled."""
    codes = [*modules.codes_in(code)]
    names = (
        n for c in codes for n in (*c.co_names, *c.co_varnames, *c.co_freevars, *c.co_cellvars)
    )
    return {*names, *(repr(v) for c in codes for v in c.co_consts if isinstance(v, numbers.Number))}

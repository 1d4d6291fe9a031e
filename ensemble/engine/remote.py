"""Calling this package on dask workers, whatever Python they and the scheduler have.

A function that travels by value is bytecode, which can crash another version of Python. One that
travels by name would need this package on the scheduler too. So only `eval` travels, with text
that imports the function on the worker.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

PYTHON = "{}.{}".format(*sys.version_info)

_IDENTIFY = "(__import__('ensemble').__version__, '{}.{}'.format(*__import__('sys').version_info))"


def call(module: str, function: str) -> Callable[[dict[str, Any]], Any]:
    """A stand-in for a function of ours that is safe to send to any worker.

    It is called with a dict, whose entry `arguments` has the arguments of the function.
    """
    source = f"__import__('importlib').import_module({module!r}).{function}(*arguments)"
    return functools.partial(eval, source)


def identify(client: Any) -> dict[str, Any]:
    """For each worker, its versions of this package and of Python, or else the error it met."""
    return client.run(eval, _IDENTIFY, {}, on_error="return")


def unfitness(version: str, python: str | None, found: tuple[str, str]) -> str:
    """Why a worker cannot serve a driver. `python` is given only if the study has functions."""
    if found[0] != version:
        return f"has ensemble {found[0]}, and the driver has {version}"
    if python and found[1] != python:
        return f"has Python {found[1]}, and the study's functions need the driver's {python}"
    return ""

"""The decorators that compile kernels and their helpers, and a way to learn when one compiles."""

import contextlib
import gc
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numba.extending

from ensemble.physics.compiling import cache

_OFFERED = getattr(getattr(numba.njit(lambda: None), "targetdescr", None), "options", None)


def _known(**options: Any) -> dict[str, Any]:
    """The options that this version of numba has.

    They only make code faster, or quicker to compile.
    """
    return {name: value for name, value in options.items() if hasattr(_OFFERED, name)}


_INTERNAL = {"error_model": "numpy"} | _known(no_cpython_wrapper=True, no_cfunc_wrapper=True)
_UNCOUNTED = _known(_nrt=False)


class Watch:
    """Times a stretch of one thread's work, leaving out the time it takes to get kernels.

    `announce` is called once, if a kernel has to be compiled. A watch inside another tells the
    outer one all that it learns.
    """

    def __init__(self, announce: Callable[[], None], outer: "Watch | None") -> None:
        self.has_compiled, self._announce, self._outer = False, announce, outer
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def leave_out(self, seconds: float) -> None:
        self._start += seconds
        if self._outer:
            self._outer.leave_out(seconds)

    def compiling(self) -> None:
        if not self.has_compiled:
            self.has_compiled = True
            self._announce()
        if self._outer:
            self._outer.compiling()


_thread = threading.local()


@contextlib.contextmanager
def watching(announce: Callable[[], None] = lambda: None) -> Iterator[Watch]:
    outer = getattr(_thread, "watch", None)
    _thread.watch = Watch(announce, outer)
    try:
        yield _thread.watch
    finally:
        _thread.watch = outer


def _watch() -> Watch:
    return getattr(_thread, "watch", None) or Watch(lambda: None, None)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes so many objects that the garbage collector would slow it down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    options = {"nogil": True, "error_model": "numpy"} | _known(no_cfunc_wrapper=True)
    compiled: Any = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
        return compiled
    files = cache.attach(compiled, function, lambda: _watch().compiling())
    plainly = compiled.compile

    def compile_for(signature: Any) -> Any:
        watch, start = _watch(), time.perf_counter()
        if not files:
            watch.compiling()
        with _collector_paused():
            try:
                return plainly(signature)
            finally:
                watch.leave_out(time.perf_counter() - start)
                if files:
                    files.release()

    compiled.compile = compile_for
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def tight(function: Callable[..., Any]) -> Any:
    """As `inline`, for inner loops: it counts no references, so it cannot make arrays."""
    return numba.njit(forceinline=True, **_UNCOUNTED, **_INTERNAL)(function)


def tight_call(function: Callable[..., Any]) -> Any:
    """As `tight`, for a function too long to be worth copying into each caller."""
    return numba.njit(forceinline=False, **_UNCOUNTED, **_INTERNAL)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """As `tight`, for a long function with one caller, so that its code is optimised only once."""
    return numba.njit(inline="always", **_UNCOUNTED, **_INTERNAL)(function)


def helper(function: Callable[..., Any]) -> Any:
    """As `inline`, for a function too long to be worth copying into each caller."""
    return numba.njit(**_INTERNAL)(function)


def by_type(choose: Callable[[Any], Any]) -> Any:
    """One name for several `tight` functions, of which a kernel compiles only the one it needs.

    `choose` is given the numba type of the first argument, and returns the function.
    """

    def chosen(*arguments: Any) -> Any:
        raise TypeError("only a kernel can call this")

    @numba.extending.overload(
        chosen, strict=False, jit_options={"forceinline": True} | _UNCOUNTED | _INTERNAL
    )
    def _(*arguments: Any) -> Any:
        function = choose(arguments[0])
        return lambda *arguments: function(*arguments)

    return chosen

"""Shortening the time that numba takes to compile a kernel, or to load one.

numba optimises every helper apart and makes machine code for it, although a helper is only ever
copied into the kernel that calls it, and optimised again there. That work is left out.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import llvmlite.binding
import numba

TESTED = [(0, 68)]
"""The versions of numba that get the shortcuts.

A mistake here would crash the process, so any other version compiles in its own, slower way.
"""

_NEEDED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")
_ENTRY_POINTS = ("_ZN7cpython", "cfunc.")
_ENVIRONMENT = "_ZN08NumbaEnv"


def _is_tested() -> bool:
    return numba.version_info.short in TESTED


def applies(codegen: Any) -> bool:
    library = getattr(codegen, "_library_class", None)
    return _is_tested() and all(hasattr(library, name) for name in _NEEDED)


class _Lean:
    """A mix-in for numba's class of code libraries, which skips the optimisation of helpers."""

    _final_module: Any
    _shared_module: Any
    _codegen: Any

    def _is_helper(self) -> bool:
        names = [f.name for f in self._final_module.functions if not f.is_declaration]
        is_called = any(name.startswith(_ENTRY_POINTS) for name in names)
        return not is_called and any(name.startswith("_ZN") for name in names)

    def _optimize_functions(self, module: Any) -> None:
        """Run only those passes that shrink the code for the later ones."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvmlite.binding.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.run(function, _pass_builder(self._codegen._tm))

    def _optimize_final_module(self) -> None:
        if not self._is_helper():
            super()._optimize_final_module()  # type: ignore[misc]

    def _finalize_final_module(self) -> None:
        """A helper keeps its code for its callers, and gives the engine only its environments."""
        if self._is_helper():
            self._shared_module = code = self._final_module
            for function in code.functions:
                if not function.is_declaration and function.linkage.name == "external":
                    function.linkage = "linkonce_odr"
            kept = [str(g) for g in code.global_variables if g.name.startswith(_ENVIRONMENT)]
            self._final_module = llvmlite.binding.parse_assembly("\n".join(kept))
            self._final_module.triple, self._final_module.data_layout = (
                code.triple,
                code.data_layout,
            )
        super()._finalize_final_module()  # type: ignore[misc]


def _pass_builder(machine: Any) -> Any:
    options = llvmlite.binding.create_pipeline_tuning_options()
    return llvmlite.binding.create_pass_builder(machine, options)


def load_lazily(cache: Any) -> None:
    """Load cached code without setting up numba's compiler, which takes half a second."""

    def load_overload(signature: Any, context: Any) -> Any:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    if _is_tested() and hasattr(cache, "_load_overload"):
        cache.load_overload = load_overload


@contextlib.contextmanager
def taken(compiled: Any) -> Iterator[None]:
    """Take the shortcuts while a kernel is compiled or loaded, and pause the garbage collector."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        with contextlib.suppress(ImportError, AttributeError):
            from numba.core.compiler_lock import global_compiler_lock

            stack.enter_context(global_compiler_lock)
            codegen = compiled.targetctx.codegen()
            if applies(codegen) and "_library_class" not in vars(codegen):
                codegen._library_class = type("Library", (_Lean, codegen._library_class), {})
                stack.callback(delattr, codegen, "_library_class")
        yield

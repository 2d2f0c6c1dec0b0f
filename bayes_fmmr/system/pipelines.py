"""Numba's steps of compilation, less the work that no run needs, and with a report of their progress."""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher

from bayes_fmmr.system import progress

# `_ForLinking` leans on numba's internals. A later version compiles in its own way until it has been tried.
_TRIED = numba.version_info.short <= (0, 68)


class _ForLinking(JITCodeLibrary):
    """Code that is only ever linked into its caller's.

    Numba would optimise it and make machine code of it, and do both again for each caller up the chain.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM makes no machine code of these
        super()._finalize_final_module()


class Inner(Compiler):
    """For a kernel that another calls."""

    def compile_extra(self, function: Any) -> Any:
        if _TRIED:
            self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        progress.compiled_a_part()
        return compiled


class Entry(Compiler):
    """For a kernel that Python calls, and that the cache did not have."""

    def compile_extra(self, function: Any) -> Any:
        with progress.compiling(len(waiting_kernels(function))):
            return super().compile_extra(function)


def waiting_kernels(function: Any) -> set[Any]:
    """The kernels that a function calls, directly or not, and that are yet to be compiled."""
    found, pending = set(), [function]
    while pending:
        caller = pending.pop()
        for value in map(caller.__globals__.get, caller.__code__.co_names):
            inner = getattr(value, "inner", None)
            if isinstance(inner, Dispatcher) and not inner.signatures and inner not in found:
                found.add(inner)
                pending.append(inner.py_func)
    return found

"""Compiling functions that are only ever inlined.

numba optimises every function and makes machine code of it, and then does both again in each of its
callers. For a piece of a kernel, that is a third of the time of a first run spent on nothing.
"""

import copy
from typing import Any

from numba.core import codegen, compiler


class _PieceLibrary(codegen.JITCodeLibrary):
    """Holds LLVM's code as it was emitted, for other libraries to link."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class PieceCompiler(compiler.Compiler):
    """A `pipeline_class` for a function that Python never calls."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # it would write into machine code
        self.state.library = _PieceLibrary(generator, "mlsa_piece")

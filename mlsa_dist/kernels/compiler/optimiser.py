"""From the code of a lane map to machine code."""

import re
from collections import Counter
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import codegen

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import DOUBLE, Real

_MOST_INLINED = 32
"""A formula that is used in more places than this stays a function, so that compiling is quick."""
APART = "apart."
"""So does one with this in its name."""


def optimise(
    generator: Any, module: Any, level: int, loops: bool = False, vectorise: bool = False
) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_unrolling, tuning.slp_vectorization = loops, False
    tuning.loop_vectorization = tuning.loop_interleaving = vectorise
    builder = llvm.create_pass_builder(generator._tm, tuning)
    manager = builder.getModulePassManager()
    manager.add_refprune_pass()
    manager.run(module, builder)


def size_in_instructions(function: Any) -> int:
    """Roughly how much arithmetic a function has, once the formulas that it calls are inlined."""
    size = 0
    for instruction in (each for block in function.blocks for each in block.instructions):
        blocks = getattr(getattr(instruction, "callee", None), "blocks", ())
        size += sum(len(block.instructions) for block in blocks)
        size += instruction.opname in ("fadd", "fsub", "fmul", "fdiv", "select", "call", "fcmp")
    return size


@cache
def _maths() -> str:
    module = ir.Module()
    for name, formula in vmath.REPLACEMENTS.items():
        signature = ir.FunctionType(DOUBLE, [DOUBLE] * (2 if name == "pow" else 1))
        function = ir.Function(module, signature, f"mlsa.{name}")
        function.linkage = "linkonce_odr"
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(formula(*(Real(builder, argument) for argument in function.args)).raw)
    return str(module)


def _with_our_maths(text: str) -> Any:
    """numba's code calls the C library. With our formulas, it gives what vector code would."""
    names = "|".join(vmath.REPLACEMENTS)
    text = re.sub(
        rf"(call [^@\n]*)@(?:llvm\.({names})\.f64|({names}))\(",
        lambda call: f"{call[1]}@mlsa.{call[2] or call[3]}(",
        text,
    )
    for name in sorted(set(re.findall(r"@mlsa\.(\w+)\(", text))):
        text += f"\ndeclare double @mlsa.{name}({'double, ' * (name == 'pow')}double)"
    module, maths = llvm.parse_assembly(text), llvm.parse_assembly(_maths())
    maths.triple, maths.data_layout = module.triple, module.data_layout
    module.link_in(maths)
    return module


class LaneLibrary(codegen.JITCodeLibrary):
    """Optimises a lane map together with all that it calls."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        module, has_numba_code = self._final_module, bool(self._linking_libraries)
        if has_numba_code:
            module = _with_our_maths(str(module))
        uses = Counter(re.findall(r"call [^@\n]*@(mlsa\.[\w.]+)", str(module)))
        for function in module.functions:
            if not function.is_declaration and function.name != self.name:
                function.linkage = "internal"
            if function.name in uses:
                inlined = uses[function.name] <= _MOST_INLINED and APART not in function.name
                function.add_function_attribute("alwaysinline" if inlined else "noinline")
        optimise(self._codegen, module, level=2, loops=True, vectorise=has_numba_code)
        self._final_module = module

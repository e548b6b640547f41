"""Getting LLVM to vectorise a lane map, and telling why if it would not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import codegen

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import DOUBLE, Real

_HINT = "llvm.loop.interleave.count"
_UNROLLED = 6000
"""The most instructions that a user's loop is unrolled into. More would take seconds to compile."""
_SCALAR = re.compile(
    r"(?:llvm\.|numba_)?(a(?:sin|cos|tan)h?|tan|atan2|cbrt|hypot|fmod|l?gamma)(?:\.|$)"
)


def optimise(
    generator: Any, module: Any, level: int, unroll: bool = False, vectorise: bool = False
) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_unrolling, tuning.slp_vectorization = unroll, False
    tuning.loop_vectorization = tuning.loop_interleaving = vectorise
    builder = llvm.create_pass_builder(generator._tm, tuning)
    manager = builder.getModulePassManager()
    manager.add_refprune_pass()
    manager.run(module, builder)


def loop_hints(module: Any) -> Any:
    """A width is not asked for, since LLVM would then print a remark on each loop that it fails."""
    loop = module.add_metadata([module.add_metadata([_HINT, ir.IntType(32)(4)])])
    loop.operands = (loop, *loop.operands)  # LLVM wants a loop's hints to start with themselves
    return loop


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


@contextmanager
def _option(name: str, value: Any, default: Any) -> Iterator[None]:
    """LLVM's options are process-wide. numba's compiler lock lets us borrow one."""
    llvm.set_option("mlsa", f"-{name}={value}")
    try:
        yield
    finally:
        llvm.set_option("mlsa", f"-{name}={default}")


class LaneLibrary(codegen.JITCodeLibrary):
    """Inlines everything into the loop, swaps in our maths, and unrolls the user's own loops."""

    _final_module: Any

    def _interleaving(self, module: Any) -> int:
        """Four vectors at once hide a short loop's latency, but a long one compiles slowly."""
        blocks = list(module.get_function(self.name).blocks)
        if len(blocks) > 4:  # it may have loops of its own
            optimise(self._codegen, module := module.clone(), level=3, unroll=True)
            blocks = list(module.get_function(self.name).blocks)
        size = max(len(list(block.instructions)) for block in blocks)
        return 4 if size <= 400 else 2 if size <= 1500 else 1

    def _optimize_final_module(self) -> None:
        # numba's own routines (`z.sum()`) arrive with their loops marked as unrolled already.
        text = str(self._final_module).replace("llvm.loop.unroll.disable", "mlsa.unroll.free")
        module = _with_our_maths(text)
        for function in module.functions:
            if function.is_declaration or function.name == self.name:
                continue
            function.linkage = "internal"
            if not any(b"noinline" in attribute for attribute in function.attributes):
                function.add_function_attribute("alwaysinline")
        optimise(self._codegen, module, level=1)
        # LLVM vectorises innermost loops only, so a loop over years must disappear first.
        with _option("unroll-threshold-aggressive", _UNROLLED, 300):
            if (count := self._interleaving(module)) < 4:
                text = str(module).replace(f'{_HINT}", i32 4', f'{_HINT}", i32 {count}')
                module = llvm.parse_assembly(text)
            optimise(self._codegen, module, level=3, unroll=True, vectorise=True)
        self._final_module = module


def obstacle(code: str) -> str | None:
    """The likely reason why this optimised module is slow, or None if it is fully vectorised."""
    calls = set(re.findall(r"call [^@\n]*@\"?([\w.]+)", code))
    if any(name.startswith("NRT_MemInfo_alloc") for name in calls):
        return "it creates arrays or lists; use floats, tuples and loops instead"
    if names := sorted({found[1] for found in map(_SCALAR.match, calls) if found}):
        return f"it calls {', '.join(names)}, for which there is no vector version"
    # LLVM may make several copies of the loop. It takes our hint off those that it vectorises.
    wide = re.search(r"store <\d+ x (double|i64)>", code) or "store double" not in code
    if wide and _HINT not in code:
        return None
    if any(not name.startswith("llvm.") for name in calls):
        return "it is recursive, or calls a library routine such as `print` or a matrix product"
    return (
        "it has a loop that is very long or whose length is not a constant (a `while`, or "
        "`range(p.n)`); loop over `len(z)`, an array's length or a global constant"
    )

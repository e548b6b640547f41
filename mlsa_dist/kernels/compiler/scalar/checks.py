"""numba's compiler, made to give up where its arithmetic could part from Python's."""

from __future__ import annotations

import math
import operator
from typing import Any

from numba import njit, types
from numba.core import cgutils, codegen, compiler, ir, lowering
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import IRProcessing
from numba.core.utils import INPLACE_BINOPS_TO_OPERATORS

from mlsa_dist.kernels.compiler.optimiser import optimise
from mlsa_dist.kernels.compiler.vector.bytecode import live_variables
from mlsa_dist.kernels.ir import BIT, Mask, Real

_NUMBERS = (types.Float, types.Integer, types.Boolean)
_PLAIN = {
    apply: getattr(operator, apply.__name__[1:], None)
    for apply in INPLACE_BINOPS_TO_OPERATORS.values()
}
_TO_INTEGER = (int, round, math.floor, math.ceil, math.trunc)
_LARGEST = 2.0**63 - 2.0**12
"""An integer whose estimate in floats is below this has not overflowed."""


class _CheckedLower(lowering.Lower):
    def _real(self, raw: Any, kind: Any) -> Real:
        return Real(self.builder, self.context.cast(self.builder, raw, kind, types.float64))

    def _operand(self, variable: Any) -> Real:
        return self._real(self.loadvar(variable.name), self.typeof(variable.name))

    def _are_numbers(self, *variables: Any) -> bool:
        return all(isinstance(self.typeof(variable.name), _NUMBERS) for variable in variables)

    def _give_up(self, condition: Mask) -> None:
        with cgutils.if_unlikely(self.builder, condition.raw):
            self.return_exception(ArithmeticError)

    def _in_place_from_a_copy(self, kind: Any, apply: Any, *arrays: Any) -> Any:
        """In `x[1:] += x[:-1]`, numba would read entries that it has just written."""
        signature = kind(*(self.typeof(each.name) for each in arrays))
        values = [self.loadvar(each.name) for each in arrays]
        return self.context.compile_internal(
            self.builder, lambda a, b: apply(a, b.copy()), signature, values
        )

    def lower_binop(self, kind: Any, expression: Any, apply: Any) -> Any:
        sides = expression.lhs, expression.rhs
        if apply in _PLAIN and all(isinstance(self.typeof(x.name), types.Array) for x in sides):
            return self._in_place_from_a_copy(kind, apply, *sides)
        if not self._are_numbers(expression.lhs, expression.rhs):
            return super().lower_binop(kind, expression, apply)
        plain, a, b = (
            _PLAIN.get(apply) or apply,
            self._operand(expression.lhs),
            self._operand(expression.rhs),
        )
        if plain in (operator.truediv, operator.floordiv, operator.mod):
            self._give_up(b.equals(0.0))
        if isinstance(kind, types.Integer):
            if plain in (operator.add, operator.sub, operator.mul):
                self._give_up(abs(plain(a, b)) > _LARGEST)
            elif plain in (operator.pow, operator.lshift, operator.rshift):
                size = (
                    a.intrinsic("pow", b)
                    if plain is operator.pow
                    else a * a.constant(2).intrinsic("pow", b)
                )
                self._give_up(
                    (b < 0.0) | (b > 62.0 if plain is operator.rshift else ~(abs(size) < _LARGEST))
                )
            operands = (self.typeof(each.name) for each in (expression.lhs, expression.rhs))
            if plain is operator.add and all(isinstance(each, types.Boolean) for each in operands):
                self._give_up((a + b).equals(2.0))  # for NumPy's booleans, the sum is True
        result = super().lower_binop(kind, expression, apply)
        if plain is operator.pow:
            self._give_up(~self._real(result, kind).is_finite())
        return result

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if (
            expression.op == "unary"
            and expression.fn is operator.invert
            and isinstance(kind, types.Boolean)
        ):
            self._give_up(Mask(self.builder, BIT(1)))  # for Python's booleans, ~True is -2
        return super().lower_expr(kind, expression)

    def lower_call(self, kind: Any, expression: Any) -> Any:
        callee = self.typeof(expression.func.name)
        function = getattr(callee, "typing_key", None) or getattr(callee, "instance_type", None)
        on_numbers = bool(expression.args) and self._are_numbers(*expression.args)
        if on_numbers and (function in _TO_INTEGER or function == types.int64):
            self._give_up(~(abs(self._operand(expression.args[0])) < _LARGEST))
        if on_numbers and function in (pow, divmod):
            self._give_up(~(self._operand(expression.args[1]) > 0.0))
        result = super().lower_call(kind, expression)
        if on_numbers and isinstance(kind, types.Float) and isinstance(callee, types.Function):
            self._give_up(~self._real(result, kind).is_finite())
        if on_numbers and function is pow and isinstance(kind, types.Integer):
            base, exponent = map(self._operand, expression.args[:2])
            self._give_up(~(abs(base.intrinsic("pow", exponent)) < _LARGEST))
        return result


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckedLowering(NativeLowering):
    _name = "mlsa_checked_lowering"

    @property
    def lowering_class(self) -> Any:
        return _CheckedLower


@njit
def _require(assigned: bool) -> None:
    if not assigned:
        raise UnboundLocalError


@register_pass(mutates_CFG=False, analysis_only=False)
class _CheckAssigned(FunctionPass):
    """numba reads a variable that has not been assigned as 0."""

    _name = "mlsa_check_assigned"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        entry = blocks[min(blocks)]
        names = sorted(name for name in live_variables(blocks)[min(blocks)] if name[0] != "$")
        flags = {name: entry.scope.redefine(f"has_{name}", entry.loc) for name in names}

        def assign(value: Any, target: Any) -> Any:
            state.func_ir._definitions[target.name].append(value)
            return ir.Assign(value, target, target.loc)

        for block in blocks.values():
            body = [
                assign(ir.Const(False, entry.loc), flags[name]) for name in names if block is entry
            ]
            for statement in block.body:
                target = statement.target if isinstance(statement, ir.Assign) else None
                for variable in statement.list_vars():
                    if variable.name in flags and (
                        variable is not target or _reads_itself(statement)
                    ):
                        check, nothing = (block.scope.make_temp(statement.loc) for _ in range(2))
                        call = ir.Expr.call(check, [flags[variable.name]], (), statement.loc)
                        body += [
                            assign(ir.Global("require", _require, statement.loc), check),
                            assign(call, nothing),
                        ]
                body.append(statement)
                if target is not None and target.name in flags:
                    body.append(assign(ir.Const(True, statement.loc), flags[target.name]))
            block.body = body
        return bool(flags)


def _reads_itself(statement: Any) -> bool:
    return sum(each.name == statement.target.name for each in statement.list_vars()) > 1


class _LooplessLibrary(codegen.JITCodeLibrary):
    """Optimises all but loops. They wait until the sizes of `z` and `p` are in sight."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        optimise(self._codegen, self._final_module, level=1)


class CheckedCompiler(compiler.CompilerBase):
    """A `pipeline_class` for users' functions."""

    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _LooplessLibrary(self.state.targetctx.codegen(), name)
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_CheckedLowering if step is NativeLowering else step, text)
            for step, text in manager.passes
        ]
        manager.add_pass_after(_CheckAssigned, IRProcessing)
        manager.finalize()
        return [manager]

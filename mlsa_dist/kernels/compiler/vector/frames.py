"""One call of a user's function: its statements, turned into code one by one."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from types import CellType, FunctionType
from typing import Any

import numpy as np
from numba.core import ir

from mlsa_dist.kernels.compiler.emitter import Term
from mlsa_dist.kernels.compiler.vector import objects
from mlsa_dist.kernels.compiler.vector.arithmetic import binary
from mlsa_dist.kernels.compiler.vector.arrays import Array, force
from mlsa_dist.kernels.compiler.vector.bytecode import RAISES, Bytecode
from mlsa_dist.kernels.compiler.vector.context import Context, NoReturnFromHere, Unsupported
from mlsa_dist.kernels.compiler.vector.flow import RETURN, Exits, Flow
from mlsa_dist.kernels.compiler.vector.indexing import get_item, set_item
from mlsa_dist.kernels.compiler.vector.library.registry import WRITTEN_IN_PYTHON
from mlsa_dist.kernels.compiler.vector.merging import Edge, Variables, merged
from mlsa_dist.kernels.compiler.vector.numbers import Number
from mlsa_dist.kernels.compiler.vector.sequences import List, Record, is_known, iterable, members_of
from mlsa_dist.kernels.compiler.vector.slots import UNSET, Unset

_RESULT, _GATHERED = " result", " gathered"
_HALF = Fraction(1, 2)
_DEEPEST = 40
"""The most calls within one another. Only recursion goes deeper."""


@dataclass(eq=False)
class Closure:
    """A function, lambda or comprehension from inside another, with that one's frame."""

    function: FunctionType
    parent: Frame


@dataclass(eq=False)
class Generator:
    """A call of a generator, which runs when something takes its items."""

    frame: Frame | None

    def reduced(self, start: Any, step: Callable[[Any, Any], Any]) -> Any:
        """The last of the values `step(value, item)`."""
        frame, self.frame = self.frame, None
        if frame is None:
            raise Unsupported("runs over one generator twice")
        frame.step = step
        return frame.run({_GATHERED: start})[_GATHERED]

    def until(self, wanted: bool) -> Any:
        """`any` for True and `all` for False, which stop at the first item with this truth."""
        assert self.frame is not None
        emit, self.frame.stops_at = self.frame.emit, wanted
        return self.reduced(not wanted, lambda _, item: objects.truth(emit, item))

    def as_list(self) -> List:
        assert self.frame is not None
        items = List(self.frame.emit, [])
        self.reduced(None, lambda _, item: items.append(item))
        return items


@dataclass(eq=False)
class _NextItem(Unset):
    """The item of a `for` loop, which can be read only once it is certain that there is one."""

    body: int
    read: Callable[[], Any]


def _flag_of(name: str) -> str:
    """The hidden variable that tells whether this one has been assigned."""
    return f" has {name}"


class Frame(Flow):
    def __init__(
        self, emit: Context, function: FunctionType, arguments: list[Any], parent: Frame | None
    ) -> None:
        # numba reads globals along with the code, so the same code with others is read again.
        key = "bytecode", function.__code__, id(function.__globals__)
        if key not in emit.facts.cache:
            emit.facts.cache[key] = Bytecode(function)
        super().__init__(emit, emit.facts.cache[key])
        self.function, self.arguments, self.parent = function, arguments, parent
        self.variables: Variables = {}
        self.step: Callable[[Any, Any], Any]
        self.stops_at: bool | None = None
        """A generator ends when it has gathered this truth value, which its next turn tests."""
        self._always = {_RESULT, _GATHERED, *self.code.cells, *map(_flag_of, self.code.doubtful)}

    def needed_at(self, label: int) -> set[str]:
        return self._always | self.code.live.get(label, set())

    @contextmanager
    def _entered(self) -> Iterator[None]:
        emit = self.emit
        if len(emit.frames) > _DEEPEST or sum(frame.code is self.code for frame in emit.frames) > 3:
            raise Unsupported(f"calls `{self.function.__name__}` recursively")
        outside = emit.place, emit.path
        emit.frames.append(self)
        try:
            yield
        except NoReturnFromHere:
            emit.place, emit.path = outside
            raise
        finally:
            emit.frames.pop()
        emit.place, emit.path = outside

    def run(self, variables: Variables) -> Variables:
        """Emit the function, and give its variables as they are when it has returned."""
        variables |= dict.fromkeys(map(_flag_of, self.code.doubtful), False)
        with self._entered():
            start = Edge(self.emit.path, variables)
            returns = [edge for _, edge in self.edges_out_of(None, start)]
            if not returns:
                raise NoReturnFromHere
            self.position = self.code, RETURN, 0
            shared = {
                name
                for name in self.code.cells
                if len({id(r.variables.get(name)) for r in returns}) == 1
            }
            self.variables = merged(self.emit, returns, {_RESULT, _GATHERED, *shared}).variables
        return self.variables

    def _at(self, statement: Any) -> None:
        if self.function.__module__ in WRITTEN_IN_PYTHON:  # errors belong to the user's line
            return
        line = statement.loc.line or self.function.__code__.co_firstlineno
        self.emit.place = self.emit.place._replace(
            file=self.function.__code__.co_filename, line=line
        )

    def statements(self, label: int, edge: Edge) -> Exits:
        self.variables = variables = dict(edge.variables)
        *body, last = self.code.blocks[label].body
        for name, value in variables.items():
            if isinstance(value, _NextItem) and value.body == label:
                variables[name] = value.read()
        for i, statement in enumerate(body):
            self.position = self.code, label, i
            self._at(statement)
            self._execute(statement, label)
            for name in self.code.expiring[label][i]:
                variables.pop(name, None)
        self._at(last)
        if isinstance(last, ir.Return):
            variables[_RESULT] = self.read(last.value)
        if len(self.code.blocks) > 1:
            for value in variables.values():
                force(self.emit, value)
        return self._exits(last, edge._replace(variables=variables))

    def _exits(self, last: Any, edge: Edge) -> Exits:
        emit = self.emit
        if isinstance(last, RAISES):
            emit.raises("raised an error")
        if not isinstance(last, ir.Branch):
            return [(RETURN if isinstance(last, ir.Return) else last.target, edge)]
        condition = objects.truth(emit, self.read(last.cond))
        if not isinstance(condition, Number):
            return [(last.truebr if condition else last.falsebr, edge)]
        sides = [(last.truebr, condition.truth), (last.falsebr, ~condition.truth)]
        for (to, mask), (other, _) in (sides, sides[::-1]):
            if self.code.only_raises(to):  # no lane comes back, so the others need not part
                self._at(self.code.blocks[to].terminator)
                emit.fail(mask, "raised an error")
                return [(other, edge)]
        return [(to, edge._replace(path=(*edge.path, Term(mask, _HALF)))) for to, mask in sides]

    def read(self, variable: Any) -> Any:
        name, cause = (
            variable.name,
            f"raised UnboundLocalError: `{variable.unversioned_name}` has no value",
        )
        value = self.variables.get(name, UNSET)
        if name[0] != "$" and isinstance(value, Unset):
            self.emit.raises(cause)
        if isinstance(assigned := self.variables.get(_flag_of(name)), Number):
            self.emit.fail(~assigned.value, cause)
        return value

    def _before_a_change(self) -> None:
        """Lazy arrays must be computed from their operands as these are now."""
        for value in self.variables.values():
            if isinstance(value, Array) and value.buffers:
                force(self.emit, value)

    def _execute(self, statement: Any, label: int) -> None:
        emit = self.emit
        if isinstance(statement, ir.Assign):
            name, value = statement.target.name, self._evaluate(statement.value, label)
            if self.code.reads[name] > 1 or name in self.code.cells:
                force(emit, value)
            self.variables[name] = value
            if name in self.code.doubtful:
                self.variables[_flag_of(name)] = True
        elif isinstance(statement, ir.SetItem):
            target, key, value = map(
                self.read, (statement.target, statement.index, statement.value)
            )
            self._before_a_change()
            set_item(emit, target, key, value)
        elif isinstance(statement, ir.SetAttr):
            objects.set_attribute(
                emit, self.read(statement.target), statement.attr, self.read(statement.value)
            )
        elif isinstance(statement, ir.EnterWith):
            if self.read(statement.contextmanager) is not np.errstate:
                raise Unsupported("has a `with`")
        elif not isinstance(statement, (ir.Del, ir.PopBlock)):
            raise Unsupported("has a statement such as `del` or `print`")

    def _outer(self, name: str) -> Any:
        """A variable of an enclosing function."""
        if (parent := self.parent) is None:
            cells = dict(
                zip(
                    self.function.__code__.co_freevars, self.function.__closure__ or (), strict=True
                )
            )
            return objects.from_outside(cells[name].cell_contents)
        if name not in parent.code.cells:
            return parent._outer(name)
        if isinstance(value := parent.variables.get(name, UNSET), Unset):
            raise Unsupported(f"reads `{name}` in an inner function when it may have no value")
        return value

    def _evaluate(self, node: Any, label: int) -> Any:
        if isinstance(node, ir.Var):
            return self.read(node)
        if isinstance(node, ir.Arg):
            return self.arguments[node.index]
        if isinstance(node, ir.Const):
            return node.value
        if isinstance(node, ir.FreeVar):
            return self._outer(node.name)
        if isinstance(node, ir.Global):
            if node.value is ir.UNDEFINED:
                raise Unsupported(f"reads the global `{node.name}`, which is not defined")
            return objects.from_outside(node.value)
        if isinstance(node, ir.Yield):
            self.variables[_GATHERED] = self.step(self.variables[_GATHERED], self.read(node.value))
            return None
        return self._expression(node, label)

    def _expression(self, node: Any, label: int) -> Any:
        emit, read = self.emit, self.read
        match node.op:
            case "binop":
                return objects.operate(emit, node.fn, read(node.lhs), read(node.rhs))
            case "inplace_binop":
                target, value = read(node.lhs), read(node.rhs)
                if isinstance(target, (Array, List)):
                    self._before_a_change()
                return objects.operate_in_place(emit, node.immutable_fn, target, value)
            case "unary":
                return objects.operate(emit, node.fn, read(node.value))
            case "cast":
                return read(node.value)
            case "getattr":
                return objects.attribute(emit, read(node.value), node.attr)
            case "getitem":
                return get_item(emit, read(node.value), read(node.index))
            case "static_getitem":
                return get_item(emit, read(node.value), node.index)
            case "build_tuple":
                return tuple(force(emit, read(item)) for item in node.items)
            case "build_list":
                return List(emit, [force(emit, read(item)) for item in node.items])
            case "build_map" if is_known(keys := [read(key) for key, _ in node.items]):
                values = (read(value) for _, value in node.items)
                return Record(emit, dict(zip(keys, values, strict=True)))
            case "exhaust_iter":
                return members_of(emit, read(node.value), node.count)
            case "getiter":
                return iterable(emit, read(node.value))
            case "iternext":
                items, turn = (
                    read(node.value),
                    self.counters.get(self.code.turn_of.get(label, RETURN), 0),
                )
                item = _NextItem(
                    self.code.blocks[label].terminator.truebr, lambda: items.item(turn)
                )
                more = binary(emit, operator.lt, turn, items.length)
                if self.stops_at is not None:
                    undecided = binary(emit, operator.ne, self.variables[_GATHERED], self.stops_at)
                    more = binary(emit, operator.and_, more, undecided)
                return item, more
            case "pair_first" | "pair_second":
                return read(node.value)[node.op == "pair_second"]
            case "make_function":
                return self._closure(node)
            case "call":
                return self._call(node)
            case "null" | "undef":
                return UNSET
        raise Unsupported("makes a set, a dict with computed keys or the like")

    def _closure(self, node: Any) -> Closure:
        cells = tuple(CellType(None) for _ in node.code.co_freevars)
        defaults = node.defaults
        if defaults is not None:
            defaults = (
                tuple(map(self.read, defaults))
                if isinstance(defaults, tuple)
                else self.read(defaults)
            )
        return Closure(
            FunctionType(node.code, self.function.__globals__, None, defaults, cells), self
        )

    def _call(self, node: Any) -> Any:
        function, arguments = self.read(node.func), list(map(self.read, node.args))
        if node.vararg is not None:
            arguments += members_of(self.emit, self.read(node.vararg))
        if objects.may_change_arrays(function) or "out" in dict(node.kws):
            self._before_a_change()
        # An array that is passed for the last time has no other name, and the callee may keep it.
        keywords = {key: self.read(value) for key, value in node.kws}
        for name in self.code.expiring[self.position[1]][self.position[2]]:
            self.variables.pop(name, None)
        return self.emit.call(function, *arguments, **keywords)


def inline(
    emit: Context, function: FunctionType | Closure, *arguments: Any, **keywords: Any
) -> Any:
    """Emit the code of a call in place, and give its result."""
    parent = function.parent if isinstance(function, Closure) else None
    plain = function.function if isinstance(function, Closure) else function
    if plain.__code__.co_varnames[:1] == (".0",):  # a comprehension, whose argument has no name
        values = list(arguments)
    else:
        try:
            bound = inspect.signature(plain, follow_wrapped=False).bind(*arguments, **keywords)
        except TypeError as error:
            raise Unsupported(f"calls `{plain.__name__}` wrongly: {error}") from None
        bound.apply_defaults()
        values = [objects.from_outside(value) for value in bound.arguments.values()]
    frame = Frame(emit, plain, values, parent)
    return Generator(frame) if inspect.isgeneratorfunction(plain) else frame.run({})[_RESULT]

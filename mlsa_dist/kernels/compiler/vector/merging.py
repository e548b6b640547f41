"""Joining the ways that samples take through a function."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from mlsa_dist.kernels.compiler.emitter import Flag, Path, Term, both, is_uniform, mask_of, opposite
from mlsa_dist.kernels.compiler.vector import arrays, slots
from mlsa_dist.kernels.compiler.vector.arrays import Array, Index
from mlsa_dist.kernels.compiler.vector.context import Context
from mlsa_dist.kernels.compiler.vector.sequences import List, as_array, leaves
from mlsa_dist.kernels.compiler.vector.slots import UNSET, ArrayForm, Same, Slot, Unset

Variables = dict[str, Any]


class Edge(NamedTuple):
    """Some lanes on their way to a block, and their variables."""

    path: Path
    variables: Variables


def note_copies(emit: Context, slot: Slot, value: Any, variables: Variables) -> None:
    """Arrays are about to be copied into a slot. Python would not copy them, so where the original
    can still be reached, neither it nor the copy may change."""
    for target, part in slot.pairs(value):
        if not isinstance(target.form, ArrayForm) or part is target.array:
            continue
        if isinstance(part, Array) and part.buffers:
            scopes = [variables, *(frame.variables for frame in emit.frames[:-1])]
            names = [
                leaf for leaf in leaves(scopes) if getattr(leaf, "buffers", set()) & part.buffers
            ]
            if len(names) < 2:
                continue
        elif id(part) in emit.fresh and sum(leaf is part for leaf in leaves(variables)) < 2:
            continue
        for leaf in leaves([part, target.array]):
            if isinstance(leaf, List):
                leaf.is_shared = True
            for buffer in getattr(leaf, "buffers", ()):
                buffer.share()


def _is_constant_array(value: Any, emit: Context) -> bool:
    if isinstance(value, Array):
        return not value.buffers and value.site is None
    return hasattr(value, "__array_interface__") and id(value) not in emit.fresh


def _either_array(emit: Context, form: ArrayForm, *sides: tuple[Any, Flag]) -> Array:
    """One of two read-only arrays, such as tables of parameters, without a copy of either."""

    def read(index: Index) -> Any:
        number = slots.NumberForm(form.element, True, form.is_list, 2**63, False)
        (slot := Slot(emit, number)).store(False)
        for value, where in sides:
            with emit.when(where):
                slot.store(as_array(emit, value).read(index), where)
        return slot.load()

    return Array(form.shape, form.element, read, is_list=form.is_list)


def _shared_terms(a: Path, b: Path) -> int:
    return next(
        (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x is not y), min(len(a), len(b))
    )


def _join(emit: Context, a: Edge, b: Edge, names: Iterable[str]) -> Edge:
    shared = _shared_terms(a.path, b.path)
    if is_uniform(a.path[shared:]):
        a, b = b, a
    stem, in_a, in_b = a.path[:shared], mask_of(a.path[shared:]), mask_of(b.path[shared:])
    emit.path, variables = stem, {}
    for name in names:
        x, y = a.variables.get(name, UNSET), b.variables.get(name, UNSET)
        if isinstance(x, Unset) or isinstance(y, Unset) or slots.is_same(x, y):
            variables[name] = y if isinstance(x, Unset) else x
            continue
        form = slots.widened(emit, Same(x), y)
        constant = all(_is_constant_array(each, emit) for each in (x, y))
        if isinstance(form, ArrayForm) and form.ragged is None and constant:
            reached = mask_of(stem)
            sides = (x, both(reached, in_a)), (y, both(reached, in_b))
            variables[name] = _either_array(emit, form, *sides)
            continue
        slot = Slot(emit, form if is_uniform(b.path[shared:]) else slots.for_each_lane(form))
        for edge, value, where in ((a, x, in_a), (b, y, in_b)):
            note_copies(emit, slot, value, edge.variables)
            for target, part in slot.pairs(value):
                plain = edge is a and not isinstance(target.form, ArrayForm)
                target.store(part, True if plain else where)
        variables[name] = slot.load()
    share = _share_of(a.path[shared:]) + _share_of(b.path[shared:])
    if share == 1:
        return Edge(stem, variables)
    either = opposite(both(opposite(in_a), opposite(in_b)))
    return Edge((*stem, Term(emit.mask(either), share)), variables)


def _share_of(path: Path) -> Fraction:
    return math.prod((term.share for term in path), start=Fraction(1))


def merged(emit: Context, edges: list[Edge], live: Iterable[str]) -> Edge:
    """One edge with the lanes of all, and the variables that are still needed.

    The two that parted last are joined first, so that the sides of a branch give back the path
    from before it.
    """
    names = sorted(live)
    edges = [Edge(path, {n: v[n] for n in names if n in v}) for path, v in edges]
    while len(edges) > 1:
        pairs = ((i, j) for j in range(len(edges)) for i in range(j))
        i, j = max(pairs, key=lambda pair: _shared_terms(*(edges[k].path for k in pair)))
        edges[i] = _join(emit, edges[i], edges.pop(j), names)
    return edges[0]


def store_all(emit: Context, targets: dict[str, Slot], variables: Variables) -> None:
    """Give the variables of a loop their next values, all at once."""
    pairs = []
    for name, slot in targets.items():
        note_copies(emit, slot, value := variables.get(name, UNSET), variables)
        pairs += slot.pairs(value)
    changed = [
        (slot, part)
        for slot, part in pairs
        if isinstance(slot.form, ArrayForm) and part is not slot.array
    ]
    overwritten = {buffer for slot, _ in changed for buffer in slot.array.buffers}
    saved = {
        id(slot): arrays.copied(emit, part)
        for slot, part in changed
        if overwritten & getattr(part, "buffers", set())
    }
    for slot, part in pairs:
        slot.store(saved.get(id(slot), part))

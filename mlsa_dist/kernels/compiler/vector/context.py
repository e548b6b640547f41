"""What is known while a function is being compiled, and what is learnt for the next attempt."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from mlsa_dist.kernels.compiler.emitter import Emitter
from mlsa_dist.kernels.compiler.faults import Place
from mlsa_dist.kernels.ir import Whole


class Unsupported(Exception):
    """The function cannot be vectorised. The message goes on from "it", as in "calls np.sort"."""


class Restart(Exception):
    """An assumption was wrong. `Facts` has the correction, so the next attempt gets further."""


class NoReturnFromHere(Exception):
    """Every lane on the path has just met an error."""


@dataclass
class Facts:
    """What earlier attempts at one lane map have found. A site is a place in the inlined code."""

    varied: Collection[str] = ()
    """Parameters that change while the code runs, such as a root's unknowns."""
    pinned: set[str] = field(default_factory=set)
    """Parameters that fix an array's shape, and are therefore compiled in."""
    unrolled: set[Hashable] = field(default_factory=set)
    """Sites of loops whose items must be known, as when they build a tuple."""
    peeled: set[Hashable] = field(default_factory=set)
    """Sites of loops whose first turn is written out, since it changes a variable's type."""
    ragged: set[Hashable] = field(default_factory=set)
    """Sites that create a list whose length comes to differ between samples."""
    written: set[Hashable] = field(default_factory=set)
    """Sites that create an array which later needs entries of its own for each lane."""
    lists: dict[Hashable, tuple[type, int, Any]] = field(default_factory=dict)
    """For lists that change in a loop or a branch: the element, the most items and their shape."""
    forms: dict[Hashable, dict[str, Any]] = field(default_factory=dict)
    """For each loop, the variables that it changes and the form that holds all their values."""
    scalar: dict[str, tuple[str, Place]] = field(default_factory=dict)
    """The roles that cannot be vectorised, with the reason."""
    remarks: dict[str, Place] = field(default_factory=dict)
    """Library functions that are called one lane at a time."""
    cache: dict[Hashable, Any] = field(default_factory=dict)
    """Functions that have been analysed or compiled, and tables that have been copied."""
    libraries: list[Any] = field(default_factory=list)
    """numba's code for the roles that are not vectorised."""
    kept: list[Any] = field(default_factory=list)
    """What the compiled code points to."""


@dataclass
class OpenLoop:
    """A loop of the user's whose body is being emitted."""

    site: Hashable
    start: int
    """The time on `Context.clock` at which it began."""
    before: Any
    """The block that runs once before it."""
    known: set[int]
    """The identities of the values that exist on entry."""
    items: Any = None
    """The `Iterable` of a `for` loop."""
    first: int = 0
    """The turn that it starts at."""


class Context(Emitter):
    """The emitter for users' functions."""

    def __init__(
        self, builder: Any, width: int, scratch: Any, stop: Callable[[Whole], None], facts: Facts
    ) -> None:
        super().__init__(builder, width, scratch, stop)
        self.facts = facts
        self.frames: list[Any] = []
        self.loops: list[OpenLoop] = []
        self.turns: tuple[int, ...] = ()
        """The turns of the loops around this code that are written out."""
        self.clock = itertools.count(1)
        self.tables: dict[int, tuple[Any, Any]] = {}
        """By identity, a tuple and the array of rows that its members were read from."""
        self.fresh: dict[int, tuple[Any, Hashable]] = {}
        """By identity, a NumPy array that was computed while compiling, and its site."""
        self.choices: set[Hashable] = set()
        """The sources of the indices that have picked among objects."""
        self.call: Callable[..., Any]
        """`call(function, *arguments, **keywords)`, for any function that can be compiled."""

    @property
    def site(self) -> Hashable:
        return (self.place.role, *(frame.position for frame in self.frames))

    def raises(self, cause: str) -> NoReturn:
        """The code that is being emitted always fails."""
        self.fail(True, cause)
        raise NoReturnFromHere

    def learn(self, known: set[Any], *more: Hashable) -> None:
        """Start again if this is news."""
        if not known.issuperset(more):
            known.update(more)
            raise Restart

    def make_known(self, sources: frozenset[Hashable] | None, purpose: str) -> NoReturn:
        """Start again with these parameters and loop counters as constants, if that is possible."""
        if sources:
            names = {source for source in sources if isinstance(source, str)}
            news = names - self.facts.pinned, sources - names - self.facts.unrolled
            self.facts.pinned |= names
            self.facts.unrolled |= sources - names
            if any(news):
                raise Restart
        raise Unsupported(
            f"{purpose} that does not follow from constants, lengths and fixed parameters"
        )

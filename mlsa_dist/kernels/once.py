"""Properties that compile something, and so are computed once under numba's compiler lock."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from numba.core.compiler_lock import global_compiler_lock

if TYPE_CHECKING:
    compiled_property = cached_property
else:

    class compiled_property(cached_property):
        """A `cached_property` that takes the compiler's lock before any other.

        On Python 3.11 a `cached_property` holds a lock of its own while it computes. If one thread
        then waits for the compiler, and another reads that property while it compiles, both wait
        for ever. Time under the compiler's lock also counts as no task's time.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            with global_compiler_lock:
                return super().__get__(instance, owner)

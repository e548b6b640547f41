"""Models that take their process down: finding the job at fault, and leaving a hint."""

import ctypes
import faulthandler
import os
import signal
import sys
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from itertools import takewhile
from typing import Any

from mlsa_dist.runtime.batch import Batch, Item

_DEATHS_TO_FAIL = 2
"""One death may be a pre-emption. Each further one costs the start of a worker."""
_FAILURES_TO_GIVE_UP = 3
"""Without this limit, a model that always crashes would restart workers for hours."""
_CAUSES = "a crash, too little memory, or a wall time shorter than the task"
_HINT = (
    "\nThe process crashed in compiled code. If the first traceback above passes through your "
    "model, the fault is in what that line calls.\nWhat was committed is kept. With `--cluster "
    "processes`, a task that crashes fails alone and the others go on.\n"
)


def _job(item: Item) -> Hashable:
    return item[1], item[2].name


def _kinds(item: Item) -> tuple[Hashable, Hashable]:
    """A fault may be in a whole model, or in one of its levels."""
    return item[0], (item[0], item[2].name)


class Suspects:
    """Jobs that were on a worker when it died, though they may only have waited in its queue."""

    def __init__(self) -> None:
        self._deaths: dict[Hashable, int] = {}
        self._failures: Counter[Hashable] = Counter()
        self._sound: set[Hashable] = set()

    def among(self, batch: Batch) -> bool:
        return bool(self._deaths) and any(_job(item) in self._deaths for item in batch.items)

    def clear(self, batch: Batch, finished: int) -> None:
        """The first jobs of this batch have run to their end."""
        for item in batch.items[:finished]:
            self._sound.update(_kinds(item))
            if self._deaths:
                self._deaths.pop(_job(item), None)

    def blame(self, batch: Batch, deaths: int, alone: bool) -> list[str]:
        """Note that workers died under a batch. Returns the failure of its job, if that is clear.

        It is clear once a suspect has taken workers down with no other job or batch beside it.
        """
        first = batch.items[0]
        if alone and len(batch.items) == 1 and _job(first) in self._deaths:
            self._deaths[_job(first)] += deaths
            if self._deaths[_job(first)] >= _DEATHS_TO_FAIL:
                self._failures.update(_kinds(first))
                return [f"{first[2].name}: every worker that ran it died ({_CAUSES})"]
        for item in batch.items:
            self._deaths.setdefault(_job(item), 0)
        return []

    def hopeless(self, batch: Batch) -> list[str]:
        """The failures of a batch's first jobs, if all that were tried of their kind were fatal."""
        fatal = {kind for kind, count in self._failures.items() if count >= _FAILURES_TO_GIVE_UP}
        fatal -= self._sound
        skipped = takewhile(lambda item: fatal.intersection(_kinds(item)), batch.items)
        return [
            f"{job.name}: not run, since all tasks like it killed their workers ({_CAUSES})"
            for _, _, job in skipped
        ]


@cache
def explain_crashes() -> Any:
    """Have a crash of this process print its Python tracebacks, and then a hint.

    Nothing changes if the program handles these signals itself. What is returned must stay alive.
    """
    if os.name != "posix" or faulthandler.is_enabled():
        return None
    libc = ctypes.CDLL(None)
    numbers = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)
    for number in numbers:
        action = (ctypes.c_void_p * 64)()  # roomier than any `struct sigaction`
        if libc.sigaction(number, None, action) or action[0]:
            return None
    engine = _compile_handler()
    for number in numbers:
        libc.signal(number, ctypes.c_void_p(engine.get_function_address("hint")))
    # It prints the tracebacks, and then passes the signal on to the handler that it replaced.
    with suppress(AttributeError, OSError, RuntimeError, ValueError):  # there may be no stderr
        faulthandler.enable(sys.__stderr__ or sys.stderr)
    return engine


def _compile_handler() -> Any:
    """A handler in machine code, since a process that has crashed can no longer run Python."""
    from llvmlite import binding, ir

    module = ir.Module()
    integer, size, pointer = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
    kind = ir.ArrayType(ir.IntType(8), len(_HINT))
    text = ir.GlobalVariable(module, kind, "hint_text")
    text.initializer = ir.Constant(kind, bytearray(_HINT.encode()))
    handler = ir.Function(module, ir.FunctionType(ir.VoidType(), [integer]), "hint")
    builder = ir.IRBuilder(handler.append_basic_block())

    def call(name: str, *arguments: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(ir.Function(module, signature, name), arguments)

    call("write", integer(2), builder.bitcast(text, pointer), size(len(_HINT)))
    call("signal", handler.args[0], pointer(None))  # a null handler is the default action
    call("raise", handler.args[0])
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine

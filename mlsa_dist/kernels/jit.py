"""Compiling the package's own loops, with a disk cache that cannot go stale.

numba's cache notices only the file that defines a function, and its shared index can be corrupted
by two writers. Here an entry is one file, written atomically and named after a digest of every
source file that the function's module imports. An entry that cannot be read or written only means
compiling again. Users' functions are never cached on disk.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize, types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist.kernels.pieces import PieceCompiler

# Without the runtime there is no allocation and no reference counting in a kernel.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from mlsa_dist\.([\w.]+) import ([\w, ]*)", re.MULTILINE)


def cache_folder() -> Path:
    if folder := os.environ.get("MLSA_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mlsa-dist"


@cache
def source_digest(path: Path, package: Path = _PACKAGE) -> str:
    """A digest of this file and of all the package's files that it imports, at any depth."""
    texts: dict[Path, str] = {}
    pending = [path]
    while pending:
        if (file := pending.pop()) in texts or not file.is_file():
            continue
        texts[file] = file.read_text(encoding="utf-8")
        for module, names in _IMPORT.findall(texts[file]):
            home = package.joinpath(*module.split("."))
            pending.append(home.with_suffix(".py"))
            pending.extend(home / f"{name.strip()}.py" for name in names.split(","))
    return hashlib.sha256("\0".join(sorted(texts.values())).encode()).hexdigest()


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._module = function.__qualname__, function.__module__
        # Taken at import, so that it describes the code in memory even if a file changes later.
        self._digest = source_digest(Path(function.__code__.co_filename))

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        settings = (numba.config.OPT, numba.config.BOUNDSCHECK, codegen.magic_tuple())
        key = repr((self._module, self._digest, str(signature), versions, settings))
        return cache_folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(OSError, RuntimeError, ImportError, AttributeError):
            entry = self._path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(entry[32:]).digest() == entry[:32]:
                return numba.core.compiler.CompileResult._rebuild(
                    context, *pickle.loads(entry[32:])
                )
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, RuntimeError):
            path = self._path(signature, compiled.codegen)
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            payload = serialize.dumps(compiled._reduce())
            temporary = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. It releases the GIL, and allocates nothing."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, compiled into each of its callers."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, pipeline_class=PieceCompiler, **bare, **_OPTIONS)


class Routine:
    """A loop that kernels call by address, so that it is compiled once for all of them.

    It takes 64-bit integers, addresses among them, and returns one.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        arguments = (types.int64,) * function.__code__.co_argcount
        self._compiled = CFunc(function, (arguments, types.int64), {}, dict(_OPTIONS))
        self._compiled._cache = _Cache(function)
        self._address = 0

    @property
    def address(self) -> int:
        if not self._address:
            with global_compiler_lock:
                if not self._address:
                    self._compiled.compile()
                    self._address = self._compiled.address
        return self._address

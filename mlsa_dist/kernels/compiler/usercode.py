"""Everything that a user's function reaches: its helpers, globals, closure and defaults.

From it come a fingerprint that changes whenever the numbers could, the source text for the store,
and pickles that carry the code to workers which cannot import it.
"""

from __future__ import annotations

import csv
import dis
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
import textwrap
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from importlib.machinery import EXTENSION_SUFFIXES
from io import BytesIO
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from numba.core.dispatcher import Dispatcher

_PACKAGE = __name__.partition(".")[0]
_NEEDED = ("numpy", "scipy", "numba", "llvmlite")
"""Every worker has these, however they were installed."""
_SHORT = 80
_SPECIAL = ("__call__", "__init__", "__getitem__")


@cache
def is_installed(file: str) -> bool:
    """Whether a file came with Python or with a package, wherever that was installed.

    Environment modules and Spack reach packages through PYTHONPATH or a .pth file. A project that
    is installed as editable is still the user's own.
    """
    path = Path(file).resolve()
    roots = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    roots += map(Path, [*site.getsitepackages(), site.getusersitepackages()])
    for name in _NEEDED:
        if getattr(sys.modules.get(name), "__file__", None):
            roots.append(Path(str(sys.modules[name].__file__)).resolve().parent)
    if any(path.is_relative_to(root.resolve()) for root in roots):
        return True
    if not {"site-packages", "dist-packages"}.isdisjoint(path.parts):
        return True
    return any(path.relative_to(folder).as_posix() in _recorded(folder) for folder in path.parents)


@cache
def _recorded(folder: Path) -> frozenset[str]:
    """The files that an installer has put in a folder, as `pip install --target` does."""
    files: set[str] = set()
    with suppress(OSError):
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text("utf-8", errors="replace").splitlines()
            files.update(row[0] for row in csv.reader(lines) if row)
    return frozenset(files)


def is_library(module: ModuleType | None) -> bool:
    """Whether workers can be expected to import this module for themselves."""
    if module is None or module.__name__ == "__main__":
        return False
    package = module.__name__.partition(".")[0]
    if (file := getattr(module, "__file__", None)) is None:
        return package in sys.stdlib_module_names
    return package == _PACKAGE or is_installed(file)


def _home(thing: Any) -> ModuleType | None:
    return sys.modules.get(getattr(thing, "__module__", None) or "")


def plain(function: Any) -> Any:
    """The Python function inside one that the user gave to numba already."""
    return function.py_func if isinstance(function, Dispatcher) else function


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def names_in(function: FunctionType) -> set[str]:
    """Every attribute, global and string that the function's own code spells out."""
    codes = list(_code_objects(function.__code__))
    strings = {item for code in codes for item in code.co_consts if isinstance(item, str)}
    return strings.union(*(code.co_names for code in codes))


@cache
def _global_names(code: CodeType) -> tuple[str, ...]:
    steps = (step for inner in _code_objects(code) for step in dis.get_instructions(inner))
    return tuple(sorted({s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}))


def globals_of(function: FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    return {name: scope[name] for name in _global_names(function.__code__) if name in scope}


def closure_of(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell that is not bound yet
            found[name] = cell.cell_contents
    return found


def _is_named_law(law: Any) -> bool:
    """Whether it is one of `scipy.stats`, whose pickle holds a random state that keeps changing."""
    name = getattr(law, "name", None)
    return isinstance(name, str) and type(law) is type(
        getattr(sys.modules.get("scipy.stats"), name, None)
    )


def _hash(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


@cache
def _instructions(code: CodeType) -> str:
    """The bytecode, free of line numbers, comments and the docstring."""

    def operand(step: dis.Instruction) -> str:
        if isinstance(step.argval, CodeType):
            return _instructions(step.argval)
        if isinstance(step.argval, frozenset):
            return repr(sorted(map(repr, step.argval)))
        return repr(step.argval)

    steps = [(step.opname, operand(step)) for step in dis.get_instructions(code)]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return _hash(repr((arguments, steps, code.co_exceptiontable)))


class Reach:
    """What some functions reach, as it stands now."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.identity: dict[str, str] = {}
        """Readable name → text. Two runs compute the same numbers if these are equal."""
        self.functions: dict[str, FunctionType] = {}
        self.names: set[str] = set()
        self._seen: dict[int, tuple[str, Any]] = {}
        for role, function in functions.items():
            self.identity[role] = self._describe(function, role, set())

    @property
    def digest(self) -> str:
        return _hash(repr(sorted(self.identity.items())))

    def sources(self) -> dict[str, str]:
        found = {}
        for name, function in self.functions.items():
            with suppress(OSError, TypeError, SyntaxError):
                found[name] = textwrap.dedent(inspect.getsource(function))
        return found

    def _note(self, path: str, members: Mapping[str, Any], used: set[str]) -> None:
        for name, value in members.items():
            self.identity[f"{path} > {name}"] = self._describe(value, f"{path} > {name}", used)

    def _describe(self, value: Any, path: str, used: set[str]) -> str:
        value = plain(value)
        if value is None or isinstance(value, (bool, int, float, complex, str, bytes, np.generic)):
            text = repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return f"{value.dtype}{list(value.shape)} {_hash(value.tobytes())}"
        elif isinstance(value, ModuleType):
            return self._describe_module(value, path, used)
        elif id(value) in self._seen and not isinstance(value, tuple):
            return f"as {self._seen[id(value)][0]}"
        else:
            self._seen[id(value)] = path, value
            text = self._describe_object(value, path, used)
        return text if len(text) <= _SHORT else f"{text[:40]}… {_hash(text)}"

    def _describe_module(self, module: ModuleType, path: str, used: set[str]) -> str:
        if is_library(module):
            return f"module {module.__name__}"
        if module.__name__ not in path.split(" > ")[:-1]:  # modules may import each other
            self._note(path, {k: v for k, v in sorted(vars(module).items()) if k in used}, used)
        return "module"

    def _describe_object(self, value: Any, path: str, used: set[str]) -> str:
        if isinstance(value, FunctionType):
            return self._describe_function(value, path)
        if isinstance(value, (list, tuple, set, frozenset, dict)):
            items = list(value.items() if isinstance(value, dict) else value)
            if isinstance(value, (set, frozenset)):
                items.sort(key=repr)
            texts = [self._describe(item, f"{path}[{i}]", used) for i, item in enumerate(items)]
            return f"{getattr(value, '_fields', '')}({', '.join(texts)})"
        if isinstance(value, partial):
            return self._describe((value.func, value.args, value.keywords), path, used)
        if isinstance(value, MethodType):
            return self._describe((value.__func__, value.__self__), path, used)
        if isinstance(value, property):
            return self._describe(value.fget, path, used)
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return self._describe(wrapped, path, used)
        cls = value if isinstance(value, type) else type(value)
        if not is_library(_home(cls)):
            members = {k: v for base in cls.__mro__[-2::-1] for k, v in vars(base).items()}
            members.update(getattr(value, "__dict__", {}))
            members.update({k: getattr(value, k, None) for k in members.get("__slots__", ())})
            kept = {k: v for k, v in members.items() if k[:2] != "__" or k in _SPECIAL}
            self._note(path, kept, used)
            return cls.__name__
        if callable(value) and hasattr(value, "__name__"):
            return str(value.__name__)
        if _is_named_law(law := getattr(value, "dist", value)):
            given = getattr(value, "args", ()), getattr(value, "kwds", {})
            return f"{law.name} {self._describe(given, path, used)}"
        try:
            return f"{cls.__name__} {_hash(pickle.dumps(value))}"
        except Exception:  # a lock, an open file or the like holds no numbers
            return cls.__name__

    def _describe_function(self, function: FunctionType, path: str) -> str:
        self.names |= (used := names_in(function))
        members = globals_of(function)
        if is_library(_home(function)):
            # A library's other objects may be caches and registries, which change as it runs.
            members = {
                name: value
                for name, value in members.items()
                if isinstance(value, (int, float, tuple, np.ndarray))
                or (isinstance(value, FunctionType) and self._is_kin(function, value))
            }
        self.functions[path] = function
        defaults = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        members |= closure_of(function) | {key: value for key, value in defaults.items() if value}
        self._note(path, members, used)
        return f"code {_instructions(function.__code__)}"

    @staticmethod
    def _is_kin(function: FunctionType, helper: FunctionType) -> bool:
        return (helper.__module__ or "").partition(".")[0] == function.__module__.partition(".")[0]


_registering = threading.Lock()


def _can_travel(module: ModuleType) -> bool:
    """Machine code cannot go by value, so workers must import even the user's own."""
    file = getattr(module, "__file__", None) or ""
    return not is_library(module) and not file.endswith(tuple(EXTENSION_SUFFIXES))


class _Scout(cloudpickle.Pickler):
    """Finds the modules of the functions and classes that a pickle names."""

    def __init__(self, file: Any, least_bytes: float) -> None:
        apart: list[memoryview] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes < least_bytes):
                apart.append(buffer.raw())
            return small

        super().__init__(file, protocol=5, buffer_callback=is_small)
        self.found: set[ModuleType] = set()
        self.apart = apart

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, (FunctionType, type, ModuleType)):
            home = thing if isinstance(thing, ModuleType) else _home(thing)
            if home and _can_travel(home) and sys.modules.get(home.__name__) is home:
                self.found.add(home)
        return super().reducer_override(thing)


def dumps(thing: Any) -> bytes:
    """A pickle that holds the user's own code by value, and installed packages by name."""
    return dumps_apart(thing, float("inf"))[0]


def dumps_apart(thing: Any, least_bytes: float) -> tuple[bytes, list[memoryview]]:
    """As `dumps`, with the memory of arrays from this size on left out, and not copied."""
    with _registering:
        added: set[ModuleType] = set()
        try:
            while True:
                scout = _Scout(buffer := BytesIO(), least_bytes)
                scout.dump(thing)
                registered = cloudpickle.list_registry_pickle_by_value()
                new = {module for module in scout.found if module.__name__ not in registered}
                if not new:
                    return buffer.getvalue(), scout.apart
                for module in new:
                    cloudpickle.register_pickle_by_value(module)
                added |= new
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)

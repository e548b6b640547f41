"""Objects that a study names in the user's Python files, as in `book.py:book`."""

import importlib
import sys
import traceback
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from mlsa_dist.errors import InputError, MlsaError, ModelError, suggest
from mlsa_dist.kernels.compiler.usercode import is_library

_OURS = Path(__file__).parent.parent


class _FreshLoader(SourceFileLoader):
    """Compiles the source, since a .pyc hides an edit made within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _SiblingFinder:
    """Gives the modules beside a model file the fresh loader."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.found: list[str] = []

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if (path is not None and name.partition(".")[0] not in self.found) or (
            name in sys.stdlib_module_names or name == _OURS.name
        ):
            return None
        spec = PathFinder.find_spec(name, path or [str(self._folder)])
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FreshLoader(name, spec.loader.path)
        elif spec and path is None and not spec.loader and PathFinder.find_spec(name, sys.path[1:]):
            return None  # a plain folder does not hide an installed package
        if spec:
            self.found.append(name)
        return spec


class UserFiles:
    """The Python files of one study. Each runs once, and leaves no trace in `sys.modules`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, dict[str, ModuleType]] = {}

    def get(self, reference: str) -> Any:
        """The object that `file.py:name` names."""
        file, _, name = (part.strip() for part in reference.rpartition(":"))
        if not file.lower().endswith(".py") or not name:
            raise InputError(f"{reference!r} must name a file and an object, as in 'book.py:book'.")
        names = vars(self._load(self.find(file)))
        name = unicodedata.normalize("NFKC", name)
        if name not in names:
            own = (n for n, v in names.items() if n[0] != "_" and not isinstance(v, ModuleType))
            raise InputError(f"{file} defines no {name!r}. {suggest(name, own)}")
        return names[name]

    def find(self, file: str) -> Path:
        """A file that the study names, relative to its own folder."""
        for form in ("NFC", "NFD"):  # macOS decomposes the accents in file names
            path = self._folder / unicodedata.normalize(form, file.replace("\\", "/"))
            if path.is_file():
                return path.resolve()
        beside = [each.name for each in path.parent.glob(f"*{path.suffix}")]
        hint = f" {suggest(path.name, beside)}" if beside else ""
        raise InputError(f"there is no file {file} in {self._folder.resolve()}.{hint}")

    def _load(self, path: Path) -> ModuleType:
        modules = self._modules.setdefault(path.parent, {})
        name = path.stem
        if name in sys.stdlib_module_names or is_library(sys.modules.get(name)):
            name = f"{name}_of_study"  # it must not pass for the library
        if name in modules:
            return modules[name]
        module = ModuleType(name)
        module.__file__ = str(path)
        try:
            with _importing(path.parent, modules), redirect_stdout(sys.stderr):
                modules[name] = sys.modules[name] = module
                exec(_FreshLoader(name, str(path)).get_code(name), vars(module))
        except (Exception, SystemExit) as error:
            del modules[name]
            raise ModelError(explain(error, path)) from None
        return module


@contextmanager
def _importing(folder: Path, modules: dict[str, ModuleType]) -> Iterator[None]:
    """Let a file import its siblings as they are now. `modules` collects them."""

    beside = {path.stem for path in folder.glob("*.py")}
    beside |= {path.parent.name for path in folder.glob("*/__init__.py")}

    def is_sibling(name: str) -> bool:
        top = name.partition(".")[0]
        return top in beside and top != "__main__" and not is_library(sys.modules.get(top))

    hidden = {name: each for name, each in list(sys.modules.items()) if is_sibling(name)}
    for name in hidden:
        del sys.modules[name]
    finder = _SiblingFinder(folder)
    finder.found += modules
    for name, module in modules.items():
        sys.modules.setdefault(name, module)
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(0, finder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))  # for imports inside functions
        modules.update(
            {
                name: sys.modules[name]
                for name in finder.found
                if name in sys.modules and name not in modules
            }
        )
        for name, module in modules.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
        sys.modules.update(hidden)


def explain(error: BaseException, path: Path) -> str:
    """An error in one line, with the last line of the user's files that it passed through."""
    file, line = str(path), None
    for frame in traceback.extract_tb(error.__traceback__):
        place = Path(frame.filename)
        if place.is_relative_to(path.parent) and not place.is_relative_to(_OURS):
            file, line = (
                (file, line) if "site-packages" in place.parts else (str(place), frame.lineno)
            )
    reason = str(error) if isinstance(error, MlsaError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        file, line, reason = error.filename or file, error.lineno, f"SyntaxError: {error.msg}"
    return f"{Path(file).name}{f', line {line}' if line else ''}: {reason}"

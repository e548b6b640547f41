"""The files of a store, on a disk, in an archive or at a URL. Every write is all or nothing."""

import errno
import os
import shutil
import time
import uuid
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from mlsa_dist.errors import InputError

Location = str | os.PathLike[str]

PRIVATE = "journal"
"""The subgroup that holds all that is not an array: the journal, the lock and partial files."""
BUSY_SECONDS = 20.0
"""How long to wait for a file that another program has open. Readers and virus scanners let go
within moments, and a longer wait would only delay the report of a file that is truly forbidden."""

T = TypeVar("T")


class Files(ABC):
    """A folder of files, named by keys with forward slashes. Failures are `OSError`s."""

    location: str
    readers = 1
    """How many threads it pays to read with."""
    patience = 0.0
    """For how many seconds an operation is tried again while the storage fails."""
    failing = False
    """Whether one is being tried again now."""
    guard: Callable[[], None] | None = None
    """Raises if this process has ceased to be the store's writer."""

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """The file's content, or None if there is no such file."""

    @abstractmethod
    def write(self, key: str, data: bytes) -> None:
        """Replace a file in one step."""

    @abstractmethod
    def create(self, key: str, data: bytes) -> None:
        """Write a file that must be new. Raises `FileExistsError` otherwise."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file if it is there."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What a folder holds."""

    def remove_folder(self, folder: str) -> None:
        for name in self.names(folder):
            self.remove(f"{folder}/{name}")

    def barrier(self) -> None:  # noqa: B027
        """Make the writes so far survive a power cut, ahead of any later one."""

    def map(self, function: Callable[[Any], T], items: Iterable[Any], threads: int) -> list[T]:
        """Work on files side by side, since syncs, gets and puts mostly wait."""
        if threads == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(threads, "mlsa-files") as pool:
            try:
                return list(pool.map(function, items))
            except BaseException:
                self.patience = 0.0  # or an interrupt would wait for every thread's retries
                raise


def _once_free(action: Callable[[], T]) -> T:
    """Windows and SMB shares refuse to replace or remove a file while a reader has it open."""
    deadline, pause = time.monotonic() + BUSY_SECONDS, 0.01
    while True:
        try:
            return action()
        except OSError as error:
            busy = isinstance(error, PermissionError) or error.errno == errno.EBUSY
            if not busy or time.monotonic() > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 0.5)


class LocalFiles(Files):
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.location = str(path)
        self._touched: set[Path] = set()

    def read(self, key: str) -> bytes | None:
        read = (self.path / key).read_bytes
        try:
            # Windows also refuses to open a file in the instant in which it is replaced.
            return _once_free(read) if os.name == "nt" else read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        final = self.path / key
        partial = self.path / PRIVATE / f"{uuid.uuid4().hex}.partial"
        if not final.parent.exists():
            final.parent.mkdir(exist_ok=True)
            self._touched.add(self.path)
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            _once_free(lambda: partial.replace(final))
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        self._touched.add(final.parent)

    def create(self, key: str, data: bytes) -> None:
        with (self.path / key).open("xb") as file:
            file.write(data)

    def remove(self, key: str) -> None:
        path = self.path / key
        _once_free(lambda: path.unlink(missing_ok=True))
        self._touched.add(path.parent)

    def remove_folder(self, folder: str) -> None:
        shutil.rmtree(self.path / folder, ignore_errors=True)

    def names(self, folder: str = "") -> list[str]:
        path = self.path / folder
        return sorted(entry.name for entry in path.iterdir()) if path.is_dir() else []

    def barrier(self) -> None:
        while self._touched:
            folder = self._touched.pop()
            with suppress(OSError):  # Windows and some network disks cannot sync a folder
                descriptor = os.open(folder, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)


class ZippedFiles(Files):
    """A store in a zip archive, at its top or in a folder. It can only be read."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.location = str(path)
        try:
            self._archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError) as error:
            raise InputError(f"The archive {path} cannot be read: {error}") from None
        marks = [f"{PRIVATE}/zarr.json", "status/zarr.json"]
        folders = {
            name.removesuffix(mark)
            for name in self._archive.namelist()
            for mark in marks
            if f"/{name}".endswith(f"/{mark}")
        }
        if len(folders) > 1:
            raise InputError(
                f"{path} holds several stores: {', '.join(sorted(folders))}. Unzip it."
            )
        self.folder = min(folders, default="")

    def __reduce__(self) -> tuple[Any, ...]:
        return ZippedFiles, (self.path,)

    def read(self, key: str) -> bytes | None:
        try:
            return self._archive.read(self.folder + key)
        except KeyError:
            return None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # no file of a store is empty, so this is reported as damage to that file

    def names(self, folder: str = "") -> list[str]:
        start = f"{self.folder}{folder}/" if folder else self.folder
        inside = (n.removeprefix(start) for n in self._archive.namelist() if n.startswith(start))
        return sorted({name.partition("/")[0] for name in inside} - {""})

    def write(self, key: str, data: bytes) -> None:
        raise OSError("a zip archive can only be read")

    create = write

    def remove(self, key: str) -> None:
        self.write(key, b"")


def files_at(location: Location) -> Files:
    """The files at a path or URL."""
    text = os.fspath(location)
    if not text.strip():
        raise InputError("The store's path is empty.")
    if "://" in text and not text.startswith(("file://", "local://")):
        from mlsa_dist.store.remote import RemoteFiles

        return RemoteFiles(text)
    path = Path(text.split("://", 1)[-1]).expanduser()
    if path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)):
        return ZippedFiles(path)
    return LocalFiles(path)

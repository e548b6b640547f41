"""The files of a store, on a local disk or at an fsspec URL. Every write is all or nothing."""

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mlsa_dist.errors import InputError

Location = str | os.PathLike[str]

PRIVATE = "journal"
"""The subgroup that holds all that is not an array: the journal, the lock and partial files."""


class Files(ABC):
    """A folder of files, named by keys with forward slashes. Failures are `OSError`s."""

    location: str

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """The file's content, or None if there is no such file."""

    @abstractmethod
    def write(self, key: str, data: bytes) -> None:
        """Replace a file in one step."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file if it is there."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What a folder holds."""

    @abstractmethod
    def barrier(self) -> None:
        """Make the writes so far survive a power cut, ahead of any later one."""


class LocalFiles(Files):
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.location = str(path)
        self._touched: set[Path] = set()

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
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
            partial.replace(final)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        self._touched.add(final.parent)

    def remove(self, key: str) -> None:
        (self.path / key).unlink(missing_ok=True)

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


class RemoteFiles(Files):
    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url
        try:
            self._fs, root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"The store {url} cannot be opened: {error}") from None
        self._root = root.rstrip("/")
        # An object store's put is atomic. A file server shows a file while it is being written.
        self._atomic = self._fs.async_impl or url.startswith("memory:")

    @contextmanager
    def _path(self, key: str) -> Iterator[str]:
        try:
            yield f"{self._root}/{key}".rstrip("/")
        except OSError:
            raise
        except Exception as error:  # each cloud's client has exceptions of its own
            raise OSError(str(error)) from error

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError), self._path(key) as path:
            return bytes(self._fs.cat_file(path))
        return None

    def write(self, key: str, data: bytes) -> None:
        with self._path(key) as path:
            if self._atomic:
                self._fs.pipe_file(path, data)
                return
            partial = f"{self._root}/{PRIVATE}/{uuid.uuid4().hex}.partial"
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(partial, data)
            self._fs.mv(partial, path)

    def create(self, key: str, data: bytes) -> None:
        """Write a file that must be new. Raises `FileExistsError` otherwise."""
        with self._path(key) as path:
            if not self._atomic:
                self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(path, data, mode="create")

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError), self._path(key) as path:
            self._fs.rm_file(path)

    def names(self, folder: str = "") -> list[str]:
        found: Any = []
        with suppress(FileNotFoundError), self._path(folder) as path:
            found = self._fs.ls(path, detail=False)
        return sorted(name.rstrip("/").rpartition("/")[2] for name in found)

    def barrier(self) -> None:
        """A put that has returned is durable."""


def files_at(location: Location) -> Files:
    """The files at a path or URL."""
    text = os.fspath(location)
    if not text.strip():
        raise InputError("The store's path is empty.")
    if "://" in text and not text.startswith(("file://", "local://")):
        return RemoteFiles(text)
    return LocalFiles(Path(text.split("://", 1)[-1]).expanduser())

"""The files of a store at an fsspec URL, on storage that may fail for a while."""

import errno
import logging
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import fsspec

from mlsa_dist.errors import InputError
from mlsa_dist.store.files import PRIVATE, Files

log = logging.getLogger("mlsa_dist")
T = TypeVar("T")

RETRY_SECONDS = 900.0
"""An object store's outage lasts minutes. Giving up sooner would cost a run its allocation, and
waiting much longer would spend that allocation on results that may never be stored."""
LONGEST_PAUSE = 5.0

_SERVER_FAULTS = {errno.EBUSY, getattr(errno, "EREMOTEIO", errno.EIO)}
"""How s3fs reports HTTP 500, 503 and their like."""
_LASTING_FAULTS = {errno.EINVAL, errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG}
_ANSWERS = (FileNotFoundError, FileExistsError, PermissionError, NotADirectoryError)


class RemoteFiles(Files):
    readers = 16

    def __init__(self, url: str) -> None:
        self.location = url
        try:
            self._fs, root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError, OSError) as error:
            raise InputError(f"The store {url} cannot be opened: {error}") from None
        self._root = root.rstrip("/")
        # An object store's put is atomic. A file server shows a file while it is being written.
        self._atomic = self._fs.async_impl or url.startswith("memory:")
        self.patience = RETRY_SECONDS
        self._reached = False

    def _may_pass(self, error: Exception) -> bool:
        """Storage that has never answered is more likely misspelt than down."""
        number = getattr(error, "errno", None)
        if isinstance(error, NotImplementedError) or number in _LASTING_FAULTS:
            return False
        return self._reached or number in _SERVER_FAULTS

    def _attempt(self, action: Callable[[str], T], key: str, changes: bool = False) -> T:
        path, start, pause = f"{self._root}/{key}".rstrip("/"), time.monotonic(), LONGEST_PAUSE / 32
        while True:
            try:
                result = action(path)
            except _ANSWERS:
                self._answered()
                raise
            except Exception as error:  # each cloud's client has exceptions of its own
                reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
                if not self._may_pass(error) or time.monotonic() - start >= self.patience:
                    raise OSError(reason) from error
                if not self.failing:
                    self.failing = True
                    log.warning(
                        f"{self.location} is failing ({reason}). "
                        f"Trying again for up to {self.patience / 60:.0f} minutes."
                    )
            else:
                self._answered()
                return result
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)
            if changes and self.guard:  # the lease may have run out meanwhile
                self.guard()

    def _answered(self) -> None:
        if self.failing:
            log.info(f"{self.location} answers again.")
        self._reached, self.failing = True, False

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return bytes(self._attempt(self._fs.cat_file, key))
        return None

    def write(self, key: str, data: bytes) -> None:
        def put(path: str) -> None:
            if self._atomic:
                self._fs.pipe_file(path, data)
                return
            partial = f"{self._root}/{PRIVATE}/{uuid.uuid4().hex}.partial"
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(partial, data)
            self._fs.mv(partial, path)

        self._attempt(put, key, changes=True)

    def create(self, key: str, data: bytes) -> None:
        def put(path: str) -> None:
            if not self._atomic:
                self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(path, data, mode="create")

        try:
            self._attempt(put, key)
        except FileExistsError:
            # If the reply to a put is lost, the next attempt meets the file that the first made.
            if self.read(key) != data:
                raise

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._attempt(self._fs.rm_file, key, changes=True)

    def names(self, folder: str = "") -> list[str]:
        found: Any = []
        with suppress(FileNotFoundError):
            found = self._attempt(lambda path: self._fs.ls(path, detail=False), folder)
        return sorted(name.rstrip("/").rpartition("/")[2] for name in found)

"""One writer a store. The lock of a dead writer needs no clean-up."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, Protocol

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.store.files import PRIVATE, Files, LocalFiles, RemoteFiles

LOCK = f"{PRIVATE}/writer.lock"
RENEWAL_SECONDS = 3.0
LEASE_SECONDS = 30.0


class Lock(Protocol):
    def check(self) -> None:
        """Raises `MlsaError` if another writer has taken over."""

    def release(self) -> None: ...


def acquire(files: Files) -> Lock:
    """Become the store's writer. Raises `InputError` if it has a live one."""
    if isinstance(files, LocalFiles):
        (files.path / PRIVATE).mkdir(parents=True, exist_ok=True)
        try:
            return _FileLock(files)
        except (ImportError, NotImplementedError):
            pass
    return _Lease(files)


def _owner() -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": os.getpid()}


def _read(files: Files) -> dict[str, Any] | None:
    data = files.read(LOCK)
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError):
        return {}


def _refusal(files: Files) -> InputError:
    owner = _read(files) or {}
    who = f" (process {owner['pid']} on {owner['host']})" if "pid" in owner else ""
    return InputError(
        f"Another run{who} is writing to {files.location} and holds its lock. "
        "Wait for it, stop it, or choose another store."
    )


class _FileLock:
    """The kernel's lock, which ends with its process."""

    def __init__(self, files: LocalFiles) -> None:
        import fcntl

        self._file = (files.path / LOCK).open("a+b", buffering=0)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise _refusal(files) from None
        except OSError as error:  # such as Lustre mounted without flock
            self._file.close()
            raise NotImplementedError from error
        with suppress(OSError):  # the name is a courtesy, and the disk may be full
            self._file.truncate(0)
            self._file.write(json.dumps(_owner()).encode())

    def check(self) -> None:
        pass

    def release(self) -> None:
        with suppress(OSError):
            self._file.truncate(0)
        self._file.close()


class _Lease:
    """A file that its owner keeps renewing, for storage without locks."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._token = uuid.uuid4().hex
        if (held := _read(files)) is not None:
            self._outwait(held)
            files.remove(LOCK)
        try:
            (files.create if isinstance(files, RemoteFiles) else files.write)(LOCK, self._text())
        except FileExistsError:
            raise _refusal(files) from None
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="mlsa-lease", daemon=True)
        self._renewer.start()

    def _text(self) -> bytes:
        return json.dumps(_owner() | {"token": self._token, "time": time.time()}).encode()

    def _outwait(self, held: dict[str, Any]) -> None:
        """Return once the lease is known to be dead."""
        import psutil

        if held.get("host") == socket.gethostname():
            try:
                if psutil.Process(held["pid"]).status() == psutil.STATUS_ZOMBIE:
                    return
            except psutil.NoSuchProcess:
                return
        if time.time() - held.get("time", 0) > 10 * LEASE_SECONDS:
            return
        # Two machines' clocks may disagree, so a recent lease is watched for a renewal.
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(RENEWAL_SECONDS / 6)
            if (now := _read(self._files)) is None:
                return
            if now != held:
                raise _refusal(self._files)

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(OSError, MlsaError):  # the next commit meets and reports either
                self.check()
                self._files.write(LOCK, self._text())

    def check(self) -> None:
        if (_read(self._files) or {}).get("token") != self._token:
            raise MlsaError(f"Another run has taken over {self._files.location}, so this one ends.")

    def release(self) -> None:
        self._released.set()
        self._renewer.join(1.0)
        with suppress(OSError, MlsaError):
            self.check()
            self._files.remove(LOCK)

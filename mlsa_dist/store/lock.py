"""One writer a store. The lock of a dead writer needs no clean-up.

Every writer holds a lease: a file that it keeps renewing, and checks before each step of a commit.
On a disk it also takes the kernel's lock, which refuses a second writer at once. That lock alone is
not enough, since on GPFS, and on Lustre with `localflock`, each node grants it by itself.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, BinaryIO

from mlsa_dist.errors import InputError, MlsaError
from mlsa_dist.store.files import PRIVATE, Files, LocalFiles

log = logging.getLogger("mlsa_dist")

LOCK = f"{PRIVATE}/writer.lock"
"""On a disk, the file that the kernel locks. Elsewhere it is the lease."""
DISK_LEASE = f"{PRIVATE}/writer.lease"
"""A file of its own, because renewing a lease replaces it, which would shed the kernel's lock."""
RENEWAL_SECONDS = 3.0
LEASE_SECONDS = 30.0
SETTLING_SECONDS = 0.1
"""Two runs may find a lease dead together. Each waits this long to see whose new lease stands."""


def acquire(files: Files) -> "Lock":
    """Become the store's writer. Raises `InputError` if it has a live one."""
    if not isinstance(files, LocalFiles):
        return Lock(files, LOCK)
    (files.path / PRIVATE).mkdir(parents=True, exist_ok=True)
    file = (files.path / LOCK).open("a+b", buffering=0)
    try:
        if not _kernel_allows(file):
            raise _refusal(files, _read(files, DISK_LEASE) or _read(files, LOCK))
        return Lock(files, DISK_LEASE, file)
    except BaseException:
        file.close()
        raise


def _kernel_allows(file: BinaryIO) -> bool:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Windows, or Lustre mounted without flock
        pass
    return True


def _read(files: Files, key: str) -> dict[str, Any] | None:
    data = files.read(key)
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError):
        return {}


def _refusal(files: Files, owner: dict[str, Any] | None) -> InputError:
    who = f" (process {owner['pid']} on {owner.get('host')})" if owner and "pid" in owner else ""
    return InputError(
        f"Another run{who} is writing to {files.location} and holds its lock. "
        "Wait for it, stop it, or choose another store."
    )


class Lock:
    def __init__(self, files: Files, key: str, locked: BinaryIO | None = None) -> None:
        self._files, self._key, self._locked = files, key, locked
        self._owner = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        if locked:  # a copy of a store has its lease too, which this tells from the original's
            self._owner["inode"] = os.fstat(locked.fileno()).st_ino
        if (held := _read(files, key)) is not None:
            self._outwait(held)
            if (now := _read(files, key)) not in (held, None):
                raise _refusal(files, now)
            files.remove(key)
        try:
            files.create(key, self._text())
        except FileExistsError:
            raise _refusal(files, _read(files, key)) from None
        if held is not None:
            time.sleep(SETTLING_SECONDS)
            if not self._is_ours(now := _read(files, key)):
                raise _refusal(files, now)
        files.guard = self.check
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="mlsa-lease", daemon=True)
        self._renewer.start()

    def _text(self) -> bytes:
        return json.dumps(self._owner | {"time": time.time()}).encode()

    def _is_ours(self, lease: dict[str, Any] | None) -> bool:
        return (lease or {}).get("token") == self._owner["token"]

    def _is_plainly_dead(self, held: dict[str, Any]) -> bool:
        import psutil

        pid, renewed = held.get("pid"), held.get("time")
        if held.get("host") == self._owner["host"] and isinstance(pid, int) and pid > 0:
            if held.get("inode") != self._owner.get("inode"):
                return True
            try:
                if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                    return True
            except psutil.NoSuchProcess:
                return True
        return isinstance(renewed, float | int) and time.time() - renewed > 10 * LEASE_SECONDS

    def _outwait(self, held: dict[str, Any]) -> None:
        """Return once the lease has changed, or is known to be dead."""
        if self._is_plainly_dead(held):
            return
        # Two machines' clocks may disagree, so a recent lease is watched for a renewal. One that
        # is empty was cut short as it was made, and a live owner would renew it just as soon.
        seconds = LEASE_SECONDS if held else 2 * RENEWAL_SECONDS
        log.info(f"Waiting up to {seconds:.0f} s to see if {self._files.location} has a writer.")
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and _read(self._files, self._key) == held:
            time.sleep(RENEWAL_SECONDS / 6)

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(OSError, MlsaError):  # the next commit meets and reports either
                self.check()
                self._files.write(self._key, self._text())

    def check(self) -> None:
        """Raises `MlsaError` if another writer has taken over."""
        if not self._is_ours(_read(self._files, self._key)):
            raise MlsaError(f"Another run has taken over {self._files.location}, so this one ends.")

    def release(self) -> None:
        self._released.set()
        self._renewer.join(RENEWAL_SECONDS)
        with suppress(OSError, MlsaError):
            self.check()
            self._files.remove(self._key)
        if self._locked:
            self._locked.close()

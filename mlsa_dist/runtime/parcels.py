"""Pickles whose large arrays travel apart, so that each reaches a worker once.

A task carries only the keys of such parcels. A worker asks the driver for those that it lacks,
and keeps them for other tasks, for the other cases of a sweep and for later runs.
"""

import hashlib
import pickle
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from mlsa_dist.kernels.clock import Cancelled
from mlsa_dist.kernels.compiler import usercode

LEAST_TARGET_BYTES = 16_384
"""A smaller part of a target rides in every task, which costs less than asking for it."""
LEAST_JOB_BYTES = 262_144
"""A job's own arrays are seldom needed twice, so they ride along up to a larger size."""
_KEPT_OBJECTS = 1024
_KEPT_BYTES = 256 * 2**20
"""What a worker keeps beyond the needs of its present task."""
_ASK_AGAIN_SECONDS = 10.0


class Packed(NamedTuple):
    """An object as it goes into a task."""

    head: bytes | None
    """Its pickle, or None if that is large enough to be the last of the parcels."""
    parcels: tuple[tuple[str, int], ...]
    """The key and the size of each."""


class Packer:
    """The driver's side, for one run."""

    def __init__(self) -> None:
        self._run = uuid.uuid4().hex
        self._settled: dict[tuple[int, int, bool], tuple[str, memoryview]] = {}

    def pack(self, thing: Any, lasting: bool) -> tuple[Packed, dict[str, memoryview]]:
        """The object and its parcels by key. A `lasting` one does not change during the run."""
        least = LEAST_TARGET_BYTES if lasting else LEAST_JOB_BYTES
        head, views = usercode.dumps_apart(thing, least)
        if large := len(head) > 4 * least:
            views.append(memoryview(head))
        keys = [self._key(view, lasting) for view in views]
        sizes = tuple((key, view.nbytes) for key, view in zip(keys, views, strict=True))
        return Packed(None if large else head, sizes), dict(zip(keys, views, strict=True))

    def _key(self, view: memoryview, lasting: bool) -> str:
        address = np.frombuffer(view, np.uint8).ctypes.data
        place = (address, view.nbytes, view.readonly)
        if place in self._settled:
            return self._settled[place][0]
        key = hashlib.sha256(view).hexdigest()[:32]
        if not view.readonly:
            # Two equal scratch arrays must not become one array on the worker.
            key += f"-{self._run}-{address:x}"
        if lasting:
            self._settled[place] = key, view  # the view keeps the address from being reused
        return key


class _Parcel:
    def __init__(self, size: int) -> None:
        self.data = np.empty(size, np.uint8)
        self.filled = 0
        self.whole = threading.Event()
        self.last_news = -float("inf")


class Shelf:
    """A worker's side: the parcels and the targets that it has been sent."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._loading = threading.Lock()
        self._parcels: WeakValueDictionary[str, _Parcel] = WeakValueDictionary()
        self._kept: OrderedDict[str, tuple[Any, list[_Parcel]]] = OrderedDict()

    def open(
        self, packed: Packed, name: str, ask: Callable[[list[str]], None], stop: Callable[[], bool]
    ) -> Any:
        """The object, which is unpacked only once if it has a `name`. This waits for parcels."""
        with self._lock:
            if name in self._kept:
                self._kept.move_to_end(name)
                return self._kept[name][0]
            parcels = {
                key: self._parcels.get(key) or self._parcels.setdefault(key, _Parcel(size))
                for key, size in packed.parcels
            }
        self._await(parcels, ask, stop)
        buffers = [parcels[key].data for key, _ in packed.parcels]
        head = buffers.pop().data if packed.head is None else packed.head
        with self._loading:  # a class that came by value is rebuilt in place
            thing = pickle.loads(head, buffers=buffers)
        with self._lock:
            if name:
                thing = self._kept.setdefault(name, (thing, list(parcels.values())))[0]
            else:
                for key, parcel in parcels.items():
                    self._kept[key] = None, [parcel]
                    self._kept.move_to_end(key)
        return thing

    def _await(
        self,
        parcels: Mapping[str, _Parcel],
        ask: Callable[[list[str]], None],
        stop: Callable[[], bool],
    ) -> None:
        while missing := {key: each for key, each in parcels.items() if not each.whole.is_set()}:
            if stop():
                raise Cancelled
            with self._lock:
                now = time.monotonic()
                due = [k for k, p in missing.items() if now - p.last_news > _ASK_AGAIN_SECONDS]
                for key in due:
                    missing[key].last_news = now
            if due:
                ask(due)
            next(iter(missing.values())).whole.wait(0.1)

    def receive(self, key: str, offset: int, piece: bytes) -> bool:
        """Take in a piece of a parcel. Returns whether more of it is wanted."""
        with self._lock:
            parcel = self._parcels.get(key)
            if parcel is None or parcel.whole.is_set() or offset > parcel.filled:
                return False
            parcel.data[offset : offset + len(piece)] = np.frombuffer(piece, np.uint8)
            parcel.filled = max(parcel.filled, offset + len(piece))
            parcel.last_news = time.monotonic()
            if parcel.filled == len(parcel.data):
                parcel.whole.set()
            return not parcel.whole.is_set()

    def tidy(self, in_use: Iterable[Packed]) -> None:
        """Forget what was used longest ago, if there is too much besides what is in use."""
        needed = {key for packed in in_use for key, _ in packed.parcels}
        with self._lock:
            while len(self._kept) > _KEPT_OBJECTS:
                self._kept.popitem(last=False)
            spare = {p: len(p.data) for key, p in self._parcels.items() if key not in needed}
            while sum(spare.values()) > _KEPT_BYTES:
                oldest = next(iter(self._holding(spare)), None)
                if oldest is None:  # the rest belongs to the tasks of other threads
                    break
                parcel = next(each for each in self._kept[oldest][1] if each in spare)
                for name in self._holding([parcel]):
                    del self._kept[name]
                del spare[parcel]

    def _holding(self, parcels: Iterable[_Parcel]) -> list[str]:
        wanted = set(parcels)
        return [name for name, (_, held) in self._kept.items() if not wanted.isdisjoint(held)]

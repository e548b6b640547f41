"""Random streams, named by what they are for."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass

import numpy as np

_as_text = json.JSONEncoder(default=lambda scalar: scalar.item()).encode


@dataclass(frozen=True)
class Stream:
    """128 bits that select a Philox key and one of its 2⁶⁴ counter ranges.

    A stream holds no position: whoever reads it starts at its beginning.
    """

    key: int
    branch: int

    @classmethod
    def named(cls, *parts: str | int | float) -> Stream:
        digest = hashlib.blake2b(_as_text(parts).encode(), digest_size=16).digest()
        return cls(int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little"))

    def child(self, *parts: str | int | float) -> Stream:
        """A stream independent of this one, and of its children with other names."""
        return self.named(self.key, self.branch, *parts)

    def generator(self) -> np.random.Generator:
        """A NumPy generator, for uncompiled code."""
        return np.random.Generator(np.random.PCG64DXSM([self.key, self.branch]))

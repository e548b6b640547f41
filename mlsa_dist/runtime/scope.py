"""Which of a study's replicas one run answers for, and which it computes again."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.errors import InputError
from mlsa_dist.study import Study, values
from mlsa_dist.study.study import default_store


class Shard(NamedTuple):
    """One of `of` fixed parts of a study's replicas, numbered from 1."""

    number: int = 1
    of: int = 1

    @classmethod
    def read(cls, given: str | None) -> "Shard":
        if given is None:
            return cls()
        found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(given), re.ASCII)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(
                f"The shard {given!r} must be like 2/10, the second of ten. "
                "Shards are numbered from 1/10 to 10/10."
            )
        return cls(int(found[1]), int(found[2]))

    def owns(self, case: int, replicas: int) -> NDArray[np.bool_]:
        """Replicas are dealt out in turn, so adding some moves none to another shard.

        Each case begins one shard further on, which spreads a sweep that has few replicas.
        """
        return (case + np.arange(replicas)) % self.of == self.number - 1


class Scope(NamedTuple):
    shard: Shard | None = None
    redo: tuple[str, ...] = ()
    """The labels whose stored results are forgotten first."""
    redo_accuracy: tuple[float, ...] | None = None
    """At these accuracies, or else at all that the store has."""

    @classmethod
    def read(cls, study: Study, shard: str | None, redo: str | Iterable[str] | None) -> "Scope":
        with values.within("redo"):
            labels = study.select(values.listed(redo)).labels if redo else ()
        return cls(None if shard is None else Shard.read(shard), labels)

    def default_store(self, study: Study) -> Path:
        """Each shard has a store of its own, since a store takes one writer at a time."""
        path = default_store(study)
        if self.shard is None:
            return path
        return path.with_name(f"{path.stem}.shard-{self.shard.number}-of-{self.shard.of}.zarr")


WHOLE = Scope()

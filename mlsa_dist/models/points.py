"""Where a sampler's normals come from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.errors import InputError
from mlsa_dist.kernels.memory import LANES, address_of, aligned
from mlsa_dist.kernels.random import sobol
from mlsa_dist.kernels.random.inverse import OVERRUN
from mlsa_dist.kernels.random.normals import Pool, normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import bridge, sources
from mlsa_dist.outcome import Floats

MOST_POINTS = 2**sobol.DIGITS
"""In one randomisation."""
_MOST_KNOTS, _MOST_BRIDGE_NORMALS = 64, 1024
"""Finer detail of a path gains little from Sobol' points, and the knots must fit the cache."""


@dataclass(frozen=True)
class Points:
    """Pseudo-random normals, or scrambled Sobol' points of the randomisations keyed by a stream.

    A sampler draws the points `first`, `first + 1`, ... of one randomisation. With a `length` it
    goes on to the next randomisation after so many, and starts from `first` again. Points are most
    even in runs of 2ᵏ that start at a multiple of 2ᵏ.
    """

    sobol: bool = False
    first: int = 0
    length: int = 0
    randomisation: int = 0
    inner: bool = True
    """Whether inner samples are Sobol' points too. Their bias then has no expansion in 1/K."""
    narrow: bool = False
    """Whether a block of wide inner samples stays within the L1 cache, although that leaves lanes
    empty. It changes which normal goes where."""

    def normals(self, stream: Stream, dimension: int, count: int, start: int = 0) -> Floats:
        """The leading normals of the samples from `start` on, as (dimension, sample).

        Sobol' points are those that a sampler on this stream draws.
        """
        if not self.sobol:
            drawn = normals(stream.child("leading", start), dimension * count)
            return drawn.reshape(dimension, count)
        source = Source(self, stream, dimension, count)
        source.check_count(start + count)
        sources.leading_normals(source.address, start, count)
        return source.rows[: dimension * count].reshape(dimension, count)


RANDOM = Points()
FOR_CHAINS = Points(narrow=True)
"""What stochastic approximation draws from, so that its stored replicas can be reproduced."""


def bridge_knots(steps: int, noises: int) -> int:
    return min(steps, _MOST_KNOTS, max(_MOST_BRIDGE_NORMALS // noises, 1))


_uniform_bridge = lru_cache(maxsize=256)(bridge.bridge_table)


def nets_telescope(spans: Sequence[tuple[int, int]]) -> bool:
    """Whether each (inner samples passed over, inner samples) has the law of a net's start."""
    return all(not skip or not (size & (size - 1) or skip % size) for skip, size in spans if size)


class Source:
    """The record and the memory of a source of normals, for blocks of up to `lanes` samples."""

    def __init__(
        self, points: Points, stream: Stream, leading: int, lanes: int, most: int = 0
    ) -> None:
        """`most` is the most that one `take` asks for, once the leading ones are set."""
        self._points, self._lanes = points, lanes
        self.random = Pool(stream.child("beside the points"), max(most, lanes))
        self._record = np.zeros(1, sources.SOURCE)
        self._kept: dict[str, Any] = {}
        self.address = address_of(self._record)
        self.rows = aligned(2 * leading * lanes + OVERRUN)
        self.set(
            key=stream.key,
            branch=stream.branch,
            random=self.random.address,
            first=points.first,
            length=points.length or 2**62,
            randomisation=points.randomisation,
            leading=leading,
            rows=self.rows,
        )
        self._sobol_rows = min(leading, sobol.DIMENSIONS) * points.sobol
        if points.sobol:
            self.set(
                sobol_rows=self._sobol_rows,
                table=sobol.direction_table(self._sobol_rows),
                write_words=sources.write_words.address,
                finish_words=sources.finish_words.address,
            )

    def set(self, **fields: int | NDArray[Any]) -> None:
        """An array stands for its address, and is kept alive."""
        record = self._record[0]
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                self._kept[name], value = value, address_of(value)
            record[name] = value

    def check_count(self, samples: int) -> None:
        points = self._points
        if points.sobol and points.first + min(points.length or samples, samples) > MOST_POINTS:
            raise InputError(f"A randomisation has only {MOST_POINTS:,} Sobol' points.")

    def for_scenarios(self, normals: int, spread: int) -> tuple[int, int]:
        """Serve a nested model. Returns the addresses of the source's block and of its `take`."""
        steered = min(normals, sobol.DIMENSIONS - self._sobol_rows)
        if self._points.sobol and self._points.inner and steered:
            self.set(
                steered=steered,
                table=sobol.direction_table(self._sobol_rows + steered),
                keys=aligned(2 * steered * self._lanes),
                inner=aligned(normals * max(spread, self._lanes) + OVERRUN),
                points=aligned(LANES),
            )
        self.set(normals=normals)
        return sources.nested_source_block.address, sources.serve_nested.address

    def for_paths(self, steps: int, noises: int, times: Floats | None) -> tuple[int, int]:
        """Serve an SDE, likewise."""
        knots = bridge_knots(steps, noises)
        if times is None:
            self.set(bridge=_uniform_bridge(steps, knots, None))
        else:
            times = np.ascontiguousarray(times, np.float64)
            self.set(bridge=bridge.bridge_table(steps, knots, times), times=times)
        self.set(steered=noises, knots=knots)
        return bridge.bridge_block.address, bridge.serve_step.address

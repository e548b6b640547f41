"""One time step of an SDE, written over the entries of its state."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

from mlsa_dist.kernels.ir import Real

Vector = Sequence[Real]
Diffusion = Callable[[Vector], Sequence[Vector]]
"""The diffusion matrix at a state, as rows."""


def _move(x: Vector, drift: Vector, h: Real, rows: Sequence[Vector], dw: Vector) -> list[Real]:
    moved = []
    for start, rate, row in zip(x, drift, rows, strict=True):
        change = rate * h
        for entry, noise in zip(row, dw, strict=True):
            change = entry.muladd(noise, change)
        moved.append(start + change)
    return moved


def euler(x: Vector, drift: Vector, diffusion: Diffusion, h: Real, dw: Vector) -> Vector:
    """Strong order 1/2, weak order 1."""
    return _move(x, drift, h, diffusion(x), dw)


def tamed(x: Vector, drift: Vector, diffusion: Diffusion, h: Real, dw: Vector) -> Vector:
    """Euler with the drift b divided by 1 + h·|b|, which keeps a superlinear drift from
    overflowing (Hutzenthaler, Jentzen and Kloeden, 2012)."""
    size = abs(drift[0]) if len(x) == 1 else reduce(add, (b * b for b in drift)).sqrt()
    return _move(x, drift, h / size.muladd(h, 1.0), diffusion(x), dw)


def milstein(x: Vector, drift: Vector, diffusion: Diffusion, h: Real, dw: Vector) -> Vector:
    """Strong order 1 for commutative noise.

    The derivative along each column of the diffusion is a forward difference over a small fraction
    of that column's typical move, so it suits any scale and costs no order.
    """
    rows = diffusion(x)
    moved = _move(x, drift, h, rows, dw)
    reach = h.sqrt() * 2.0**-16
    for j, along in enumerate(dw):
        nudged = diffusion(
            [row[j].muladd(reach, start) for start, row in zip(x, rows, strict=True)]
        )
        for k, across in enumerate(dw):
            weight = (along * across - h if j == k else along * across) * (0.5 / reach)
            moved = [
                (new[k] - old[k]).muladd(weight, entry)
                for entry, new, old in zip(moved, nudged, rows, strict=True)
            ]
    return moved


SCHEMES = {"euler": euler, "tamed": tamed, "milstein": milstein}

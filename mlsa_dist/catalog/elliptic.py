"""A string of random stiffness under a uniform load, as an example of a `LevelModel`.

    −(a·u′)′ = load on (0, 1),   u(0) = u(1) = 0,
    ln a(x) = spread·(Z₀ + Z₁·cos πx + Z₂·cos(2πx)/2)

The output is the mean deflection ∫u, by linear finite elements on 4·2^level cells. Its bias and
the spread of its level differences both fall fourfold from level to level.
"""

from typing import Any

import numpy as np

from mlsa_dist.catalog.lognormal import Mixture, normal_nodes
from mlsa_dist.catalog.problem import Problem
from mlsa_dist.catalog.sde_problem import scalar_root
from mlsa_dist.models import LevelModel
from mlsa_dist.outcome import Floats


def stiffness(z: Floats, x: Floats, p: Any) -> Floats:
    """a, as (sample, point)."""
    return np.exp(
        p.spread * (z[:, :1] + z[:, 1:2] * np.cos(np.pi * x) + z[:, 2:] * np.cos(2 * np.pi * x) / 2)
    )


def deflection(z: Floats, cells: int, p: Any) -> Floats:
    """All samples are solved at once, as the blocks of one tridiagonal system."""
    from scipy.linalg import solveh_banded

    a = stiffness(z, (np.arange(cells) + 0.5) / cells, p)
    diagonal, below = a[:, :-1] + a[:, 1:], -a[:, 1:]
    below[:, -1] = 0.0
    force = np.full(diagonal.size, p.load / cells**2)
    u = solveh_banded(np.array([diagonal.ravel(), below.ravel()]), force, lower=True)
    return np.asarray(u.reshape(diagonal.shape).sum(1) / cells)


def sample(level: int, n: int, rng: np.random.Generator, p: Any) -> tuple[Floats, Floats]:
    z = rng.standard_normal((n, 3))
    fine = deflection(z, 4 * 2**level, p)
    return fine, deflection(z, 2 * 2**level, p) if level else fine


def cost(level: int) -> float:
    """Cells, fine and coarse."""
    return 6 * 2**level if level else 4


def misfit(x: float, p: Any) -> float:
    return x - p.observed


def _law(p: Any) -> Mixture:
    """The flux a·u′ is load·(c − x), so ∫u = load·∫(x − c)²/a for the c that makes u(1) = 0."""
    nodes, weights = normal_nodes(48)
    z = np.array([(0.0, first, second) for first in nodes for second in nodes])
    x, widths = np.polynomial.legendre.leggauss(64)
    x = (x + 1) / 2
    softness = widths / 2 / stiffness(z, x, p)
    c = softness @ x / softness.sum(1)
    scales = p.load * (softness * (x - c[:, None]) ** 2).sum(1)
    return Mixture(np.outer(weights, weights).ravel(), 0 * scales, scales, p.spread)


def reference(target: Any) -> list[float] | None:
    p = target.model.values.attributes()
    if p.load == 0 or not 0 < p.spread <= 2:
        return None
    if target.kind == "root" and target.function is misfit:
        ranges = {"load": (1e-9, 1e9), "spread": (1e-6, 2.0), "observed": (-1e9, 1e9)}
        return scalar_root(target, lambda q: _law(q).mean - q.observed, ranges)
    return _law(p).reference(target) if target.function is None else None


PROBLEMS = [
    Problem(
        name="elliptic",
        description="A 1-D elliptic equation with a lognormal coefficient (level model)",
        model=LevelModel(sample, {"load": 12.0, "spread": 0.5, "observed": 1.5}, cost),
        targets={
            "mean": {},
            "var": {"alpha": 0.9},
            "es": {"alpha": 0.9},
            "probability": {"above": 2.0},
            "root": {"residual": misfit, "unknown": "load"},
        },
        reference=reference,
        functions={"misfit": misfit},
    )
]

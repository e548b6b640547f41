"""Functions as people write them are vectorised, and give what Python gives."""

import functools
import math
from collections import namedtuple
from dataclasses import dataclass

import numba
import numpy as np
import pytest
from scipy import special

from tests.kernels.compiler.harness import Compiled

Z = np.random.default_rng(1).standard_normal((45, 6))
PARAMS = {
    "n": 4,
    "a": 0.7,
    "w": np.linspace(0.5, 3.0, 6),
    "chol": np.linalg.cholesky(0.3 + 0.7 * np.eye(6)),
    "rating": [2, 0, 1, 1, 0, 2],
    "flag": np.arange(6) % 3 == 0,
    "knots": np.sort(np.random.default_rng(2).standard_normal(700)),
}
GRID, LEVELS, NAMES = np.array([-1.0, 0.0, 0.5, 2.0]), [3.0, 1.0, 4.0, 1.5], {"cap": 1.5, 0: 2.0}
MATRIX = ((1.0, 0.5), (0.2, 3.0))
Fund = namedtuple("Fund", "level regime")


@dataclass
class Terms:
    strike: float = 0.1

    def payoff(self, x):
        return max(x - self.strike, 0.0)


TERMS = Terms()


def helper(x, scale=2.0, *, shift=0.5):
    if x < -1:
        return 0
    return scale * x + shift


def bump(a, k):
    a[k] += 1.0


@numba.vectorize(["float64(float64)"])
def doubled(x):
    return 2 * x


def early_exits(z, p):
    level, paid = 1.0, 0.0
    for k in range(p.n):
        level *= math.exp(0.5 * z[k])
        if level > 1.5:
            return paid + k
        if level < 0.5:
            break
        if z[k] < 0 and k % 2:
            continue
        paid += level
    else:
        paid -= 10
    return paid * level + k


def nested_while(z, p):
    steps, x = 0, abs(z[0]) * 20
    while x > 1:
        inner = 0
        while inner < int(abs(z[1]) * 3):
            inner += 1
            if inner * z[2] > 2:
                break
        x, steps = x / 2, steps + 1 + inner
    return steps, x


def varying_range(z, p):
    total = 0
    for k in range(int(z[0] * 2), int(3 * abs(z[1])), 1 + (z[2] > 0)):
        total += k * p.w[k % 6]
    return total


def local_arrays(z, p):
    counts, path = np.zeros(3), np.empty(p.n + 1)
    path[0] = 1.0
    for k in range(p.n):
        path[k + 1] = path[k] * (1 + 0.1 * z[k])
        counts[int(z[k] > 0) + int(z[k] > 1)] += path[k]
        if z[k] < -0.5:
            bump(counts, 2)
    return counts, path[1:].mean(), path[: p.n - 1].max(), path[-1]


def carried_arrays(z, p):
    old, new = np.ones(3), np.zeros(3)
    x = p.w[:3]
    for k in range(4):
        x = x * np.exp(0.1 * z[k : k + 3][::-1])
        new[:] = old[::-1] + z[k]
        old, new = new, old
        if x[0] > 0.6:
            break
    return x, old, new


def in_place(z, p):
    x = z.copy()
    before = x * 2
    x[1:] += x[:-1]
    x *= p.w
    x[x < 0] = 0.0
    x[p.flag] -= 1
    view = x[2:4]
    view[0] = 7
    return x + before


def lists(z, p):
    values = []
    for k in range(40):
        values.append(z[k % 6] * k)
    fixed = [0.0] * 3
    for k in range(6):
        fixed[p.rating[k]] += z[k]
    short = [x * x for x in z]
    return max(values), len(values), fixed[1], tuple(short), np.array(values)[::9].sum()


def generators(z, p):
    return (
        sum(w * x for w, x in zip(p.w, z, strict=True) if x > 0),
        max(abs(x) for x in z),
        any(x > 0 or math.sqrt(-x) > 1 for x in z),
        all(1 / float(k - 2) < 0 for k in range(2)),
        tuple(z[i] + i for i in range(p.n)),
    )


def inner_functions(z, p):
    level = z[0]

    def scaled(x, by=2):
        return by * x * level

    first = scaled(z[1])
    level = level + 1
    return first + scaled(z[2], by=3)


def tuples(z, p):
    fund, state = Fund(z[0], regime=int(z[1] > 0)), (0.0, 1)
    for i, (x, level) in enumerate(zip(reversed(z), LEVELS, strict=False), 1):
        state = (state[0] + x * level, state[1] * i) if x > 0 else (1.0, state[1])
    many = (*z, *z)
    chosen = sum(many[(k * 5 + fund.regime) % 12] for k in range(5))
    return fund.level * MATRIX[fund.regime][1], state, chosen, LEVELS[p.rating[fund.regime]]


def functions_in_turn(z, p):
    x = z[0]
    for function in (math.tanh, helper, abs):
        x = function(x)
    return x


def integers(z, p):
    k, state, factorial = int(z[0] * 7), 12345, 1
    for i in range(1, 30):
        state, factorial = (state * 1103515245 + k) % 2**31, factorial * i
    return (
        k // 3,
        k % -4,
        divmod(k, p.n),
        2**k,
        (-1) ** k,
        1 << abs(k),
        k >> 1,
        state,
        1 / factorial,
    )


CASES = [
    early_exits,
    nested_while,
    varying_range,
    local_arrays,
    carried_arrays,
    in_place,
    lists,
    generators,
    inner_functions,
    tuples,
    functions_in_turn,
    integers,
    lambda z, p: (
        helper(z[0]),
        helper(z[1], shift=z[2]),
        TRIPLED(z[3]),
        TERMS.payoff(z[4]),
        doubled(z),
    ),
    lambda z, p: (np.sum(p.w * (0.5 * z[0] + z > 0.2)), np.maximum(z - 0.1, 0).mean(), z.std()),
    lambda z, p: (np.exp(p.chol @ z) * p.w, z @ p.chol, np.dot(z, p.w), (p.chol.T @ p.chol)[1, 2]),
    lambda z, p: (np.cumsum(z), np.cumprod(1 + z)[-1], np.maximum.accumulate(z), np.diff(z)),
    lambda z, p: (np.where(z > 0, np.sqrt(z), -z), np.clip(z, -1, p.a), np.argmax(z), z.min()),
    lambda z, p: (
        z[p.rating],
        z[z > 0].sum(),
        len(z[z > 0]),
        p.w[(z > 0).astype(int)],
        z[p.flag].max(),
    ),
    lambda z, p: (z.reshape(2, 3).sum(axis=0), z.reshape(-1, 2)[:, 1], np.outer(z, p.w).max(1)),
    lambda z, p: (z[:, None] * p.chol).sum(axis=1) + np.arange(6) + np.linspace(0, p.a, 6),
    lambda z, p: (np.interp(z, GRID, LEVELS), np.interp(3 * z[0], p.knots, p.knots**2)),
    lambda z, p: (np.searchsorted(p.knots, z), np.searchsorted(GRID, 0.5 * round(z[0]), "right")),
    lambda z, p: (
        np.sort(z),
        np.median(z),
        sorted(z, reverse=True)[1],
        np.concatenate((z[:2], p.w)),
    ),
    lambda z, p: (np.array([[z[0], 0], [1, z[1]]]), np.diag(z[:2]), np.append(z[:2], 1.0)),
    lambda z, p: (p.w if z[0] > 0 else p.chol[p.rating[int(z[1] > 0)]]) * z,
    lambda z, p: (
        special.ndtr(z),
        special.ndtri(special.expit(30 * z[0] - 50)),
        special.erfc(z[1]),
    ),
    lambda z, p: (z[0] % 0.3, z[1] // -0.7, round(z[2], 2), round(float(z[2]) // 0.005 * 0.005, 2)),
    lambda z, p: (z[0] ** p.n, z[1] ** -3, abs(z[2]) ** 0.5, 2.0 ** z[3], p.a ** int(3 * z[4])),
    lambda z, p: (int(z[0]) in (0, 2), -1 < z[1] < 1, not z[2] > 0, z[3] * 0 or NAMES["cap"]),
    lambda z, p: (math.sin(1e15 * z[0]), math.floor(z[1]), np.sign(z[2]), math.log(abs(z[3]), 3)),
]
TRIPLED = functools.partial(helper, scale=3)


@pytest.mark.parametrize(
    "function", CASES, ids=lambda f: f"{f.__name__}-{f.__code__.co_firstlineno}"
)
def test_it_is_vectorised_and_equals_python(function):
    compiled = Compiled(function, Z.shape[1], PARAMS)
    assert compiled.lanes.notices == ()
    assert compiled.assert_means_what_python_does(Z) == 0

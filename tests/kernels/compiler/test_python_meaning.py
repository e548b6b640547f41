"""Compiled code raises where Python does and nowhere else, and its integers do not wrap."""

import functools
import linecache
import math

import numba
import numpy as np
import pytest
import scipy.special
from scipy import special

from tests.kernels.compiler.harness import Compiled, through_numba

PARAMS = {"years": 4, "a": 4_000_000_000, "b": 3_000_000_000, "zero": 0.0, "table": [1.0, 2.0]}
RATE = 3.0


@numba.vectorize(["float64(float64)"])
def converted(x):
    return RATE * x


def sometimes_unset(z, p):
    if z[0] > 0:
        x = 1.0
    return x


def refusing(z, p):
    if z[0] > 1 or z[0] < -1:
        raise ValueError("too far")
    return 1.0


ERRORS = [
    lambda z, p: max(0.0, math.sqrt(z[0])),
    lambda z, p: math.log(z[0] + 1) > 0,
    lambda z, p: min(1.0, math.exp(1000 * z[0])),
    lambda z, p: min(1.0, 1 / max(z[0], 0.0)),
    lambda z, p: min(1.0, 1 // int(z[0]) + 1.0 % math.floor(z[0])),
    lambda z, p: max(0.0, float(z[0]) ** 0.5),
    lambda z, p: min(1.0, (1e200 * math.floor(z[0])) ** 2),
    lambda z, p: 0 * p.table[int(2 * z[0])],
    lambda z, p: int(np.sqrt(z[0])) > 0,
    sometimes_unset,
    refusing,
]
VALUES = [
    lambda z, p: (math.sqrt(z[0]) if z[0] > 0 else 0.0, z[0] > 9 and 1 / p.zero > 0),
    lambda z, p: (max(0.0, np.sqrt(z[0])), min(1.0, np.exp(1000 * z[0])), min(1.0, z[0] ** 2 / 0)),
    lambda z, p: (np.maximum(0.0, np.log(z[0])), max(np.log(z[0]), 0.0), np.log(z).max()),
    lambda z, p: ((z[0] > 0) + (z[1] > 0), (float(z[0]) > 0) + (float(z[1]) > 0), ~(z[0] > 0)),
    lambda z, p: (100 * p.years**-1, 2 ** int(3 * z[0]), math.sqrt(p.a**2 + p.b**2) / 1e9),
    lambda z, p: (int(1e30 * z[0]) / 1e30, p.a * p.b * int(z[0]) > 0, (1 << 70) * z[0]),
    lambda z, p: (special.ndtr(z[0]), scipy.special.ndtri(special.expit(z[1])), special.erf(z)),
]
Z = np.random.default_rng(3).standard_normal((45, 2))


def by_line(function):
    return str(function.__code__.co_firstlineno)


@pytest.mark.parametrize("function", ERRORS + VALUES, ids=by_line)
def test_vector_code_raises_exactly_where_python_does(function):
    compiled = Compiled(function, 2, PARAMS)
    assert compiled.lanes.notices == ()
    raising = compiled.assert_means_what_python_does(Z)
    assert 0 < raising < len(Z) if function in ERRORS else raising == 0


def choosing(functions):
    """One function of which the second normal picks one, so that numba compiles only once."""
    scope = {f"f{i}": function for i, function in enumerate(functions)}
    lines = (
        f"    if z[2] == {i}: return float(f{i}(z[:2], p) * 1.0)" for i in range(len(functions))
    )
    exec("\n".join(["def f(z, p):", *lines, "    return 0.0"]), scope)
    return scope["f"]


def test_scalar_code_raises_exactly_where_python_does():
    compiled = Compiled(through_numba(choosing(ERRORS)), 3, PARAMS)
    for i in range(len(ERRORS)):
        assert 0 < compiled.assert_means_what_python_does(np.insert(Z, 2, i, axis=1)) < len(Z)


def test_scalar_code_gives_pythons_values():
    first, second, third, fourth, fifth, _, last = VALUES

    def together(z, p):
        return first(z, p), second(z, p), third(z, p), fourth(z, p), fifth(z, p), last(z, p)

    assert Compiled(through_numba(together), 2, PARAMS).assert_means_what_python_does(Z) == 0


def overlapping(z, p):
    x = np.ones(4) * z[0]
    x[1:] += x[:-1]
    x *= x[::-1]
    return x


def test_scalar_code_reads_an_array_before_it_changes_it_in_place():
    assert Compiled(through_numba(overlapping), 2).assert_means_what_python_does(Z) == 0


def truncating(z, p):
    counts = np.array([0, 0])
    counts[0] = z[0]  # culprit
    return counts[0]


def hashing(z, p):
    return (p.a**3 + int(z[0])) % 7  # culprit


@pytest.mark.parametrize(("function", "cause"), [(truncating, "fraction"), (hashing, "64 bits")])
def test_an_integer_that_would_lose_digits_stops_with_its_line(function, cause):
    fault, _ = Compiled(function, 2, PARAMS)(Z)
    assert cause in fault.cause
    assert "# culprit" in str(fault)


def shifted(z, p, by=2.0, *, scale=3.0, table=np.array([1.0, 5.0])):  # noqa: B008
    return by + scale * z[0] + table[1] + converted(1.0)


def with_numba(z, p, by=2.0, *, scale=3.0, table=np.array([1.0, 5.0])):  # noqa: B008
    return by + scale * np.nanmax(z[:1]) + table[1] + converted(1.0)


@pytest.mark.parametrize("function", [shifted, with_numba])
def test_defaults_partials_and_the_globals_of_a_ufunc(function, monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 5.0)
    compiled = Compiled(functools.partial(function, scale=4.0), 2)
    assert bool(compiled.lanes.notices) == (function is with_numba)
    np.testing.assert_allclose(compiled(Z)[:, 0], 2 + 4 * Z[:, 0] + 5 + 5)


def recursive(z, p):
    return countdown(int(abs(z[0]) * 3))


def countdown(n):
    return 1.0 if n <= 0 else 0.5 * countdown(n - 1)  # culprit


def filtering(z, p):
    kept = [abs(z[0])]
    while kept[-1] > 0.1:
        kept.append(kept[-1] / 2)  # culprit
    return len(kept)


def aliased(z, p):
    a, b = np.zeros(2), np.ones(2)
    either = a if z[0] > 0 else b
    either[0] = 5.0  # culprit
    return a + b


def angled(z, p):
    return math.atan(z[0]) + special.gammaln(3 + abs(z[1]))  # culprit


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (recursive, "calls `countdown` recursively"),
        (filtering, "builds a list of a length that does not follow"),
        (aliased, "array that has two names"),
        (angled, "calls atan, which takes one sample at a time"),
    ],
)
def test_a_notice_gives_the_cause_and_the_line(function, cause):
    compiled = Compiled(function, 2)
    notice = compiled.lanes.notices[0]
    assert cause in notice
    line = int(notice.partition("test_python_meaning.py, line ")[2].partition(",")[0])
    assert "# culprit" in linecache.getline(__file__, line)
    assert compiled.assert_means_what_python_does(Z) == 0

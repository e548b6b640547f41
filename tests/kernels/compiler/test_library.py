"""Lengths that differ between samples, values that are not numbers, and the wider library."""

import bisect
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import mlsa_dist as mlsa
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg
from tests.kernels.compiler.harness import Compiled

Z = np.random.default_rng(1).standard_normal((45, 6))
PARAMS = {
    "n": 3,
    "term": 0.7,
    "w": np.linspace(0.5, 3.0, 6),
    "deaths": np.linspace(0.001, 0.3, 60),
    "matrix": 0.3 + 0.7 * np.eye(3),
    "rating": [2, 0, 1, 1, 0, 2],
}
RECOVERY = {0: 0.2, 1: 0.4, 2: 0.6}
BENEFITS = {"active": -1.0, "sick": 4.0}


@dataclass(frozen=True)
class Option:
    strike: float
    kind: str

    def payoff(self, x):
        return max(x - self.strike if self.kind == "call" else self.strike - x, 0.0)


BOOK = [Option(i / 200, "call" if i % 3 else "put") for i in range(300)]
TRADES = [{"kind": "swap", "rate": 0.1}, {"kind": "cap", "strike": 0.2}] * 100


def slices_by_sample(z, p):
    path, k = np.cumsum(z), int(2 * z[0])
    path[k::2] = -1.0
    age = 30 + k
    alive = np.cumprod(1 - p.deaths[age : age + 6])
    return path[: k + 1].sum(), alive @ z, sum(reversed(z[k:])), np.append(z[k::-2], 1.0).max()


def entries_under_masks(z, p):
    hits, gains, x = np.where(z > 0.5)[0], z[z > 0], np.zeros(6)
    x[z < 0] = p.w[z < 0] * z[z < 0]
    rows = z.reshape(3, 2)[z[:3] > 0]
    first = hits[0] if len(hits) else -1
    return first, x, np.sort(gains)[-2:].sum(), np.diff(gains).sum(), rows.sum(axis=0)


def a_mask_that_changes(z, p):
    mask = np.arange(6) < 3
    mask[0] = z[0] < 9
    early = z[mask]
    mask[:] = ~mask
    return (early * z[mask]).sum()


def lists_by_sample(z, p):
    flows = []
    for k in range(p.n):
        flows.append(z[k])
        if z[k] > 0.5:
            break
    gains = [x for x in z if x > 0]
    return sum(x / 1.1**k for k, x in enumerate(flows)), len(gains), max(gains, default=-1.0)


def none_and_strings(z, p):
    default, state, paid = None, "active", 0.0
    for k in range(len(z)):
        if state != "dead":
            paid += BENEFITS[state]
            state = "dead" if z[k] > 1 else "sick" if z[k] > 0 else state
        if default is None and z[k] < -1:
            default = k
    return paid, state in ("sick", "dead"), 0.0 if default is None else p.w[default] / (default + 1)


def books_of_objects(z, p):
    terms = (trade["rate"] if trade["kind"] == "swap" else trade["strike"] for trade in TRADES)
    recovered = RECOVERY[p.rating[int(z[1] > 0)]]
    return sum(option.payoff(z[0]) for option in BOOK), sum(terms), recovered


def a_total_that_becomes_an_array(z, p):
    total = 0
    for k in range(p.n):
        total += z[k] * p.w
    return total


def arrays_that_change_length(z, p):
    values, kept, grown = np.exp(z[0] * np.linspace(-1, 1, 200)), p.w, np.array([])
    for _ in range(199):
        values = np.maximum((values[1:] + values[:-1]) / 2, 1.0)
    for k in range(p.n):
        kept = kept[z[: len(kept)] < 1 - k / 2]
    for k in range(3):
        grown = np.append(grown, z[k])
    return values[0], kept.sum(), grown, (z[:2] if z[0] > 0 else z[3:]).mean()


def a_long_list_of_arrays(z, p):
    path = [np.ones(2)]
    for k in range(200):
        path.append(path[-1] * np.exp(0.01 * z[k % 5 : k % 5 + 2]))
    return np.array(path).mean(axis=0), sum(path), path[3] + 1


@dataclass
class Policy:
    value: float
    claims: int = 0

    def grow(self, rate):
        self.value *= 1 + rate
        if self.value < 1:
            self.claims += 1


def state_in_objects_and_dicts(z, p):
    policy, accounts = Policy(1.0), {"cash": 1.0, "debt": 2.0}
    same = accounts
    for name in accounts:
        accounts[name] *= z[0]
    for k in range(len(z)):
        policy.grow(0.1 * z[k])
        if z[k] > 1:
            break
        accounts["cash"] += policy.value
    pick = math.exp if z[1] > 0 else abs
    return policy.claims, sum(same.values()), pick(Option(z[2], "put").payoff(same.get("cash")))


def lengths_from_floats(z, p):
    steps = int(np.ceil(p.term / 0.25))
    times = np.arange(0.25, p.term + 0.2, 0.25)
    return np.ones(steps) * z[:steps] * times, np.eye(p.n) @ z[:3]


def python_idioms(z, p):
    with np.errstate(invalid="ignore"):
        roots = np.nan_to_num(np.sqrt(z))
    scaled = functools.partial(np.multiply, p.term)
    return (
        roots,
        twice if (twice := 2 * z[0]) > 0 else 0.0,
        max(range(3), key=lambda i: z[i]),
        sum(map(scaled, z)),
        max(itertools.accumulate(z)),
        sum(a * b for a, b in itertools.pairwise(z)),
        functools.reduce(lambda a, b: a / 2 + b, z),
        bisect.bisect(p.w, 2 * z[0]),
        math.fsum(z) + math.factorial(int(abs(z[0]) * 3)) + math.isclose(z[0], 0, abs_tol=0.5),
    )


def linear_algebra(z, p):
    matrix, sectors = z[:4].reshape(2, 2), np.zeros(3)
    np.add.at(sectors, p.rating, z)
    return (
        np.linalg.cholesky(p.matrix + np.diag(z[:3] ** 2)),
        np.linalg.solve(matrix, z[4:]),
        np.einsum("i,ij,j", z[:3], np.tril(p.matrix), z[3:]),
        np.linalg.norm(matrix, 1, axis=0),
        sectors,
    )


def comprehensions(z, p):
    """Python 3.12 and later write these into the function, and restore `x` after each."""
    x = z[0]
    if x > 0:
        x = x + sum([x for x in z if x > 0])
    pairs = [x * y if x > y else y for x in z[:2] for y in z[2:]]
    with np.errstate(all="ignore"):
        nested = [sum([x for x in z if x > y]) for y in z[:2]]
    return x, max(pairs), nested[0] + nested[1], sum([k for k in range(4) if k != 2])


CASES = [
    comprehensions,
    slices_by_sample,
    entries_under_masks,
    a_mask_that_changes,
    lists_by_sample,
    none_and_strings,
    books_of_objects,
    a_total_that_becomes_an_array,
    arrays_that_change_length,
    a_long_list_of_arrays,
    state_in_objects_and_dicts,
    lengths_from_floats,
    python_idioms,
    linear_algebra,
    lambda z, p: (
        np.roll(z, 2),
        np.tile(z[:2], 2),
        np.repeat(z[:2], 2),
        np.r_[0, z],
        *np.split(z, 2),
    ),
    lambda z, p: (np.insert(z, 1, 0), np.vstack((z, z)), np.stack((z, p.w), axis=1), np.diff(z, 2)),
    lambda z, p: (np.argsort(z.round(), kind="stable"), np.quantile(z, [0.1, 0.9]), np.ptp(z)),
    lambda z, p: (
        np.select([z < -1, z < 1], [0, z], 2),
        np.digitize(z, [1, 0]),
        np.isin(z > 0, [1]),
    ),
    lambda z, p: (np.trapezoid(z, p.w), np.polyval(p.w, z), np.convolve(z, p.w[:4], "same")),
    lambda z, p: (
        stats.norm.cdf(z, 1, 2),
        stats.norm.pdf(z[0]),
        stats.norm.ppf(special.softmax(z)),
    ),
    lambda z, p: (special.logsumexp(z.reshape(2, 3), axis=1), np.average(z, weights=p.w)),
]


@pytest.mark.parametrize(
    "function", CASES, ids=lambda f: f"{f.__name__}-{f.__code__.co_firstlineno}"
)
def test_it_is_vectorised_and_equals_python(function):
    compiled = Compiled(function, Z.shape[1], PARAMS)
    assert compiled.lanes.notices == ()
    assert compiled.assert_means_what_python_does(Z, rtol=1e-11) == 0


def sometimes_none(z, p):
    time = None
    if z[0] > 0:
        time = z[1]
    return max(0.0, 2 * time)  # culprit


@pytest.mark.parametrize(
    "function",
    [
        sometimes_none,
        lambda z, p: z[z > 1].max() + z[z > 0][1],  # culprit
        lambda z, p: RECOVERY[int(2 * z[0])],  # culprit
        lambda z, p: TRADES[int(z[0] > 0)]["rate"],  # culprit
        lambda z, p: np.linalg.cholesky(np.array([[1, z[0]], [z[0], 1]])),  # culprit
    ],
)
def test_what_python_raises_stops_at_the_users_line(function):
    compiled = Compiled(function, Z.shape[1], PARAMS)
    assert compiled.lanes.notices == ()
    assert 0 < compiled.assert_means_what_python_does(Z) < len(Z)
    assert "# culprit" in str(compiled(Z)[0])


def payments(u, p):
    return np.ones(int(p.term / 0.25)).sum() + 0 * u[0]


def test_a_float_that_sets_a_length_is_compiled_in_only_while_it_is_fixed():
    model = mlsa.PlainModel(payments, 1, {"term": 1.0})

    def drawn(model, **varied):
        return mlsa.Mean(model).sampler([Leg(1)], Stream.named("test"), varied).draw(1).item()

    assert (drawn(model), drawn(model.with_params({"term": 2.0}))) == (4, 8)
    assert drawn(model.varying(("term",)), term=3.0) == 12


def test_a_refusal_names_what_was_called():
    with pytest.raises(mlsa.ModelError, match=r"(?s)calls `scipy.stats.t.ppf`.*mlsa.marginal"):
        Compiled(lambda z, p: sum(stats.t.ppf(special.ndtr(x), 4) for x in z), 2)


def test_a_law_of_scipy_has_a_fingerprint_that_lasts():
    def digest(law):
        np.random.random()
        return Reach({"f": lambda z, p: law.cdf(z[0])}).digest

    laws = stats.norm, stats.logistic, stats.norm(1), stats.norm(scale=2)
    assert len({digest(law) for law in laws * 2}) == len(laws)

"""Levels and iteration counts on nested models, against the papers' formulas and their purpose."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.methods.sa.tail_risk import ES, VAR, plan_of


def counts(name, accuracy, target=VAR, power=None, **own):
    jobs = plan_of(name, target, accuracy, step={"gain": 1, "power": power}, **own).jobs
    return [job.legs[0].resolution for job in jobs], [job.iterations for job in jobs]


def allocated(shares, costs, accuracy, rate, scale):
    return np.ceil(scale * accuracy ** (-2 / rate) * costs.sum() ** (1 / rate) * shares).tolist()


@pytest.mark.parametrize(
    ("name", "own", "expected"),
    [
        ("exact-sa", {"scale": 3}, ([0], [3 * 64**2])),
        ("sa", {"power": 0.75}, ([64], [2**16])),
        ("sa", {"power": 0.75, "averaged": True}, ([64], [64**2])),
        ("adaptive-sa", {"coarsest": 4}, ([16], [64**2])),
        ("adaptive-sa", {"coarsest": 4, "ratio": 4}, ([16], [64**2])),
        ("adaptive-sa", {"coarsest": 4, "moments": 8}, ([32], [64**2])),
        (
            "adaptive-sa",
            {"coarsest": 4, "moments": 8, "saturation": {"power": 0.4}},
            ([32], [2**15]),
        ),
        ("mlsa", {"coarsest": 16, "target": ES, "scale": 5}, ([16, 32, 64], [2560, 1280, 640])),
    ],
)
def test_counts_worked_by_hand(name, own, expected):
    assert counts(name, 1 / 64, **own) == expected


@pytest.mark.parametrize("ratio", [2, 3, 5])
def test_an_exact_power_adds_no_level(ratio):
    accuracy = 1 / (3 * ratio**6)
    assert len(counts("mlsa", accuracy, coarsest=3, ratio=ratio)[0]) == 7
    assert len(counts("adaptive-mlsa", accuracy, coarsest=3, ratio=ratio)[0]) == 4
    assert len(counts("adaptive-mlsa", accuracy * 0.999, coarsest=3, ratio=ratio)[0]) == 5


@pytest.mark.parametrize(
    ("name", "own", "rate", "variance"),
    [
        ("mlsa", {}, 1, lambda h: h**0.5),
        ("mlsa", {"power": 0.8}, 0.8, lambda h: h**0.5),
        ("mlsa", {"framework": "gaussian"}, 1, lambda h: (-h * np.log(h)) ** 0.5),
        ("mlsa", {"moments": 5}, 1, lambda h: h ** (5 / 12)),
        ("mlsa", {"moments": 5, "averaged": True}, 1, lambda h: h**0.5),
        ("adaptive-mlsa", {"power": 0.8}, 0.8, lambda h: h),
        ("adaptive-mlsa", {"framework": "gaussian"}, 1, lambda h: -h * np.log(h)),
        ("adaptive-mlsa", {"moments": 6, "averaged": True}, 1, lambda h: h**0.75),
    ],
)
def test_counts_are_the_cheapest_with_a_squared_error_of_epsilon_squared(name, own, rate, variance):
    sizes, iterations = map(np.array, counts(name, 1 / 256, coarsest=8, **own))
    variances = variance(1 / sizes)
    assert variances @ iterations ** -float(rate) == pytest.approx(256**-2, rel=1e-3)

    def cost(logs):
        tried = np.exp(logs)
        return math.log(tried @ sizes) + math.log(256**2 * variances @ tried**-rate) / rate

    least = math.exp(minimize(cost, np.zeros(len(sizes))).fun)
    assert iterations @ sizes == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(("delta", "beta"), [(0.95, 1.0), (0.6, 0.9), (1.0, 1.0), (0.9, 0.8)])
@pytest.mark.parametrize("p", [3, 11])
def test_adaptive_counts_under_moments_are_the_papers(p, delta, beta):
    own = {"coarsest": 4, "moments": p, "saturation": {"power": delta}, "scale": 7}
    sizes, iterations = counts("adaptive-mlsa", 1 / 100, power=beta, **own)
    h, t, b = 1 / np.array(sizes), (p - 2) / (p + 2), min(delta, beta)
    below = 2 * (1 + p) * (delta + (1 + b) * p)
    if delta < beta:
        a = p * ((5 + 3 * t) * p + 4 + 2 * t)
        c = (3 * (1 + t) - 2 * delta) * p**2 + (2 * (1 + t) + delta * (1 + 3 * t)) * p
        c += 2 * delta * (1 + t)
    else:
        a = p * (2 + (3 + t) * p)
        c = -p * ((2 * beta - 1 - t) * p + 2 * beta - (1 + t) * delta)
    assert len(sizes) - 1 == math.ceil(math.log2(25) / (1 + t))
    assert iterations == allocated(h ** (a / below), h ** (c / below), 1 / 100, b, 7)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("mlsa", {}),
        ("mlsa", {"moments": 4}),
        ("adaptive-sa", {}),
        ("adaptive-sa", {"moments": 6, "saturated": False}),
        ("adaptive-mlsa", {}),
        ("adaptive-mlsa", {"moments": 6, "saturated": False}),
        ("adaptive-mlsa", {"moments": 6, "saturated": False, "saturation": {"power": 1}}),
        ("adaptive-mlsa", {"moments": 6, "saturated": False, "averaged": True}),
    ],
)
def test_the_stated_exponent_is_that_of_the_planned_cost(name, own):
    coarse, fine = (plan_of(name, VAR, 2.0**-k, coarsest=1, **own) for k in (12, 18))
    growth = math.log2(sum(j.cost for j in fine.jobs) / sum(j.cost for j in coarse.jobs)) / 6
    # Logarithms, and sums over levels that are slow to settle, add a little.
    assert -0.01 < growth - fine.cost_exponent < 0.2

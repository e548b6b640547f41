import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.methods.sa.allocation import romberg_grids
from tests.methods.sa.roots import LEVEL, NESTED, SDE, linear, plan_of

ROOT = mlsa.Root(SDE, linear, "theta")
LONG = mlsa.Root(replace(SDE, horizon=2.0), linear, "theta")
TRIPLING = mlsa.Root(replace(LEVEL, ratio=3), linear, "theta")


@pytest.mark.parametrize(
    ("name", "target", "n", "more", "expected"),
    [
        ("exact-sa", mlsa.Root(NESTED, linear, "theta"), 10, {}, {(0,): 200}),
        ("sa", ROOT, 100, {}, {(100,): 20_000}),
        ("sa", LONG, 100, {"scale": 3}, {(100,): 60_000}),
        ("sa", ROOT, 16, {"step": {"gain": 1, "power": 0.8}}, {(16,): 1024}),
        ("sa", ROOT, 100, {"averaged": True}, {(100,): 10_000}),
        ("sa", ROOT, 100, {"weak_order": 2}, {(10,): 20_000}),
        ("sa", mlsa.ValueAtRisk(SDE, 0.7), 100, {"start": 0}, {(100,): 20_000}),
        ("sa", TRIPLING, 10, {}, {(27,): 1458}),
        ("romberg-sa", ROOT, 256, {}, {(16,): 131_072, (256, 16): 8192}),
        ("romberg-sa", LONG, 100, {}, {(10,): 20_000, (100, 10): 4000}),
        ("mlsa", ROOT, 16, {"ratio": 4}, {(1,): 512, (4, 1): 768, (16, 4): 192}),
        ("mlsa", LONG, 25, {"ratio": 5}, {(1,): 1250, (5, 1): 4000, (25, 5): 800}),
        ("mlsa", ROOT, 16, {"coarsest": 4}, {(4,): 512, (8, 4): 128, (16, 8): 64}),
        ("mlsa", TRIPLING, 9, {}, {(1,): 162, (3, 1): 216, (9, 3): 72}),
    ],
)
def test_counts_worked_by_hand(name, target, n, more, expected):
    jobs = plan_of(name, target, 1 / n, **{"step": {"gain": 2}} | more).jobs
    assert {tuple(leg.resolution for leg in job.legs): job.iterations for job in jobs} == expected


def test_a_framework_asks_for_the_counts_of_an_indicator():
    own = {"start": 0, "coarsest": 2, "framework": "lipschitz"}
    on_paths, nested = (
        [
            job.iterations
            for job in plan_of("mlsa", mlsa.ValueAtRisk(model, 0.7), 1 / 32, **own).jobs
        ]
        for model in (SDE, NESTED)
    )
    assert on_paths == nested


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.integers(2, 10**6), st.floats(1 / 3, 1 / 2))
def test_rombergs_coarse_grid_divides_the_fine_one_and_is_near_its_ideal(n, split):
    coarse, fine = romberg_grids(n, split)
    assert fine % coarse == 0 and coarse < fine and n <= fine < n + coarse
    assert 1 / 2 <= coarse / n**split <= 2


@pytest.mark.parametrize(("name", "logs"), [("sa", 0), ("romberg-sa", 0), ("mlsa", 2)])
@pytest.mark.parametrize("power", [1.0, 0.8])
def test_the_stated_exponent_is_that_of_the_planned_cost(name, logs, power):
    sizes = [2**9, 2**18]
    plans = [plan_of(name, ROOT, 1 / n, step={"gain": 1e-2, "power": power}) for n in sizes]
    costs = [sum(job.cost for job in plan.jobs) for plan in plans]
    slope = np.log(costs[1] / costs[0] / 2 ** (logs if power == 1 else logs * 0.625)) / math.log(
        512
    )
    assert slope == pytest.approx(plans[0].cost_exponent, abs=0.05)

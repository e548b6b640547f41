"""Nested Monte Carlo on the two insurance problems. Times are for one inner sample."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numba import njit

import mlsa_dist as mlsa
from benchmarks import arrays
from benchmarks.timing import Case, planned_jobs, timed_job

INNER = 32
CAPITAL = mlsa.catalog.get("vasicek-scr").model.params["capital"]
LEVEL, KEPT = 0.0364 + 0.5061 * 0.006 / 0.1449, math.exp(-0.1449)
SHARED = (1 - KEPT) / 0.1449
OWN, APART = math.sqrt(SHARED * (1 + KEPT) / 2 - SHARED**2), math.sqrt(1 - 0.0597**2)


@njit(error_model="numpy")
def alm_loop(rng, scenarios):
    hits = 0
    for _ in range(scenarios):
        gain = 0.06875 + 0.15 * rng.standard_normal()
        first_reserve = 1000 * (1 + max(0.85 * gain, 0.0))
        first_assets, total = 1000 * math.exp(gain) - 0.02 * first_reserve, 0.0
        for _ in range(INNER):
            assets, reserve = first_assets, 0.98 * first_reserve
            for year in range(9):
                gain = 0.03875 + 0.15 * rng.standard_normal()
                reserve *= 1 + max(0.85 * gain, 0.0)
                paid = reserve * (0.02 if year < 8 else 1.0)
                assets, reserve = assets * math.exp(gain) - paid, reserve - paid
            total += assets
        hits += -166.250323 - math.exp(-0.45) * total / INNER <= 252.76
    return hits / scenarios


@njit(error_model="numpy", inline="always")
def vasicek_year(rng, assets, account, rate):
    a, b, c = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
    after = LEVEL + (rate - LEVEL) * KEPT + 0.006 * (SHARED * a + OWN * b)
    interest = LEVEL + (rate - after + 0.006 * a) * (1 / 0.1449)
    grown = assets * math.exp(interest - 0.5 * 0.0428**2 + 0.0428 * (APART * c - 0.0597 * a))
    earnings = 0.5 * (grown - assets)
    credit = max(0.035 * account, 0.9 * earnings)
    flow = max(earnings - credit, 0.0) - max(account + credit - grown, 0.0)
    return grown - flow, account + credit, after, interest, flow


@njit(error_model="numpy")
def vasicek_loop(rng, scenarios):
    hits = 0
    for _ in range(scenarios):
        first, total = vasicek_year(rng, 11_000.0, 10_000.0, 0.0419), 0.0
        for _ in range(INNER):
            assets, account, rate, _, capital = first
            discount = 1.0
            for _ in range(9):
                assets, account, rate, interest, flow = vasicek_year(rng, assets, account, rate)
                discount *= math.exp(-interest)
                capital += discount * flow
            total += capital + discount * (assets - account)
        hits += CAPITAL - 0.957948 * total / INNER <= 620
    return hits / scenarios


def case(name, loop, scenarios, baseline):
    target, rng = mlsa.catalog.get(name).target("probability"), np.random.default_rng(0)
    settings = {"resolution": INNER, "variance": 1.0, "bias_constant": 1.0}
    job = replace(planned_jobs(target, "mc", 0.1, **settings)[0], samples=scenarios)

    def plain():
        loop(rng, scenarios)
        return scenarios * INNER

    normals = target.model.inner_dim + target.model.outer_dim / INNER
    others = partial(baseline, INNER), (baseline.__name__, str(INNER))
    return Case(
        f"Nested Monte Carlo, `{name}`, {INNER} inner samples",
        timed_job(target, job),
        plain,
        normals,
        *others,
    )


def cases():
    return [
        case("alm", alm_loop, 2**14, arrays.alm),
        case("vasicek-scr", vasicek_loop, 2**13, arrays.vasicek),
    ]

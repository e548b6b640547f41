"""Coupled Euler steps, root chains and `mlrm`, against plain numba loops on NumPy's Generator.

Times are for one time step, fine or coarse.
"""

import math
from dataclasses import replace

import numpy as np
from numba import njit

from benchmarks import arrays
from benchmarks.timing import Case, planned_jobs, timed_job
from mlsa_dist import catalog
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

STEPS, PATHS = 64, 2**18


@njit(error_model="numpy", inline="always")
def euler_pair(rng, steps, spot, rate, vol):
    h, root = 1.0 / steps, math.sqrt(1.0 / steps)
    fine = coarse = spot
    for _ in range(steps // 2):
        first, second = root * rng.standard_normal(), root * rng.standard_normal()
        fine += fine * (rate * h + vol * first)
        fine += fine * (rate * h + vol * second)
        coarse += coarse * (2 * rate * h + vol * (first + second))
    return fine, coarse


@njit(error_model="numpy")
def euler_pairs(rng, paths, steps, spot, rate, vol, strike):
    total = 0.0
    for _ in range(paths):
        fine, coarse = euler_pair(rng, steps, spot, rate, vol)
        total += max(fine - strike, 0.0) - max(coarse - strike, 0.0)
    return total


@njit(error_model="numpy")
def two_factor_pairs(rng, paths, steps, spot, rate, vol1, vol2, rho, strike):
    h, total = 1.0 / steps, 0.0
    root, rest = math.sqrt(h), math.sqrt(1 - rho * rho)
    for _ in range(paths):
        x = y = coarse_x = coarse_y = spot
        for _ in range(steps // 2):
            sum_x = sum_y = 0.0
            for _ in range(2):
                dx = root * rng.standard_normal()
                dy = rho * dx + rest * root * rng.standard_normal()
                x += x * (rate * h + vol1 * dx)
                y += y * (rate * h + vol2 * dy)
                sum_x, sum_y = sum_x + dx, sum_y + dy
            coarse_x += coarse_x * (2 * rate * h + vol1 * sum_x)
            coarse_y += coarse_y * (2 * rate * h + vol2 * sum_y)
        total += max(max(x, y) - strike, 0.0) - max(max(coarse_x, coarse_y) - strike, 0.0)
    return total


@njit(error_model="numpy")
def strike_pair(rng, iterations, steps, spot, rate, vol, price):
    discount, theta, eta = math.exp(-rate), 100.0, 100.0
    for n in range(1, iterations + 1):
        fine, coarse = euler_pair(rng, steps, spot, rate, vol)
        gamma = 3.0 / (20 + n)
        theta -= gamma * (price - discount * max(fine - theta, 0.0))
        eta -= gamma * (price - discount * max(coarse - eta, 0.0))
    return theta - eta


@njit(error_model="numpy")
def milstein_factor(rate, vol, h, dw):
    return 1.0 + rate * h + vol * dw + 0.5 * vol * vol * (dw * dw - h)


@njit(error_model="numpy")
def volatility_pair(rng, iterations, steps, spot, rate, strike, price):
    h, discount = 2.0 / steps, math.exp(-2.0 * rate)
    root, theta, eta = math.sqrt(h), 0.1, 0.1
    for n in range(1, iterations + 1):
        fine = coarse = spot
        for _ in range(steps // 2):
            first, second = root * rng.standard_normal(), root * rng.standard_normal()
            fine *= milstein_factor(rate, theta, h, first) * milstein_factor(rate, theta, h, second)
            coarse *= milstein_factor(rate, eta, 2 * h, first + second)
        gamma = 0.4 / n
        theta = min(max(theta - gamma * (discount * max(fine - strike, 0.0) - price), 0.05), 0.5)
        eta = min(max(eta - gamma * (discount * max(coarse - strike, 0.0) - price), 0.05), 0.5)
    return theta - eta


@njit(error_model="numpy")
def implied_volatility(rng, count, spot, rate, strike, price):
    """`mlrm` with M = 4, α = b = 1 and r = 3. Returns the volatility and the time steps taken."""
    vol, cost, discount = 0.1, 0, math.exp(-2.0 * rate)
    for n in range(1, count + 1):
        z, level, steps = -price, 1, 4
        while level == 1 or steps // 4 < n * n:
            paths, h, total = math.ceil(n**3 / 8.0**level), 2.0 / steps, 0.0
            root = math.sqrt(h)
            for _ in range(paths):
                fine = coarse = spot
                for _ in range(steps // 4):
                    whole = 0.0
                    for _ in range(4):
                        dw = root * rng.standard_normal()
                        fine *= milstein_factor(rate, vol, h, dw)
                        whole += dw
                    if level > 1:
                        coarse *= milstein_factor(rate, vol, 4 * h, whole)
                total += max(fine - strike, 0.0) - (level > 1) * max(coarse - strike, 0.0)
            z += discount * total / paths
            cost += paths * (steps + (level > 1) * steps // 4)
            level, steps = level + 1, 4 * steps
        vol = min(max(vol - 0.7 / n * z, 0.05), 0.5)
    return vol, cost


@njit(error_model="numpy")
def single_steps(rng, paths, spot, rate, vol, strike):
    total, squares, discount = 0.0, 0.0, math.exp(-rate)
    for _ in range(paths):
        payoff = discount * max(spot + spot * (rate + vol * rng.standard_normal()) - strike, 0.0)
        total, squares = total + payoff, squares + payoff * payoff
    return paths, total, squares


def coupled_paths(target):
    def run():
        sampler = target.sampler([Leg(STEPS), Leg(STEPS // 2)], Stream.named("benchmark"))
        sum((x[0] - x[1]).sum() for x in sampler.chunks(PATHS))
        return sampler.cost

    return run


def plain(loop, paths, *params):
    rng = np.random.default_rng(1)

    def run():
        loop(rng, paths, STEPS, *params)
        return 1.5 * STEPS * paths

    return run


def cases():
    rng = np.random.default_rng(1)
    strike, vol = catalog.get("gbm").target("root"), catalog.get("implied-volatility").target()
    call = catalog.get("gbm").target("mean")
    best = catalog.get("implied-correlation").target("mean", {"rho": 0.5})
    price, quote = strike.model.params["price"], (10.0, 0.01, 11.0, vol.model.params["price"])
    pair = planned_jobs(strike, "mlsa", 1 / STEPS, step={"gain": 3, "offset": 20}, scale=256)[-1]
    moving = planned_jobs(vol, "mlsa", 1 / STEPS, step={"gain": 0.4}, scale=512)[-1]
    batched = replace(moving, batch=1024)
    chain = planned_jobs(vol, "mlrm", 128**-2, ratio=4, noise_decay=3, step={"gain": 0.7})[0]
    one_step = planned_jobs(call, "mc", 0.1, resolution=1, variance=1.0, bias_constant=1.0)[0]
    return [
        Case(
            "Level 0 of an SDE: one step and a payoff",
            timed_job(call, replace(one_step, samples=2**23)),
            lambda: single_steps(rng, 2**23, 100.0, 0.05, 0.4, 100.0)[0],
            1.0,
            arrays.first_level,
            ("first-level",),
        ),
        Case(
            "Coupled Euler step",
            coupled_paths(call),
            plain(euler_pairs, PATHS, 100.0, 0.05, 0.4, 100.0),
            2 / 3,
            arrays.euler,
            ("euler",),
        ),
        Case(
            "Coupled Euler step, two factors",
            coupled_paths(best),
            plain(two_factor_pairs, PATHS, 100.0, 0.05, 0.3, 0.4, 0.5, 100.0),
            4 / 3,
            arrays.two_factors,
            ("two-factors",),
        ),
        Case(
            "Coupled root chains, unknown in the residual",
            timed_job(strike, pair),
            plain(strike_pair, pair.iterations, 100.0, 0.05, 0.4, price),
            2 / 3,
            arrays.strike_chains,
            ("strike-chains",),
        ),
        Case(
            "Coupled root chains, unknown in the dynamics",
            timed_job(vol, moving, 1.5 * STEPS * moving.iterations),
            plain(volatility_pair, moving.iterations, *quote),
            2 / 3,
            cpp=("volatility-chains",),
        ),
        Case(
            "The same with `batch = 1024`",
            timed_job(vol, batched, 1.5 * STEPS * moving.iterations),
            plain(volatility_pair, moving.iterations, *quote),
            2 / 3,
            cpp=("volatility-chains",),
        ),
        Case(
            "`mlrm` on implied volatility",
            timed_job(vol, chain),
            lambda: implied_volatility(rng, chain.iterations, *quote)[1],
            0.9,
            arrays.mlrm,
            ("mlrm",),
        ),
    ]

"""VaR chains on nested models, at few inner samples and at many. Times are for one inner sample."""

import math
from dataclasses import replace

import numpy as np
from numba import njit

import mlsa_dist as mlsa
from benchmarks.timing import Case, planned_jobs, timed_job
from mlsa_dist.catalog.swap import coupons
from mlsa_dist.models import Leg

SAMPLES = 2**24
SWAP = mlsa.catalog.get("swap").target()
SECOND, THIRD, FOURTH = coupons(SWAP.model.values.attributes())


def scenario(u, p):
    return p.spot * math.exp(p.vol * u[0])


def loss(y, z, p):
    return max(p.strike - y * math.exp(p.vol * z[0]), 0.0)


PUT = mlsa.ValueAtRisk(
    mlsa.NestedModel(scenario, loss, 1, 1, {"spot": 100.0, "strike": 95.0, "vol": 0.1}), 0.99
)


# Each baseline serves twice: compiled, with `size` None, and on NumPy's arrays.
def option_scenario(rng, size):
    return math.sqrt(0.5) * rng.standard_normal(size)


def option_loss(y, rng, size):
    return (y + math.sqrt(0.5) * rng.standard_normal(size)) ** 2 - 1.0


def option_exact(y, rng, size):
    return y * y - 0.5


def swap_scenario(rng, size):
    return np.exp(0.2 * math.sqrt(7 / 360) * rng.standard_normal(size) - 0.02 * 7 / 360)


def swap_loss(y, rng, size):
    a = y * np.exp(0.2 * math.sqrt(83 / 360) * rng.standard_normal(size) - 0.02 * 83 / 360)
    b = a * np.exp(0.1 * rng.standard_normal(size) - 0.005)
    c = b * np.exp(0.1 * rng.standard_normal(size) - 0.005)
    return SECOND * (a - 1.0) + THIRD * (b - 1.0) + FOURTH * (c - 1.0)


def put_scenario(rng, size):
    return 100.0 * np.exp(0.1 * rng.standard_normal(size))


def put_loss(y, rng, size):
    return np.maximum(95.0 - y * np.exp(0.1 * rng.standard_normal(size)), 0.0)


def compiled_chain(scenario, loss):
    scenario, loss = (njit(inline="always", error_model="numpy")(f) for f in (scenario, loss))

    @njit(error_model="numpy")
    def chain(rng, iterations, inner, xi, gain, alpha):
        odds = 1 / (1 - alpha)
        for n in range(1, iterations + 1):
            y, total = scenario(rng, None), 0.0
            for _ in range(inner):
                total += loss(y, rng, None)
            xi -= gain / (100 + n) * (1 - (total / inner >= xi) * odds)
        return xi

    return chain


def array_chain(scenario, loss):
    """NumPy draws the samples, in blocks that fit the cache. The recursion cannot be vectorised."""

    def chain(rng, iterations, inner, xi, gain, alpha):
        block, n = max(2**14 // inner, 1), 100
        for _ in range(iterations // block):
            for x in loss(scenario(rng, (block, 1)), rng, (block, inner)).mean(1).tolist():
                n += 1
                xi -= gain / n * (1 - (x >= xi) / (1 - alpha))
        return xi

    return chain


def case(name, target, functions, start, gain, inner):
    """`inner` is 0 for exact samples."""
    rng, each = np.random.default_rng(1), max(inner, 1)
    iterations = SAMPLES // each // (target.model.inner_dim if inner else 4)
    (job,) = planned_jobs(target, "sa", 1 / 2, start=start, step={"gain": gain, "offset": 100})
    job = replace(job, legs=(Leg(inner),), iterations=iterations)

    def timed(chain):
        def run():
            chain(rng, iterations, each, start, gain, target.alpha)
            return iterations * each

        return run

    return Case(
        f"VaR chain, {name}, " + (f"{inner} inner samples" if inner else "exact samples"),
        timed_job(target, job),
        timed(compiled_chain(*functions)),
        (1 + inner * target.model.inner_dim) / each,
        timed(array_chain(*functions)),
        (name, str(inner), str(iterations)),
    )


def cases():
    option = mlsa.catalog.get("quadratic-option").target()
    nested = option_scenario, option_loss
    return [
        *(case("option", option, nested, 2.0, 1.0, inner) for inner in (512, 32, 16, 4)),
        case("option", option, (option_scenario, option_exact), 2.0, 1.0, 0),
        *(case("swap", SWAP, (swap_scenario, swap_loss), 220.0, 200.0, k) for k in (512, 32, 4)),
        *(case("put", PUT, (put_scenario, put_loss), 16.0, 3.0, k) for k in (512, 32, 4)),
    ]

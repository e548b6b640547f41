"""Tracked paths: a coupled pair of 64 and 32 Milstein steps. Times are for one step of either.

The baselines are Giles's algorithms as he gives them. That of the Asian call draws a second normal
at each step, where ours draws one for the whole path.
"""

import math

import numpy as np
from numba import njit

import mlsa_dist as mlsa
from benchmarks.timing import Case
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

STEPS, PATHS = 64, 2**14
RATE, VOL, BARRIER = 0.05, 0.2, 85.0
H = 1 / STEPS
inline = njit(inline="always", error_model="numpy")


@inline
def milstein(x, h, dw):
    return x * (1.0 + RATE * h + VOL * dw + 0.5 * VOL * VOL * (dw * dw - h))


# Each option is three things: what a fine step draws, how a piece of path of length H changes the
# tracked value, and the payoff.
def no_draw(rng):
    return 0.0


def integral_draw(rng):
    return math.sqrt(H**3 / 12) * rng.standard_normal()


def minimum_draw(rng):
    return 2.0 * H * rng.standard_exponential()


def integral(value, a, b, vol, drawn):
    return value + 0.5 * H * (a + b) + vol * drawn


def minimum(value, a, b, vol, drawn):
    return min(value, 0.5 * (a + b - math.sqrt((b - a) ** 2 + vol * vol * drawn)))


def survival(value, a, b, vol, drawn):
    room = max(a - BARRIER, 0.0) * max(b - BARRIER, 0.0)
    return value * (1.0 - math.exp(-2.0 * room / (vol * vol * H)))


OPTIONS = {
    "asian": (0.0, integral_draw, integral, lambda x, value: max(value - 100.0, 0.0), 1),
    "lookback": (100.0, minimum_draw, minimum, lambda x, value: x - value, 3),
    "barrier": (1.0, no_draw, survival, lambda x, value: max(x - 100.0, 0.0) * value, 1),
}


def plain_numba(start, *functions):
    draw, update, payoff = map(inline, functions)

    @njit(error_model="numpy")
    def differences(rng, out):
        for path in range(len(out)):
            fine = coarse = 100.0
            fine_value = coarse_value = start
            for _ in range(STEPS // 2):
                first, second = rng.standard_normal(), rng.standard_normal()
                first, second = math.sqrt(H) * first, math.sqrt(H) * second
                early, late = draw(rng), draw(rng)
                middle = milstein(fine, H, first)
                end = milstein(middle, H, second)
                fine_value = update(fine_value, fine, middle, VOL * fine, early)
                fine, fine_value = end, update(fine_value, middle, end, VOL * middle, late)
                end, vol = milstein(coarse, 2 * H, first + second), VOL * coarse
                middle = 0.5 * (coarse + end + vol * (first - second))
                coarse_value = update(coarse_value, coarse, middle, vol, early)
                coarse, coarse_value = end, update(coarse_value, middle, end, vol, late)
            out[path] = math.exp(-RATE) * (payoff(fine, fine_value) - payoff(coarse, coarse_value))

    return differences


def case(name):
    *parts, normals = OPTIONS[name]
    target, legs = mlsa.catalog.get(f"{name}-call").target(), [Leg(STEPS), Leg(STEPS // 2)]
    sampler = target.integrand_sampler(legs, Stream.named("benchmark"))
    differences, rng, out = plain_numba(*parts), np.random.default_rng(1), np.empty(PATHS)
    steps = PATHS * target.model.work(legs)

    def ours():
        sampler.draw(PATHS)
        return steps

    def numba():
        differences(rng, out)
        return steps

    numba()
    drawn = np.subtract(*sampler.draw(PATHS))
    error = math.sqrt((drawn.var() + out.var()) / PATHS)
    assert abs(drawn.mean() - out.mean()) < 5 * error, "the two do not compute the same level"
    return Case(f"Tracked path, `{name}-call`", ours, numba, normals / 1.5)


def cases():
    return map(case, OPTIONS)

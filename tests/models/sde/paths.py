"""What the tests of SDEs share."""

import math

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

ERRORS = 4.5
"""Standard errors that a sample mean may be off by."""


def zero(t, x, p):
    return 0.0


def one(t, x, p):
    return 1.0


def phi(x):
    return 0.5 * math.erfc(-x / math.sqrt(2))


def brownian(**arguments):
    return mlsa.SDEModel(zero, one, 0.0, 1.0, **arguments)


def draw(target, resolutions, count, name="test", **arguments):
    """The integrand as (leg, output, sample)."""
    legs = [Leg(resolution) for resolution in resolutions]
    return target.integrand_sampler(legs, Stream.named(name), **arguments).draw(count)


def draw_plain(target, resolutions, count, name="test"):
    return target.sampler([Leg(each) for each in resolutions], Stream.named(name)).draw(count)


def assert_mean(samples, truth, bias=0.0):
    error = samples.std(-1) / math.sqrt(samples.shape[-1])
    np.testing.assert_array_less(np.abs(samples.mean(-1) - truth), ERRORS * error + bias + 1e-12)


def variance_rate(target, coarse=8, fine=64, count=20_000):
    """The β of a level's variance, V ∝ h^β, for each output."""
    first, last = (
        np.subtract(*draw(target, [2 * n, n], count, f"level {n}")).var(-1) for n in (coarse, fine)
    )
    return np.log(first / last) / math.log(fine / coarse)

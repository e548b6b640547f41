"""What the tests of root finding share: a linear problem on each kind of model.

X is normal with mean `centre + shift + 1/n` and variance 1 at n steps or levels' resolution, where
`shift` enters the model and `theta` the residual alone.
"""

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.methods import all_methods
from tests.methods.sa.tail_risk import outcomes

PARAMS = {"centre": 3.0, "shift": 0.0, "theta": 0.0, "slope": 2.0}


def _sample(level, n, rng, p):
    x = p.centre + p.shift + rng.standard_normal(n)
    return x + 2.0**-level, x + 2.0 ** (1 - level)


# Euler's scheme integrates the drift 1 − 2t to 1/n, and the true integral is 0.
SDE = mlsa.SDEModel(
    lambda t, x, p: 1 - 2 * t + p.shift, lambda t, x, p: 1.0, lambda p: p.centre, 1.0, PARAMS
)
LEVEL = mlsa.LevelModel(_sample, PARAMS, lambda level: 2**level)
NESTED = mlsa.NestedModel(
    lambda u, p: p.centre + p.shift + u[0], lambda y, z, p: y + z[0], 1, 1, PARAMS, lambda y, p: y
)


def linear(x, p):
    return p.slope * (p.theta - x)


def output(x, p):
    return p.slope * x


def plan_of(name, target, accuracy, **settings):
    settings = {"step": {"gain": 1.0, "offset": 5}} | settings
    return all_methods()[name](**settings).plan(target, accuracy)


def run(name, target, accuracy, replicas=1, **settings):
    return outcomes(plan_of(name, target, accuracy, **settings), target, replicas)


def assert_calibrated(found, expected, flagged=0.03):
    """The mean is right, and the standard errors describe the spread, both within 4 of theirs."""
    estimates = np.array([outcome.estimate for outcome in found])
    spread, count = estimates.std(0, ddof=1), len(found)
    assert (np.abs(estimates.mean(0) - expected) < 4 * spread / count**0.5).all()
    claimed = np.sqrt(np.mean([outcome.stderr**2 for outcome in found], 0))
    assert (np.abs(np.log(claimed / spread)) < 4 / (2 * count) ** 0.5).all()
    assert sum(bool(outcome.flags) for outcome in found) <= max(flagged * count, 1)

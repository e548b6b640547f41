"""What the tests of the VaR and ES chains share: a model with closed forms, and a slow chain."""

import math
from statistics import NormalDist

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods import all_methods

ALPHA = 0.9


def _scenario(u, p):
    return p.centre + u[0]


def _loss(y, z, p):
    return y + p.noise * z[0]


def _exact(y, p):
    return y


GAUSS = mlsa.NestedModel(_scenario, _loss, 1, 1, {"centre": 0.0, "noise": 3.0}, _exact)
VAR, ES = mlsa.ValueAtRisk(GAUSS, ALPHA), mlsa.ExpectedShortfall(GAUSS, ALPHA)


def gauss_risk(inner_samples=math.inf):
    """(ES, VaR) of the mean of this many inner samples, which is normal."""
    z, sd = NormalDist().inv_cdf(ALPHA), math.sqrt(1 + 9 / inner_samples)
    return np.array([sd * NormalDist().pdf(z) / (1 - ALPHA), sd * z])


def plan_of(name, target, accuracy, **settings):
    settings = {"start": 1.0, "step": {"gain": 1.5, "offset": 20}} | settings
    return all_methods()[name](**settings).plan(target, accuracy)


def stream_of(job, replica=0):
    return Stream.named("tail risk", replica, job.name)


def finish(plan, target, replica=0):
    """One replica's outcome, and its cost with that of any pilot."""
    rounds, results, cost = plan.rounds(), None, 0.0
    while True:
        try:
            jobs = rounds.send(results)
        except StopIteration as stop:
            return stop.value, cost
        results = [job.run(target, stream_of(job, replica)) for job in jobs]
        cost += sum(result.cost for result in results)


def outcomes(plan, target, replicas=1):
    return [finish(plan, target, replica)[0] for replica in range(replicas)]


def scores(found, expected):
    """The mean estimate's error in standard errors, by component."""
    estimates = np.array([outcome.estimate for outcome in found])
    return (estimates.mean(0) - expected) / estimates.std(0, ddof=1) * math.sqrt(len(found))


class SlowChain:
    """The two recursions as the papers write them."""

    def __init__(self, start, gain, offset, power=1.0, bounds=(-math.inf, math.inf)):
        self.var, self.es, self.iterates = start, 0.0, []
        self.gain, self.offset, self.power, self.bounds = gain, offset, power, bounds

    @property
    def gamma(self):
        return self.gain / (self.offset + len(self.iterates) + 1) ** self.power

    def feed(self, x, unrefined=None):
        hit = x >= self.var
        excess = hit * ((x if unrefined is None else unrefined) - self.var)
        self.es -= (self.es - self.var - excess / (1 - ALPHA)) / (len(self.iterates) + 1)
        moved = self.var - self.gamma * (1 - hit / (1 - ALPHA))
        self.var = min(max(moved, self.bounds[0]), self.bounds[1])
        self.iterates.append(self.var)

    def estimate(self, averaged=False):
        return np.array([self.es, np.mean(self.iterates) if averaged else self.var])

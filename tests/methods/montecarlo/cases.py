"""Models with closed forms, and a way to run many replicas without a store."""

from statistics import NormalDist

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods import all_methods

NORMAL = NormalDist()


def scenario(u, p):
    return u[0]


def loss(y, z, p):
    return p.location + p.scale * (y + p.noise * z[0])


def exact(y, p):
    return p.location + p.scale * y


def gaussian(noise=1.0, location=0.0, scale=1.0):
    """X is normal, and K inner samples add the variance noise²/K."""
    params = {"noise": noise, "location": location, "scale": scale}
    return mlsa.NestedModel(scenario, loss, 1, 1, params, exact)


def square(x, p):
    return x * x


def drift(t, x, p):
    return p.rate * x


def diffusion(t, x, p):
    return p.vol


def linear(rate, vol):
    return mlsa.SDEModel(drift, diffusion, 1.0, 1.0, {"rate": rate, "vol": vol})


def sample(level, n, rng, p):
    z, w, other = rng.standard_normal((3, n))

    def at(level, z):
        return z + 2.0 ** (-p.weak * level) + w * 2.0 ** (-p.strong * level / 2)

    return at(level, z), p.shift + at(level - 1, p.stretch * (other if p.uncoupled else z))


def levels(cost=None, **changes):
    """The limit is a standard normal."""
    params = {"weak": 1.0, "strong": 2.0, "shift": 0.0, "stretch": 1.0, "uncoupled": 0}
    return mlsa.LevelModel(sample, params | changes, cost or (lambda level: 2.0**level))


def finish(rounds, target, seed=0):
    """What the rounds return, and their cost."""
    results, cost, names = None, 0.0, set()
    while True:
        try:
            jobs = rounds.send(results)
        except StopIteration as stop:
            return stop.value, cost
        assert len(names) + len(jobs) == len(names := names | {job.name for job in jobs})
        results = [job.run(target, Stream.named(seed, job.name)) for job in jobs]
        cost += sum(result.cost for result in results)


def plan(name, target, accuracy, **settings):
    return all_methods()[name](**settings).plan(target, accuracy)


def once(name, target, accuracy, **settings):
    return finish(plan(name, target, accuracy, **settings).rounds(), target)


def replicas(name, target, accuracy, count, **settings):
    rounds = plan(name, target, accuracy, **settings).rounds
    return [finish(rounds(), target, seed)[0] for seed in range(count)]


def assert_accurate(outcomes, truth, accuracy, components=slice(None)):
    """No flags, and an RMSE within 20% of the accuracy, give or take three standard errors."""
    assert [outcome.message for outcome in outcomes if outcome.flags] == []
    errors = (np.array([outcome.estimate for outcome in outcomes]) - truth)[:, components]
    rmse, slack = np.sqrt(np.mean((errors / accuracy) ** 2, axis=0)), 3 / np.sqrt(2 * len(errors))
    assert 0.8 - slack < rmse.max() < 1.2 + slack
    stderr = np.array([outcome.stderr for outcome in outcomes])[:, components]
    honesty = errors.std(axis=0) / np.sqrt(np.mean(stderr**2, axis=0))
    assert np.all(abs(honesty - 1) < 0.1 + slack)

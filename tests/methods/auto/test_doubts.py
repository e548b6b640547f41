"""What `auto` cannot vouch for, it says so of."""

import numpy as np
import pytest
from scipy import stats

import mlsa_dist as mlsa
from benchmarks.hard_models import gaussian


def nested(scenario, noise=1.0, outer_dim=1):
    return mlsa.NestedModel(
        scenario, lambda y, z, p: y + p.noise * z[0], outer_dim, 1, {"noise": noise}
    )


def root(residual, start=1.0, bounds=None):
    model = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 1.0, 0.0, 1.0, {"a": start})
    return mlsa.Root(model, residual, "a", bounds)


def levels(bias):
    def sample(level, n, rng, p):
        z = rng.standard_normal(n)
        return z + bias(level), z + bias(level - 1)

    return mlsa.Mean(mlsa.LevelModel(sample))


def counts(level, n, rng, p):
    return (rng.poisson(5, n),) * 2


def capped(u, p):
    return min(u[0], 2.0)


STOCK = mlsa.SDEModel(lambda t, x, p: 0.0, lambda t, x, p: 0.2 * x, 100.0, 1.0)
CASES = {
    "gap": (mlsa.ValueAtRisk(nested(lambda u, p: u[0] + 4.0 * (u[0] > 0)), 0.5), "gap"),
    "threshold on an atom": (
        mlsa.Probability(nested(lambda u, p: max(u[0], 0.0)), above=0),
        "atom",
    ),
    "absent root": (root(lambda x, p: p.a**2 + 1 + x), "no root"),
    "unknown unused": (root(lambda x, p: x), "flat"),
    "flat root": (root(lambda x, p: p.a**3 + x), "slope vanishes"),
    "root outside": (root(lambda x, p: p.a - 5 + x, bounds=(0, 2)), "boundary"),
    "growing bias": (levels(lambda level: 0.1 * level), "bias does not fall"),
    "swinging bias": (levels(lambda level: 0.1 * (-1) ** level), "bias does not fall"),
    "no mean": (
        mlsa.Mean(nested(lambda u, p: u[0] / u[1], outer_dim=2)),
        "variance has not settled",
    ),
    "never pays": (mlsa.Mean(gaussian(), lambda x, p: max(x - 50, 0.0)), "rarer event"),
}


@pytest.mark.parametrize("name", CASES)
def test_it_stops_with_the_reason_and_no_error_bar(name):
    target, reason = CASES[name]
    found = mlsa.solve(target, 0.01, seed=0, workers=1, progress=False)
    assert not found.converged
    assert reason in found.message
    assert found.interval() == (-np.inf, np.inf)
    assert repr(found).startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("target", "atom"),
    [
        (mlsa.ValueAtRisk(nested(capped, 0.0), 0.99), 2.0),
        (mlsa.ValueAtRisk(STOCK, 0.99, lambda x, p: min(100 - x, 25.0)), 25.0),
        (mlsa.ValueAtRisk(mlsa.LevelModel(counts), 0.9), stats.poisson.ppf(0.9, 5)),
    ],
)
def test_an_atom_that_no_noise_hides_is_the_answer(target, atom):
    found = mlsa.solve(target, 0.01, seed=0, workers=1, progress=False)
    assert found.converged and found.interval() == (atom, atom)


def test_an_atom_is_found_once_its_inner_noise_is_well_inside_the_rmse():
    target = mlsa.ValueAtRisk(nested(capped), 0.99)
    found = mlsa.solve(target, 0.01, seed=0, workers=1, progress=False)
    low, high = found.interval()
    assert found.converged and 1.97 < low < 2 < high < 2.03


@pytest.mark.parametrize("max_cost", [2e3, 1e5, 2e6])
@pytest.mark.parametrize(
    ("target", "truth"),
    [
        (mlsa.ValueAtRisk(gaussian(), 0.99), stats.norm.ppf(0.99)),
        (mlsa.Mean(gaussian(), lambda x, p: abs(x)), np.sqrt(2 / np.pi)),
        (root(lambda x, p: p.a - 3 + x), 3.0),
    ],
    ids=["var", "mean", "root"],
)
def test_a_cost_limit_gives_the_best_so_far(target, truth, max_cost):
    found = mlsa.solve(target, 1e-5, seed=0, max_cost=max_cost, workers=1, progress=False)
    assert not found.converged
    assert "cost limit" in found.message
    assert found.cost <= max_cost
    low, high = found.interval(0.9999)
    assert low < truth < high
    if max_cost > 1e6:
        assert found.cost > max_cost / 2
        assert high - low < 0.1


def test_an_accuracy_out_of_reach_is_given_up_early():
    found = mlsa.solve(mlsa.Mean(gaussian()), 1e-12, seed=0, workers=1, progress=False)
    assert "default cost limit" in found.message
    assert found.cost < 2e9  # the limit itself is 1e12

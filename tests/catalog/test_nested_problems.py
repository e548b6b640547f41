import numpy as np
import pytest

from mlsa_dist import catalog
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

NESTED = ["quadratic-option", "swap"]


@pytest.mark.parametrize("name", catalog.problems())
def test_every_problem_is_vectorised_and_has_a_reference(name):
    problem = catalog.get(name)
    target = problem.target()
    assert target.check() == []
    assert len(problem.reference(target)) == len(target.components)


@pytest.mark.parametrize(
    ("name", "figures"),
    [("quadratic-option", [2.9011283, 2.0119431]), ("swap", [333.91356, 219.63628])],
)
def test_references_equal_the_published_figures(name, figures):
    problem = catalog.get(name)
    np.testing.assert_allclose(problem.reference(problem.target("es")), figures, rtol=3e-8)


@pytest.mark.parametrize("name", NESTED)
def test_exact_loss_is_the_mean_of_the_inner_loss_and_has_the_reference_tail(name):
    problem = catalog.get(name)
    target, count = problem.target("es"), 200_000
    nested, exact = target.sampler([Leg(4), Leg(EXACT)], Stream.named(name)).draw(count)[:, 0]
    for weight in (1, exact):
        error = (nested - exact) * weight
        assert abs(error.mean()) < 4 * error.std() / np.sqrt(count)
    es, var = problem.reference(target)
    tail = 1 - target.alpha
    assert problem.reference(problem.target("probability", above=var)) == pytest.approx([tail])
    assert abs(np.mean(exact > var) - tail) < 4 * np.sqrt(tail / count)
    beyond = var + np.maximum(exact - var, 0) / tail
    assert abs(beyond.mean() - es) < 4 * beyond.std() / np.sqrt(count)

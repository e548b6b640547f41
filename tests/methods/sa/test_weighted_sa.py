import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.methods.sa.weighted import ML2RSA
from tests.methods.montecarlo.cases import NORMAL, gaussian, once, replicas


def test_the_levels_are_the_fewest_that_reach_the_accuracy():
    target = mlsa.ValueAtRisk(gaussian(), 0.9)
    assert len(ML2RSA(coarsest=4).plan_levels(target, 2**-5)) == 2
    levels = ML2RSA(coarsest=4).plan_levels(target, 2**-9)
    assert [level.fine for level in levels] == [4, 8, 16]
    assert [level.weight for level in levels] == pytest.approx([1, 2 / 3, 8 / 3])


def test_the_weights_remove_the_bias_of_the_finest_level():
    z, settings = NORMAL.inv_cdf(0.9), {"coarsest": 2, "levels": 3, "start": 1.0}
    step = {"gain": 1.0, "offset": 20}
    outcomes = replicas(
        "ml2r-sa", mlsa.ValueAtRisk(gaussian(), 0.9), 0.01, 40, step=step, **settings
    )
    estimates = np.array([outcome.estimate[0] for outcome in outcomes])
    stderr = estimates.std() / np.sqrt(len(estimates))
    assert z * (np.sqrt(1 + 1 / 8) - 1) > 12 * stderr
    assert estimates.mean() == pytest.approx(z, abs=4 * stderr + 0.002)


@pytest.mark.parametrize(("name", "kind"), [("quadratic-option", "es"), ("gbm", "root")])
def test_it_works_from_its_name_alone(name, kind):
    problem = catalog.get(name)
    outcome, _ = once("ml2r-sa", target := problem.target(kind), 1 / 128)
    assert not outcome.flags
    assert np.all(abs(outcome.estimate - problem.reference(target)) < 5 * outcome.stderr + 0.02)

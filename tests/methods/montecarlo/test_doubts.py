"""Every run ends, and says so when it cannot vouch for its number."""

import pytest
from pydantic import ValidationError

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import finish, gaussian, levels, linear, once, plan, square


def floored(x, p):
    return max(x, 0.0)


def split(x, p):
    return x + (x > 0)


def inverse(x, p):
    return 1 / x


def constant(x, p):
    return 2.0


@pytest.mark.parametrize("name", ["exact-mc", "ml2r"])
def test_an_atom_at_the_quantile(name):
    outcome, _ = once(name, mlsa.ValueAtRisk(gaussian(), 0.3, floored), 0.02)
    assert (outcome.estimate[0], outcome.flags) == (0, 0)


def test_a_gap_at_the_quantile():
    assert once("exact-mc", mlsa.ValueAtRisk(gaussian(), 0.5, split), 0.05)[0].flags == Flag.ATOM


def test_an_infinite_variance():
    target = mlsa.Mean(gaussian(), inverse)
    for seed in range(8):
        outcome, cost = finish(plan("exact-mc", target, 0.05).rounds(), target, seed)
        assert outcome.flags == Flag.VARIANCE and "outliers" in outcome.message
        assert cost < 1e9


def test_samples_that_never_vary():
    outcome, _ = once("mlmc", mlsa.Mean(gaussian(), constant), 0.01)
    assert (outcome.estimate[0], outcome.flags) == (2.0, Flag.VARIANCE)


@pytest.mark.parametrize("name", ["mc", "mlmc", "ml2r"])
def test_levels_that_do_not_telescope(name):
    outcome, cost = once(name, mlsa.Mean(levels(shift=0.5)), 0.05, max_cost=3e6)
    assert outcome.flags == Flag.BIAS and "do not telescope" in outcome.message
    assert cost <= 3.1e6


def test_an_accuracy_beyond_all_reach():
    with pytest.raises(mlsa.MlsaError, match="coarser"):
        once("ml2r", mlsa.Mean(gaussian()), 1e-200)


def test_levels_that_are_not_coupled():
    assert Flag.VARIANCE in once("mlmc", mlsa.Mean(levels(uncoupled=1)), 0.2)[0].flags


def test_a_hierarchy_that_ends_too_soon():
    model = levels(cost=lambda level: [1, 2, 4, 8][level])
    outcome, _ = once("mlmc", mlsa.Mean(model), 0.01)
    assert (outcome.flags, outcome.levels[-1].resolution) == (Flag.BIAS, 8)
    assert outcome.extras["bias"].values[0] == pytest.approx(1 / 8, rel=0.3)


@pytest.mark.parametrize("allocation", ["measured", "closed-form"])
@pytest.mark.parametrize("name", ["exact-mc", "mc", "ml2r"])
def test_a_cost_limit_buys_the_accuracy_that_it_can(name, allocation):
    target = mlsa.Mean(gaussian(), square)
    outcome, cost = once(name, target, 1e-5, max_cost=1e6, allocation=allocation)
    assert Flag.BUDGET in outcome.flags
    assert 5e5 < cost < 1.05e6
    assert abs(outcome.estimate[0] - 1) < 0.06


@pytest.mark.parametrize(
    ("name", "target", "settings", "message"),
    [
        ("mlmc", catalog.get("gbm").target("root"), {}, "not a root"),
        ("exact-mc", mlsa.Mean(linear(1.0, 1.0)), {}, "`exact` function"),
        ("ml2r", mlsa.Mean(linear(1.0, 1.0)), {"antithetic": True}, "needs a nested model"),
        ("mlmc", mlsa.Mean(levels()), {"ratio": 4}, "grow by 2"),
        ("mlmc", mlsa.Mean(levels()), {"coarsest": 3}, "not among them"),
        ("multistep", mlsa.Mean(levels()), {"levels": 3}, "LevelModel"),
        ("mlmc", mlsa.Mean(gaussian()), {"coarsest": 8, "finest": 8}, "at least 16"),
        ("mlmc", mlsa.Mean(gaussian()), {"levels": 6, "finest": 8}, "resolution 32"),
        ("mc", mlsa.Mean(gaussian()), {"variance": 1, "bias_constant": 1e9}, "coarser accuracy"),
        ("exact-mc", mlsa.Mean(gaussian()), {"variance": 1, "max_cost": 10}, "`max_cost`"),
    ],
)
def test_what_cannot_work_is_refused_before_any_sample(name, target, settings, message):
    with pytest.raises(mlsa.InputError, match=message):
        plan(name, target, 0.01, **settings)


@pytest.mark.parametrize(
    "settings", [{"allocation": "measured", "variance": 1}, {"strong_constant": 1}]
)
def test_settings_that_contradict_each_other(settings):
    with pytest.raises(ValidationError, match=list(settings)[-1]):
        plan("mlmc", mlsa.Mean(gaussian()), 0.1, **settings)

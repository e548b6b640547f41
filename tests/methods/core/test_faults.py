"""Each faulty model is given to every Monte Carlo estimator, which must name the true cause."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods.core import telescoping
from mlsa_dist.outcome import Flag
from tests.methods.montecarlo.cases import finish, plan

RMSE = 0.05
ESTIMATORS = ["auto", "mc", "romberg-mc", "multistep", "mlmc", "ml2r", "mimc", "nodewise-mlmc"]


def simulator(pair):
    def sample(level, n, rng, p):
        fine, coarse = pair(level, n, rng)
        return fine + p.a, coarse + p.a

    return mlsa.LevelModel(sample, {"a": 0.0}, lambda level: 2.0**level)


def sound(level, n, rng):
    z = rng.standard_normal(n)
    return z + 0.5**level, z + 0.5 ** (level - 1)


def miscoupled(size):
    """The gaps halve, so the differences fall as sound ones do. They add up to `size`."""

    def pair(level, n, rng):
        fine, coarse = sound(level, n, rng)
        return fine, coarse + size * 0.5**level

    return pair


def miscoupled_paths(level, n, rng):
    """Two levels use the generator differently, so a gap shows only in independent samples."""
    z = rng.standard_normal((min(2**level, 16), n)).sum(axis=0) / min(2**level, 16) ** 0.5
    return z + 0.5**level, z + 0.5 ** (level - 1) + 20 * RMSE * 0.5**level


def drifting(level, n, rng):
    z = rng.standard_normal(n)
    return z + 0.2 * level, z + 0.2 * (level - 1)


def uncoupled(level, n, rng):
    return rng.standard_normal((2, n))


def cauchy(level, n, rng):
    return (rng.standard_cauchy(n),) * 2


def one_in_a_billion(level, n, rng):
    return (1e9 * (rng.random(n) < 1e-9),) * 2


FAULTS = {
    "gross gaps": (miscoupled(1.0), Flag.BIAS, "do not telescope"),
    "gaps of twice the RMSE": (miscoupled(2 * RMSE), Flag.BIAS, "do not telescope"),
    "gaps between independent samples": (miscoupled_paths, Flag.BIAS, "do not telescope"),
    "no limit": (drifting, Flag.BIAS, "bias"),
    "no coupling": (uncoupled, Flag.VARIANCE, "do not draw together"),
    "no variance": (cauchy, Flag.VARIANCE, "outliers"),
    "no event in reach": (one_in_a_billion, Flag.VARIANCE, "rarer event"),
}


def outcome_of(name, model, seed=0, **settings):
    is_function = name in ("mimc", "nodewise-mlmc")
    target = mlsa.Function(model, over={"a": (0, 1)}) if is_function else mlsa.Mean(model)
    return finish(plan(name, target, RMSE, **settings).rounds(), target, seed)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("fault", FAULTS)
def test_every_estimator_names_every_fault(fault, name):
    pair, flag, words = FAULTS[fault]
    outcome, _ = outcome_of(name, simulator(pair))
    assert flag in outcome.flags and words in outcome.message


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_sound_model_and_a_harmless_gap_pass(name):
    for pair in sound, miscoupled(RMSE / 5):
        assert not outcome_of(name, simulator(pair))[0].flags


def test_nothing_but_the_telescoping_check_sees_gaps_that_fall(monkeypatch):
    monkeypatch.setattr(telescoping, "LIMIT", np.inf)
    monkeypatch.setattr(telescoping, "_SUSPECT", np.inf)
    outcome, _ = outcome_of("mlmc", simulator(miscoupled(1.0)))
    assert not outcome.flags and outcome.estimate[0] == pytest.approx(-1, abs=4 * RMSE)


@pytest.mark.parametrize("name", ["auto", "mlmc", "mimc"])
def test_max_cost_is_in_the_unit_of_the_cost_that_is_reported(name):
    """Without `cost` that is CPU seconds, and a limit of a minute is no limit of 60 samples."""
    timed = mlsa.LevelModel(simulator(sound).sample, {"a": 0.0})
    outcome, seconds = outcome_of(name, timed, max_cost=60)
    assert not outcome.flags and seconds < 60
    assert np.array_equal(outcome.estimate, outcome_of(name, timed)[0].estimate)
    assert outcome_of(name, timed, max_cost=1e-7)[0].flags == Flag.BUDGET


def test_a_simulator_that_uses_no_random_number_is_believed():
    model = simulator(
        lambda level, n, rng: (np.full(n, 0.5**level), np.full(n, 0.5 ** (level - 1)))
    )
    outcome, _ = outcome_of("auto", model)
    assert not outcome.flags and abs(outcome.estimate[0]) < RMSE

"""The convergence check of the VaR and ES chains."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.cli import invoke
from mlsa_dist.kernels.chains.quantile import linear_response
from mlsa_dist.outcome import Flag
from tests.methods.sa.tail_risk import ES, VAR, gauss_risk, outcomes, plan_of

OPTION = catalog.get("quadratic-option").target("var")
STEPS = {32: (16, 2, 2500), 64: (32, 2, 4000), 128: (32, 0.75, 9000)}
SCHEMES = {"mlsa": {}, "adaptive-mlsa": {"scale": 700, "confidence": 12, "coupling": "joint"}}


def published(name, inverse_accuracy, start):
    coarsest, gain, offset = STEPS[inverse_accuracy]
    step = {"gain": gain, "offset": offset}
    return {"start": start, "step": step, "coarsest": coarsest, "moments": 11} | SCHEMES[name]


def flagged(found):
    return np.mean([Flag.START in outcome.flags for outcome in found])


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("inverse_accuracy", "least"), [(32, 0.5), (64, 0.5), (128, 0.95)])
def test_the_published_option_steps_are_flagged_from_a_poor_start_only(
    name, inverse_accuracy, least
):
    def run(start):
        own = published(name, inverse_accuracy, start)
        return outcomes(plan_of(name, OPTION, 1 / inverse_accuracy, **own), OPTION, 60)

    poor = run(1.0)
    assert np.mean([outcome.estimate for outcome in poor]) < 2.012 - 0.15
    assert flagged(poor) > least
    assert flagged(run(2.0)) == 0


@pytest.mark.parametrize(("start", "warned"), [(1.0, True), (3.0, True), (2.0, False)])
def test_summary_warns_of_chains_too_short_to_be_flagged_singly(tmp_path, capsys, start, warned):
    methods = [{"name": name, **published(name, 32, start)} for name in SCHEMES]
    study = mlsa.Study(target=OPTION, methods=methods, accuracy="1/32", replicas=60)
    results = mlsa.run(study, tmp_path / "store.zarr", workers=1, progress=False)
    assert (mlsa.analysis.summarize(results).drifting == warned).all()
    assert invoke(["summary", str(tmp_path / "store.zarr")]) == 0
    warning = " ".join(capsys.readouterr().out.partition("Warning")[2].split())
    assert ("not forgotten their start" in warning) == warned
    assert "leans on its start" in warning


@pytest.mark.parametrize("name", SCHEMES)
def test_chains_that_forget_a_poor_start_are_not_flagged(name):
    plan = plan_of(name, VAR, 1 / 32, start=-3.0, coarsest=8, scale=8)
    found = outcomes(plan, VAR, 200)
    drift = np.array([outcome.extras["drift"].values for outcome in found])
    assert flagged(found) == 0
    assert abs(drift.mean()) < 0.5


def test_an_average_that_still_holds_the_way_in_is_flagged():
    """The last iterates have arrived, so the mean of H sees nothing."""
    step = {"gain": 0.5, "offset": 20, "power": 0.6}
    last, mean = (
        outcomes(plan_of("exact-sa", VAR, 1, scale=2e4, start=30.0, step=step, averaged=a), VAR, 20)
        for a in (False, True)
    )
    assert min(outcome.estimate[0] for outcome in mean) > gauss_risk()[1] + 0.2
    assert (flagged(last), flagged(mean)) == (0, 1)


def test_a_shortfall_that_still_holds_the_way_in_is_flagged():
    step = {"gain": 0.5, "offset": 20, "power": 0.6}
    (outcome,) = outcomes(plan_of("exact-sa", ES, 1, scale=2e4, start=30.0, step=step), ES)
    shortfall, var = outcome.extras["drift"].values
    assert outcome.estimate[0] > gauss_risk()[0] + 0.2
    assert abs(shortfall) > 4 > abs(var)


def test_a_chain_that_never_meets_a_sample_is_flagged():
    """Ten hits were due. Their count's own spread would make none a score of only 3.3."""
    plan = plan_of("exact-sa", VAR, 1 / 10, start=50.0)
    assert flagged(outcomes(plan, VAR)) == 1


@pytest.mark.parametrize(("gain", "advised"), [(0.1, True), (1.5, False)])
def test_too_small_a_gain_gets_advice(gain, advised):
    (outcome,) = outcomes(plan_of("exact-sa", VAR, 1 / 100, step={"gain": gain}), VAR)
    assert ("raise the gain" in outcome.message) == advised


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("step", [(0.2, 100.0, 1.0), (2.0, 50.0, 1.0), (0.3, 10.0, 0.75)])
def test_the_linear_response_equals_the_sum_over_every_iteration(step, averaged):
    count, slope = 1500, 1.2
    gammas = step[0] / (step[1] + np.arange(1, count + 1)) ** step[2]
    kept = np.cumprod(1 - gammas * slope)
    # How much of the noise at iteration k is left in the estimate.
    left = np.cumsum(kept[::-1])[::-1] / count if averaged else kept[-1]
    memory, variance = linear_response(step, slope, count, averaged)
    assert memory == pytest.approx(kept.mean() if averaged else kept[-1], rel=0.06, abs=1e-3)
    assert variance == pytest.approx(np.sum((gammas * left / kept) ** 2), rel=0.03)

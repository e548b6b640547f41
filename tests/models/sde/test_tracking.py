import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.kernels.compiler.usercode import dumps
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.points import Points
from mlsa_dist.path import At, Average, Maximum, Minimum, Survival
from tests.models.sde.paths import assert_mean, brownian, draw, draw_plain, phi, variance_rate

MANY = 100_000


def inside(low, high):
    """The chance that a Brownian motion stays between two levels until 1, by images."""
    shifts = 2 * (high - low) * np.arange(-20, 21)
    return sum(
        phi(high + s) - phi(low + s) - phi(s - high) + phi(low - 2 * high + s) for s in shifts
    )


def test_values_on_dates_are_those_of_a_plain_loop():
    dates = [0.0, 0.2, 0.5, 1.0]
    track = [At(0.2), *(kind(dates=dates[1:]) for kind in (Minimum, Maximum))]
    track += [Average(dates=dates), Survival(-0.3, 0.8, dates=[0.5, 0.2]), At(0)]
    model = mlsa.SDEModel(lambda t, x, p: t - x, lambda t, x, p: 1.0, 0.1, 1.0, track=track)
    drawn = draw_plain(mlsa.Mean(model), [6, 2], 16)
    dw = normals(Stream.named("test"), 18 * 16).reshape(3, 6, 16)
    dw *= np.sqrt(np.diff(dates) / 6)[:, None, None]
    for steps, outputs in zip([6, 2], drawn, strict=True):
        path = [x := np.full(16, 0.1)]
        for start, length, moves in zip(dates, np.diff(dates), dw, strict=False):
            for k, move in enumerate(moves.reshape(steps, -1, 16).sum(1)):
                x = x + (start + (k + 0.5) * length / steps - x) * length / steps + move
            path.append(x)
        seen = np.array(path)
        alive = ((seen[1:3] > -0.3) & (seen[1:3] < 0.8)).all(0)
        assert 0 < alive.sum() < 16
        expected = [x, seen[1], seen[1:].min(0), seen[1:].max(0), seen.mean(0), alive, seen[0]]
        np.testing.assert_allclose(outputs, expected, atol=1e-12)


@pytest.mark.parametrize("legs", [[1], [3, 1], [32, 1]])
def test_a_brownian_motion_has_its_exact_extreme_and_integral_on_any_grid(legs):
    end, low, alive = draw_plain(
        mlsa.Mean(brownian(track=[Minimum(), Survival(-0.5)])), legs, MANY
    )[-1]
    assert (low <= np.minimum(end, 0)).all() and (alive == (low > -0.5)).all()
    truths = [-math.sqrt(2 / math.pi), 1, 0.5, 2 * phi(0.5) - 1]
    assert_mean(np.array([low, low**2, low * end, alive]), truths)
    end, mean = draw_plain(mlsa.Mean(brownian(track=[Average()])), legs, MANY)[-1]
    assert_mean(np.array([mean, mean**2, mean * end]), [0, 1 / 3, 1 / 2])


@pytest.mark.parametrize("sobol", [False, True])
def test_integrals_have_their_exact_covariances(sobol):
    pair = replace(JOINT.model, track=[Average(), Average(of=1)])
    _, _, first, second = draw(mlsa.Mean(pair), [4, 2], MANY, points=Points(sobol=sobol))[1]
    assert_mean(np.array([first**2, second**2, first * second]), [1 / 3, 1 / 3, 0.8 / 3])
    lone = mlsa.Mean(brownian(track=[Average(), At(0.2)]))
    for legs in ([1], [64, 1]):
        _, mean, early = draw(lone, legs, MANY, points=Points(sobol=sobol))[-1]
        assert_mean(np.array([mean**2, mean * early]), [1 / 3, 0.18])


def joint(x, p):
    _, other, low, high, mean, low_other = x
    return (high - low) ** 2, low * mean, low * low_other, other * mean


JOINT = mlsa.Mean(
    mlsa.SDEModel(
        lambda t, x, p: (0.0, 0.0),
        lambda t, x, p: ((1.0, 0.0), (0.8, 0.6)),
        (0.0, 0.0),
        1.0,
        track=[Minimum(), Maximum(), Average(), Minimum(of=1)],
    ),
    joint,
)


def test_several_tracked_values_have_one_joint_law_as_coarse_and_as_fine():
    assert_mean(draw(JOINT, [2, 1], 4 * MANY, "coarse")[1] - draw(JOINT, [1], 4 * MANY)[0], 0)
    assert_mean(draw(JOINT, [4, 2], MANY, "coarse")[1] - draw(JOINT, [2, 1], MANY)[0], 0)


def test_the_range_converges_to_fellers_law_with_more_than_eulers_variance_rate():
    assert_mean(draw(JOINT, [32], MANY)[0, [0, 3]], [4 * math.log(2), 0.4], bias=0.002)
    assert (variance_rate(JOINT) > 1.15).all()


def rebates(x, p):
    """It is not linear in the survivals, and not defined where a survivor could not be."""
    end, corridor, near, far = x
    inner = math.sqrt((end + 1) * (1.2 - end)) if corridor else -(end**2)
    return corridor, near * far, (near + 2 * far + corridor) ** 2, inner * (1 + near)


BARRIERS = mlsa.Mean(brownian(track=[Survival(-1, 1.2), Survival(-0.5), Survival(-1)]), rebates)


@pytest.mark.parametrize("legs", [[1], [2, 1], [4, 2]])
def test_weighing_by_survival_keeps_the_mean_of_any_payoff_and_lowers_its_variance(legs):
    weighed, drawn = draw(BARRIERS, legs, MANY)[-1], draw_plain(BARRIERS, legs[-1:], MANY, "b")[0]
    assert set(np.unique(drawn[0])) == {0, 1} and len(np.unique(weighed[0])) > 100
    assert_mean(weighed - drawn, 0)
    assert (weighed.var(-1) < drawn.var(-1)).all()


def test_two_barriers_converge_to_the_method_of_images_at_the_rate_of_one():
    truths = [inside(-1, 1.2), 2 * phi(0.5) - 1]
    assert_mean(draw(BARRIERS, [8], MANY, points=Points(sobol=True))[0, :2], truths)


def test_a_probability_is_weighed_inside_its_indicator():
    model = brownian(track=[Survival(below=1.0)])
    target = mlsa.Probability(model, below=0.5, payoff=lambda x, p: x[1])
    chances = draw(target, [1], MANY)[0]
    assert len(np.unique(chances)) > 100
    assert_mean(chances, 2 * phi(-1))


@pytest.mark.parametrize(
    ("name", "rate"), [("asian", 2.2), ("lookback", 1.95), ("barrier", 1.7), ("digital", 1.45)]
)
def test_giles_options_have_their_prices_and_milsteins_variance_rates(name, rate):
    problem = mlsa.catalog.get(f"{name}-call")
    target = problem.target()
    published = {"asian": 5.7631, "lookback": 17.216802, "barrier": 9.949270, "digital": 53.232482}
    assert problem.reference(target)[0] == pytest.approx(published[name], abs=5e-5)
    assert variance_rate(target, 16, 128, 40_000)[0] == pytest.approx(rate, abs=0.3)
    fine, coarse = draw(target, [32, 16], 2 * MANY)[:, 0]
    assert_mean(2 * fine - coarse, published[name])


def test_a_quantile_and_a_root_draw_what_is_tracked():
    model = brownian(params={"level": 1.0}, track=[Maximum(), Survival(below=1.0)])
    median = mlsa.solve(mlsa.ValueAtRisk(model, 0.5, lambda x, p: x[1]), 0.01, seed=1, workers=1)
    assert median.converged and median.estimate == pytest.approx(0.67449, abs=0.04)
    root = mlsa.Root(model, lambda x, p: p.level - 3 * x[2], "level")
    found = mlsa.solve(root, 0.01, seed=1, workers=1)
    assert found.converged and found.estimate == pytest.approx(3 * (2 * phi(1) - 1), abs=0.04)


def test_what_is_tracked_is_part_of_a_targets_identity_and_survives_pickling():
    models = [brownian(track=each) for each in ([], Survival(-1), Survival(-2), [At(0.5)])]
    targets = [mlsa.Mean(model) for model in [*models, brownian(dates=[0.5])]]
    assert len({str(target.identity()) for target in targets}) == len(targets)
    assert not {"track", "dates", "smoothing"} & targets[0].identity().keys()
    copy = pickle.loads(dumps(BARRIERS))
    assert (draw(copy, [2, 1], 8) == draw(BARRIERS, [2, 1], 8)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Survival(), "needs a barrier"),
        (lambda: Survival(above=120, below=80), "`above` is the lower barrier"),
        (lambda: Survival(above="barrier"), "compare the Minimum or Maximum"),
        (lambda: Minimum(of=-1), "must be a coordinate"),
        (lambda: Minimum([0.5, 1.0]), "must be a coordinate"),
        (lambda: Average(dates=[]), "has no dates"),
        (lambda: Average(dates=12), "must be a list of times"),
        (lambda: Average(dates=[0.5, math.nan]), "one is nan"),
        (lambda: At(-1), "from 0 on"),
        (lambda: brownian(track=[At(2)]), "The time 2 in At is after the horizon, 1"),
        (lambda: brownian(dates=[30]), "The time 30 in `dates` is after the horizon"),
        (lambda: brownian(track=[Minimum]), r"Call it: Minimum\(...\)"),
        (lambda: brownian(track="min"), "things from mlsa.path"),
        (lambda: brownian(track=[Minimum()], exact=lambda z, p: z[0]), "cannot have `exact`"),
        (lambda: mlsa.Mean(brownian(track=[Minimum(1)])).check(), "follows no coordinate"),
        (
            lambda: mlsa.Mean(brownian(track=[Minimum()]), lambda x, p: x - 1).check(),
            "x is a tuple of 2",
        ),
    ],
)
def test_wrong_tracking_is_refused_with_its_cause(make, message):
    with pytest.raises(mlsa.InputError, match=message):
        make()

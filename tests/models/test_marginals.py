import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

U = np.append(np.random.default_rng(0).uniform(-9, 9, 300), [-25.0, -12.0, 0.0, 12.0, 25.0])
LOWER, UPPER = special.ndtr(U), special.ndtr(-U)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.lognorm(2.5, scale=1e4), 1e4 * np.exp(2.5 * U)),
        (stats.norm(1e9, 2), 1e9 + 2 * U),
        (stats.pareto(1.1), UPPER ** (-1 / 1.1)),
        (stats.expon(scale=1e-8), -1e-8 * special.log_ndtr(-U)),
        (stats.beta(0.3, 1), np.maximum(LOWER ** (1 / 0.3), 1e-300)),
        (stats.laplace(), np.sign(-U) * np.log(2 * np.minimum(LOWER, UPPER))),
        (stats.t(2), (LOWER - UPPER) / np.sqrt(2 * LOWER * UPPER)),
        (stats.Normal(mu=1, sigma=2), 1 + 2 * U),
    ],
)
def test_a_continuous_law_is_right_far_into_both_tails(law, exact):
    draws, near = mlsa.marginal(law)(U), np.abs(U) < 10
    tiny = 1e-9 * (exact.min() < 0)  # where draws cross zero, only the absolute error is small
    np.testing.assert_allclose(draws[near], exact[near], rtol=1e-8, atol=tiny)
    np.testing.assert_allclose(draws, exact, rtol=2e-5, atol=tiny + 1e-299)


def test_a_tail_that_scipy_rounds_to_zero_is_integrated():
    law = stats.rice(1.0)
    x = mlsa.marginal(law)(9.0)
    density = lambda t: t * mpmath.exp(-(t * t + 1) / 2) * mpmath.besseli(0, t)  # noqa: E731
    with mpmath.workdps(40):
        tail = mpmath.quad(density, [x, x + 1, x + 10])
    assert float(tail) / special.ndtr(-9.0) == pytest.approx(1, rel=1e-7)


def test_no_draw_falls_in_a_gap_of_the_support():
    law = stats.rv_histogram(([1, 0, 3], [0.0, 1.0, 2.0, 3.0]))
    u = special.ndtri(0.25) + np.array([-1e-6, 1e-6])
    np.testing.assert_allclose(mlsa.marginal(law)(u), [1, 2], atol=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3.5),
        stats.poisson(2, loc=0.5),
        stats.bernoulli(1e-4),
        stats.binom(1000, 0.01),
        stats.binom(5, 0.0),
        stats.nbinom(0.5, 0.001),
        stats.geom(1e-5),
        stats.randint(-5, 10**6),
    ],
)
def test_a_discrete_draw_is_the_least_value_whose_cdf_reaches_the_normal(law):
    u = U[np.abs(U) < 13]
    x, lower = mlsa.marginal(law)(u), u < 0
    below, above = special.ndtr(u[lower]), special.ndtr(-u[~lower])
    assert ((law.cdf(x[lower]) >= below) & (law.cdf(x[lower] - 1) < below)).all()
    assert ((law.sf(x[~lower]) <= above) & (law.sf(x[~lower] - 1) > above)).all()


def test_given_atoms_and_a_discrete_power_law():
    atoms = mlsa.marginal(stats.rv_discrete(values=([0, 2.5, 100], [0.9, 0.099, 0.001])))
    assert atoms(special.ndtri([0.1, 0.899, 0.901, 0.9989, 0.9991])).tolist() == [
        0,
        0,
        2.5,
        2.5,
        100,
    ]
    far = mlsa.marginal(stats.zipf(4))(8.0)
    tails = special.zeta(4, far + np.array([1, 0])) / special.zeta(4)
    assert tails[0] <= special.ndtr(-8.0) < tails[1]


def test_compiled_models_get_the_same_draws_as_python():
    size, count = mlsa.marginal(stats.gamma(2.5, scale=10)), mlsa.marginal(stats.poisson(4))
    model = mlsa.PlainModel(lambda u, p: (u[0], size(3 * u[0]), count(3 * u[0])), 1)
    u, sizes, counts = mlsa.Mean(model).sampler([Leg(1)], Stream.named("marginal")).draw(2000)[0]
    np.testing.assert_allclose(sizes, size(3 * u), rtol=1e-13)
    np.testing.assert_array_equal(counts, count(3 * u))


def test_another_law_is_another_model():
    def target(shape):
        draw = mlsa.marginal(stats.gamma(shape))
        return mlsa.Mean(mlsa.PlainModel(lambda u, p: draw(u[0]), 1))

    assert target(2).identity() == target(2).identity() != target(2.001).identity()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.gamma, r"needs the law's parameters, as in stats.gamma\(a\)"),
        (stats.gamma(-1), "one valid number"),
        (stats.norm([0, 1]), "one valid number"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        (math.exp, "takes a frozen scipy.stats law"),
    ],
)
def test_what_is_no_law_is_refused(law, message):
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.marginal(law)

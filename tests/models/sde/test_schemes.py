import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from benchmarks.sde_orders import MODELS, orders
from mlsa_dist.kernels.random.normals import normals
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("tamed", 0.5), ("milstein", 1.0)])
def test_strong_and_weak_orders_against_the_exact_solution(name, scheme, order):
    strong, weak = orders(MODELS[name], scheme, 2**16, (64, 128, 256))
    # The error of order h in the drift still shows beside that of order √h, and steepens it.
    assert order - 0.05 < strong < order + (0.05 if order == 1 else 0.3)
    assert weak == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_milstein_needs_no_derivative_at_any_scale(scale):
    def diffusion(t, x, p):
        return (p.scale * (x[0] / p.scale) ** 3, 0.0), (0.0, math.exp(x[1]))

    model = mlsa.SDEModel(
        lambda t, x, p: (0, 1),
        diffusion,
        lambda p: (p.scale, 0),
        0.01,
        {"scale": scale},
        "milstein",
    )
    x = mlsa.Mean(model).sampler([Leg(1)], stream := Stream.named("milstein")).draw(8)[0]
    dw = 0.1 * normals(stream, 16).reshape(2, 8)
    np.testing.assert_allclose(x[0] / scale, 1 + dw[0] + 1.5 * (dw[0] ** 2 - 0.01), atol=3e-7)
    np.testing.assert_allclose(x[1], 0.01 + dw[1] + 0.5 * (dw[1] ** 2 - 0.01), atol=3e-7)


def test_a_wide_matrix_takes_milsteins_step_for_correlated_stocks():
    loadings = np.random.default_rng(0).uniform(-0.2, 0.2, (7, 6))
    model = mlsa.SDEModel(
        lambda t, x, p: 0.1 * x,
        lambda t, x, p: x[:, None] * p.loadings,
        np.ones(7),
        1.0,
        {"loadings": loadings},
        "milstein",
    )
    x = mlsa.Mean(model).sampler([Leg(1)], stream := Stream.named("wide")).draw(8)[0]
    moves = loadings @ normals(stream, 48).reshape(6, 8)
    variances = (loadings**2).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(x, 1.1 + moves + (moves**2 - variances) / 2, atol=1e-9)

"""The strong and weak orders of each scheme, against exact solutions on the same Brownian path.

Run `python -m benchmarks.sde_orders`.
"""

import math
from dataclasses import replace

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

STEPS = (16, 32, 64, 128)


def hyperbolic_drift(t, x, p):
    return p.rate * math.sqrt(1 + x * x) + 0.5 * p.vol**2 * x


def hyperbolic_diffusion(t, x, p):
    return p.vol * math.sqrt(1 + x * x)


def hyperbolic_exact(z, p):
    """X = sinh(Y) for a Brownian motion Y with drift, so that neither coefficient is linear."""
    grown = math.exp(p.rate + p.vol * z[0])
    return (grown - 1 / grown) / 2


STOCKS = {"rate": 0.5, "spot": 1.0}
TWO_STOCKS = {"rate": 0.5, "spot1": 1.0, "spot2": 1.0}
MODELS = {
    "GBM": mlsa.catalog.get("gbm").model.with_params(STOCKS),
    "sinh": mlsa.SDEModel(
        hyperbolic_drift,
        hyperbolic_diffusion,
        0.0,
        1.0,
        {"rate": 1.0, "vol": 0.8},
        exact=hyperbolic_exact,
    ),
    "two correlated GBMs": mlsa.catalog.get("portfolio-risk").model.with_params(TWO_STOCKS),
}


def orders(model, scheme, paths, steps=STEPS):
    """(strong, weak): how the RMS and the mean of the error in the last entry fall."""
    target = mlsa.Mean(replace(model, scheme=scheme))
    sampler = target.sampler([Leg(EXACT), *map(Leg, steps)], Stream.named("orders"))
    sums = np.zeros((2, len(steps)))
    for x in sampler.chunks(paths):
        errors = x[1:, -1] - x[0, -1]
        sums += (errors**2).sum(-1), errors.sum(-1)
    strong, weak = -np.polyfit(np.log(steps), np.log(np.abs(sums)).T, 1)[0]
    return strong / 2, weak


if __name__ == "__main__":
    print(f"{'Model':22}{'Scheme':10}Strong  Weak")
    for name, model in MODELS.items():
        for scheme in ("euler", "tamed", "milstein"):
            strong, weak = orders(model, scheme, 10**6, (64, 128, 256, 512))
            print(f"{name:22}{scheme:10}{strong:6.2f}{weak:6.2f}", flush=True)

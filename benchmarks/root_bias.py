"""Frikha's discretisation errors n·hⁿ(θ*) and n(θ*ⁿ − θ*) on `gbm`, sampled and computed.

Each Euler path is coupled with the exact one, which removes most of the noise. Run
`python -m benchmarks.root_bias [SAMPLES]`; Frikha took 1e8 samples.
"""

import sys

from benchmarks.euler_law import EulerLaw
from mlsa_dist import catalog
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.moments import Moments
from mlsa_dist.methods.sa.levels import LevelPlan
from mlsa_dist.methods.sa.schemes import SA
from mlsa_dist.models import EXACT

GBM = catalog.get("gbm")


def mean_residual(target, planned, stream):
    total = Moments.empty(1)
    for x in target.sampler(planned.legs, stream).chunks(planned.iterations):
        h = target.integrand(x)
        total += Moments.of(h[0] - h[1])
    return total.mean[0], total.stderr[0]


def root_gap(target, method, planned, stream):
    chain = method.chain(target, 1, planned, 1 / planned.fine)
    (level,) = chain.levels(chain.run(target, stream))
    return level.estimate[0], (level.variance[0] / level.samples) ** 0.5


def rows(steps, samples):
    """For each problem: its name, and (computed, sampled, standard error) of hⁿ and θ*ⁿ − θ*."""
    law, planned, stream = (
        EulerLaw(steps),
        LevelPlan(steps, EXACT, samples),
        Stream.named("bias", steps),
    )
    (quantile,), price = GBM.reference(GBM.target()), GBM.model.params["price"]
    below, method = GBM.target("probability", below=quantile), SA(start=110.0, step={"gain": 60})
    yield (
        "quantile",
        (0.3 - law.moment(0, quantile), *mean_residual(below, planned, stream.child(0))),
        (law.quantile(0.7) - quantile, *root_gap(GBM.target(), method, planned, stream.child(1))),
    )
    residual = GBM.target("mean", payoff="shortfall")
    method = SA(start=95.0, step={"gain": 3, "offset": 20})
    yield (
        "strike",
        (price - law.call(100), *mean_residual(residual, planned, stream.child(2))),
        (law.strike(price) - 100, *root_gap(GBM.target("root"), method, planned, stream.child(3))),
    )


if __name__ == "__main__":
    count = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**7
    print("Problem     n   n·hⁿ(θ*): computed, sampled    n(θ*ⁿ − θ*): computed, sampled")
    for n in range(100, 501, 100):
        for name, *columns in rows(n, count):
            cells = (f"{n * a:12.4f}{n * b:10.4f} ± {n * c:.4f}" for a, b, c in columns)
            print(f"{name:9}{n:4}", *cells, flush=True)

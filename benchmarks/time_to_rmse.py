"""CPU time to a given RMSE of a VaR: `solve` against a plain nested loop in numba.

    python -m benchmarks.time_to_rmse [--whole] [SEEDS] [PATTERN]

`solve` is told nothing of the model, and its pilots count. The loop gets, for nothing, the numbers
of scenarios and inner samples that reach the RMSE with the least work. Every scenario takes it the
same time, so it is timed on a share of them unless `--whole` is given.
"""

import math
import re
import sys
import time
from collections import namedtuple

import numpy as np
from scipy import optimize, special

import mlsa_dist as mlsa
from benchmarks.large_baselines import plain
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

PROBLEMS = [("annuity", 0.25), ("option-book", 3.0)]
"""Each RMSE is 2% of the VaR."""
SCENARIOS, INNER, TIMED_NORMALS = 100_000, 8, 10**8


def best_sizes(target, rmse):
    """Scenarios and inner samples, from each scenario's exact loss and its inner variance."""
    legs = [Leg(EXACT), *(Leg(1, skip=i) for i in range(INNER))]
    drawn = target.sampler(legs, Stream.named("sizes")).draw(SCENARIOS)[:, 0]
    exact, tail = drawn[0], 1 - target.alpha
    spread = np.sqrt(np.mean((drawn[1:] - exact) ** 2, axis=0))
    # The same slight blur in every quantile keeps the gaps between scenarios out of the bias.
    blur = np.ptp(np.quantile(exact, [1 - 1.2 * tail, 1 - 0.8 * tail])) / 2

    def quantile(inner, share=tail):
        noise = np.sqrt(spread**2 / inner + blur**2)
        ends = exact.min(), exact.max() + 10 * noise.max()
        return optimize.brentq(lambda x: special.ndtr((exact - x) / noise).mean() - share, *ends)

    sizes, unbiased = [], quantile(math.inf)
    for inner in np.unique(np.geomspace(16, 2**14, 41).astype(int)):
        if (room := rmse**2 - (quantile(inner) - unbiased) ** 2) > 0:
            slope = (quantile(inner, 0.7 * tail) - quantile(inner, 1.3 * tail)) / (0.6 * tail)
            sizes.append((math.ceil(tail * (1 - tail) * slope**2 / room), int(inner)))
    return min(sizes, key=math.prod)


def plain_loop(target, scenarios, inner, whole):
    """Its CPU seconds without compilation, and its estimate if it ran to the end."""
    model, rng = target.model, np.random.default_rng(0)
    p = namedtuple("Parameters", model.params)(**model.params)
    count = scenarios if whole else min(TIMED_NORMALS // (inner * model.inner_dim), scenarios)
    drawn = [model.scenario(u, p) for u in rng.standard_normal((count, model.outer_dim))]
    mean_loss = plain(model.loss, model.inner_dim)
    mean_loss(rng, 1, drawn[0], p)
    began = time.process_time()
    losses = [mean_loss(rng, inner, y, p) for y in drawn]
    return (time.process_time() - began) * scenarios / count, np.quantile(losses, target.alpha)


def main(seeds="10", pattern="", whole=False):
    print("| VaR of | RMSE asked | `solve`: RMSE | Inner samples | s ", end="")
    print("| Loop: scenarios × inner samples | s | × faster |\n|---|" + "--:|" * 7)
    for name, rmse in PROBLEMS:
        if not re.search(pattern, name):
            continue
        problem = mlsa.catalog.get(name)
        truth = problem.reference(target := problem.target("var"))[0]
        assert target.check() == []
        runs = []
        for seed in range(int(seeds)):
            runs.append(mlsa.solve(target, rmse, seed, workers=1, progress=False))
            assert runs[-1].converged, runs[-1].message
        error = math.sqrt(np.mean([(run.estimate - truth) ** 2 for run in runs]))
        cost, ours = np.mean([(run.cost, run.seconds) for run in runs], axis=0)
        scenarios, inner = best_sizes(target, rmse)
        theirs, estimate = plain_loop(target, scenarios, inner, whole)
        cells = [f"`{name}`", f"{rmse:g}", f"{error:.2g}", f"{cost:.2g}", f"{ours:.2g}"]
        cells += [f"{scenarios:,} × {inner:,}", f"{theirs:.0f}", f"{theirs / ours:.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        if whole:
            print(f"The loop gave {estimate:.4g}, and the true value is {truth:.4g}.")


if __name__ == "__main__":
    main(*(each for each in sys.argv[1:] if each != "--whole"), whole="--whole" in sys.argv)

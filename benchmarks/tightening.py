"""What `solve` with a store saves when its RMSE is tightened, and whether it keeps its promise.

python -m benchmarks.tightening [--seeds 20]
"""

import argparse
import math
import tempfile

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist import catalog

PROBLEMS = {
    ("quadratic-option", "var"): 0.004,
    ("european-call", "mean"): 0.005,
    ("elliptic", "mean"): 0.002,
}
"""Each with the RMSE to end at."""


def measure(target, truth, rmse, looser, seeds, sampling):
    fresh, added, errors = [], [], []
    for seed in range(seeds):
        options = {"seed": seed, "workers": 1, "progress": False, "sampling": sampling}
        fresh.append(mlsa.solve(target, rmse, **options).cost)
        with tempfile.TemporaryDirectory() as store:
            first = mlsa.solve(target, looser * rmse, store=store, **options)
            second = mlsa.solve(target, rmse, store=store, **options)
        added.append(second.cost - first.cost)
        errors.append((second.estimate - truth) / rmse if second.converged else math.nan)
    return np.sum(added) / np.sum(fresh), math.sqrt(np.mean(np.square(errors)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print("problem                 sampling  first RMSE  further work / fresh  error / RMSE")
    for (name, kind), rmse in PROBLEMS.items():
        problem = catalog.get(name)
        target = problem.target(kind)
        truth = problem.reference(target)[0]
        for sampling in ("random",) if target.model.sobol_obstacle else ("random", "auto"):
            for looser in (1.25, 2):
                work, error = measure(target, truth, rmse, looser, seeds, sampling)
                print(f"{name + ' ' + kind:23} {sampling:9} {looser:9}× {work:21.2f} {error:13.2f}")


if __name__ == "__main__":
    main()

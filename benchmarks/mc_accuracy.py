"""The RMSE that each Monte Carlo method reaches, over the one asked for, and the order of its bias.

python -m benchmarks.mc_accuracy [REPLICAS]
"""

import math
import sys
import tempfile

import numpy as np

import mlsa_dist as mlsa

NAMES = ("exact-mc", "mc", "romberg-mc", "multistep", "mlmc", "ml2r")
ALLOCATIONS = ("measured", "closed-form")


def run(**arguments):
    with tempfile.TemporaryDirectory() as folder:
        study = mlsa.Study(seed=1, **arguments)
        return mlsa.run(study, f"{folder}/store.zarr", workers=1, progress=False).load()


def accuracy_table(replicas):
    payoffs = {
        "smooth": (mlsa.catalog.get("gbm").target("mean", payoff="call"), 0.2),
        "indicator": (mlsa.catalog.get("quadratic-option").target("probability", above=2.0), 2e-3),
    }
    methods = [
        {"name": n, "label": f"{n} {a}", "allocation": a} for n in NAMES for a in ALLOCATIONS
    ]
    for title, (target, accuracy) in payoffs.items():
        found = run(target=target, methods=methods, accuracy=accuracy, replicas=replicas).squeeze()
        rmse = np.sqrt(((found.estimate - found.reference) ** 2).mean("replica")) / accuracy
        print(f"{title}: RMSE over {accuracy:g}, mean cost, flagged replicas")
        for label in found.method.values:
            one = found.sel({"method": label})
            ratio, flagged = rmse.sel({"method": label}).item(), int((one.flags != 0).sum())
            print(f"  {label:24}{ratio:6.2f}{one.cost.mean().item():10.2g}{flagged:5}", flush=True)


def drift(t, x, p):
    return x


def diffusion(t, x, p):
    return 1e-7


def bias_orders():
    """dX = X dt + 10⁻⁷ dW has so little noise that a bias of 10⁻⁷ can be measured."""
    target = mlsa.Mean(mlsa.SDEModel(drift, diffusion, 1.0, 1.0))
    print("bias at 8 and at 16 steps on level 0, and its order")
    for name, levels in [("mlmc", 3), *(("ml2r", r) for r in range(1, 5)), ("multistep", 3)]:
        methods = [
            {"name": name, "label": str(n), "coarsest": n, "levels": levels} for n in (8, 16)
        ]
        low, high = run(target=target, methods=methods, accuracy=1e-9).estimate.squeeze() - math.e
        print(f"  {name:10} R = {levels}{low:11.2e}{high:11.2e}{math.log2(low / high):6.2f}")


if __name__ == "__main__":
    accuracy_table(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    bias_orders()

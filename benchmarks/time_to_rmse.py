"""CPU time to a given RMSE: `solve` against plain nested Monte Carlo, both on our kernels.

Each counts its pilots, and neither is told anything of the model. `mc` takes the optimal inner and
outer sizes. Run `python -m benchmarks.time_to_rmse`.
"""

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.methods import all_methods
from mlsa_dist.runtime import drive

PROBLEMS = [("quadratic-option", 0.0066), ("swap", 2.0), ("alm", 1.0)]
RUNS = {"auto": 20, "mc": 3}


def effort(name, target, rmse):
    """The mean cost and CPU seconds of a run."""
    plan = all_methods()[name]().plan(target, rmse)
    runs = [drive(plan.rounds(), target, (name, seed), workers=1) for seed in range(RUNS[name])]
    return np.mean([run[1:] for run in runs], 0)


def main():
    print("| VaR of | RMSE | `solve`: inner samples, s | `mc`: inner samples, s | × faster |")
    print("|---|--:|--:|--:|--:|")
    for problem, rmse in PROBLEMS:
        target = mlsa.catalog.get(problem).target("var")
        ours, plain = (effort(name, target, rmse) for name in RUNS)
        cells = " | ".join(f"{cost:.2g}, {seconds:.2g}" for cost, seconds in (ours, plain))
        print(f"| `{problem}` | {rmse:g} | {cells} | {plain[1] / ours[1]:.0f} |", flush=True)


if __name__ == "__main__":
    main()

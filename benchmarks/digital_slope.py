"""Why `mimc` on a digital has a cost slope near 3, where the theory's limit is 2.5.

python -m benchmarks.digital_slope [SEEDS]

The first table is the slope of an ideal estimator, whose variances and biases follow the theory's
powers exactly and are known to it. The second is that of `mimc`, with and without smoothing.
"""

import sys

import numpy as np

import mlsa_dist as mlsa
from benchmarks.function_models import price

ACCURACIES = np.array([0.8, 0.4, 0.2, 0.1])
SPACING, STEP = np.exp2(-np.indices((40, 80), dtype=float))
"""Δθ and h for each index."""
VARIANCES = {
    "Euler": np.minimum(STEP**0.5, SPACING),
    "Euler, smoothed": STEP**0.5 * np.minimum(SPACING / STEP**0.5, 1) ** 4,
    "Milstein, smoothed": STEP**1.5 * np.minimum(SPACING / STEP**0.5, 1) ** 4,
}


def ideal_slope(variances, levels):
    """Over a factor of 8 in ε, up to where the finest step is 2^-levels.

    Indices are taken in the order of their bias Δθ²·h over their effort √(V·C).
    """
    biases, efforts = SPACING**2 * STEP, np.sqrt(variances / (SPACING * STEP))
    order = np.argsort(-(biases / efforts).ravel(), kind="stable")
    left = np.cumsum(biases.ravel()[order][::-1])[::-1]
    costs = (np.cumsum(efforts.ravel()[order])[:-1] / left[1:]) ** 2
    last = np.log(left[1:][np.argmax(STEP.ravel()[order] < 2.0**-levels) - 1])
    ends = np.interp([-last - np.log(8), -last], -np.log(left[1:]), np.log(costs))
    return (ends[1] - ends[0]) / np.log(8)


def measured(scheme, smoothing, seeds):
    """The slope, and at the tightest accuracy the cost, the seconds and the finest resolution."""
    target = price("digital", {"spot": (80, 120)}, None, scheme, smoothing).target
    settings = {"workers": 1, "progress": False, "sampling": "random"}
    runs = [[mlsa.solve(target, e, seed, **settings) for seed in range(seeds)] for e in ACCURACIES]
    costs = [np.mean([run.cost for run in each]) for each in runs]
    slope = -np.polyfit(np.log(ACCURACIES), np.log(costs), 1)[0]
    return slope, costs[-1], np.mean([run.seconds for run in runs[-1]]), runs[-1][0].message


def main(seeds="5"):
    depths = (6, 8, 12, 20)
    print(f"| Ideal slope, up to | {' | '.join(f'2^{k} steps' for k in depths)} |")
    print("|---" + "|--:" * len(depths) + "|")
    for name, variances in VARIANCES.items():
        print(f"| {name} | {' | '.join(f'{ideal_slope(variances, k):.2f}' for k in depths)} |")
    print(f"\n| `mimc` | Slope | Cost at ε = {ACCURACIES[-1]} | CPU s | Its last run |")
    print("|---|--:|--:|--:|---|")
    for scheme in ("euler", "milstein"):
        for smoothing in (False, True):
            slope, cost, seconds, message = measured(scheme, smoothing, int(seeds))
            name = scheme.title() + ", smoothed" * smoothing
            print(f"| {name} | {slope:.2f} | {cost:.2g} | {seconds:.2f} | {message} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

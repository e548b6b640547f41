"""Why `mimc` on a digital has a cost slope near 3, where the theory's limit is 2.5.

python -m benchmarks.digital_slope [SEEDS]

The first table is the slope of an ideal estimator, whose variances and biases follow the theory's
powers exactly and are known to it. The second is that of `mimc`, with and without smoothing.
"""

import sys

import numpy as np

from benchmarks.function_models import price
from mlsa_dist.methods import all_methods
from mlsa_dist.runtime import drive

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
    """The slope, and at the tightest accuracy the cost and the seconds."""
    target = price("digital", {"spot": (80, 120)}, None, scheme, smoothing).target
    efforts = []
    for accuracy in ACCURACIES:
        plan = all_methods()["mimc"]().plan(target, accuracy)
        runs = [drive(plan.rounds(), target, ("digital", seed), workers=1) for seed in range(seeds)]
        efforts.append(np.mean([run[1:] for run in runs], axis=0))
    slope = -np.polyfit(np.log(ACCURACIES), np.log(efforts)[:, 0], 1)[0]
    return slope, *efforts[-1]


def main(seeds="20"):
    depths = (6, 8, 12, 20)
    print(f"| Ideal slope, up to | {' | '.join(f'2^{k} steps' for k in depths)} |")
    print("|---" + "|--:" * len(depths) + "|")
    for name, variances in VARIANCES.items():
        print(f"| {name} | {' | '.join(f'{ideal_slope(variances, k):.2f}' for k in depths)} |")
    print(f"\n| `mimc` | Slope | Cost at ε = {ACCURACIES[-1]} | CPU s |")
    print("|---|--:|--:|--:|")
    for scheme in ("euler", "milstein"):
        for smoothing in (False, True):
            slope, cost, seconds = measured(scheme, smoothing, int(seeds))
            name = scheme.title() + ", smoothed" * smoothing
            print(f"| {name} | {slope:.2f} | {cost:.2g} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The variance rates of function approximation, and the strong order of pathwise sensitivities.

Run `python -m benchmarks.function_rates`.
"""

import numpy as np

from benchmarks.function_models import price
from mlsa_dist import catalog
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.core.summary import Probe
from mlsa_dist.methods.functions.indices import Hierarchy, IndexTally
from mlsa_dist.methods.functions.pilot import Resolutions
from mlsa_dist.models import EXACT, Leg

OVER = {"vol": (0.1, 0.5)}
"""In the dynamics, so that no two nodes have the same path up to a factor."""
WIDE = {"spot": (50, 150)}


def variance(target, grid, steps, samples):
    """Of the difference at a grid level, and between `steps` and half as many unless exact."""
    hierarchy = Hierarchy(target, False, Resolutions(steps // 2, 2))
    term = IndexTally(hierarchy, (grid, int(steps != EXACT)))
    for number, block in enumerate(term.blocks(Probe(), samples, 2**25)):
        term.add(block.run(target, Stream.named("rates", number)))
    term.read()
    return term.variance


def rate(payoff, scheme, grids, steps, samples, over=OVER):
    """The power of Δθ, or of h, whichever of `grids` and `steps` is a list."""
    target = price(payoff, over, None, scheme, smoothing=False).target  # as in the theory
    pairs = np.broadcast(grids, steps)
    variances = [variance(target, int(grid), int(n), samples) for grid, n in pairs]
    halvings = grids if np.ndim(grids) else np.log2(steps)
    return -np.polyfit(halvings, np.log2(variances), 1)[0]


# payoff, scheme, grid levels, time steps, box, the theory's power. A minimum of two terms is
# measured on each side: with Δθ² far above h, and far below it.
RATES = {
    "smooth, exact, in Δθ": ("smooth", "euler", [3, 4, 5, 6], EXACT, OVER, 4),
    "call, exact, in Δθ": ("call", "euler", [4, 5, 6, 7], EXACT, WIDE, 3),
    "digital, exact, in Δθ": ("digital", "euler", [4, 5, 6, 7], EXACT, WIDE, 1),
    "smooth, Euler, in Δθ": ("smooth", "euler", [3, 4, 5, 6], 16, OVER, 4),
    "smooth, Euler, in h": ("smooth", "euler", 2, [32, 64, 128, 256], WIDE, 1),
    "smooth, Milstein, in Δθ": ("smooth", "milstein", [3, 4, 5, 6], 16, OVER, 4),
    "smooth, Milstein, in h": ("smooth", "milstein", 2, [32, 64, 128, 256], WIDE, 2),
    "call, Euler, fine steps, in Δθ": ("call", "euler", [3, 4, 5], 512, WIDE, 1),
    "call, Euler, fine steps, in h": ("call", "euler", 3, [32, 64, 128, 256], WIDE, 1),
    "call, Euler, fine grids, in Δθ": ("call", "euler", [10, 11, 12], 2, WIDE, 3),
    "call, Euler, fine grids, in h": ("call", "euler", 11, [2, 4, 8], WIDE, 0),
    "digital, Euler, fine steps, in Δθ": ("digital", "euler", [2, 3, 4], 256, WIDE, 0),
    "digital, Euler, fine steps, in h": ("digital", "euler", 3, [32, 64, 128, 256], WIDE, 0.5),
    "digital, Euler, fine grids, in Δθ": ("digital", "euler", [10, 11, 12], 2, WIDE, 1),
    "digital, Euler, fine grids, in h": ("digital", "euler", 11, [2, 4, 8], WIDE, 0),
}


def measured(name, samples):
    payoff, scheme, grids, steps, over, _ = RATES[name]
    return rate(payoff, scheme, grids, steps, samples, over)


def sensitivity_orders(paths, steps=(16, 32, 64, 128, 256)):
    """How the RMS errors of both sensitivities at the horizon fall, against the exact ones."""
    target = catalog.get("gbm-sensitivities").target()
    sampler = target.sampler([Leg(EXACT), *map(Leg, steps)], Stream.named("sensitivities"))
    squares = sum(((x[1:] - x[0]) ** 2).sum(-1) for x in sampler.chunks(paths))
    return -np.polyfit(np.log(steps), np.log(squares), 1)[0] / 2


if __name__ == "__main__":
    for name, (*_, theory) in RATES.items():
        print(f"{name:36} {measured(name, 20_000):5.2f}   theory {theory}", flush=True)
    print(
        "strong order of the sensitivities: {:.3f} and {:.3f}".format(*sensitivity_orders(200_000))
    )

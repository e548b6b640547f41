"""The cost of `solve` on Giles's options beside that of his own programs, and the variance rates.

python -m benchmarks.path_options [SEEDS] [PATTERN]

His ε²·cost is that of the examples in the R package `mlmc`, recounted to include the coarse steps.
"""

import math
import re
import sys

import numpy as np

import mlsa_dist as mlsa


def heston_drift(t, x, p):
    return 0.05 * x[0], 5.0 * (0.04 - x[1])


def heston_diffusion(t, x, p):
    vol = math.sqrt(max(x[1], 0.0))
    return (vol * x[0], 0.0), (-0.5 * 0.25 * vol, math.sqrt(0.75) * 0.25 * vol)


def heston_call(x, p):
    return math.exp(-0.05) * max(x[0] - 100.0, 0.0)


def heston_price(speed=5.0, spread=0.25, correlation=-0.5, rate=0.05):
    """The call, by Lewis's integral of the characteristic function of ln(S/forward)."""
    from scipy.integrate import quad

    def integrand(u):
        z, mean = u - 0.5j, 0.04
        pull = speed - 1j * correlation * spread * z
        root = np.sqrt(pull**2 + spread**2 * (z * z + 1j * z))
        low, ratio, decay = (pull - root) / spread**2, (pull - root) / (pull + root), np.exp(-root)
        level = speed * mean * (low - 2 / spread**2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent = level + mean * low * (1 - decay) / (1 - ratio * decay) + 1j * rate * u
        return np.exp(exponent).real / (u * u + 0.25)

    return 100.0 * (1 - math.exp(-rate / 2) / math.pi * quad(integrand, 0, 500, limit=500)[0])


def options():
    """Name, target, true value, RMSE and Giles's ε²·cost."""
    published = {
        "european": (0.01, 355),
        "asian": (0.01, 129),
        "lookback": (0.02, 628),
        "digital": (0.05, 345),
        "barrier": (0.02, 564),
    }
    for name, figures in published.items():
        problem = mlsa.catalog.get(f"{name}-call")
        yield (
            f"`{problem.name}`",
            problem.target(),
            problem.reference(problem.target())[0],
            *figures,
        )
    heston = mlsa.SDEModel(heston_drift, heston_diffusion, (100.0, 0.04), 1.0)
    yield "Heston call, Euler", mlsa.Mean(heston, heston_call), heston_price(), 0.01, 1880


def measure(target, truth, rmse, seeds, sampling):
    """ε²·cost, the RMSE over its target, and the shares of runs that cover and that converge."""
    settings = {"workers": 1, "progress": False, "sampling": sampling}
    runs = [mlsa.solve(target, rmse, seed, **settings) for seed in range(seeds)]
    error = math.sqrt(np.mean([(run.estimate - truth) ** 2 for run in runs])) / rmse
    covered = np.mean([run.interval()[0] <= truth <= run.interval()[1] for run in runs])
    cost = np.mean([run.cost for run in runs]) * rmse**2
    return cost, error, covered, np.mean([run.converged for run in runs])


def main(seeds="200", pattern=""):
    for name, target, *_ in options():
        if re.search(pattern, name):
            found = mlsa.diagnose(target, levels=8, samples=100_000, workers=1)
            rate, error = found.strong_order.item(), found.strong_order_stderr.item()
            print(f"{name}: the variance falls at the rate {rate:.2f} ± {error:.2f}", flush=True)
    print("| Option | ε | Sampling | ε²·cost | / Giles's | RMSE / ε | Coverage | Converged |")
    print("|---|--:|---|--:|--:|--:|--:|--:|")
    for name, target, truth, rmse, giles in options():
        for sampling in ("random", "auto"):
            if re.search(pattern, f"{name} {sampling}"):
                cost, error, covered, converged = measure(target, truth, rmse, int(seeds), sampling)
                cells = [name, f"{rmse:g}", sampling, f"{cost:.0f}", f"{cost / giles:.2f}"]
                cells += [f"{error:.2f}", f"{covered:.0%}", f"{converged:.0%}"]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

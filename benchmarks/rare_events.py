"""What `solve` spends on rare targets, beside what plain sampling would need.

python -m benchmarks.rare_events [SEEDS] [NAME...]
"""

import logging
import math
import resource
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

import mlsa_dist as mlsa

NAMES, FREEDOM, LIMIT, OWN = 250, 12, 0.5 * math.sqrt(250), 3 * math.sqrt(0.9375)


class Rare(NamedTuple):
    target: object
    truth: float
    rmse: float


def copula_defaults(u, p):
    """The defaults among 250 names under a t copula."""
    barrier = LIMIT * math.sqrt(np.sum(u[1 : 1 + FREEDOM] ** 2) / FREEDOM)
    return np.sum(1.0 * (0.25 * u[0] + OWN * u[1 + FREEDOM :] > barrier))


def copula_chance(defaults):
    """A binomial tail, integrated over the common factor and the chi-squared variable."""
    factors, weights = np.polynomial.hermite_e.hermegauss(60)

    def given(chi):
        each = stats.norm.sf((LIMIT * math.sqrt(chi / FREEDOM) - 0.25 * factors) / OWN)
        return stats.chi2.pdf(chi, FREEDOM) * stats.binom.sf(defaults, NAMES, each) @ weights

    return integrate.quad(given, 0, 12, epsabs=0)[0] / math.sqrt(2 * math.pi)


def far_call(x, p):
    return math.exp(-0.05) * max(x - 200.0, 0.0)


def strangle(x, p):
    return max(x - 230.0, 0.0) + 4 * max(45.0 - x, 0.0)


def call_price(strike):
    """Undiscounted, on the stock of `problems`."""
    d = (math.log(100 / strike) + 0.07) / 0.2
    return 100 * math.exp(0.05) * stats.norm.cdf(d) - strike * stats.norm.cdf(d - 0.2)


def problems():
    stock = mlsa.SDEModel(lambda t, x, p: 0.05 * x, lambda t, x, p: 0.2 * x, 100.0, 1.0)
    law = stats.lognorm(0.2, scale=100 * math.exp(0.03))
    loadings = np.cos(np.arange(3000))
    loadings /= np.linalg.norm(loadings)
    book = mlsa.PlainModel(lambda u, p: p.loadings @ u, 3000, {"loadings": loadings})
    copula = mlsa.PlainModel(copula_defaults, 1 + FREEDOM + NAMES)
    nested_copula = mlsa.NestedModel(copula_defaults, lambda y, z, p: y, 1 + FREEDOM + NAMES, 1)
    put = call_price(45) + 45 - 100 * math.exp(0.05)
    shortfall = law.ppf(0.9999) + call_price(law.ppf(0.9999)) / 1e-4
    listed = {
        "far-call": (mlsa.Mean(stock, far_call), math.exp(-0.05) * call_price(200), 0.02),
        "strangle": (mlsa.Mean(stock, strangle), call_price(230) + 4 * put, 0.03),
        "crash": (mlsa.Probability(stock, below=40), law.cdf(40), 0.05),
        "stock-var": (mlsa.ValueAtRisk(stock, 1e-5), law.ppf(1e-5), 0.002),
        "stock-es": (mlsa.ExpectedShortfall(stock, 0.9999), shortfall, 0.001),
        "3000-factors": (mlsa.ValueAtRisk(book, 0.9999), stats.norm.isf(1e-4), 0.005),
        "t-copula": (mlsa.Probability(copula, above=62), copula_chance(62), 0.05),
        "t-copula-nested": (mlsa.Probability(nested_copula, above=62), copula_chance(62), 0.05),
    }
    if "loans" in mlsa.catalog.problems():
        loans = mlsa.catalog.get("loans")
        target = loans.target("var", alpha=0.999)
        listed["loans"] = target, float(loans.reference(target)[0]), 0.01
    return {name: Rare(t, truth, share * truth) for name, (t, truth, share) in listed.items()}


def main(seeds="200", *names):
    logging.getLogger("mlsa_dist").setLevel(logging.ERROR)
    print("| Problem | RMSE asked for | Converged | RMSE/target | Coverage | Cost | CPU s | MB |")
    print("|---" + "|--:" * 7 + "|")
    for name, (target, truth, rmse) in problems().items():
        if names and name not in names:
            continue
        target.check()
        start = time.process_time()
        runs = [
            mlsa.solve(target, rmse, seed=seed, max_cost=1e9, workers=1, progress=False)
            for seed in range(int(seeds))
        ]
        seconds = (time.process_time() - start) / len(runs)
        sure = [run for run in runs if run.converged] or runs
        error = math.sqrt(np.mean([(run.estimate - truth) ** 2 for run in sure])) / rmse
        covered = np.mean([run.interval()[0] <= truth <= run.interval()[1] for run in sure])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {name} | {rmse / truth:.1%} | {np.mean([run.converged for run in runs]):.0%} | "
            f"{error:.2f} | {covered:.0%} | {np.mean([run.cost for run in runs]):.1e} | "
            f"{seconds:.2f} | {peak:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The table of trust: the true RMSE, coverage and cost of `solve` over many seeds, in Markdown.

    python -m benchmarks.solve [SEEDS] [PATTERN] [SAMPLING]
    python -m benchmarks.solve named [SEEDS] [PATTERN]

A row passes if the runs that converged have an RMSE within 1.15 times the target and cover at least
92%, none is off by more than 6 times, and at least 95% converged where a user expects a number.
With few seeds, a row fails only if it misses a limit by more than chance allows.

`named` compares the cost of `solve` on independent samples with that of each Monte Carlo method.
"""

import re
import sys
from contextlib import suppress

import numpy as np
from scipy import stats

import mlsa_dist as mlsa
from benchmarks import awkward_models, fresh_problems
from benchmarks.functions import replica
from benchmarks.hard_models import Trial, trials
from mlsa_dist.errors import SampleError

NAMED = ("mc", "romberg-mc", "multistep", "mlmc", "ml2r")
MAX_COST = 2e9
CHANCE = 0.002
"""That of a sound row's failing one limit."""
CATALOG = [
    ("quadratic-option", "var", 0.0066, {}),
    ("quadratic-option", "es", 0.01, {}),
    ("swap", "var", 2.0, {}),
    ("alm", "var", 0.565, {}),
    ("vasicek-scr", "var", 10.0, {}),
    ("gbm", "var", 0.3, {}),
    ("gbm", "mean", 0.05, {"payoff": "call"}),
    ("gbm", "probability", 0.002, {"above": 120.0}),
    ("gbm", "root", 0.1, {}),
    ("gbm-sensitivities", "mean", 0.5, {}),
    ("implied-volatility", "root", 5e-4, {}),
    ("implied-correlation", "root", 0.007, {}),
    ("portfolio-risk", "es", 0.2, {}),
    ("portfolio-choice", "root", 0.007, {}),
    ("elliptic", "mean", 0.002, {}),
]


def catalog_trials():
    for name, kind, rmse, arguments in CATALOG:
        problem = mlsa.catalog.get(name)
        target = problem.target(kind, **arguments)
        truth = problem.reference(target)
        yield f"`{name}`, {kind}", Trial(target, rmse, truth[0] if kind == "es" else truth)


def all_trials():
    return {
        **dict(catalog_trials()),
        **trials(),
        **awkward_models.problems(),
        **fresh_problems.problems(),
    }


def passes(errors, covered, seeds, must):
    """`errors` are those of the runs that converged, in units of the target."""
    count = len(errors)
    if must == "converge" and stats.binom.cdf(count, seeds, 0.95) < CHANCE:
        return False
    return not count or (
        stats.chi2.sf(np.sum(errors**2) / 1.15**2, count) > CHANCE
        and stats.binom.cdf(round(covered * count), count, 0.92) > CHANCE
        and abs(errors).max() <= 6
    )


def row(name, trial, seeds, sampling="auto"):
    """For a vector, the figures are those of its worst component. An error counts as a flag."""
    outcomes, costs = [], []
    for seed in range(seeds):
        with suppress(SampleError):
            settings = {"max_cost": MAX_COST, "sampling": sampling}
            outcome, cost = replica(trial.target, "auto", trial.rmse, seed, **settings)
            outcomes.append(outcome)
            costs.append(cost)
    sure, size = [each for each in outcomes if not each.flags], np.size(trial.truth)
    errors, covered, figures = np.empty(0), 1.0, ["", "", ""]
    if sure:
        errors = np.array([each.estimate[:size] for each in sure]) - trial.truth
        margins = [1.96 * each.stderr[:size] + each.extras["bias"].values[:size] for each in sure]
        covered = (abs(errors) <= margins).mean(axis=0).min()
        errors = errors[:, (errors**2).mean(axis=0).argmax()] / trial.rmse
        figures = [
            f"{np.sqrt(np.mean(errors**2)):.2f}",
            f"{abs(errors).max():.1f}",
            f"{covered:.0%}",
        ]
    passed = passes(errors, covered, seeds, getattr(trial, "must", "converge"))
    cells = [
        name,
        f"{trial.rmse:.3g}",
        *figures,
        str(len(sure)),
        f"{np.mean(costs):.1e}" if costs else "",
    ]
    return f"| {' | '.join(cells)} |{'' if passed else ' FAILS'}"


def named(seeds="20", pattern=""):
    print(f"| Problem | `solve` | {' | '.join(f'`{name}`' for name in NAMED)} | `solve` / best |")
    print("|---|" + "--:|" * (2 + len(NAMED)))
    for name, (target, rmse, _) in catalog_trials():
        if target.kind == "root" or not re.search(pattern, name):
            continue
        costs = [
            np.mean(
                [replica(target, method, rmse, s, sampling="random")[1] for s in range(int(seeds))]
            )
            for method in ("auto", *NAMED)
        ]
        cells = [name, *(f"{cost:.1e}" for cost in costs), f"{costs[0] / min(costs[1:]):.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def main(seeds="200", pattern="", sampling="auto"):
    print("| Problem | Target | RMSE / target | Worst | Coverage | Converged | Cost |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, trial in all_trials().items():
        if re.search(pattern, name):
            print(row(name, trial, int(seeds), sampling), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["named"]:
        named(*sys.argv[2:])
    else:
        main(*sys.argv[1:])

"""The true RMSE, coverage and cost of `solve` over many seeds, as a Markdown table.

python -m benchmarks.solve [SEEDS] [PATTERN]
"""

import re
import sys

import numpy as np

import mlsa_dist as mlsa
from benchmarks.hard_models import Trial, trials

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


def row(name, trial, seeds):
    """For a vector, the figures are those of its worst component."""
    runs = [
        mlsa.solve(trial.target, trial.rmse, s, workers=1, progress=False) for s in range(seeds)
    ]
    estimates = np.array([run.estimate for run in runs]).reshape(seeds, -1)
    low, high = np.array([run.interval() for run in runs]).reshape(seeds, 2, -1).swapaxes(0, 1)
    squares = ((estimates - trial.truth) / trial.rmse) ** 2
    squares = squares[:, squares.mean(0).argmax()]
    rmse = np.sqrt(squares.mean())
    error = squares.std() / np.sqrt(seeds) / (2 * rmse)
    covered = ((low <= trial.truth) & (trial.truth <= high)).mean(0).min()
    cost, seconds = (np.mean([getattr(run, key) for run in runs]) for key in ("cost", "seconds"))
    cells = [name, f"{trial.rmse:g}", f"{rmse:.2f} ± {error:.2f}", f"{covered:.1%}"]
    cells += [f"{sum(run.converged for run in runs)}", f"{cost:.2g}", f"{seconds:.2f}"]
    return f"| {' | '.join(cells)} |"


def main(seeds="200", pattern=""):
    print("| Problem | Target | RMSE / target | Coverage | Converged | Cost | CPU s |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, trial in [*catalog_trials(), *trials().items()]:
        if re.search(pattern, name):
            print(row(name, trial, int(seeds)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""What Sobol' points gain, as Markdown tables.

python -m benchmarks.sobol default [SEEDS] [PATTERN]  the default against sampling="random"
python -m benchmarks.sobol large [SEEDS]              the same on the annuity and the option book
python -m benchmarks.sobol release CHECKOUT           CPU time against another checkout
python -m benchmarks.sobol qmcpy                      CPU time against QMCPy's multilevel QMC
"""

import logging
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np

import mlsa_dist as mlsa
from benchmarks import path_options, solve
from benchmarks.hard_models import Trial

NESTED = {"quadratic-option": 0.0066, "swap": 2.0, "alm": 0.565}
LARGE = {"annuity": 0.12, "option-book": 1.5}

_TIMED = """
import sys, time
import mlsa_dist as mlsa
target, rmse = mlsa.catalog.get(sys.argv[1]).target("var"), float(sys.argv[2])
mlsa.solve(target, 10 * rmse, 0, workers=1, progress=False)
began = time.process_time()
runs = [mlsa.solve(target, rmse, seed, workers=1, progress=False) for seed in range(2)]
print((time.process_time() - began) / 2, sum(run.cost for run in runs) / 2)
"""


def options():
    found = {
        name: Trial(target, rmse, truth) for name, target, truth, rmse, _ in path_options.options()
    }
    return {
        name: trial for name, trial in found.items() if re.search("european|asian|Heston", name)
    }


def catalog_var(name, rmse):
    problem = mlsa.catalog.get(name)
    target = problem.target("var")
    return Trial(target, rmse, problem.reference(target))


class Effort(NamedTuple):
    """Means over runs. Errors are those of the first component."""

    cost: float
    seconds: float
    error: float
    """The RMSE over its target."""
    covered: float
    converged: float


def effort(trial, seeds, sampling="auto"):
    settings = {"workers": 1, "progress": False, "sampling": sampling}
    mlsa.solve(trial.target, 8 * trial.rmse, 0, **settings)  # compiles
    began = time.process_time()
    runs = [mlsa.solve(trial.target, trial.rmse, seed, **settings) for seed in range(seeds)]
    seconds, truth = (time.process_time() - began) / seeds, np.ravel(trial.truth)[0]
    figures = [[run.estimate, *run.interval()] for run in runs]
    value, low, high = np.reshape(figures, (seeds, 3, -1))[..., 0].T
    error = math.sqrt(np.mean((value - truth) ** 2)) / trial.rmse
    cost, converged = np.mean([(run.cost, run.converged) for run in runs], 0)
    return Effort(cost, seconds, error, np.mean((low <= truth) & (truth <= high)), converged)


def compare(trials, seeds):
    """Each cell has the default's figure, and then that of random sampling."""
    logging.disable(logging.WARNING)
    print("| Problem | Cost | Ratio | CPU s | RMSE / target | Coverage | Converged |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, trial in trials:
        ours, plain = (effort(trial, seeds, kind) for kind in ("auto", "random"))
        formats = zip(ours, plain, [".2g", ".2f", ".2f", ".0%", ".0%"], strict=True)
        cells = [f"{a:{form}}, {b:{form}}" for a, b, form in formats]
        cells.insert(1, f"{ours.cost / plain.cost:.2g}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def default(seeds="20", pattern=""):
    chosen = (
        (name, trial)
        for name, trial in solve.all_trials().items()
        if re.search(pattern, name) and not trial.target.model.sobol_obstacle
    )
    compare(
        (row for row in chosen if getattr(row[1], "must", "converge") == "converge"), int(seeds)
    )


def large(seeds="5"):
    compare(((f"`{name}`", catalog_var(name, rmse)) for name, rmse in LARGE.items()), int(seeds))


def release(checkout):
    print("| VaR of | RMSE | CPU s, cost | In the checkout | × faster |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as empty:
        for name, rmse in NESTED.items():
            figures = []
            for path in (os.getcwd(), os.path.abspath(checkout)):  # noqa: PTH100, PTH109
                command = [sys.executable, "-c", _TIMED, name, str(rmse / 10)]
                env = os.environ | {"PYTHONPATH": path, "MLSA_CACHE_DIR": f"{empty}/{len(figures)}"}
                text = subprocess.check_output(command, cwd=empty, env=env, text=True)
                figures.append([float(word) for word in text.split()])
            cells = " | ".join(f"{seconds:.2g}, {work:.2g}" for seconds, work in figures)
            gain = figures[1][0] / figures[0][0]
            print(f"| `{name}` | {rmse / 10:g} | {cells} | {gain:.0f} |", flush=True)


def qmcpy(seeds="5", rmse=0.001):
    import qmcpy

    def theirs(kind, truth, seed):
        points = qmcpy.DigitalNetB2(seed=seed, replications=32)
        option = qmcpy.FinancialOption(points, kind, "CALL", 0.2, 100, 100, 0.05)
        began = time.process_time()
        value, _ = qmcpy.CubMLQMC(option, rmse_tol=rmse).integrate()
        return time.process_time() - began, ((value - truth) / rmse) ** 2

    print("| Call | CPU s, RMSE / target | QMCPy | × faster |")
    print("|---|--:|--:|--:|")
    for kind, (name, trial) in zip(("EUROPEAN", "ASIAN"), options().items(), strict=False):
        _, seconds, error, *_ = effort(trial._replace(rmse=rmse), int(seeds))
        other, squares = np.mean([theirs(kind, trial.truth, s) for s in range(int(seeds))], 0)
        cells = f"{seconds:.2g}, {error:.2f} | {other:.2g}, {squares**0.5:.2f}"
        print(f"| {name} | {cells} | {other / seconds:.2g} |", flush=True)


if __name__ == "__main__":
    {f.__name__: f for f in (default, large, release, qmcpy)}[sys.argv[1]](*sys.argv[2:])

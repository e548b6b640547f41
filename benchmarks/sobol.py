"""What Sobol' points gain, as Markdown tables.

python -m benchmarks.sobol cost [SEEDS] [PATTERN]     work and accuracy, pilots counted
python -m benchmarks.sobol default [SEEDS] [PATTERN]  the default against sampling="random"
python -m benchmarks.sobol large [SEEDS]              the same on the annuity and the option book
python -m benchmarks.sobol release CHECKOUT           CPU time against another checkout
python -m benchmarks.sobol qmcpy                      CPU time against QMCPy's multilevel QMC
"""

import math
import os
import re
import subprocess
import sys
import tempfile
import time

import numpy as np

import mlsa_dist as mlsa
from benchmarks import solve
from benchmarks.hard_models import Trial
from mlsa_dist.catalog import gbm
from mlsa_dist.catalog.gbm import call

NESTED = {"quadratic-option": 0.0066, "swap": 2.0, "alm": 0.565}
MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.05, "vol": 0.2}

_TIMED = """
import sys, time
import mlsa_dist as mlsa
target, rmse = mlsa.catalog.get(sys.argv[1]).target("var"), float(sys.argv[2])
mlsa.solve(target, 10 * rmse, 0, workers=1, progress=False)
began = time.process_time()
runs = [mlsa.solve(target, rmse, seed, workers=1, progress=False) for seed in range(2)]
print((time.process_time() - began) / 2, sum(run.cost for run in runs) / 2)
"""


def heston_drift(t, x, p):
    return p.rate * x[0], 5.0 * (0.04 - x[1])


def heston_diffusion(t, x, p):
    vol = math.sqrt(max(x[1], 0.0))
    return (vol * x[0], 0.0), (-0.125 * vol, 0.25 * math.sqrt(0.75) * vol)


def call_on_first(x, p):
    return call(x[0], p)


def call_on_average(x, p):
    return call(x[1], p)


def options(rmse):
    """The calls of Giles's examples."""

    def stock(**more):
        return mlsa.SDEModel(gbm.drift, gbm.diffusion, 100.0, 1.0, MARKET, "milstein", **more)

    heston = mlsa.SDEModel(heston_drift, heston_diffusion, (100.0, 0.04), 1.0, MARKET)
    asian = mlsa.Mean(stock(track=[mlsa.path.Average()]), call_on_average)
    return {
        "European call": Trial(mlsa.Mean(stock(), gbm.call), rmse, gbm.call_price(**MARKET)),
        "Asian call": Trial(asian, rmse, 5.76309),
        "Heston call": Trial(mlsa.Mean(heston, call_on_first), rmse, 10.4597),
    }


def catalog_var(name, rmse):
    problem = mlsa.catalog.get(name)
    target = problem.target("var")
    return Trial(target, rmse, problem.reference(target))


def cost(seeds="200", pattern=""):
    trials = {f"`{name}`, VaR": catalog_var(name, rmse) for name, rmse in NESTED.items()}
    print("| Problem | Target | RMSE / target | Coverage | Converged | Cost | CPU s |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, trial in (trials | options(0.01)).items():
        if re.search(pattern, name):
            print(solve.row(name, trial, int(seeds)), flush=True)


def effort(trial, seeds, **settings):
    """The mean cost and CPU seconds of a run, and its RMSE over the target."""
    trial.target.check()
    runs, began = [], time.process_time()
    for seed in range(seeds):
        runs.append(
            mlsa.solve(trial.target, trial.rmse, seed, workers=1, progress=False, **settings)
        )
    seconds = (time.process_time() - began) / seeds
    errors = [np.ravel(run.estimate)[0] - np.ravel(trial.truth)[0] for run in runs]
    return (
        np.mean([run.cost for run in runs]),
        seconds,
        math.hypot(*errors) / seeds**0.5 / trial.rmse,
    )


def compare(trials, seeds):
    print("| Problem | Cost: default, random | Ratio | CPU s: default, random | RMSE / target |")
    print("|---|--:|--:|--:|--:|")
    for name, trial in trials:
        effort(trial._replace(rmse=10 * trial.rmse), 1)  # compiles
        ours, plain = (effort(trial, seeds, sampling=kind) for kind in ("auto", "random"))
        cells = [f"{ours[0]:.2g}, {plain[0]:.2g}", f"{ours[0] / plain[0]:.2g}"]
        cells += [f"{ours[i]:.2f}, {plain[i]:.2f}" for i in (1, 2)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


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
    for name, trial in list(options(rmse).items())[:2]:
        effort(trial, 1)
        _, seconds, error = effort(trial, int(seeds))
        kind = name.split()[0].upper()
        other, squares = np.mean([theirs(kind, trial.truth, s) for s in range(int(seeds))], 0)
        cells = f"{seconds:.2g}, {error:.2f} | {other:.2g}, {squares**0.5:.2f}"
        print(f"| {name} | {cells} | {other / seconds:.2g} |", flush=True)


if __name__ == "__main__":
    {f.__name__: f for f in (cost, release, qmcpy)}[sys.argv[1]](*sys.argv[2:])

"""The error and cost of function approximation, at random points and against closed forms.

Run `python -m benchmarks.functions STORE...` on the stores of the `function_*` price workflows.
With no store it runs the grids and the scheme that the workflows leave out, and then `mimc`, by its
name alone, on the hard functions of `function_models`. With `sampling` it compares random
samples with the default of `solve`.
"""

import sys
from functools import partial

import numpy as np

import mlsa_dist as mlsa
from benchmarks.function_models import HARD, black_scholes, nested, price
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods import all_methods
from mlsa_dist.surface import surface_of


def replica(target, method, accuracy, seed=0, **settings):
    """One outcome and its cost, computed in this thread."""
    rounds = all_methods()[method](**settings).plan(target, accuracy).rounds()
    results, cost = None, 0.0
    while True:
        try:
            jobs = rounds.send(results)
        except StopIteration as stop:
            return stop.value, cost
        results = [job.run(target, Stream.named(seed, job.name)) for job in jobs]
        cost += sum(result.cost for result in results)


def squared_errors(surfaces, truth, count=1000):
    """The mean square error of each surface, at its own uniform points of the box."""
    rng, squares = np.random.default_rng(0), []
    for surface in surfaces:
        points = {name: rng.uniform(*ends, count) for name, ends in surface.over.items()}
        squares.append(np.mean((surface(**points) - truth(**points)) ** 2))
    return np.array(squares)


def _line(title, accuracy, squares, covered, cost, flagged):
    rmse = np.sqrt(squares.mean())
    doubt = squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmse)
    print(
        f"{title:32} ε {accuracy:<7g} RMSE/ε {rmse / accuracy:.2f} ± {doubt / accuracy:.2f}  "
        f"covered {covered:.1%}  cost {cost:.3g}  flagged {flagged}/{len(squares)}",
        flush=True,
    )


def report_store(store):
    results = mlsa.open_results(store)
    truth = partial(black_scholes, results.attrs["study"]["target"]["arguments"]["payoff"])
    for method in results["method"].values:
        costs, pooled = {}, []
        for accuracy in results["accuracy"].values:
            cell = results.sel({"case": 0, "method": method, "accuracy": accuracy})
            cell = cell.isel(replica=cell["status"].values == 1).load()
            if cell.sizes["replica"] < 2:
                continue
            surfaces = (mlsa.Surface.from_results(cell, replica=r) for r in cell["replica"].values)
            squares = squared_errors(surfaces, truth)
            inside = abs(cell.estimate - cell.reference) <= 1.96 * cell.stderr + cell.bias
            costs[accuracy], flagged = float(cell.cost.mean()), int((cell["flags"] > 0).sum())
            title = f"{results.attrs['study']['name']} {method}"
            _line(title, accuracy, squares, float(inside.mean()), costs[accuracy], flagged)
            pooled.append(squares.mean() / accuracy**2)
        slope = -np.polyfit(np.log(list(costs)), np.log(list(costs.values())), 1)[0]
        print(f"    pooled RMSE/ε {np.sqrt(np.mean(pooled)):.2f}, cost slope {slope:.2f}")


def trial(known, method, replicas, **settings):
    """(mean square errors, the share of points covered, mean cost, flagged replicas)."""
    target, truth, accuracy = known
    runs = [replica(target, method, accuracy, seed, **settings) for seed in range(replicas)]
    outcomes, costs = zip(*runs, strict=True)
    exact = truth(**dict(zip(target.over, target.nodes.T, strict=True)))
    inside = [abs(o.estimate - exact) <= 1.96 * o.stderr + o.extras["bias"][1] for o in outcomes]
    squares = squared_errors([surface_of(target.over, outcome) for outcome in outcomes], truth)
    return squares, np.mean(inside), np.mean(costs), sum(bool(o.flags) for o in outcomes)


def report_trials():
    _line(
        "smooth, 4-D, mlfa, tensor", 0.2, *trial(price("smooth", 4, 0.2), "mlfa", 50, grid="tensor")
    )
    for payoff, accuracy in ("call", 0.1), ("digital", 1.0):
        for grid in "sparse", "tensor", "auto":
            figures = trial(price(payoff, 4, accuracy), "mlfa", 3, grid=grid)
            _line(f"{payoff}, 4-D, mlfa, {grid}", accuracy, *figures)
    for accuracy in 0.16, 0.08, 0.04, 0.02:
        known = price("call", 2, accuracy, "milstein")
        _line("call, 2-D, Milstein", accuracy, *trial(known, "mimc", 6))
    for name, make in HARD.items():
        known = make()
        _line(name, known.accuracy, *trial(known, "mimc", 10))


def report_sampling():
    for title, method, known in (
        ("call, 2-D, mlfa", "mlfa", price("call", 2, 0.04)),
        ("call, 2-D, mimc", "mimc", price("call", 2, 0.04)),
        ("digital, 1-D, mimc", "mimc", price("digital", 1, 0.3)),
        ("nested, 2-D, mimc", "mimc", nested()),
    ):
        for sampling in "random", "auto":
            figures = trial(known, method, 20, sampling=sampling)
            _line(f"{title}, {sampling}", known.accuracy, *figures)


if __name__ == "__main__":
    if sys.argv[1:] == ["sampling"]:
        report_sampling()
    elif sys.argv[1:]:
        for store in sys.argv[1:]:
            report_store(store)
    else:
        report_trials()

"""`solve` on scenario tables: its error, its cost, and how both grow with the table.

python -m benchmarks.tables annuity [SEEDS]
python -m benchmarks.tables alphas [SEEDS]
python -m benchmarks.tables rows
python -m benchmarks.tables trust [SEEDS] [PATTERN] [TABLE_SEED]
"""

import re
import sys
import time
import tracemalloc

import numpy as np

import mlsa_dist as mlsa
from benchmarks import table_models
from benchmarks.functions import replica
from benchmarks.hard_models import Trial
from benchmarks.solve import row
from mlsa_dist.catalog.annuity import on_table, table_reference

HEADER = "| Problem | Target | RMSE / target | Worst | Coverage | Converged | Cost |"


def annuity(seeds="100"):
    """Several tables, since the spacing of one table's rows errs alike in all runs on it."""
    print(HEADER)
    for kind, tables in (mlsa.ValueAtRisk, 3), (mlsa.ExpectedShortfall, 1):
        for number in range(tables):
            target = kind(on_table(seed=number), 0.995)
            trial = Trial(target, 0.1, table_reference(target)[0])
            print(row(f"{target.kind}, table {number}", trial, int(seeds)), flush=True)


def alphas(seeds="10"):
    levels, model = [0.95, 0.99, 0.995], on_table()
    for kind in mlsa.ValueAtRisk, mlsa.ExpectedShortfall:
        targets = [kind(model, alpha) for alpha in (levels, *levels)]
        shared, *apart = (
            np.mean([replica(target, "auto", 0.1, seed)[1] for seed in range(int(seeds))])
            for target in targets
        )
        print(f"{kind.kind} at {levels}: {shared:.3g} paths together, {sum(apart):.3g} apart")


def rows():
    """CPU time is the best of three runs. Memory is the table and the peak of what a run adds."""
    print("| Rows | Paths | CPU seconds | MB | Error |")
    for count in 10**4, 10**5, 10**6:
        target, seconds = mlsa.ValueAtRisk(on_table(count), 0.995), []
        target.check()
        for seed in range(3):
            began = time.process_time()
            mlsa.solve(target, 0.1, seed, workers=1, progress=False)
            seconds.append(time.process_time() - began)
        tracemalloc.start()
        found = mlsa.solve(target, 0.1, 0, workers=1, progress=False)
        peak = tracemalloc.get_traced_memory()[1] + target.model.table.rows.nbytes
        tracemalloc.stop()
        assert found.converged
        error = found.estimate - table_reference(target)[0]
        figures = f"{found.cost:.2g} | {min(seconds):.2f} | {peak / 1e6:.1f} | {error:.3f}"
        print(f"| {count:,} | {figures} |", flush=True)


def trust(seeds="100", pattern="", table_seed="0"):
    print(HEADER)
    for name, trial in table_models.problems(int(table_seed)).items():
        if re.search(pattern, name):
            print(row(name, trial, int(seeds)), flush=True)


if __name__ == "__main__":
    {part.__name__: part for part in (annuity, alphas, rows, trust)}[sys.argv[1]](*sys.argv[2:])

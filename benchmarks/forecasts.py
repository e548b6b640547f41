"""The dry run's forecasts for methods that steer themselves, against runs of one replica.

    python -m benchmarks.forecasts [PILOT_SECONDS [RUN_SECONDS [WORKFLOW...]]]

A run of a rehearsal is cut short after PILOT_SECONDS. Of each method in each workflow, the finest
accuracy whose forecast is under RUN_SECONDS is then run, with another seed.
"""

import sys
import time
from pathlib import Path

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.runtime import drive, forecast
from mlsa_dist.runtime.forecast import _rehearse
from mlsa_dist.runtime.running import outstanding
from mlsa_dist.runtime.scope import WHOLE
from mlsa_dist.store.writer import Store
from mlsa_dist.study.study import plan_study


def compare(path, run_seconds):
    """Yields the ratio of forecast to outcome, in cost and in CPU time, for each method."""
    study = mlsa.Study.from_file(path)
    merged, series = outstanding(study, plan_study(study), Store("memory://none.zarr"), WHOLE)
    pairs = [(placed.planned, each) for placed, each in zip(merged.plans, series, strict=True)]
    first = [(p, each) for p, each in pairs if each.jobs is None and p.case is pairs[0][0].case]
    for family in dict.fromkeys(p.method.family for p, _ in first):
        label = next(p.method.label for p, _ in first if p.method.family == family)
        own = [pair for pair in first if pair[1].label == label]
        own[0][1].target.check()
        start, works = time.process_time(), _rehearse(own)
        line = f"{path.stem:24} {label[:24]:24} pilot {time.process_time() - start:4.1f} s"
        line += f", {sum(not work.whole for work in works.values())} of {len(own)} only bounded"
        affordable = [p for p in own if works[p[1]].whole and works[p[1]].seconds < run_seconds]
        if affordable:
            planned, each = min(affordable, key=lambda pair: pair[0].accuracy)
            start = time.process_time()
            _, cost, _ = drive(each.begin(1), each.target, each.parts(1), workers=1)
            work, seconds = works[each], time.process_time() - start
            yield work.cost / cost, work.seconds / seconds
            line += f"; at {planned.accuracy:.3g}: cost {work.cost:.2g} for {cost:.2g}"
            line += f", {work.seconds:.2g} s for {seconds:.2g} s"
        print(line, flush=True)


def main(pilot_seconds="2", run_seconds="30", *names):
    forecast.REHEARSAL_SECONDS = (float(pilot_seconds),) * 2
    paths = sorted((Path(__file__).parents[1] / "workflows").glob("*.toml"))
    chosen = [path for path in paths if path.stem in names or not names]
    ratios = np.array([pair for path in chosen for pair in compare(path, float(run_seconds))])
    for name, column in zip(("cost", "CPU time"), ratios.T, strict=True):
        low, middle, high = np.quantile(column, [0, 0.5, 1])
        close = np.sum(np.abs(np.log2(column)) <= 1)
        print(
            f"forecast / outcome in {name}: median {middle:.2f}, from {low:.2f} to {high:.2f}; "
            f"{close} of {len(column)} within a factor of 2"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

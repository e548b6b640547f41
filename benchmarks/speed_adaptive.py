"""What an inner sample costs in `adaptive-mlsa`, against `mlsa` and against a plain numba loop.

Run `python -m benchmarks.speed_adaptive`. The schemes are those of the two VaR workflows.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numba import njit

import mlsa_dist as mlsa
from benchmarks.timing import Case, nanoseconds, timed_job
from mlsa_dist.study.study import plan_study

WORKFLOWS = Path(__file__).parents[1] / "workflows"
ADAPTIVE = ("admlsa", "sigma-admlsa", "u-admlsa")
LIMIT = 1.5
WORK = 10**7
"""At coarse accuracies a task is so short that its set-up, some 0.2 ms, is much of its time."""


@njit(error_model="numpy")
def refined_option_pair(rng, iterations, sizes, widths, gain, offset):
    """A level of `sigma-admlsa` on the option. Returns the inner samples that it drew."""
    fine, coarse, drawn, root = 2.0, 2.0, 0, math.sqrt(0.5)
    means = np.empty(len(sizes))
    for n in range(1, iterations + 1):
        y, total, squares, count = root * rng.standard_normal(), 0.0, 0.0, 0
        saturation = (gain / (offset + n) ** 0.95) ** (-1 / 11)
        for stop in range(len(sizes)):
            for _ in range(sizes[stop] - count):
                loss = (y + root * rng.standard_normal()) ** 2 - 1.0
                total += loss
                squares += loss * loss
            count = sizes[stop]
            x = means[stop] = total / count
            if 0 < stop <= len(widths):
                sd = math.sqrt(squares / count - x * x)
                if abs(x - fine) >= widths[stop - 1] * saturation * sd:
                    break
        gamma = gain / (offset + n)
        fine -= gamma * (1 - (x >= fine) / 0.025)
        coarse -= gamma * (1 - (means[max(stop - 2, 0)] >= coarse) / 0.025)
        drawn += count
    return drawn if math.isfinite(fine - coarse) else 0


def schemes(workflow, accuracy):
    """The target, and the jobs of one replica by label."""
    study = mlsa.Study.from_file(WORKFLOWS / f"{workflow}.toml")
    planned = plan_study(study.select(["mlsa", *ADAPTIVE], [accuracy]))
    return planned[0].case.target, {each.method.label: each.plan.jobs for each in planned}


def timed_jobs(target, jobs, least=0):
    """One replica, with its chains lengthened to `least` inner samples if it has fewer."""
    factor = max(least / sum(job.cost for job in jobs), 1)
    longer = (replace(job, iterations=round(job.iterations * factor)) for job in jobs)
    timers = [timed_job(target, job) for job in longer]
    return lambda: sum(timer() for timer in timers)


def cases():
    target, jobs = schemes("option_var", "1/512")
    job, rng = jobs["sigma-admlsa"][2], np.random.default_rng(0)
    rule = np.array(job.refinement.sizes), np.array(job.refinement.widths[0])
    return [
        Case(
            "Refined pair of VaR chains, option",
            timed_job(target, job),
            lambda: refined_option_pair(rng, job.iterations, *rule, *job.steps[:2]),
            1.0,
            cpp=("refined",),
        )
    ]


def main():
    print(f"ns an inner sample, and in brackets over that of mlsa (the limit is {LIMIT})")
    for workflow in ("option_var", "swap_var"):
        for accuracy, least in (("1/512", 0), ("1/128", WORK), ("1/32", WORK), ("1/128", 0)):
            target, jobs = schemes(workflow, accuracy)
            # Level 0 is never refined, and would hide what refinement costs.
            jobs["sigma-admlsa above level 0"] = jobs["sigma-admlsa"][1:]
            timers = {label: timed_jobs(target, each, least) for label, each in jobs.items()}
            best = nanoseconds(timers, repeats=5)
            cells = (f"{label} {ns:.2f} ({ns / best['mlsa']:.2f})" for label, ns in best.items())
            size = "lengthened" if least else "as published"
            print(f"{workflow} at {accuracy}, {size}: {', '.join(cells)}")


if __name__ == "__main__":
    main()

"""Time, memory and page size for a store of a million level results.

    python -m benchmarks.analysis

The store is written by the real writer. Each command runs in a process of its own, so its figures
include starting Python and reading the store.
"""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

METHODS, ACCURACIES, LEVELS = 9, [2.0**-k for k in range(5, 10)], 5
SHAPES = [(1, 4500), (225, 20)]
"""Cases and replicas."""
TARGETS = "Targets: a summary in 10 s and 1000 MB, a report of 10 MB."


def write_store(path, cases, replicas):
    import numpy as np

    from mlsa_dist.outcome import Extra, Level, Outcome
    from mlsa_dist.store.schema import Status
    from mlsa_dist.store.writer import Commit, Layout, Record, Store

    rng, store = np.random.default_rng(0), Store(path)
    store.extend(
        Layout(
            attrs={"study": {"name": "million"}},
            methods=[f"method-{m}" for m in range(METHODS)],
            accuracies=ACCURACIES,
            components=["es", "var"],
            cases=cases,
            replicas=replicas,
            swept={},
            references={case: np.zeros(2) for case in range(cases)},
            cost_exponents={},
        )
    )
    for m, a in np.ndindex(METHODS, len(ACCURACIES)):
        eps, records = ACCURACIES[a], []
        for case, replica in np.ndindex(cases, replicas):
            noise, work = rng.standard_normal((LEVELS + 2, 2)), rng.uniform(1, 1.1) * (1 + m)
            cost = work * eps**-2.5
            levels = [
                Level((1 + z) / n, np.exp(z / 9) / n**0.5, cost / n, cost, 1e-9 * cost, n)
                for n, z in zip(8 * 2 ** np.arange(LEVELS), noise, strict=False)
            ]
            drift = {"drift": Extra(("component",), noise[-2])}
            outcome = Outcome(eps * noise[-1], np.full(2, eps), levels, extras=drift)
            spent = LEVELS * cost, 1e-9 * LEVELS * cost
            records.append(Record((case, m, a, replica), Status.DONE, outcome, *spent))
        store.commit(Commit(records))
    store.close()


def measure(*arguments):
    """Wall seconds, CPU seconds and peak megabytes of one `mlsa` command."""
    command = [sys.executable, "-c", "from mlsa_dist.cli import main; main()", *arguments]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"mlsa {arguments[0]} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main():
    print("cases  replicas  level results  command  wall s  CPU s  peak MB  page MB")
    for cases, replicas in SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "million.zarr")
            # In another process, since a child's peak memory starts from its parent's.
            with get_context("spawn").Pool(1) as pool:
                pool.apply(write_store, (store, cases, replicas))
            size = cases * replicas * METHODS * len(ACCURACIES) * LEVELS
            for command in ("summary", "report"):
                wall, cpu, peak = measure(command, str(store))
                page = store.with_suffix(".html")
                megabytes = f"{page.stat().st_size / 1e6:9.1f}" if page.exists() else ""
                print(
                    f"{cases:5}{replicas:10}{size:15,}  {command:7}"
                    f"{wall:8.1f}{cpu:7.1f}{peak:9.0f}{megabytes}"
                )
    print(TARGETS)


if __name__ == "__main__":
    main()

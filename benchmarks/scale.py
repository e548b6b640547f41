"""How the driver, the scheduler and the store bear large studies.

    python -m benchmarks.scale [start] [million] [workers] [fusing] [feeding]

Each run is a fresh process on the catalog's option. All but `start` are timed after compilation.
`start`, `workers` and `fusing` take wall times, so they need an idle machine with two cores.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

REPEATS = 3


def option_study(levels, tasks, scale):
    """`mlsa` with `levels` tasks a replica."""
    import mlsa_dist as mlsa

    method = {"name": "mlsa", "start": 2, "coarsest": 2, "scale": scale}
    method["step"] = {"gain": 1, "offset": 100}
    target = mlsa.catalog.get("quadratic-option").target()
    return mlsa.Study(
        target=target, methods=[method], accuracy=2.0**-levels, replicas=tasks // levels
    )


def measure(levels, tasks, scale, cluster="threads", workers=1, fuse=True):
    import mlsa_dist as mlsa
    from mlsa_dist.runtime.running import execute

    study = option_study(levels, tasks, scale)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        scheduler_seconds = lambda: 0.0  # noqa: E731
        if cluster == "processes":
            cluster = stack.enter_context(local_client(workers))
            workers = None
            scheduler_seconds = lambda: cluster.run_on_scheduler(time.process_time)  # noqa: E731
        execute(study.select(replicas=8), f"{folder}/warm.zarr", cluster, workers, False, False)
        store = Path(folder) / "study.zarr"
        clocks = (time.perf_counter, time.process_time, scheduler_seconds)
        before = [clock() for clock in clocks]
        assert execute(study, store, cluster, workers, fuse, False) == 0
        wall, driver, scheduler = (c() - b for c, b in zip(clocks, before, strict=True))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        results = mlsa.open_results(store)
        assert int(results.level_cost.count()) == tasks
        return {
            "wall": wall,
            "driver": driver,
            "scheduler": scheduler,
            "kernels": float(results.seconds.sum()),
            "peak": peak,
            "files": sum(path.is_file() for path in store.rglob("*")),
        }


@contextmanager
def local_client(workers):
    """Like `--cluster processes`, but with the scheduler in its own process, to be timed."""
    import dask
    from distributed import Client

    from mlsa_dist.runtime.sites.local import UNWATCHED

    with dask.config.set(UNWATCHED):
        settings = {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)}
    with tempfile.TemporaryDirectory() as folder:
        common = ["--scheduler-file", f"{folder}/s.json", "--host", "127.0.0.1"]
        common += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        roles = [["scheduler", "--port", "0"]]
        roles += [["worker", "--nthreads", "1", "--no-nanny"]] * workers
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "dask", *role, *common],
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
            )
            for role in roles
        ]
        try:
            with Client(scheduler_file=f"{folder}/s.json", timeout=60) as client:
                client.wait_for_workers(workers, timeout=60)
                yield client
        finally:
            for process in processes:
                process.kill()
                process.wait()


def fresh(**arguments):
    command = [sys.executable, "-m", "benchmarks.scale", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command))


def best(runs, key):
    """The best of several interleaved repeats of each run."""
    repeats = [[fresh(**run) for run in runs] for _ in range(REPEATS)]
    return [min(column, key=key) for column in zip(*repeats, strict=True)]


def scale_for(seconds, levels=5):
    """The scale at which a task takes about this long."""
    scale = 4.0
    for _ in range(3):  # a task's set-up does not grow with the scale
        scale *= seconds / (fresh(levels=levels, tasks=500, scale=scale)["kernels"] / 500)
    return scale


def start():
    """From the launch of Python to a result in the store, as a reader sees it."""
    code = (
        "import sys, mlsa_dist, benchmarks.scale as scale\n"
        "mlsa_dist.run(scale.option_study(5, 10**6, 0.01), sys.argv[1], progress=False)"
    )
    with tempfile.TemporaryDirectory() as folder:
        store, began = Path(folder) / "study.zarr", time.perf_counter()
        with subprocess.Popen([sys.executable, "-c", code, store]) as driver:
            while not any(store.glob("status/c.*")):
                assert driver.poll() is None
                time.sleep(0.05)
            print(
                f"a million tasks: first results {time.perf_counter() - began:.1f} s after launch"
            )
            driver.kill()


def million():
    small, large = (fresh(levels=5, tasks=tasks, scale=0.01) for tasks in (10**5, 10**6))
    for tasks, run in (10**5, small), (10**6, large):
        print(
            f"{tasks:>9,} tasks: {run['wall']:.1f} s, {run['driver']:.1f} s of CPU, "
            f"{run['peak'] / 1e6:.0f} MB, {run['files']} files"
        )
    time_ratio, file_ratio = (large[key] / small[key] for key in ("driver", "files"))
    print(
        f"10 times the tasks: {time_ratio:.1f} times the CPU time, {file_ratio:.1f} times the files"
    )


def workers():
    study = {"levels": 5, "tasks": 500, "scale": scale_for(0.02)}
    for cluster in ("threads", "processes"):
        runs = [study | {"cluster": cluster, "workers": count} for count in (1, 2)]
        one, two = best(runs, lambda run: run["wall"])
        print(f"{cluster}: two workers give {one['wall'] / two['wall']:.2f} times one")


def fusing():
    study = {"levels": 5, "scale": scale_for(0.001), "workers": 2}
    for cluster in ("threads", "processes"):
        runs = [study | {"tasks": 30_000}, study | {"tasks": 1000, "fuse": False}]
        fused, unfused = best(
            [run | {"cluster": cluster} for run in runs], lambda run: run["wall"] / run["kernels"]
        )
        print(
            f"{cluster}, tasks of {fused['kernels'] / 30:.2f} ms on two workers: "
            f"{fused['kernels'] / fused['wall'] / 2:.0%} of the time in kernels, "
            f"{unfused['kernels'] / unfused['wall'] / 2:.0%} unfused"
        )


def feeding():
    """The driver is one Python process, and so is the scheduler: each has one core to give."""
    study = {"levels": 5, "scale": 0.01, "cluster": "processes"}
    runs = [study | {"tasks": 1500, "fuse": False}, study | {"tasks": 30_000}]
    unfused, fused = best(runs, lambda run: run["driver"])
    task = fused["driver"] / 30_000
    driver, scheduler = unfused["driver"] / 1500 - task, unfused["scheduler"] / 1500
    print(
        f"CPU time: {task * 1e6:.0f} µs a task in the driver; a batch adds {driver * 1e3:.2f} ms "
        f"in the driver and {scheduler * 1e3:.2f} ms in the scheduler"
    )
    from mlsa_dist.runtime.engine import MOST_BATCH_SECONDS

    for seconds in (0.001, 0.01, 0.1, 1, 10):
        batch = max(seconds, MOST_BATCH_SECONDS)
        cores = 1 / (task / seconds + (driver + scheduler) / batch)
        print(f"tasks of {seconds:g} s: one core for both feeds {cores:,.0f} cores")


PARTS = {part.__name__: part for part in (start, million, workers, fusing, feeding)}

if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()

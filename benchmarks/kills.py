"""SIGKILL at random moments of run, extend, redo, merge and drop: is any result lost or changed?

    python -m benchmarks.kills [--kills 1000] [--seed 0]

Each operation is a process forked from this warm one. Half are killed after a random time, and half
just before a random one of their writes. The next operation meets the store as that left it.
"""

import argparse
import gc
import itertools
import logging
import os
import random
import shutil
import signal
import tempfile
import threading
import time
import traceback
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist import extend
from mlsa_dist.outcome import Extra, Flag
from mlsa_dist.runtime import recorder
from mlsa_dist.runtime.running import execute
from mlsa_dist.runtime.scope import Scope
from mlsa_dist.store import lock
from mlsa_dist.store.dropping import drop_methods
from mlsa_dist.store.merging import merge_stores

LABELS, ACCURACIES, SHIFTS, REPLICAS = ["a", "b", "c"], [0.5, 0.25], [0.0, 1.0], 6
OPERATIONS = ("run", "extend", "redo", "merge", "drop")
MOST_WRITES = {"run": 90, "extend": 90, "redo": 150, "merge": 150, "drop": 200}
"""About as many as each makes. An operation that ends before its kill is not counted."""


@dataclass(frozen=True)
class Draw(extend.Job):
    def run(self, target, stream):
        time.sleep(0.002)  # so that commits find replicas half done, and write a journal
        return extend.Result(stream.generator().standard_normal(2), self.cost)


class Noise(extend.Method):
    """Costs next to nothing, and has flags, a message, an extra and any number of levels."""

    def plan(self, target, accuracy):
        def rounds():
            levels = []
            while len(levels) < 2 or levels[-1].estimate[0] > 0:
                (found,) = yield [Draw(f"level-{len(levels)}", 1.0)]
                levels.append(extend.Level(*found.values[:, None], 1, 1, found.seconds, 1))
            total = sum(level.estimate for level in levels)
            extras = {"draws": Extra(("draw",), [level.variance[0] for level in levels])}
            flags = Flag.BIAS if total[0] > 0 else Flag(0)
            return extend.Outcome(total, abs(total), levels, flags, f"{len(levels)} levels", extras)

        return extend.Plan(rounds)


def sample(level, n, rng, p):
    return (p.shift + rng.standard_normal(n),) * 2


def study(labels=LABELS, accuracies=2, cases=2, replicas=REPLICAS):
    return mlsa.Study(
        target=mlsa.Mean(mlsa.LevelModel(sample, {"shift": 0.0})),
        methods=[{"name": Noise, "label": label} for label in labels],
        accuracy=ACCURACIES[:accuracies],
        sweep={"params.shift": SHIFTS[:cases]},
        replicas=replicas,
        reference=0.0,
    )


def run(study, store, shard=None, redo=None):
    assert not execute(study, store, None, 2, True, False, Scope.read(study, shard, redo))


def results_in(store):
    """For each finished replica, its times, and all its other values."""
    found = mlsa.open_results(store)
    arrays = {name: v.values for name, v in found.data_vars.items() if "replica" in v.dims}
    labels, accuracies, cells = found.label.values, found.accuracy.values, {}
    for cell in map(tuple, np.argwhere(arrays["status"] == 1).tolist()):
        rows = {name: np.ravel(values[cell]).tolist() for name, values in arrays.items()}
        rows = {name: [value for value in row if value == value] for name, row in rows.items()}
        times = rows.pop("seconds"), rows.pop("level_seconds")
        key = labels[cell[1]], cell[0], accuracies[cell[2]], cell[3]
        cells[key] = times, {name: row for name, row in rows.items() if row}
    return labels.tolist(), cells


def attempt(action, seconds=None, write=None):
    """Run an action in a child that is killed after a time or before a write. True if it was."""
    if pid := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert status in (0, -signal.SIGKILL), "an operation failed"
        return bool(status)
    count = itertools.count()

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def deadly(usual):
        return lambda *given, **more: die() if next(count) == write else usual(*given, **more)

    Path.replace, Path.unlink, Path.rename = map(deadly, (Path.replace, Path.unlink, Path.rename))
    if seconds is not None:
        threading.Timer(seconds, die).start()
    try:
        action()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def choose(operation, chance, store, labels, shards):
    """An action, and the label whose results it may remove."""
    label = chance.choice(labels or LABELS)
    if operation == "merge":
        inputs = chance.sample(shards, chance.randint(1, 2))
        return lambda: merge_stores(inputs, store), None
    if operation == "drop":
        return lambda: drop_methods(store, [label]), label
    if operation == "redo":
        return lambda: run(study([label], 1, 2, 3), store, redo=label), label
    if operation == "run":
        return lambda: run(study(LABELS[:1], 1, 1, 3), store), None
    sizes = chance.randint(1, 2), chance.randint(1, 2), chance.randint(3, REPLICAS)
    added = [chance.choice(LABELS)]
    return lambda: run(study(added, *sizes), store), None


def check(before, after, clean, operation, label):
    (_, old), (labels, new) = before, after
    assert all(values == clean[key][1] for key, (_, values) in new.items()), "a wrong result"
    gone = {key for key in old if new.get(key) != old[key]}
    # A redo or a drop takes all of its label's results or none, and nothing else goes.
    assert gone in (set(), {key for key in old if key[0] == label}), f"results were lost: {gone}"
    assert not (gone and operation == "drop" and label in labels)


class Refuse(logging.Handler):
    def emit(self, record):
        assert "damaged" not in record.getMessage(), record.getMessage()


def contents(folders):
    return {f: f.read_bytes() for folder in folders for f in folder.rglob("*") if f.is_file()}


def main(kills, seed, folder):
    chance, counts, durations = random.Random(seed), Counter(), dict.fromkeys(OPERATIONS, 0.3)
    recorder.COMMIT_SECONDS, lock.SETTLING_SECONDS = 0.02, 0.0
    logging.getLogger("mlsa_dist").addHandler(Refuse())
    shards, store = [folder / f"shard-{number}" for number in (1, 2, 3)], folder / "store"
    for number, shard in enumerate(shards, 1):
        run(study(), shard, shard=f"{number}/3")
    run(study(), folder / "clean")
    clean, inputs, state, checked = results_in(folder / "clean")[1], contents(shards), ([], {}), 0
    gc.freeze()  # or each child's collector would copy every page
    while counts.total() < kills:
        if chance.random() < 0.04:
            shutil.rmtree(store, ignore_errors=True)
            state = ([], {})
        possible = [o for o in OPERATIONS if o != "drop" or len(state[0]) > 1]
        operation = chance.choices(possible, [1 / (1 + counts[o]) ** 4 for o in possible])[0]
        if operation == "run":  # it begins a store, or resumes one that has hardly begun
            target, before = (
                folder / "new",
                results_in(folder / "new") if (folder / "new").exists() else ([], {}),
            )
        else:
            target, before = store, state
        action, label = choose(operation, chance, target, before[0], shards)
        start, timed = time.monotonic(), chance.random() < 0.5
        moment = chance.uniform(0, durations[operation]), chance.randrange(MOST_WRITES[operation])
        killed = attempt(action, *((moment[0], None) if timed else (None, moment[1])))
        counts[operation] += killed
        if not killed:
            durations[operation] = (durations[operation] + time.monotonic() - start) / 2
        after = results_in(target) if target.exists() else ([], {})
        check(before, after, clean, operation, label)
        checked += len(before[1])
        if killed and counts.total() % 50 == 0:
            print(f"{counts.total():,} kills so far", flush=True)
        if target == store:
            state = after
        elif len(after[1]) == 3:
            shutil.rmtree(target)
    run(study(), store)
    assert {key: values for key, (_, values) in results_in(store)[1].items()} == {
        key: values for key, (_, values) in clean.items()
    }
    assert contents(shards) == inputs
    print(f"{counts.total():,} kills ({', '.join(f'{n} in {o}' for o, n in counts.items())}).")
    print(f"A stored replica was checked {checked:,} times, and none was lost or changed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.kills, arguments.seed, Path(scratch))

"""The kernel table of this checkout against that of another, such as the last release.

    python -m benchmarks.two_versions FOLDER [PATTERN]

Each runs in a process of its own. They take turns on one core, so that a busy spell hits both.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

TURNS = 25
SERVER = """
import importlib, json, pkgutil, sys, time
modules = [m.name for m in pkgutil.iter_modules(["benchmarks"]) if m.name.startswith("speed_")]
cases = {c.name: c for m in modules for c in importlib.import_module("benchmarks." + m).cases()}
print(json.dumps(list(cases)), flush=True)
for line in sys.stdin:
    began = time.thread_time()
    count = cases[json.loads(line)].ours()
    print(1e9 * (time.thread_time() - began) / count, flush=True)
"""


class Version:
    def __init__(self, folder):
        self.process = subprocess.Popen(
            [sys.executable, "-c", SERVER],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.rows = json.loads(self.process.stdout.readline())

    def nanoseconds(self, row):
        print(json.dumps(row), file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def main(folder, pattern=""):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    versions = Version(Path(__file__).parents[1]), Version(Path(folder).resolve())
    print("| Kernel | ns here | ns there | Ratio |\n|---|--:|--:|--:|")
    for row in versions[0].rows:
        if row in versions[1].rows and re.search(pattern, row):
            turns = [[version.nanoseconds(row) for version in versions] for _ in range(TURNS)]
            here, there = map(min, zip(*turns, strict=True))
            print(f"| {row} | {here:.2f} | {there:.2f} | {here / there:.2f} |", flush=True)
    for version in versions:
        version.process.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A method that steers itself and needs no compilation, to put the engine through its paces."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist import catalog
from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Job, Method, Plan, Result
from mlsa_dist.outcome import Extra, Flag, Level, Outcome


@dataclass(frozen=True)
class Draw(Job):
    pause: float = 0.0
    trap: str = ""

    def run(self, target, stream):
        time.sleep(self.pause)
        values = stream.generator().standard_normal(3)
        if self.trap and Path(self.trap).exists() and values[0] > 1.5:
            raise ZeroDivisionError("the trap is set")
        return Result(values, self.cost)

    def level(self, result):
        stage, block = map(int, self.name.split("-")[1:])
        values = result.values
        level = Level(values[:1], values[1:2] ** 2, 3, result.cost, result.seconds, 2.0**stage)
        return None if block else (stage, level)


class Steering(Method):
    """Each round's size, and the number of rounds, follow from the samples."""

    name: ClassVar[str] = "steering"
    pause: float = 0.0
    trap: str = ""
    give_up: bool = False

    def plan(self, target, accuracy):
        def rounds():
            assert (yield []) == []
            total, blocks, levels, seen = 0.0, 2, [], []
            while len(levels) < 2 or (total > 0 and len(levels) < 5):
                names = [f"draw-{len(levels)}-{block}" for block in range(blocks)]
                jobs = [Draw(name, 1 / accuracy, self.pause, self.trap) for name in names]
                results = yield jobs
                levels.append(jobs[0].level(results[0])[1])
                seen += [result.values[2] for result in results]
                total += sum(result.values[0] for result in results)
                blocks = 1 + int(3 * abs(results[-1].values[1]))
            if self.give_up and total > 0:
                raise SampleError("the chain diverged")
            extras = {"draws": Extra(("draw",), seen)}
            flags = Flag.BIAS if total > 0 else Flag(0)
            return Outcome(np.array([total]), np.ones(1), levels, flags, f"{len(seen)} é", extras)

        return Plan(rounds, cost_exponent=2.0)


def toy_study(settings=None, **changes):
    arguments = {
        "target": catalog.get("quadratic-option").target(),
        "methods": [{"name": "steering"} | (settings or {})],
        "accuracy": [0.5, 0.25],
        "replicas": 8,
        "seed": 5,
    }
    return mlsa.Study(**arguments | changes)

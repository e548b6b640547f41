"""How often the finding names a winner among equal methods, and finds one that is twice as cheap.

    python -m benchmarks.winners [STUDIES]

Every method of every study draws its replicas at random from one large run of `sa` on the option.
"""

import itertools
import sys
import tempfile

import numpy as np
import xarray as xr

import mlsa_dist as mlsa
from mlsa_dist.analysis.race import decide
from mlsa_dist.analysis.replicas import Replicas
from mlsa_dist.analysis.scaling import cost_curves

ACCURACIES = [1 / 32, 1 / 16, 1 / 24, 1 / 48]
POOL = 4000
CELL = ("case", "method", "accuracy", "replica")


def pool():
    study = mlsa.Study(
        target=mlsa.catalog.get("quadratic-option").target("var"),
        methods=[{"name": "sa", "start": 2.0, "step": {"gain": 1, "offset": 100}}],
        accuracy=ACCURACIES,
        replicas=POOL,
        seed=1,
    )
    with tempfile.TemporaryDirectory() as folder:
        return mlsa.run(study, f"{folder}/pool.zarr", workers=1, progress=False).load()


def draw(source, rng, methods, accuracies, replicas, factor):
    """The first method costs 1/factor of what the others do."""
    shape = (1, methods, accuracies, replicas)
    at = np.arange(accuracies)[:, None], rng.integers(POOL, size=shape)
    estimate, cost = source.estimate.values[0, 0][at], source.cost.values[0, 0][at]
    cost[:, 0] /= factor
    return xr.Dataset(
        {
            "estimate": ((*CELL, "component"), estimate),
            "stderr": ((*CELL, "component"), np.nan * estimate),
            "cost": (CELL, cost),
            "seconds": (CELL, 0 * cost),
            "status": (CELL, np.ones(shape, np.int8)),
            "reference": source.reference,
            "cost_exponent": (CELL[:3], np.full(shape[:3], source.cost_exponent.values.max())),
        },
        {"method": list(map(str, range(methods))), "accuracy": ACCURACIES[:accuracies]},
    )


def winners(source, studies, *size):
    rng = np.random.default_rng(size)
    for _ in range(studies):
        replicas = Replicas(draw(source, rng, *size))
        curves = cost_curves(replicas)
        race = decide(replicas, curves, list(curves))
        yield race.leader if race.is_won else None


def main(studies="200"):
    source, studies = pool(), int(studies)
    print("| Methods | Replicas | True factor | 1 accuracy | 2 | 3 | 4 |\n|--:" + "|--:" * 6 + "|")
    sizes = [*itertools.product((2, 9), (5, 20, 100), [1]), (2, 200, 2), (9, 200, 2)]
    for methods, replicas, factor in sizes:
        shares = []
        for accuracies in range(1, len(ACCURACIES) + 1):
            found = list(winners(source, studies, methods, accuracies, replicas, factor))
            named = found.count(0) if factor > 1 else studies - found.count(None)
            shares.append(f"{named / studies:.1%}")
        print(f"| {methods} | {replicas} | {factor} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

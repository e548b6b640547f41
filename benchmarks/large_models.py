"""Models of production size against numba, JAX and code vectorised by hand, and as they grow.

    python -m benchmarks.large_models [--avx2] [--no-jax] [PATTERN]

Times are CPU time on one core, for one step or position, and include its normal.
"""

import math
import os
import re
import sys
import time
from collections import namedtuple
from functools import partial

if "--avx2" in sys.argv:
    os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma")
    os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"

import numpy as np

import mlsa_dist as mlsa
from benchmarks import large_baselines as baselines
from benchmarks.timing import nanoseconds
from mlsa_dist.catalog import loans
from mlsa_dist.catalog.annuity import annuity
from mlsa_dist.catalog.option_book import option_book
from mlsa_dist.kernels.random.normals import Pool
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg

STREAM, INNER, WORK, TURNS = Stream.named("benchmark"), 64, 2**21, 7


def note_loss(y, z, p):
    """An autocallable note: it ends at the first half-year at which the stock is high."""
    level, paid, knocked_in = y, 0.0, False
    for week in range(len(z)):
        vol = p.stressed if level < 0.8 else p.calm
        level *= math.exp(p.trend - vol * vol / 2 + vol * z[week])
        if level < p.barrier:
            knocked_in = True
        if week % 26 == 25 and level > 0.8:
            paid += p.coupon * p.discount[week]
            if level > p.call:
                return paid + p.discount[week]
    return paid + p.discount[-1] * (min(level, 1.0) if knocked_in else 1.0)


def note(weeks=260):
    params = {"calm": 0.025, "stressed": 0.045, "trend": 0.0006, "barrier": 0.6, "call": 1.1}
    params |= {"coupon": 0.04, "discount": np.exp(-0.0006 * np.arange(1, weeks + 1))}
    return mlsa.NestedModel(lambda u, p: math.exp(0.05 * u[0]), note_loss, 1, weeks, params)


def ours(model):
    """The seconds that checking and compiling take, and a timed draw."""
    target, began = mlsa.Mean(model), time.process_time()
    assert target.check() == []
    seconds = time.process_time() - began
    nested = isinstance(model, mlsa.NestedModel)
    each = INNER * model.inner_dim if nested else model.dim
    sampler, count = target.sampler([Leg(INNER if nested else 1)], STREAM), -(-WORK // each)
    count = -(-count // sampler.lanes) * sampler.lanes
    return seconds, lambda: sampler.draw(count).size * each


def rivals(name, model):
    """Timed draws of the baselines, which are checked against the loss in Python."""
    p = namedtuple("Parameters", model.params)(**model.params)
    if name == "loans":
        dim, y, inner = model.dim, 0.0, baselines.compiled(model.output)
        loss, python = (lambda y, z, p: inner(z, p)), (lambda z: model.output(z, p))
    else:
        dim, y, loss = model.inner_dim, model.scenario(np.full(model.outer_dim, 0.5), p), model.loss
        python = partial(loss, y, p=p)
    rng, pool = np.random.default_rng(0), Pool(STREAM, baselines.LANES)
    plain, by_hand = baselines.plain(loss, dim), getattr(baselines, f"{name}_by_hand")
    means = {
        "numba": lambda count: plain(rng, count, y, p),
        "hand": lambda count: by_hand(pool.address, count, y, p),
        "jax": "--no-jax" not in sys.argv and baselines.with_jax(name, dim, y, p),
    }
    count = -(-WORK // dim // baselines.LANES) * baselines.LANES
    losses = np.array([python(z) for z in rng.standard_normal((max(100_000 // dim, 30), dim))])
    error = losses.std() * math.sqrt(1 / len(losses) + 1 / count)

    def timed(mean):
        assert abs(mean(count) - losses.mean()) < 6 * error
        return count * dim

    return {key: partial(timed, mean) for key, mean in means.items() if mean}


def main():
    if hasattr(os, "sched_setaffinity"):  # JAX would take every core
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    pattern = next((argument for argument in sys.argv[1:] if argument[0] != "-"), "")
    mlsa.Mean(note(2)).check()  # so that the first row does not pay for starting numba
    print("| Model | ns | numba | JAX | By hand | × numba | Over by hand |\n|---|" + "--:|" * 6)
    for label, name, model in (
        ("Annuity, 360 steps", "annuity", annuity()),
        ("Book of 1,000 options", "book", option_book()),
        ("Book of 10,000 options", "book", option_book(10_000)),
        ("1,000 loans, in NumPy's style", "loans", loans.model()),
        ("Autocallable note, up to 260 weeks", "note", note()),
    ):
        if re.search(pattern, label):
            best = nanoseconds(
                {"ours": ours(model)[1], **rivals(name, model)}, TURNS, time.process_time
            )
            times = [
                f"{best[key]:.2f}" if key in best else ""
                for key in ("ours", "numba", "jax", "hand")
            ]
            ratios = f"{best['numba'] / best['ours']:.1f}", f"{best['ours'] / best['hand']:.2f}"
            print(f"| {' | '.join([label, *times, *ratios])} |", flush=True)
    print("\n| Size | ns | Seconds to check and compile |\n|---|--:|--:|")
    for unit, make, sizes in (
        ("steps", annuity, (30, 120, 3600)),
        ("options", option_book, (100, 2000, 20_000, 100_000)),
    ):
        if re.search(pattern, unit):
            seconds, draws = zip(*(ours(make(size)) for size in sizes), strict=True)
            best = nanoseconds(dict(zip(sizes, draws, strict=True)), TURNS)
            for size, compiling in zip(sizes, seconds, strict=True):
                print(f"| {size:,} {unit} | {best[size]:.2f} | {compiling:.1f} |", flush=True)


if __name__ == "__main__":
    main()

"""Inner samples on every row of a scenario table. Times are for one step of the annuity."""

import math
from collections import namedtuple

import numpy as np

import mlsa_dist as mlsa
from benchmarks.large_baselines import compiled, plain
from benchmarks.timing import Case
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.scenarios import Scenarios

INNER = 16


def cases():
    target = mlsa.catalog.get("annuity-table").target("var")
    model, rng = target.model, np.random.default_rng(0)
    rows, p = np.array(model.table.rows), namedtuple("Parameters", model.params)(**model.params)
    scenarios, columns = Scenarios(target.program, Stream.named("benchmark")), rows.T.copy()
    mean_loss, means = plain(model.loss, model.inner_dim), np.empty(len(rows))
    steps = len(rows) * INNER * model.inner_dim

    @compiled
    def all_rows(rng, rows, p, means):
        for i, row in enumerate(rows):
            means[i] = mean_loss(rng, INNER, row, p)

    def ours():
        scenarios.inner(columns, INNER)
        return steps

    def numba():
        all_rows(rng, rows, p, means)
        return steps

    numba()
    gaps = scenarios.inner(columns, INNER)[0] - means
    assert abs(gaps.mean()) < 5 * gaps.std() / math.sqrt(len(gaps)), "the two losses differ"
    return [Case(f"Table of 10,000 rows, `annuity-table`, {INNER} inner samples", ours, numba, 1)]

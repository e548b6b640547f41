"""The baseline: multilevel Monte Carlo at each node of a tensor grid, with no sample shared.

It is made as strong as that allows. Each axis is refined only as far as its curvature needs, no
node is computed twice, and a node is credited for the noise that interpolation averages away.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt, Estimate
from mlsa_dist.methods.functions.estimator import FIRST_SAMPLES, IndexSetEstimator, is_noiseless
from mlsa_dist.methods.functions.indices import Hierarchy, IndexTally, moved
from mlsa_dist.methods.functions.multilevel import Discretised, points_used, surface_outcome
from mlsa_dist.methods.functions.stencils import Difference, Point
from mlsa_dist.outcome import Flag, Floats, Level, Outcome
from mlsa_dist.patches import Levels, Patch, evaluate, shape_of
from mlsa_dist.surface import to_unit
from mlsa_dist.targets import Function

_FIRST_LEVEL = 2
_GRID_BIAS = 0.4
"""The error of interpolation that is allowed, over the target."""
_NODE_ERROR = 0.85
"""The error that the nodes may add, with room for two biases of one sign."""
_NODE_WEIGHT = 32
"""A node with its own levels takes about as much memory as this many of a shared grid."""


class NodewiseMLMC(Discretised):
    """A function of parameters, by a separate MLMC run at each node of a grid."""

    name: ClassVar[str] = "nodewise-mlmc"

    def check(self, target: Function) -> None:
        levels = (_FIRST_LEVEL,) * len(target.over)
        least = Hierarchy(target, False, self._least_resolutions(target), (0.5,) * len(levels))
        if reason := self._too_large(levels):
            raise InputError(reason)
        first = FIRST_SAMPLES * sum(map(least.work, least.first_indices()))
        self._check_cost(target, 2 * first * math.prod(shape_of(levels)))

    def cost_exponent(self, target: Function) -> float:
        """That of MLMC on a Lipschitz payoff, at each of ε^(−1/2) nodes along every axis."""
        return math.nan if math.isnan(target.model.strong_order) else 2 + len(target.over) / 2

    def _too_large(self, levels: Levels) -> str:
        if (size := math.prod(shape_of(levels))) * _NODE_WEIGHT <= self.max_nodes:
            return ""
        return (
            f"A grid of {size:,} separate nodes is too large to hold: it needs `max_nodes` of "
            f"{size * _NODE_WEIGHT:,}. Use `mimc`."
        )

    def search(self, budget: Budget, target: Function, rmse: float) -> Rounds[Outcome]:
        levels = (_FIRST_LEVEL,) * len(target.over)
        resolutions = yield from self._resolutions(budget, target, rmse)
        sampling = yield from self._sampling(budget, resolutions)
        # Independent errors at the nodes keep this share of their variance over the box.
        averaging = (2 / 3) ** len(levels)
        done: dict[Point, IndexSetEstimator] = {}
        while True:
            points = list(map(tuple, Difference(levels).points().tolist()))
            new = [point for point in points if point not in done]
            shares = budget.split(len(new))
            for point, share in zip(new, shares, strict=True):
                hierarchy = Hierarchy(target, False, resolutions, point)
                done[point] = IndexSetEstimator(
                    share, hierarchy, _NODE_ERROR * rmse, 2**62, averaging, sampling
                )
            yield from _together([done[point].rounds() for point in new])
            budget.join(shares)
            nodes = [done[point] for point in points]
            errors = _interpolation_errors(levels, nodes)
            doubt = next((node.doubt for node in nodes if node.doubt), None)
            is_silent = not doubt and not any(node.has_varied for node in nodes)
            if is_silent and not (yield from _is_noiseless(budget, nodes)):
                reason = "no sample of any node varied, so a rarer event cannot be ruled out."
                doubt = Doubt(Flag.VARIANCE, reason)
            finer = moved(levels, int(np.argmax(errors)), 1)
            if not doubt and sum(errors) > _GRID_BIAS * rmse:
                if reason := self._too_large(finer):
                    doubt = Doubt(Flag.BIAS, reason)
                elif budget.left < budget.spent:  # a finer axis all but doubles the nodes
                    doubt = budget.exhausted()
                else:
                    levels = finer
                    continue
            return _outcome(budget, target, levels, nodes, sum(errors), doubt)


def _is_noiseless(budget: Budget, nodes: Sequence[IndexSetEstimator]) -> Rounds[bool]:
    """A surface that is flat as well is never believed."""
    values, _ = _sums([node.terms.values() for node in nodes])
    return bool(np.ptp(values)) and (yield from is_noiseless(budget, nodes[0].hierarchy))


def _together(runs: Sequence[Rounds[None]]) -> Rounds[None]:
    """Several generators of rounds, in step."""
    replies: list[tuple[Rounds[None], Any]] = [(run, None) for run in runs]
    while replies:
        asked = []
        for run, reply in replies:
            with suppress(StopIteration):
                asked.append((run, run.send(reply)))
        results = iter((yield [job for _, jobs in asked for job in jobs]) if asked else ())
        replies = [(run, list(islice(results, len(jobs)))) for run, jobs in asked]


def _sums(terms: Sequence[Iterable[IndexTally]]) -> Floats:
    """For each node the sum of these of its terms, and the variance of that sum."""
    pairs = [[(t.views[0].moments.mean[0], t.variance / t.count) for t in each] for each in terms]
    return np.array([np.sum(each or [(0.0, 0.0)], axis=0) for each in pairs]).T


def _interpolation_errors(levels: Levels, nodes: Sequence[IndexSetEstimator]) -> list[float]:
    """Along each axis, from second differences less their noise."""
    errors = []
    sums = _sums([node.terms.values() for node in nodes]).reshape(2, *shape_of(levels))
    for axis in range(len(levels)):
        values, variances = np.moveaxis(sums, axis + 1, 1)
        gaps = values[1:-1] - (values[:-2] + values[2:]) / 2
        noise = variances[1:-1] + (variances[:-2] + variances[2:]) / 4
        # A parabola with the gap g leaves g·t(1 − t) in a cell, whose mean square is g²/30.
        errors.append(math.sqrt(max(float(np.mean(gaps * gaps - noise)), 0.0) / 30))
    return errors


def _patches(levels: Levels, values: Floats, variances: Floats) -> list[Patch]:
    """The nodes by parity, so that no two of a patch share a cell and its errors are exact."""
    steps = np.indices(shape_of(levels)).reshape(len(levels), -1)
    parity = 2 ** np.arange(len(levels)) @ (steps % 2)
    groups = (np.flatnonzero(parity == each) for each in range(2 ** len(levels)))
    return [Patch(levels, nodes, values[nodes], np.sqrt(variances[nodes])) for nodes in groups]


def _outcome(
    budget: Budget,
    target: Function,
    grid: Levels,
    nodes: Sequence[IndexSetEstimator],
    grid_bias: float,
    doubt: Doubt | None,
) -> Outcome:
    points, levels = to_unit(target.over, target.nodes), []
    for level in range(max(len(node.terms) for node in nodes)):
        chosen = [[t for t in node.terms.values() if t.index == (level,)] for node in nodes]
        patches, terms = _patches(grid, *_sums(chosen)), [t for each in chosen for t in each]
        samples, cost, seconds = np.sum([(t.count, t.cost, t.seconds) for t in terms], axis=0)
        mean, variance = evaluate(patches, points), samples * evaluate(patches, points, True) ** 2
        levels.append(Level(mean, variance, samples, cost, seconds, terms[0].coupling.fine))
    biases = np.array([node.bias for node in nodes])
    bias = np.hypot(grid_bias, evaluate(_patches(grid, biases, 0 * biases), points))
    patches = _patches(grid, *_sums([node.terms.values() for node in nodes]))
    sides = " × ".join(map(str, shape_of(grid)))
    scheme = f"MLMC at each of {sides} nodes"
    scheme += points_used([term for node in nodes for term in node.terms.values()])
    found = partial(Estimate, bias=bias, levels=levels, scheme=scheme)
    return surface_outcome(budget, patches, found, doubt)

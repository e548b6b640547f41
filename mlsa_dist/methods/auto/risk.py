"""VaR, ES and nested probabilities: from what a pilot found to a sampling scheme."""

import math

from mlsa_dist.methods.auto.levels import choose_levels
from mlsa_dist.methods.auto.purse import Doubt, Purse
from mlsa_dist.methods.auto.scout import Terrain, scout, sketch_levels
from mlsa_dist.methods.auto.steering import steer
from mlsa_dist.methods.auto.sweep import Sweep, Sweeps
from mlsa_dist.methods.auto.tails import ATOM, Quantile, TailProbability
from mlsa_dist.methods.base import Rounds
from mlsa_dist.models import NestedModel
from mlsa_dist.models.base import MAX_RESOLUTION
from mlsa_dist.outcome import Flag
from mlsa_dist.targets import Probability, TailRisk, Target


def first_inner_samples(terrain: Terrain, outer_cost: float) -> int:
    """Enough to bring the inner noise down to the tail's own scale, and to repay a scenario."""
    ratio = (terrain.noise / terrain.shape.scale) ** 2
    return round(min(max(ratio, math.sqrt(ratio * outer_cost), 2), MAX_RESOLUTION / 16))


def _sweeps(purse: Purse, target: Target, terrain: Terrain, tolerance: float) -> Sweeps:
    """`tolerance` is the target RMSE, as a distance along the tail."""
    assert isinstance(target.model, NestedModel)
    scale, outer_cost = terrain.shape.scale, target.model.outer_cost
    first = first_inner_samples(terrain, outer_cost)
    # A high cap is wasted on a budget that cannot buy the accuracy.
    least = 4 * (first + outer_cost) * terrain.moments[1] / max(purse.left, 1)
    tolerance = max(tolerance, math.sqrt(least) * scale / terrain.shape.tail)
    # The terms of order 1/K² in the bias of an exponential tail. A cap chosen by measured steps
    # alone could stop before rare inner events have begun to show in them.
    second_order = ((terrain.noise / scale) ** 4 / 8 + terrain.skew / scale**3 / 6) * scale
    cap = max(math.sqrt(second_order / (0.14 * tolerance)), 6 * first, terrain.inner)
    cap = min(cap, MAX_RESOLUTION / 4)
    doublings = round(math.log2(cap / first))
    first = max(math.ceil(cap / 2**doublings), 2)
    effort = 1.3 * math.sqrt((first + outer_cost) / terrain.moments[target.kind != "es"])
    sweep = Sweep(terrain.proposal, first, doublings, terrain.variance, terrain.noise, effort)
    return Sweeps(sweep, sweep.resolution + outer_cost)


def find_risk(purse: Purse, target: TailRisk, rmse: float) -> Rounds[None]:
    if not isinstance(target.model, NestedModel):
        equation = Quantile(target, (yield from sketch_levels(purse, target)))
        ladder = yield from choose_levels(purse, target, equation.probe)
        yield from steer(purse, ladder, equation, rmse)
        return
    terrain = yield from scout(purse, target, rmse)
    if not terrain.shape.scale > 0:
        raise Doubt(Flag.ATOM, ATOM)
    sweeps = _sweeps(purse, target, terrain, min(rmse, terrain.shape.scale / 30))
    yield from steer(purse, sweeps, Quantile(target, terrain.shape, terrain.weight), rmse)


def find_nested_probability(purse: Purse, target: Probability, rmse: float) -> Rounds[None]:
    terrain = yield from scout(purse, target, rmse)
    shape = terrain.shape
    if not shape.scale > 0:
        raise Doubt(Flag.ATOM, ATOM)
    sweeps = _sweeps(purse, target, terrain, shape.scale * min(rmse / shape.tail, 1 / 30))
    equation = TailProbability(target, terrain.sign, shape, terrain.weight)
    yield from steer(purse, sweeps, equation, rmse)

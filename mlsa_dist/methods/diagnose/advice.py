"""What a diagnosis means, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlsa_dist.methods.core.telescoping import LIMIT
from mlsa_dist.methods.diagnose.levels import Joint, LevelData, Orders
from mlsa_dist.models import Leg, Model

_KURTOSIS = 100


class Remark(NamedTuple):
    text: str
    fault: bool = False
    """Whether multilevel results on this model cannot be trusted."""


def _named(levels: Sequence[int]) -> str:
    return f"level{'s' * (len(levels) > 1)} {', '.join(map(str, levels))}"


def _telescoping(joints: Sequence[Joint], output: int) -> Remark:
    gaps, errors, laws = np.array(joints)[..., output].T
    remedy = "The coarse sample of a level must have the law of the fine sample of the level below."
    if shifted := (np.flatnonzero(abs(gaps) > LIMIT * errors) + 1).tolist():
        worst = int(np.argmax(abs(gaps) / errors))
        return Remark(
            f"The telescoping check fails at {_named(shifted)}: the coarse sample has the wrong "
            f"law. At level {worst + 1} its mean is off by {gaps[worst]:.3g} ± "
            f"{errors[worst]:.2g}, and every multilevel estimate inherits such gaps as a bias. "
            + remedy,
            True,
        )
    if warped := (np.flatnonzero(laws > LIMIT) + 1).tolist():
        return Remark(
            f"The telescoping check fails at {_named(warped)}: the coarse sample has the wrong "
            "law, although its mean shows no gap. That biases any payoff, probability or quantile "
            f"that is not linear in it. {remedy}",
            True,
        )
    return Remark(
        "The levels telescope. A shift in the mean of the coarse samples would have shown from "
        f"about {LIMIT * errors.max():.2g}; more samples see a smaller one."
    )


def _convergence(levels: Sequence[LevelData], orders: Orders, output: int) -> Iterator[Remark]:
    (weak, weak_error), (strong, _) = orders.weak[:, output], orders.strong[:, output]
    last = levels[-1]
    if not last.fine.variance[output] and not last.term.mean[output]:
        yield Remark("All samples of the finest level are equal. A rare event needs more samples.")
        return
    if strong < 0.15 and last.term.variance[output] > 0.3 * last.fine.variance[output]:
        yield Remark(
            "Fine and coarse samples do not draw together, so levels save nothing. Either they do "
            "not share their randomness, or these levels are all too coarse: try more levels.",
            True,
        )
    if math.isnan(weak):
        yield Remark(
            "The means of the differences are too near their noise to give a weak order. The bias "
            f"is small beside {last.term.stderr[output] + abs(last.term.mean[output]):.2g} at the "
            "finest level, if it falls at all."
        )
    elif weak + 2 * weak_error < 0.25:
        yield Remark(
            "The means of the differences do not fall, so the levels show no limit. Check that a "
            "finer level is more accurate, or try more levels.",
            True,
        )
    elif weak > 0.2:
        factor = (last.resolution / levels[-2].resolution) ** weak - 1
        bias = (abs(last.term.mean[output]) + last.term.stderr[output]) / factor
        yield Remark(
            f"The bias falls at order {weak:.2f}, and is about {bias:.2g} or less at the "
            f"resolution {last.resolution}."
        )
    if heavy := [i for i, level in enumerate(levels) if level.term.kurtosis[output] > _KURTOSIS]:
        yield Remark(
            f"The kurtosis is above {_KURTOSIS} at {_named(heavy)}: rare samples make up the "
            "variance there, so a short pilot may understate it. That is usual for an indicator."
        )


def _economy(
    model: Model, levels: Sequence[LevelData], orders: Orders, output: int
) -> Iterator[Remark]:
    weak, strong, cost = orders.weak[0, output], orders.strong[0, output], orders.cost
    if not strong >= 0.15 or math.isnan(cost):
        return
    if strong > cost + 0.2:
        text = "faster than the cost grows, so `mlmc` costs of the order of ε⁻², like exact samples"
    elif strong > cost - 0.2:
        text = "about as fast as the cost grows, so `mlmc` costs ε⁻²ln²ε, and `ml2r` ε⁻²|ln ε|"
    else:
        exponent = f"about ε^-{2 + (cost - strong) / weak:.1f}" if weak > 0.2 else "more than ε⁻²"
        text = f"more slowly than the cost grows, so `mlmc` costs {exponent}. Prefer `ml2r`"
    yield Remark(f"The variance falls {text}.")
    costs = np.array([level.cost / level.term.count for level in levels])
    alone = np.array([model.work([Leg(level.resolution)]) for level in levels])
    alone = alone if model.is_compiled else costs
    steps = np.sqrt(costs * [level.term.variance[output] for level in levels])
    starts = np.sqrt(alone * [level.fine.variance[output] for level in levels])
    efforts = (starts + steps.sum() - np.cumsum(steps)) ** 2
    if (best := int(np.argmin(efforts))) == len(levels) - 1:
        yield Remark("Up to this resolution, plain Monte Carlo is cheaper than any set of levels.")
    else:
        yield Remark(
            f"To reach the resolution {levels[-1].resolution}, start at `coarsest = "
            f"{levels[best].resolution}`: that takes {efforts[best] / efforts[-1]:.0%} of the work "
            "of plain Monte Carlo."
        )


def advise(
    model: Model, levels: Sequence[LevelData], joints: Sequence[Joint], orders: Orders, output: int
) -> list[Remark]:
    """The remarks on one output, faults first."""
    remarks = [_telescoping(joints, output), *_convergence(levels, orders, output)]
    if model.table is not None:
        remarks.append(Remark("On a table, use `solve`, which refines only the rows that matter."))
    elif not any(remark.fault for remark in remarks):
        remarks += _economy(model, levels, orders, output)
    return sorted(remarks, key=lambda remark: not remark.fault)

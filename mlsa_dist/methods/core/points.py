"""The setting `sampling`: which kind of points a run uses."""

from __future__ import annotations

from dataclasses import fields
from typing import Literal, get_args

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.evenness import RANDOMISATIONS
from mlsa_dist.methods.core.ladder import Ladder
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.methods.core.terms import Design
from mlsa_dist.models import Leg, Model

Kind = Literal["random", "sobol"]
KindOrAuto = Literal["auto", "random", "sobol"]

_FEWEST_SAMPLES = 2**14
"""A budget of fewer of the cheapest samples is too small to share among the randomisations."""


class NetLadder(Ladder):
    """For inner samples that are Sobol' points. Their bias falls like their variance, at a rate
    that depends on the loss, and has no expansion to extrapolate."""

    def allows(self, design: Design) -> bool:
        return design.suits_nets and super().allows(design)


def with_nets(ladder: Ladder) -> Ladder:
    """A `NetLadder` if the model has inner samples, and the ladder's levels are powers of 2."""
    if not ladder.model.has_inner_samples or any(n < 1 or n & (n - 1) for n in ladder.levels):
        return ladder
    return NetLadder(*(getattr(ladder, field.name) for field in fields(ladder)))


def check_kind(kind: KindOrAuto, model: Model) -> None:
    """Raises `InputError` if Sobol' points are asked for by name and cannot be used."""
    if kind not in (kinds := get_args(KindOrAuto)):
        raise InputError(f"There is no sampling {kind!r}. {suggest(str(kind), kinds)}")
    if kind == "sobol" and (reason := model.sobol_obstacle):
        raise InputError(f'sampling="sobol" cannot be used, because {reason}. Use "random".')


def open_sampling(budget: Budget, kind: KindOrAuto, inner: bool = False) -> Rounds[Sampling]:
    """With "auto", every tally starts on Sobol' points and leaves them if they gain it nothing.

    `inner` says whether the estimator can bear inner samples that are Sobol' points too.
    """
    model = budget.target.model
    check_kind(kind, model)
    if kind == "random" or model.sobol_obstacle:
        return INDEPENDENT
    if kind == "auto" and budget.left < _FEWEST_SAMPLES * model.work([Leg(model.coarsest[0])]):
        return INDEPENDENT
    stream = yield from budget.stream()
    return Sampling(RANDOMISATIONS, stream, inner_points=inner, optional=kind == "auto")

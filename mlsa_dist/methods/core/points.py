"""The setting `sampling`: which kind of points a run uses."""

from __future__ import annotations

from typing import Literal

from mlsa_dist.errors import InputError
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.evenness import RANDOMISATIONS
from mlsa_dist.methods.core.sampling import INDEPENDENT, Sampling
from mlsa_dist.models import Leg, Model

Kind = Literal["random", "sobol"]
KindOrAuto = Literal["auto", "random", "sobol"]

_FEWEST_SAMPLES = 2**14
"""A budget of fewer of the cheapest samples is too small to share among the randomisations."""


def check_kind(kind: KindOrAuto, model: Model) -> None:
    """Raises `InputError` if Sobol' points are asked for by name and cannot be used."""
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

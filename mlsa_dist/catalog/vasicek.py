"""The solvency capital of a participating life contract under Vasicek rates.

The market and the loss are those of Lemaire and Pagès (2015), and the cash flows follow the manner
of Bauer, Reuss and Singer (2012). The loss is AC₀ − P(0,1)·AC₁, where the available capital AC is
the value of the shareholders' cash flows. An inner sample draws those flows for years 2 to 10.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

from mlsa_dist.catalog.problem import Problem
from mlsa_dist.catalog.vasicek_value import YEARS, LossLaw, bond, derive, market, owed, settle
from mlsa_dist.errors import InputError
from mlsa_dist.models import NestedModel

State = tuple[float, float, float, float]
"""After year 1: the assets, the policyholders' account, the short rate and the cash flow."""


def scenario(u: Any, p: Any) -> State:
    rate, _, gain = market(p.rate, u[0], u[1], u[2], p)
    assets, account, flow = settle(p.assets, p.account, math.exp(gain), p)
    return assets, account, rate, flow


def loss(y: State, z: Any, p: Any) -> float:
    assets, account, rate, capital = y
    discount = 1.0
    for t in range(YEARS - 1):
        rate, interest, gain = market(rate, z[3 * t], z[3 * t + 1], z[3 * t + 2], p)
        assets, account, flow = settle(assets, account, math.exp(gain), p)
        discount *= math.exp(-interest)
        capital += discount * flow
    return p.capital - bond(p.rate, p) * (capital + discount * (assets - account))


def exact(y: State, p: Any) -> float:
    assets, account, rate, flow = y
    debt = account * owed(math.log(assets / account), rate, p.owed, p.box)
    return p.capital - bond(p.rate, p) * (flow + assets - debt)


class Insurer(NestedModel):
    """Keeps AC₀ (`capital`) and the table behind `exact` in step with the other parameters."""

    def with_params(self, overrides: Mapping[str, Any]) -> Self:
        if not overrides:
            return self
        derived = derive(super().with_params(overrides).values.attributes())
        for name in derived.keys() & overrides.keys():
            raise InputError(f"params.{name} of vasicek-scr follows from the other parameters.")
        return super().with_params({**overrides, **derived})


def reference(target: Any) -> list[float] | None:
    if target.function is not None:
        return None
    law = LossLaw(target.model.values.attributes())
    if target.kind == "mean":
        return [law.mean_above(-math.inf)]
    if not law.monotone:
        return None
    if target.kind == "probability":
        above = law.chance_above(target.threshold)
        return [1 - above if target.above is None else above]
    var = law.quantile(target.alpha)
    return [law.mean_above(var) / (1 - target.alpha), var] if target.kind == "es" else [var]


_PARAMS = {
    "assets": 11_000.0,
    "account": 10_000.0,
    "guarantee": 0.035,
    "participation": 0.9,
    "booked": 0.5,
    "vol": 0.0428,
    "rate": 0.0419,
    "reversion": 0.1449,
    "long_rate": 0.0364,
    "risk_price": -0.5061,
    "rate_vol": 0.006,
    "correlation": -0.0597,
}
_DERIVED = derive(SimpleNamespace(**_PARAMS))

PROBLEMS = [
    Problem(
        name="vasicek-scr",
        description="The solvency capital of a participating contract with Vasicek rates (nested)",
        model=Insurer(scenario, loss, 3, 3 * (YEARS - 1), _PARAMS | _DERIVED, exact),
        targets={"var": {"alpha": 0.995}, "es": {"alpha": 0.995}, "probability": {"below": 620.0}},
        reference=reference,
    )
]

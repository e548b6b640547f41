"""A variable annuity, whose guarantee is valued month by month over 30 years.

A policy holds a fund, and pays at least the guarantee at death or at the end of the term. The
insurer makes up the shortfall, and earns a fee on the fund. A scenario is the next year's market
and mortality, and the loss is the value of the insurer's cash flows in it.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from mlsa_dist.catalog.discrete import discrete_reference
from mlsa_dist.catalog.laws import normal_nodes, reference_from
from mlsa_dist.catalog.problem import Problem
from mlsa_dist.models import NestedModel, ScenarioTable

TERM, AGE = 30.0, 45.0
_KNOTS, _EDGES = np.linspace(-6, 6, 17), np.linspace(-6, 6, 151)
"""The reference has exact losses at these shocks, and a spline of them in these cells."""


def shocked(equity: Any, rates: Any, vols: Any, deaths: Any, crisis: Any, p: Any) -> Any:
    """The fund, the shift of interest rates, the volatility and the factor on mortality."""
    growth = -0.15 + 0.28 * equity if crisis else 0.09 + 0.12 * equity
    return (
        p.premium * np.exp(growth),
        p.rate_shock * (0.3 * equity + 0.954 * rates),
        p.vol * np.exp(0.15 * (0.8 * vols - 0.6 * equity) + 0.2 * crisis),
        np.exp(p.mortality_shock * deaths),
    )


def scenario(u: Any, p: Any) -> Any:
    return shocked(u[0], u[1], u[2], u[3], u[4] < special.ndtri(p.crisis), p)


def loss(y: Any, z: Any, p: Any) -> float:
    fund, shift, vol, mortality = y
    h = TERM / len(z)
    alive, discount, value = 1.0, 1.0, 0.0
    for step in range(len(z)):
        value -= discount * alive * p.fee * h * fund
        rate, dying = p.forward[step] + shift, mortality * p.deaths[step]
        fund *= math.exp((rate - p.charge - vol * vol / 2) * h + vol * math.sqrt(h) * z[step])
        discount *= math.exp(-rate * h)
        value += discount * alive * dying * max(p.guarantee - fund, 0.0)
        alive *= (1 - dying) * math.exp(-p.lapse * h)
    return value + discount * alive * max(p.guarantee - fund, 0.0)


def exact(y: Any, p: Any) -> Any:
    """Black–Scholes puts, less the fees. Each entry of `y` may also be a column of scenarios."""
    fund, shift, vol, mortality = y
    h = TERM / len(p.forward)
    ends = h * np.arange(1, len(p.forward) + 1)
    staying = (1 - mortality * p.deaths) * math.exp(-p.lapse * h)
    alive = np.cumprod(staying, axis=-1) / staying
    strike = p.guarantee * np.exp(-h * np.cumsum(p.forward) - shift * ends)
    spot, spread = fund * np.exp(-p.charge * ends), vol * np.sqrt(ends)
    d = np.log(strike / spot) / spread + spread / 2
    puts = strike * special.ndtr(d) - spot * special.ndtr(d - spread)
    claiming = mortality * p.deaths + staying * (ends == ends[-1])
    fees = p.fee * h * spot * math.exp(p.charge * h)
    return np.sum(alive * (claiming * puts - fees), axis=-1)


def reference(target: Any) -> list[float] | None:
    """Fine cells in the two shocks that matter most, and Gauss–Hermite nodes in the others."""
    from scipy.interpolate import CubicSpline

    p = target.model.values.attributes()
    if target.function is not None or min(p.vol, p.premium, p.guarantee) <= 0:
        return None
    (vols, by_vol), (deaths, by_death) = normal_nodes(7), normal_nodes(3)
    equity, rates, vols, deaths = (x[..., None] for x in np.ix_(_KNOTS, _KNOTS, vols, deaths))
    regimes = (shocked(equity, rates, vols, deaths, crisis, p) for crisis in (False, True))
    values = np.array([exact(y, p) for y in regimes])
    for axis in (1, 2):
        values = CubicSpline(_KNOTS, values, axis=axis)((_EDGES[1:] + _EDGES[:-1]) / 2)
    cells = np.diff(special.ndtr(_EDGES))
    weights = np.einsum(
        "a,b,c,d,e->abcde", [1 - p.crisis, p.crisis], cells, cells, by_vol, by_death
    )
    return reference_from(target, values, weights)


def annuity(steps: int = 360) -> NestedModel:
    """The model with so many steps over its term."""
    times = np.linspace(0, TERM, steps + 1)
    # The integral of Makeham's force of mortality, 0.00022 + 2.7e-6 · 1.124^age.
    hazard = 0.00022 * times + 2.7e-6 * 1.124 ** (AGE + times) / math.log(1.124)
    params = {
        "premium": 100.0,
        "guarantee": 100.0,
        "fee": 0.006,
        "charge": 0.015,
        "lapse": 0.03,
        "vol": 0.18,
        "crisis": 0.15,
        "rate_shock": 0.007,
        "mortality_shock": 0.08,
        "forward": 0.03 - 0.015 * np.exp(-times[:-1] / 8),
        "deaths": -np.expm1(-np.diff(hazard)),
    }
    return NestedModel(scenario, loss, 5, steps, params, exact)


def on_table(rows: int = 10_000, steps: int = 30, seed: int = 0) -> NestedModel:
    """The model on so many of its own scenarios, as a generator would have written them."""
    model = annuity(steps)
    p, u = model.values.attributes(), np.random.default_rng(seed).standard_normal((5, rows))
    regimes = (shocked(u[0], u[1], u[2], u[3], crisis, p) for crisis in (True, False))
    # Rounding gives the table one digest on all CPUs, whose exponentials differ in the last bit.
    columns = np.where(u[4] < special.ndtri(p.crisis), *regimes).round(6)
    table = ScenarioTable(columns.T).named(("fund", "shift", "vol", "mortality"))
    return model.with_table(table)


def table_reference(target: Any) -> list[float] | None:
    """From the exact loss of each row, a few thousand rows at a time to bound the memory."""
    table, p = target.model.table, target.model.values.attributes()
    if table.rows.shape[1] != 4 or min(table.rows[:, [0, 2]].min(), p.guarantee) <= 0:
        return None
    parts = np.array_split(table.rows, len(table) // 4096 + 1)
    values = np.concatenate([exact(part.T[..., None], p) for part in parts])
    return discrete_reference(target, values, table.weights)


PROBLEMS = [
    Problem(
        name="annuity",
        description="The guarantee of a variable annuity, over 360 months (nested)",
        model=annuity(),
        targets={"var": {"alpha": 0.995}, "es": {"alpha": 0.995}},
        reference=reference,
    ),
    Problem(
        name="annuity-table",
        description="The annuity on a table of 10,000 scenarios, over 30 years (nested)",
        model=on_table(),
        targets={"var": {"alpha": 0.995}, "es": {"alpha": 0.995}},
        reference=table_reference,
    ),
]

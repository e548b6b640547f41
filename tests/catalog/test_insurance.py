import math

import numpy as np
import pytest

from mlsa_dist import catalog
from mlsa_dist.catalog import alm, vasicek_value
from mlsa_dist.errors import InputError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

CHANGED = {
    "alm": {"vol": 0.2, "lapse": 0.05, "rate": 0.03},
    "vasicek-scr": {"vol": 0.08, "guarantee": 0.02, "rate_vol": 0.008, "assets": 10_500},
}


def reference(name, kind, params=None, **arguments):
    problem = catalog.get(name)
    return problem.reference(problem.target(kind, params, **arguments))


def test_alm_has_its_published_values():
    p = catalog.get("alm").model.values.attributes()
    assert alm.own_funds(p.assets, p.reserve, 10, p) == pytest.approx(-166.250323, abs=1e-6)
    assert reference("alm", "es") == pytest.approx([285.812818, 252.758739], abs=1e-6)
    assert reference("alm", "probability", above=252.758739) == pytest.approx([0.005])


def test_vasicek_agrees_with_quasi_monte_carlo():
    p = catalog.get("vasicek-scr").model.values.attributes()
    assert p.capital == pytest.approx(1876.59, abs=0.01)
    assert vasicek_value.bond(p.rate, p) == pytest.approx(0.957948, abs=1e-6)
    assert reference("vasicek-scr", "var", alpha=0.92) == pytest.approx([620], abs=1)
    assert reference("vasicek-scr", "var") == pytest.approx([1162], abs=1)


def test_vasicek_capital_is_the_value_of_plainly_simulated_cash_flows():
    p = catalog.get("vasicek-scr").model.with_params(CHANGED["vasicek-scr"]).values.attributes()
    rng, paths, steps = np.random.default_rng(1), 40_000, 12
    rate, assets, account = (np.full(paths, x) for x in (p.rate, p.assets, p.account))
    discount, value, dt = 1.0, 0.0, 1 / steps
    for _ in range(10):
        grown = assets
        for _ in range(steps):
            b, other = rng.standard_normal((2, paths)) * math.sqrt(dt)
            w = p.correlation * b + math.sqrt(1 - p.correlation**2) * other
            pull = p.reversion * (p.long_rate - rate) - p.risk_price * p.rate_vol
            before, rate = rate, rate + pull * dt + p.rate_vol * b
            interest = (before + rate) * dt / 2
            grown = grown * np.exp(interest - p.vol**2 * dt / 2 + p.vol * w)
            discount = discount * np.exp(-interest)
        e, floor = 0.5 * (grown - assets), p.guarantee * account
        account = account + np.maximum(floor, 0.9 * e)
        dividend = np.where(0.9 * e > floor, 0.1 * e, np.maximum(e - floor, 0))
        flow = dividend - np.maximum(account - grown, 0)
        assets, value = grown - flow, value + discount * flow
    value = value + discount * (assets - account)
    assert value.mean() == pytest.approx(p.capital, abs=4 * value.std() / math.sqrt(paths))


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", CHANGED)
def test_inner_samples_exact_losses_and_references_agree(name, changed):
    params = CHANGED[name] if changed else {}
    target = catalog.get(name).target("es", params, alpha=0.95)
    assert target.check() == []
    nested, exact = target.sampler([Leg(16), Leg(EXACT)], Stream.named(1)).draw(40_000)[:, 0]
    es, var = reference(name, "es", params, alpha=0.95)
    gaps = {
        "inner": nested - exact,
        "inner in the tail": (nested - exact) * (exact > var),
        "var": (exact > var) - 0.05,
        "es": var + np.maximum(exact - var, 0) / 0.05 - es,
        "mean": exact - reference(name, "mean", params)[0],
    }
    for what, gap in gaps.items():
        assert abs(gap.mean()) < 4 * gap.std() / math.sqrt(len(gap)), what


@pytest.mark.parametrize("params", [{"capital": 1.0}, {"reversion": 0}, {"correlation": 1}])
def test_vasicek_refuses_parameters_that_it_cannot_value(params):
    with pytest.raises(InputError, match=f"params.{next(iter(params))}"):
        catalog.get("vasicek-scr").target("var", params)


def test_the_annuitys_table_has_the_law_and_the_losses_of_the_model():
    target = catalog.get("annuity-table").target("es")
    es, var = reference("annuity-table", "es")
    assert (es, var) == pytest.approx((14.93, 12.15), abs=1.5)  # three errors of such a table
    nested, exact = target.sampler([Leg(16), Leg(EXACT)], Stream.named(1)).draw(20_000)[:, 0]
    for gap in nested - exact, exact - reference("annuity-table", "mean")[0]:
        assert abs(gap.mean()) < 4 * gap.std() / math.sqrt(len(gap))

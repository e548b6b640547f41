import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from scipy.integrate import quad

import mlsa_dist as mlsa
from benchmarks.euler_law import EulerLaw
from mlsa_dist import catalog
from mlsa_dist.catalog import elliptic, gbm, implied
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import EXACT, Leg

NAMES = ["gbm", "implied-volatility", "implied-correlation", "portfolio-risk"]
NAMES += ["portfolio-choice", "elliptic"]
CASES = [(name, kind, {}, {}) for name in NAMES for kind in catalog.get(name).targets]
CASES += [("gbm", "mean", {"vol": 0.2}, {"payoff": name}) for name in ("put", "digital", "smooth")]
CASES += [
    ("gbm", "es", {}, {"payoff": "call", "alpha": 0.9}),
    ("gbm", "root", {"price": 10.0}, {"unknown": "vol"}),
    ("portfolio-risk", "es", {"shares2": -0.7, "rho": -0.3}, {}),
    ("implied-correlation", "root", {"spot1": 90, "price": 24.0}, {}),
    ("elliptic", "root", {"observed": 1.3}, {"unknown": "spread"}),
]


def reference(name, kind=None, params=None, **arguments):
    return catalog.get(name).reference(catalog.get(name).target(kind, params, **arguments))


def test_published_figures():
    assert reference("gbm") == pytest.approx([119.69303], abs=5e-6)
    assert reference("gbm", "mean") == pytest.approx([18.022951], abs=5e-7)
    assert reference("gbm", "root", {"strike": 80}) == pytest.approx([100])
    assert reference("gbm", "mean", {"vol": 0.2}) == pytest.approx([10.450584], abs=5e-7)
    assert reference("gbm", "mean", {"vol": 0.2}, payoff="digital") == pytest.approx([53.232482])
    assert reference("implied-volatility", None, {"price": 0.8184035}) == pytest.approx([0.2])


@pytest.mark.parametrize(("name", "kind", "params", "arguments"), CASES)
def test_samples_agree_with_the_reference(name, kind, params, arguments):
    target = catalog.get(name).target(kind, params, **arguments)
    assert target.check() == []
    value = catalog.get(name).reference(target)
    count, resolution = {"elliptic": (40_000, 16), "portfolio-choice": (100_000, 256)}.get(
        name, (10**6, EXACT)
    )
    varied = target.varied([value]) if kind == "root" else None
    x = target.sampler([Leg(resolution)], Stream.named(name), varied).draw(count)[0]
    if kind in ("var", "es"):
        tail = value[-1] + np.maximum(x[0] - value[-1], 0) / (1 - target.alpha)
        x = np.array([(x[0] <= value[-1]) - target.alpha, tail - value[0]][: len(value)])
    elif kind != "root":
        x = target.integrand(x) - value[0]
    assert (np.abs(x.mean(1)) < 4 * x.std(1) / math.sqrt(count)).all()


@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.5, 0.99])
def test_stulzs_formula_equals_an_integral_of_black_and_scholes(rho):
    p = catalog.get("implied-correlation").model.with_params({"rho": rho, "spot1": 110})
    p = p.values.attributes()

    def given_the_first(z):
        floor = max(p.spot1 * math.exp(p.rate - p.vol1**2 / 2 + p.vol1 * z), p.strike)
        spot = p.spot2 * math.exp(rho * p.vol2 * z - (rho * p.vol2) ** 2 / 2)
        rest = gbm.call_price(spot, floor, p.rate, p.vol2 * math.sqrt(1 - rho**2))
        return NormalDist().pdf(z) * (math.exp(-p.rate) * (floor - p.strike) + rest)

    assert implied.best_of_price(p) == pytest.approx(quad(given_the_first, -9, 9, limit=200)[0])


def test_the_elliptic_solver_has_order_two_and_is_right_for_a_uniform_string():
    p = catalog.get("elliptic").model.values.attributes()
    z = np.array([[0.0, 0.0, 0.0], [0.5, -1.0, 2.0]])
    coarse, middle, fine = (elliptic.deflection(z, cells, p) for cells in (64, 128, 256))
    assert fine[0] == pytest.approx(p.load / 12, rel=1e-4)
    assert (middle - coarse) / (fine - middle) == pytest.approx(4, rel=0.01)


def test_the_discretisation_error_of_the_roots_settles_to_a_constant():
    price = catalog.get("gbm").model.params["price"]
    laws = [EulerLaw(n) for n in (100, 500)]
    quantiles = [law.steps * (law.quantile(0.7) - reference("gbm")[0]) for law in laws]
    strikes = [law.steps * (law.strike(price) - 100) for law in laws]
    for first, last in (quantiles, strikes):
        assert first == pytest.approx(last, rel=0.01) and abs(last) > 1
    # The sampler has that bias too: exact and Euler paths are coupled, so it shows at once.
    target = catalog.get("gbm").target("mean")
    x = target.sampler([Leg(16), Leg(EXACT)], Stream.named("bias")).draw(10**6)[:, 0]
    error = 4 * (x[0] - x[1]).std() / 1000
    assert (x[0] - x[1]).mean() == pytest.approx(EulerLaw(16).call(100) - price, abs=error)


def test_a_reference_is_withheld_where_its_formula_does_not_hold():
    assert reference("gbm", "root", {"price": -1.0}) is None
    assert reference("gbm", "var", payoff="put") is None
    assert reference("gbm", "mean", {"vol": 0}) is None
    assert reference("implied-correlation", None, {"price": 99.0}) is None
    assert reference("portfolio-risk", payoff=lambda x, p: x[0]) is None


def test_a_study_chooses_the_scheme_and_the_domain(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        'seed = 1\nreplicas = 2\naccuracy = ["1/32"]\n'
        '[problem]\nmodel = "implied-volatility"\nball = { center = 0.3, radius = 0.25 }\n'
        '[sweep]\nscheme = ["euler", "milstein"]\n'
        '[[method]]\nname = "mlsa"\nstart = { vol = 0.15 }\nstep = { gain = 0.4 }\ntrajectory = 5\n'
        '[[method]]\nname = "mlpr"\nnoise_bound = 2\nbias_bound = { slope = 1 }\ntrajectory = 5\n'
        "step = { gain = 0.4, offset = 3 }\n"
    )
    results = mlsa.run(path, tmp_path / "store.zarr")
    assert (results.status == 1).all() and results.reference.values == pytest.approx(0.2)
    assert (abs(results.estimate - 0.2) < 4 * results.stderr + 0.005).all()
    assert results.level_cost.sum("level").values == pytest.approx(results.cost.values)
    assert results.trajectory.notnull().any(["level", "point"]).all()
    problem = catalog.get("implied-volatility")
    assert problem.target(scheme="tamed").model.same_code(replace(problem.model, scheme="tamed"))

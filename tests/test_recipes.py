"""Each recipe of the docs, against a value that is computed without the package."""

import contextlib
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"
NORMALS = ndtri((np.arange(20_000) + 0.5) / 20_000)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    script = tmp_path_factory.mktemp("recipes") / "recipes.py"
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    script.write_text("\n".join(blocks), "utf-8")
    with contextlib.chdir(script.parent):
        return runpy.run_path(str(script))


def call(forward, strike, sd):
    d = np.log(forward / strike) / sd + sd / 2
    return forward * ndtr(d) - strike * ndtr(d - sd)


def check(result, truth, rmse):
    assert result.converged, result.message
    assert result.estimate == pytest.approx(truth, abs=4 * rmse)


def test_the_barrier_option(page):
    direct, reflected = (call(spot * np.exp(0.05), 100, 0.2) for spot in (100, 85**2 / 100))
    check(page["barrier"], np.exp(-0.05) * (direct - 0.85**1.5 * reflected), 0.02)


def test_solvency_capital(page):
    esg = page["esg"]
    puts = call(100 * np.exp(-9 * esg.rate), esg.fund, 0.18 * 3)
    check(page["capital"], np.sort(puts)[4974] - 9, 0.1)


def test_the_var_of_a_book(page):
    p = {name: np.array(value) for name, value in page["positions"].items()}
    u = ndtri(stats.qmc.Sobol(3, seed=0).random(2**17))
    spots = p["spot"] * np.exp(p["vol"] * np.sqrt(10 / 252) * (u @ p["chol"].T))
    losses = call(spots, p["strike"], p["vol"] * np.sqrt(p["expiry"])) @ p["sold"] - 140
    check(page["market"], np.quantile(losses, [0.95, 0.975, 0.99]), 1.0)


def test_credit_var(page):
    economy, counts = np.linspace(-8, 8, 801), np.arange(1, 201)
    chances = ndtr((ndtri(0.01) + np.sqrt(0.2) * economy) / np.sqrt(0.8))
    law = stats.binom.pmf(counts[:, None], 200, chances) @ stats.norm.pdf(economy) * 0.02
    truth = optimize.brentq(lambda x: law @ stats.beta.sf(x / counts, 4, 5) - 0.001, 1, 100)
    check(page["credit"], truth, 0.3)


def test_the_value_of_information(page):
    gain = 20_000 * (0.5 + 0.3 * NORMALS)
    benefits = np.array([0 * gain, 0.6 * gain - 4750, gain - 9500])
    check(page["information"], benefits.max(axis=0).mean() - benefits.mean(axis=1).max(), 10)

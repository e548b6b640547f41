"""Stored results of the root workflows beside their theory.

`python -m benchmarks.root_theory laws STORE...` compares n(Θ − θ*) on `gbm` with Frikha's limit
laws. `python -m benchmarks.root_theory rates STORE...` fits the orders of error and cost.
"""

import math
import sys
from statistics import NormalDist

import numpy as np
from scipy.optimize import brentq
from scipy.stats import shapiro

import mlsa_dist as mlsa
from benchmarks.euler_law import RATE, SPOT, VOL, EulerLaw

PRICE = mlsa.catalog.get("gbm").model.params["price"]


def one_step_noise():
    """(h′, E[H²]) at the root of one Euler step, whose output is normal."""
    normal, discount, spread = NormalDist(), math.exp(-RATE), SPOT * VOL

    def call(d):
        return discount * spread * (d * normal.cdf(d) + normal.pdf(d))

    d = brentq(lambda d: call(d) - PRICE, -5, 5)
    second = (discount * spread) ** 2 * ((d * d + 1) * normal.cdf(d) + d * normal.pdf(d))
    return discount * normal.cdf(d), second - PRICE**2


def limit_law(kind, name, gain, root):
    """The mean and the variance of n(Θ − θ*) as n grows."""
    law = EulerLaw(10**5)

    def variance(slope, noise):
        return noise / (2 * slope - 1 / gain)

    if kind == "var":
        return law.steps * (law.quantile(0.7) - root), variance(*law.quantile_noise(0.7))
    slope, noise = law.strike_noise(PRICE)
    # √n times the error of Euler's scheme tends to σ²·X·B/√2, for an independent normal B.
    coupled = variance(slope, math.exp(-2 * RATE) * VOL**4 / 2 * law.moment(2, root))
    coarse = variance(*one_step_noise()) if name == "mlsa" else variance(slope, noise)
    return law.steps * (law.strike(PRICE) - root), coarse + (name != "sa") * coupled


def cells(results, label):
    """(accuracy, errors, standard errors, costs) of the finished replicas."""
    for accuracy in sorted(results.accuracy.values, reverse=True):
        cell = results.sel({"method": label, "accuracy": accuracy}).isel(component=0)
        if (done := cell.status.values == 1).any():
            errors = (cell.estimate - cell.reference).transpose("case", "replica").values
            yield accuracy, errors[done], cell.stderr.values[done], cell.cost.values[done]


def laws(results):
    study, root = results.attrs["study"], results.reference.item()
    for label, method in study["methods"].items():
        gain = method["settings"]["step"]["gain"]
        mean, variance = limit_law(study["target"]["kind"], method["name"], gain, root)
        for accuracy, errors, stderrs, _ in cells(results, label):
            x, count = errors / accuracy, len(errors)
            print(
                f"{label:11} n = {1 / accuracy:3.0f}, {count:4} replicas: mean {x.mean():5.1f} ± "
                f"{x.std() / count**0.5:3.1f} (theory {mean:.1f}), variance {x.var(ddof=1):5.0f} ± "
                f"{((x - x.mean()) ** 2).std() / count**0.5:3.0f} (theory {variance:.0f}, reported "
                f"{np.mean(stderrs**2) / accuracy**2:.0f}), Shapiro–Wilk p {shapiro(x).pvalue:.2f}"
            )


def rates(results):
    for label, method in results.attrs["study"]["methods"].items():
        table = [(1 / a, np.mean(e**2) ** 0.5, c.mean()) for a, e, _, c in cells(results, label)]
        size, error, cost = np.log(table).T
        if method["name"] in ("mlrm", "mlpr"):
            size /= (1 + method["settings"].get("noise_decay", 1)) / 2

        def slope(x, y):
            return np.polyfit(x, y, 1)[0]

        print(
            f"{label:11} error ~ n^{slope(size, error):.2f}, cost ~ n^{slope(size, cost):.2f} ~ "
            f"error^{slope(error, cost):.2f}; cost/ln²n ~ "
            f"error^{slope(error, cost - 2 * np.log(size)):.2f}"
        )


if __name__ == "__main__":
    for store in sys.argv[2:]:
        print(store)
        {"laws": laws, "rates": rates}[sys.argv[1]](mlsa.open_results(store))

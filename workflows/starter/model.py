"""A short put, revalued one period ahead. Replace these two functions with your own.

They are plain Python on floats. They draw nothing: `u` and `z` hold standard normals, and `p` holds
the parameters.
"""

import math

import mlsa_dist as mlsa


def scenario(u, p):
    """The stock price at the risk horizon."""
    return p.spot * math.exp(p.vol * u[0])


def loss(y, z, p):
    """The put's payoff on one path from the scenario `y`."""
    return max(p.strike - y * math.exp(p.vol * z[0]), 0.0)


book = mlsa.NestedModel(
    scenario, loss, outer_dim=1, inner_dim=1, params={"spot": 100.0, "strike": 95.0, "vol": 0.1}
)

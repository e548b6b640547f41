"""Stochastic differential equations, discretised in time."""

from mlsa_dist.models.sde.model import SDEModel

__all__ = ["SDEModel"]

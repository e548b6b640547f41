"""Stochastic approximation: the chains, and the methods made of them."""

from mlsa_dist.methods.sa import adaptive, mlrm, schemes, weighted

METHODS = [*adaptive.METHODS, *mlrm.METHODS, *schemes.METHODS, *weighted.METHODS]

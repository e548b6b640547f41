"""The methods for `Function` targets."""

from mlsa_dist.methods.functions.multilevel import MIMC, MLFA

METHODS = [MLFA, MIMC]

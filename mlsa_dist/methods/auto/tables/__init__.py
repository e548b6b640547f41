"""The estimator for a model whose scenarios are the rows of a table."""

from mlsa_dist.methods.auto.tables.screening import solve_table, suits_rows

__all__ = ["solve_table", "suits_rows"]

"""Scenarios that arrive as a table, and the files that hold them."""

from mlsa_dist.models.tables.table import ScenarioTable

__all__ = ["ScenarioTable"]

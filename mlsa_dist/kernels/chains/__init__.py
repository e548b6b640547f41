"""The recursions of stochastic approximation."""

"""Functions that cannot be vectorised: numba compiles them, and they take one sample at a time.

Wherever numba's result could differ from Python's, the compiled code gives up, and that one sample
is computed by Python itself.
"""

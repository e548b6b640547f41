"""Compiling a Python function for a group of samples at once.

The function's bytecode is walked with values that stand for those of the running code:

- What is known already is the Python object itself: a literal, a global, a helper, a module.
- A `Number` is a scalar if it is the same for all samples, and otherwise a vector with a lane for
  each. So a loop over months or positions stays an ordinary loop.
- An `Array` has a shape, and a rule that gives each entry. Tuples hold any of these.

A branch on a vector narrows the `path` of the code under it, and code that no lane reaches is
skipped. What cannot be compiled in this way raises `Unsupported`, and goes to numba.
"""

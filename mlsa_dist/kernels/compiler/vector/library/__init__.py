"""The functions of Python, `math`, NumPy and SciPy that are compiled for vectors.

Each takes the `Context` and then the arguments of the function that it stands for. Those in
`composed` and `statistics` are plain Python instead, made of the others.
"""

"""Drawing from a mixture of normal laws, in a way that keeps Sobol' points even.

Component k is centred at `lengths[k]·axes[k]`, and has the standard deviation `along[k]` on that
axis and `across[k]` off it. Arrays of points are (coordinate, sample).
"""

import numpy as np
from numpy.typing import NDArray

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.outcome import Floats


@kernel
def place(normals: Floats, edges: Floats, laws: Floats, axes: Floats, work: tuple) -> None:
    """Move `normals[1:]` into the mixture, in place. `laws` is (lengths, along, across).

    Row 0 picks the component, by how many `edges` it exceeds. A reflection then turns row 1 onto
    that component's axis, so that the most even coordinate runs in the direction that matters.
    `work` is a row of integers and a row of floats.
    """
    picks: NDArray[np.int64] = work[0]
    pulls, n = work[1], normals.shape[1]
    for i in range(n):
        picks[i], pulls[i] = 0, 0.0
    for edge in edges:
        for i in range(n):
            picks[i] += normals[0, i] > edge
    for j in range(1, axes.shape[1]):
        for i in range(n):
            pulls[i] += axes[picks[i], j] * normals[1 + j, i]
    for i in range(n):
        k = picks[i]
        lead = axes[k, 0]
        sign = 1.0 if lead >= 0.0 else -1.0
        height, turn = laws[0, k] + laws[1, k] * normals[1, i], laws[2, k] * pulls[i]
        normals[1, i] = height * lead - sign * turn
        pulls[i] = height - turn / (1.0 + abs(lead))
    for j in range(1, axes.shape[1]):
        for i in range(n):
            k = picks[i]
            normals[1 + j, i] = laws[2, k] * normals[1 + j, i] + pulls[i] * axes[k, j]

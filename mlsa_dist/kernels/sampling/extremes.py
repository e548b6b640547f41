"""The largest deviations of a stream of samples, from which the weight of its tail is read."""

from mlsa_dist.kernels.jit import kernel
from mlsa_dist.outcome import Floats


@kernel
def keep_largest(samples: Floats, centres: Floats, heaps: Floats) -> None:
    """Each row of `heaps` keeps the largest |sample − centre| of its row, with the least first."""
    size = heaps.shape[1]
    for row in range(samples.shape[0]):
        centre, least = centres[row], heaps[row, 0]
        for i in range(samples.shape[1]):
            deviation = abs(samples[row, i] - centre)
            if deviation > least:
                place, child = 0, 1
                while child < size:
                    child += child + 1 < size and heaps[row, child + 1] < heaps[row, child]
                    if heaps[row, child] >= deviation:
                        break
                    heaps[row, place] = heaps[row, child]
                    place, child = child, 2 * child + 1
                heaps[row, place] = deviation
                least = heaps[row, 0]

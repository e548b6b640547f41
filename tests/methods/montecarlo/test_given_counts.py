"""`samples` gives each level its count."""

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.methods import all_methods
from tests.methods.sa.tail_risk import GAUSS, VAR, finish, gauss_risk

SQUARE = mlsa.Mean(GAUSS, lambda x, p: x * x)  # its mean is 1 + 9/K with K inner samples


def run(name, target, **settings):
    return finish(all_methods()[name](**settings).plan(target, 0.05), target)


@pytest.mark.parametrize(
    ("name", "settings", "resolutions", "expected"),
    [
        ("exact-mc", {"samples": [9000]}, [np.nan], 1),
        ("mc", {"samples": [9000], "resolution": 3}, [3], 4),
        ("romberg-mc", {"samples": [30_000, 9000], "coarsest": 2, "finest": 16}, [2, 16], 25 / 16),
        ("mlmc", {"samples": [60_000, 30_000, 9001], "coarsest": 1, "ratio": 3}, [1, 3, 9], 2),
        ("mlmc", {"samples": [9000, 3000], "finest": 8, "ratio": 2}, [4, 8], 1 + 9 / 8),
        ("ml2r", {"samples": [60_000, 60_000], "coarsest": 2}, [2, 4], 1),
        ("multistep", {"samples": [9000], "coarsest": 2}, [4], 1),
    ],
)
def test_each_level_takes_its_count_and_no_other_sample_is_drawn(
    name, settings, resolutions, expected
):
    found, cost = run(name, SQUARE, **settings)
    assert [level.samples for level in found.levels] == settings["samples"]
    np.testing.assert_array_equal([level.resolution for level in found.levels], resolutions)
    assert cost == sum(level.cost for level in found.levels)
    assert abs(found.estimate[0] - expected) < 4 * found.stderr[0] < 0.3 * expected
    assert not found.flags


def test_a_quantile_takes_counts_too():
    found, _ = run("mlmc", VAR, samples=[40_000, 20_000], coarsest=16)
    assert [level.samples for level in found.levels] == [40_000, 20_000]
    assert abs(found.estimate[0] - gauss_risk(32)[1]) < 4 * found.stderr[0]


@pytest.mark.parametrize(
    ("name", "settings", "named"),
    [
        ("mc", {}, "give `resolution`"),
        ("mc", {"resolution": 4, "samples": [9, 9]}, "list of lists"),
        ("mlmc", {"allocation": "measured"}, "leaves nothing"),
    ],
)
def test_counts_that_do_not_fit_are_refused(name, settings, named):
    with pytest.raises(ValueError, match=named):
        run(name, SQUARE, **{"samples": [9]} | settings)

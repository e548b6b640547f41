import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsa_dist as mlsa
from mlsa_dist.kernels.compiler.usercode import dumps
from mlsa_dist.targets.domains import Ball, Box

INF = math.inf


def scaled(x, p):
    return p.vol * x


def diffusion(t, x, p):
    return scaled(x, p)


def residual(x, p):
    return x - p.strike


PARAMS = {"vol": 1, "strike": 7.0, "w": [[1.0, 2.0], [3.0, 4.0]]}
MODEL = mlsa.SDEModel(lambda t, x, p: 0.0, diffusion, 1.0, 1.0, PARAMS)


def test_unknowns_are_flattened_in_the_order_given():
    root = mlsa.Root(MODEL, residual, ["w", "vol"])
    assert root.components == ("w[0,0]", "w[0,1]", "w[1,0]", "w[1,1]", "vol")
    assert root.start.tolist() == [1, 2, 3, 4, 1]
    varied = root.varied(np.arange(10.0).reshape(2, 5))
    assert varied["w"].tolist() == [[[0, 1], [2, 3]], [[5, 6], [7, 8]]]
    assert varied["vol"].tolist() == [4, 9]
    assert isinstance(root.model.params["vol"], float), "a whole number is only a start"


def test_an_unknown_that_a_helper_reads_enters_the_dynamics():
    assert mlsa.Root(MODEL, residual, ["strike", "vol"]).enters_dynamics
    assert not mlsa.Root(MODEL, residual, "strike").enters_dynamics


@pytest.mark.parametrize(
    ("unknown", "bounds", "low", "high"),
    [
        ("vol", None, [-INF], [INF]),
        (["vol", "strike"], [0, 2], [0, 0], [2, 2]),
        (["vol", "strike"], np.array([[0, 2], [1, INF]]), [0, 1], [2, INF]),
        (["vol", "strike"], {"strike": (None, 5)}, [-INF, -INF], [INF, 5]),
        (["vol", "w"], [(0, 1), (2, 3)], [0, 2, 2, 2, 2], [1, 3, 3, 3, 3]),
        ("w", {"w": [(0, 1), (1, 2), (2, 3), (3, 4)]}, [0, 1, 2, 3], [1, 2, 3, 4]),
    ],
)
def test_every_way_to_write_a_box(unknown, bounds, low, high):
    root = mlsa.Root(MODEL, residual, unknown, bounds)
    again = mlsa.Root.build(MODEL, root.arguments), pickle.loads(dumps(root))
    assert {each.domain for each in (root, *again)} == {Box(tuple(low), tuple(high))}
    assert (root.start == np.clip(mlsa.Root(MODEL, residual, unknown).start, low, high)).all()
    json.dumps(root.describe(), allow_nan=False)


POINTS = st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3).map(np.array)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sampled_from([Ball((1, -2, 0), 3), Box((0, -INF, 2), (1, 5, INF))]), POINTS, POINTS)
def test_a_projection_is_the_nearest_point_of_its_domain(domain, x, y):
    nearest, other = domain.project(x), domain.project(y)
    np.testing.assert_allclose(domain.project(nearest), nearest, atol=1e-12)
    assert (x - nearest) @ (other - nearest) <= 1e-8


def test_the_domain_and_the_code_of_a_projection_are_part_of_the_identity():
    domains = [{}, {"bounds": (0, 9)}, {"ball": {"radius": 9}}, {"ball": {"radius": 8}}]
    domains += [{"projection": lambda x, p: max(x, 0)}, {"projection": lambda x, p: max(x, 1)}]
    identities = {repr(mlsa.Root(MODEL, residual, "strike", **own).identity()) for own in domains}
    assert len(identities) == len(domains)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unknown": "strik"}, "Did you mean 'strike'"),
        ({"unknown": []}, "must name one parameter or several"),
        ({"unknown": 3}, "must name one parameter or several"),
        ({"unknown": ["vol", "vol"]}, "twice"),
        ({"unknown": ["vol", "strike"]}, "returns 1 value.s., but .* 2 unknown"),
        ({"model": MODEL.with_params({"strike": INF})}, "must be finite"),
        ({"residual": None}, "`residual` must be a plain function"),
        ({"bounds": (2, 1)}, "low < high"),
        ({"bounds": (0, math.nan)}, "low < high"),
        ({"bounds": (0, 1, 2)}, "pairs"),
        ({"bounds": "ab"}, "pairs"),
        ({"bounds": [(0, 1), (0, 1)]}, "2 pairs for 1 unknown"),
        ({"bounds": {"vol": (0, 1)}}, "'vol', which is not an unknown"),
        ({"bounds": (0, 1), "ball": {"radius": 1}}, "one domain"),
        ({"ball": 2}, "a table with a `radius`"),
        ({"ball": {"radius": 0}}, "must be positive"),
        ({"ball": {"radius": 1, "center": [0, 0]}}, "2 entries for 1 unknown"),
        ({"projection": lambda theta: theta}, r"the arguments \(theta, p\)"),
        ({"projection": lambda theta, p: (theta, theta)}, "must return 1 finite number"),
        ({"projection": lambda theta, p: theta[0]}, "`projection` raised TypeError"),
    ],
)
def test_a_wrong_root_is_refused_with_its_cause(arguments, message):
    with pytest.raises(mlsa.InputError, match=message):
        mlsa.Root(**{"model": MODEL, "residual": residual, "unknown": "strike"} | arguments).check()

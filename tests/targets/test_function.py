import numpy as np
import pytest

import mlsa_dist as mlsa
from benchmarks.function_models import BOX, black_scholes, brownian, price

MODEL = brownian(a=1, b=0.5, weights=[1.0, 2.0])


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({}, "needs `over`"),
        (None, "needs `over`"),
        ([("a", (0, 1))], "needs `over`"),
        ({"c": (0, 1)}, "no parameter 'c'"),
        ({"weights": (0, 1)}, "is an array"),
        ({"a": 1.0}, "must be a pair"),
        ({"a": (0, 1, 2)}, "must be a pair"),
        ({"a": (2, 1)}, "low < high"),
        ({"a": (1, 1)}, "set it in `params`"),
        ({"a": (0, np.inf)}, "finite number"),
        ({"a": (np.nan, 1)}, "finite number"),
        ({"a": ("low", 1)}, "finite number"),
        ({"a": (-1e308, 1e308)}, "low < high"),
        ({f"p{i}": (0, 1) for i in range(13)}, "limit is 12"),
    ],
)
def test_a_bad_box_is_refused_with_its_cause(over, words):
    with pytest.raises(mlsa.InputError, match=words):
        mlsa.Function(MODEL, over=over)


def test_a_whole_number_parameter_varies_as_a_float():
    target = mlsa.Function(MODEL, None, {"a": np.array([0, 1])})
    assert isinstance(target.model.params["a"], float)
    assert target.at([0.25]).model.params["a"] == 0.25
    assert target.identity() != mlsa.Function(MODEL, None, {"a": (0, 2)}).identity()


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_components_stand_for_the_box(count):
    target = price("call", count, None).target
    low, high = np.array(list(BOX.values())[:count]).T
    unit = (target.nodes - low) / (high - low)
    assert len(set(target.components)) == len(unit) < 300
    assert ((unit > 0) & (unit < 1)).all()
    assert np.mean(np.abs(unit * 64 - np.round(unit * 64)) < 1e-3) < 0.1
    # A cell's error t(1 − t) has the mean square 1/30, at every level.
    for cells in 2, 8, 32:
        share = unit * cells % 1
        assert np.mean((share * (1 - share)) ** 2) == pytest.approx(1 / 30, rel=0.02)
    rng = np.random.default_rng(0)
    points = {name: rng.uniform(*ends, 200_000) for name, ends in target.over.items()}
    at_nodes = black_scholes("call", **dict(zip(target.over, target.nodes.T, strict=True)))
    assert at_nodes.mean() == pytest.approx(black_scholes("call", **points).mean(), rel=0.01)


def test_a_component_is_named_by_its_exact_place_at_any_scale():
    target = mlsa.Function(MODEL, over={"a": (1e6, 1e6 + 0.1), "b": (-1e-9, 1e-9)})
    read = [[float(part[2:]) for part in name.split(", ")] for name in target.components]
    np.testing.assert_array_equal(read, target.nodes)
    assert len(set(target.components)) == 225


def test_it_knows_which_parameters_enter_the_dynamics_and_which_enter_nothing():
    assert price("call", 4, None).target.enters_dynamics == (True, True, False, True)
    assert price("call", 4, None).target.check() == []
    (notice,) = price("call", {"price": (1, 2)}, None).target.check()
    assert "'price'" in notice


def test_a_vector_output_needs_a_payoff():
    model = mlsa.catalog.get("gbm-sensitivities").model
    with pytest.raises(mlsa.ModelError, match="one number from each sample"):
        mlsa.Function(model, over={"vol": (0.1, 0.2)}).check()

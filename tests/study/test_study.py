"""Studies from Python: sweeps, references and selections."""

import numpy as np
import pytest
from scipy.stats import norm

import mlsa_dist as mlsa
from mlsa_dist import InputError, Study, catalog
from mlsa_dist.targets import Function

OPTION = catalog.get("quadratic-option").model
SA = {"name": "sa", "start": 2, "step": {"gain": [1, 2, 3]}}


def study(**changes):
    target = mlsa.ValueAtRisk(OPTION, alpha=0.975)
    return Study(**{"target": target, "methods": [SA], "accuracy": [0.5, 0.25, 1 / 7]} | changes)


def test_every_combination_is_a_case_with_the_catalogs_reference():
    cases = study(sweep={"alpha": np.array([0.9, 0.975]), "params": {"tau": (0.25, 0.5)}})._cases
    pairs = [(case.target.alpha, case.target.model.params["tau"]) for case in cases]
    assert pairs == [(0.9, 0.25), (0.9, 0.5), (0.975, 0.25), (0.975, 0.5)]
    for case, (alpha, tau) in zip(cases, pairs, strict=True):
        assert case.reference == pytest.approx([tau * (norm.ppf((1 + alpha) / 2) ** 2 - 1)])


def test_a_cases_key_is_what_it_is_and_not_how_it_was_written():
    def keys(sweep):
        return {case.key for case in study(sweep=sweep)._cases}

    typed = keys({"alpha": [0.7, 0.8, 0.9], "params.tau": [1]})
    assert typed == keys({"params.tau": ["1.0"], "alpha": {"from": 0.9, "to": 0.7, "count": 3}})
    assert len(typed) == 3
    assert keys({"alpha": [0.975]}) == keys(None) == {""}


def test_arrays_can_be_swept():
    model = mlsa.NestedModel(OPTION.scenario, OPTION.loss, 1, 1, {"tau": 0.5, "w": [1.0, 1.0]})
    cases = study(target=mlsa.ValueAtRisk(model, 0.9), sweep={"params.w": [[1, 2], [3, 4]]})._cases
    assert [case.target.model.params["w"].tolist() for case in cases] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        (3, [[3, -1], [3, -1]]),
        ([3, 2], [[3, 2], [3, 2]]),
        ({"var": 2}, [[-1, 2], [-1, 2]]),
        ([[3, 2], {"es": 5}], [[3, 2], [5, -1]]),
    ],
)
def test_references_by_component_and_by_case(reference, expected):
    target, sweep = mlsa.ExpectedShortfall(OPTION, 0.9), {"alpha": [0.8, 0.9]}
    cases = study(target=target, sweep=sweep, reference=reference)._cases
    assert np.nan_to_num([case.reference for case in cases], nan=-1).tolist() == expected


def test_a_flat_reference_is_by_case_unless_it_could_be_by_component(caplog):
    target = mlsa.ExpectedShortfall(OPTION, 0.9)
    cases = study(target=target, sweep={"alpha": [0.7, 0.8, 0.9]}, reference=[1, 2, 3])._cases
    assert [case.reference[0] for case in cases] == [1, 2, 3] and not caplog.text
    study(target=target, sweep={"alpha": [0.8, 0.9]}, reference=[1, 2])
    assert "taken as the components" in caplog.text and "[[1], [2]]" in caplog.text


def test_a_functions_reference_is_called_at_each_node():
    target = Function(OPTION, over={"tau": (0.1, 0.9)})
    (case,) = study(target=target, reference=lambda tau: 2 * tau)._cases
    np.testing.assert_array_equal(case.reference, 2 * target.nodes[:, 0])
    with pytest.raises(InputError, match=r"keywords tau = .*TypeError"):
        study(target=target, reference=lambda vol: vol)


def test_a_selected_accuracy_keeps_its_own_settings():
    part = study(methods=[SA, SA | {"label": "b"}]).select(["B"], ["0.142857", "1/2"], "1e2")
    assert (part.labels, part.accuracy, part.replicas) == (("b",), (0.5, 1 / 7), 100)
    assert [part._methods[0].at[each].step.gain for each in part.accuracy] == [1, 3]
    with pytest.raises(InputError, match=r"no accuracy 0\.3\. Choose from: 0\.5, 0\.25"):
        part = study().select(accuracy=[0.3])
    with pytest.raises(InputError, match=r"no method 'saa'\. Did you mean 'sa'"):
        study().select(["saa"])


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"target": OPTION}, "target must be a target"),
        ({"methods": [SA, SA]}, "two methods have the label 'sa'"),
        ({"methods": []}, "at least one method"),
        ({"sweep": {"alpha": [0.9, "0.9"]}}, "alpha has the value 0.9 twice"),
        ({"sweep": {"alpha": []}}, "alpha has no values"),
        ({"sweep": {"alpha": [0.9, 90]}}, "case alpha = 90"),
        ({"sweep": {"tau": [0.1]}}, "params.tau"),
        ({"sweep": {"params.tau": range(10**12)}}, "cases is over the limit"),
        ({"sweep": {"seed": [1, 2]}}, "seed cannot be swept"),
        ({"reference": [1, 2]}, "reference has 2 values"),
    ],
)
def test_a_mistake_is_named(changes, named):
    with pytest.raises(InputError, match=named):
        study(**changes)

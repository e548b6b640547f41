import numpy as np
import pytest

from mlsa_dist import InputError, analysis
from tests.analysis.synthetic import Law, synthetic


def test_compared_stores_keep_their_own_figures():
    old = synthetic(replicas=10)
    new = synthetic({"multi": Law(levels=2)}, [0.1, 1 / 16], replicas=30, cases=2, seed=1)
    new["estimate"] += 7
    new["reference"] += 7
    both = analysis.summarize(analysis.compare({"old": old, "new": new}))
    assert list(both.method.values) == ["old: exact", "old: single", "old: multi", "new: multi"]
    for name, results in (("old", old), ("new", new)):
        alone = analysis.summarize(results).loc[{"method": "multi"}]
        joined = both.loc[{"method": f"{name}: multi"}].sel(accuracy=alone.accuracy)
        for variable in ("rmse", "cost", "done"):
            np.testing.assert_allclose(joined[variable], alone[variable])
    assert both.pending.sum() == both.failed.sum() == 0


def test_stores_of_different_quantities_are_refused():
    other = synthetic().assign_coords(component=["vol"])
    with pytest.raises(InputError, match=r"share no component.*a has var; b has vol"):
        analysis.compare({"a": synthetic(), "b": other})

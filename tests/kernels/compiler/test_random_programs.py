"""Generated programs give what Python gives, as vector code and as scalar code."""

import os

import numpy as np
import pytest

from mlsa_dist.errors import ModelError
from mlsa_dist.models.params import Params
from tests.kernels.compiler import programs
from tests.kernels.compiler.harness import Compiled, through_numba

COUNT = int(os.environ.get("MLSA_RANDOM_PROGRAMS", 6))
Z = np.random.default_rng(0).standard_normal((77, 4))


@pytest.mark.parametrize("seed", range(COUNT))
def test_vector_code_equals_python(seed):
    function = programs.function(seed)
    try:
        compiled = Compiled(function, 4, programs.PARAMS)
    except ModelError as refusal:
        assert "always raises" in str(refusal)
        for z in Z:
            with pytest.raises((ArithmeticError, LookupError, ValueError)):
                function(z, Params(programs.PARAMS).attributes())
        return
    raising = compiled.assert_means_what_python_does(Z, rtol=1e-9, atol=1e-9)
    assert compiled.lanes.notices == () or raising == len(Z), programs.source(seed)


@pytest.mark.parametrize("seed", range(-(-COUNT // 12)))
def test_scalar_code_equals_python(seed):
    compiled = Compiled(through_numba(programs.function(seed, for_numba=True)), 4, programs.PARAMS)
    assert "nanmax" in compiled.lanes.notices[0]
    compiled.assert_means_what_python_does(Z, rtol=1e-9, atol=1e-9)

"""Running one function as vector code, as scalar code and in Python, on the same arguments."""

import ctypes
import warnings

import numpy as np

from mlsa_dist.kernels.compiler import faults, kinds
from mlsa_dist.kernels.compiler.groups import compile_lanes
from mlsa_dist.kernels.memory import LANES, ROW
from mlsa_dist.models.params import Params

LANE_MAP = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 6, *[ctypes.c_double] * 3)


def through_numba(function):
    """The same function, behind something that cannot be vectorised."""

    def scalar(z, p):
        np.nanmax(z)
        return function(z, p)

    return scalar


class Compiled:
    """`function(z, p)` for `dim` normals."""

    def __init__(self, function, dim, params=None):
        self.function, self.params = function, Params(params)
        self.record = self.params.record()
        self.lanes = compile_lanes(
            lambda lane: lane.call("f", function, lane.normals(dim)), self.record
        )

    def __call__(self, z):
        """The outputs as (sample, entry), or the fault and the sample that met it."""
        assert len(z) <= LANES
        normals, out = np.ascontiguousarray(z.T), np.zeros((self.lanes.outputs, ROW))
        self.record[faults.FAULT] = 0
        addresses = 0, normals.ctypes.data, len(z), out.ctypes.data, self.record.ctypes.data
        failed = LANE_MAP(self.lanes.address)(len(z), *addresses, 0.0, 0.0, 0.0)
        if code := self.record[faults.FAULT].item():
            assert failed
            return faults.decode(code)
        assert not out[:, len(z) :].any(), "it wrote beyond the last sample"
        assert bool(failed) != np.isfinite(out).all()
        return out[:, : len(z)].T

    def in_python(self, z):
        """The entries for one sample, or the error."""
        z = z.copy()
        z.flags.writeable = False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return kinds.flatten(self.function(z, self.params.attributes()))
        except Exception as error:
            return error

    def assert_means_what_python_does(self, z, rtol=1e-12, atol=1e-13):
        """Returns how many samples raise an error."""
        expected = [self.in_python(row) for row in z]
        bad = [i for i, each in enumerate(expected) if isinstance(each, Exception)]
        good = np.delete(z, bad, axis=0)
        wanted = np.array([each for each in expected if not isinstance(each, Exception)])
        for count in {len(good), 1} if len(good) else ():
            found = self(good[:count])
            assert isinstance(found, np.ndarray), f"{found[0]}\nfor {good[found[1]]}"
            np.testing.assert_allclose(found, wanted[:count], rtol, atol)
        for turn, i in enumerate(bad[:8]):
            place = 11 * turn % (len(good) + 1)
            found = self(np.insert(good, place, z[i], axis=0))
            assert isinstance(found, tuple), f"{expected[i]!r} was swallowed for {z[i]}"
            assert found[1] == place
        return len(bad)

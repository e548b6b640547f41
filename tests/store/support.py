"""A study that needs no compilation, and ways to see a store at every moment of a change."""

import shutil
import threading
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.store.files import LocalFiles
from tests.runtime.toys import Steering


def sample(level, n, rng, p):
    values = p.shift + rng.standard_normal(n)
    return values, values


MODEL = mlsa.LevelModel(sample, {"shift": 0.0, "other": 1.0}, cost=lambda level: 2**level)


def study(labels="ab", model=MODEL, settings=None, **changes):
    arguments = {
        "target": mlsa.Mean(model),
        "methods": [{"name": Steering, "label": label} | (settings or {}) for label in labels],
        "accuracy": [0.5],
        "replicas": 6,
        "seed": 5,
        "reference": 0.25,
    }
    return mlsa.Study(**arguments | changes)


def contents(folder):
    return {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


def assert_done_as_in(found, clean, times=True):
    """Every replica that counts as done has exactly the values that it has in `clean`."""
    clean = clean.sel(label=found.label.values, accuracy=found.accuracy.values)
    done = found.status.values == 1
    for name, variable in found.data_vars.items():
        if "replica" in variable.dims and (times or "seconds" not in name):
            shared = tuple(map(slice, np.minimum(variable.shape, clean[name].shape)))
            at = done[shared[:4]]
            np.testing.assert_array_equal(
                variable.values[shared][at], clean[name].values[shared][at], name
            )


@contextmanager
def moments(store, folder):
    """Gives a list of copies of a store, one for each write or removal: what a kill would leave."""
    lock, copies = threading.Lock(), []

    def copying(usual):
        def change(files, key, *data):
            with lock:
                usual(files, key, *data)
                if files.path == store and "writer." not in key:
                    copies.append(shutil.copytree(store, folder / f"moment-{len(copies)}"))

        return change

    with patch.multiple(
        LocalFiles, write=copying(LocalFiles.write), remove=copying(LocalFiles.remove)
    ):
        yield copies

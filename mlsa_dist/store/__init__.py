"""Results on disk: one Zarr group that a run commits to and resumes from. See docs/store.md."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlsa_dist.errors import InputError
from mlsa_dist.store.files import LocalFiles, Location, files_at
from mlsa_dist.store.labels import with_label

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["open_results"]

_EAGER_BYTES = 2**25


def open_results(store: Location) -> xr.Dataset:
    """The dataset in a store, at a path or an fsspec URL. A run may be writing to it."""
    from mlsa_dist.store.schema import read_root

    files = files_at(store)
    root = read_root(files)
    if root is None:
        if isinstance(files, LocalFiles) and files.path.exists():
            raise InputError(f"{files.location} is not an mlsa-dist store.")
        raise InputError(f"There is no store at {files.location}.")

    import xarray as xr

    source = files.path if isinstance(files, LocalFiles) else files.location
    try:
        while True:
            consolidated = bool(root.get("consolidated_metadata"))
            dataset = xr.open_zarr(source, chunks=None, consolidated=consolidated, zarr_format=3)
            # A writer publishes shapes, then data, then status. So what this status calls done is
            # whole in whatever is read after it, provided that the shapes have not changed since.
            dataset.variables["status"].load()
            before, root = root, read_root(files) or root
            if root == before:
                break
        for name, variable in dataset.variables.items():
            if variable.nbytes <= _EAGER_BYTES:
                variable.load()
                if name == "message":  # NumPy's own strings cannot take the NaN that `where` puts
                    variable.data = variable.values.astype(object)
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise InputError(f"The store {files.location} cannot be read: {error}") from None
    if "revision" not in dataset:
        dataset["revision"] = xr.ones_like(dataset["status"], "int16").drop_attrs(deep=False)
    if "family" not in dataset.coords:
        dataset = dataset.assign_coords(family=("method", dataset["method"].values.astype(object)))
    return with_label(dataset)

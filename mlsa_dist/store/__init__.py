"""Results on disk: one Zarr group that a run commits to and resumes from. See docs/store.md."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlsa_dist.store.files import Location

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["open_results"]


def open_results(store: Location) -> xr.Dataset:
    """The dataset in a store: a folder, a zip archive or an fsspec URL. A run may be writing to it.

    Damaged files are named in a warning, and the replicas that they cost count as pending.
    """
    from mlsa_dist.store.reader import read_results

    return read_results(store)

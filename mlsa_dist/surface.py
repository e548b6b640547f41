"""The estimate of a `Function` target. It needs neither the model nor numba."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.outcome import Extra, Floats, Outcome
from mlsa_dist.patches import Patch, evaluate, positions, shape_of

if TYPE_CHECKING:
    import xarray as xr

Box = Mapping[str, Sequence[float]]
_HATS = ("hat_centre", "hat_width", "hat_height", "hat_stderr", "hat_group")
_MOST_POINTS = 10**8


class Surface:
    """A function on a box of parameters: `surface(vol=0.2, spot=[90, 100])`.

    `over` is the box, and `bias` the estimated root mean square of the bias over it.
    """

    def __init__(self, over: Box, patches: Sequence[Patch], bias: float) -> None:
        self.over = {name: (float(low), float(high)) for name, (low, high) in over.items()}
        self.bias = bias
        self._patches = patches

    def __repr__(self) -> str:
        box = ", ".join(f"{name} in [{lo:g}, {hi:g}]" for name, (lo, hi) in self.over.items())
        return f"<Surface over {box}: {sum(len(p.nodes) for p in self._patches):,} nodes>"

    def __call__(self, /, **point: ArrayLike) -> Any:
        """The estimate: a float, or an array if the parameters are arrays, which broadcast."""
        return self._at(point, errors=False)

    def stderr(self, /, **point: ArrayLike) -> Any:
        """The standard error of the estimate at the same points."""
        return self._at(point, errors=True)

    def on_grid(self, count: int | None = None, /, **axes: ArrayLike) -> xr.DataArray:
        """The estimate on a grid, with its standard errors as the coordinate `stderr`.

        A parameter may be given its values, or one value to take a slice. Each of the others takes
        `count` values from end to end: by default 33, or fewer if more than three are left.
        """
        import xarray as xr

        if count is None:
            left = max(len(self.over.keys() - axes.keys()), 1)
            count = max(min(33, int(40_000 ** (1 / left))), 2)
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 2:
            raise InputError(f"A grid needs a whole number of at least 2 points, not {count!r}.")
        given = {name: self._checked(name, values) for name, values in axes.items()}
        for name in (name for name, values in given.items() if values.ndim > 1):
            raise InputError(f"{name} must be a number or a list of numbers, for a grid.")
        size = math.prod(given[name].size if name in given else int(count) for name in self.over)
        if size > _MOST_POINTS:
            raise InputError(
                f"A grid of {size:,} points is too large to hold: the limit is {_MOST_POINTS:,}."
            )
        coords = {
            name: given[name] if name in given else np.linspace(*ends, count)
            for name, ends in self.over.items()
        }
        dims = [name for name, values in coords.items() if values.ndim]
        point = coords | dict(zip(dims, np.ix_(*(coords[name] for name in dims)), strict=True))
        grid = xr.DataArray(self(**point), coords, dims, "estimate", {"bias": self.bias})
        return grid.assign_coords(stderr=(dims, self.stderr(**point)))

    def _checked(self, name: str, given: ArrayLike) -> Floats:
        if name not in self.over:
            raise InputError(f"The surface has no parameter {name!r}. {suggest(name, self.over)}")
        try:
            if given is None or np.iscomplexobj(given):
                raise TypeError
            values = np.asarray(given, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an array, not {given!r}.") from None
        low, high = self.over[name]
        slack = 1e-14 * max(abs(low), abs(high))  # an end that arithmetic has rounded outwards
        if not (inside := (values >= low - slack) & (values <= high + slack)).all():
            raise InputError(
                f"{name} = {values[~inside].flat[0]:.15g} is outside the box, "
                f"where {name} runs from {low:.15g} to {high:.15g}."
            )
        return values

    def _at(self, point: Mapping[str, ArrayLike], errors: bool) -> Any:
        given = {name: self._checked(name, values) for name, values in point.items()}
        if missing := [name for name in self.over if name not in given]:
            raise InputError(f"The surface needs a value for {' and '.join(missing)}.")
        try:
            columns = np.broadcast_arrays(*(given[name] for name in self.over))
        except ValueError:
            shapes = " and ".join(f"{name} {values.shape}" for name, values in given.items())
            raise InputError(f"The shapes of {shapes} do not broadcast.") from None
        points = np.stack([column.ravel() for column in columns], axis=1)
        values = evaluate(self._patches, to_unit(self.over, points), errors)
        return values.reshape(columns[0].shape) if columns[0].ndim else float(values[0])

    @classmethod
    def from_results(
        cls,
        results: xr.Dataset,
        *,
        method: str | None = None,
        accuracy: float | None = None,
        case: int | None = None,
        replica: int | None = None,
    ) -> Surface:
        """One replica's surface, from the dataset of a study or a selection from it.

        Leave out what the dataset has only one of. `replica` is by default the first.
        """
        target = getattr(results, "attrs", {}).get("study", {}).get("target", {})
        if target.get("kind") != "function":
            raise InputError(
                "A surface needs the dataset of a study of a 'function' target, as `run` and "
                "`open_results` return it."
            )
        if replica is None:
            replica = results["replica"].values.flat[0]
        wanted = {"case": case, "method": method, "accuracy": accuracy, "replica": replica}
        for dim, label in wanted.items():
            results = _select(results, dim, label)
        if results["status"] != 1:
            reason = f"failed: {results['message'].item()}" if results["status"] == 2 else ""
            raise InputError(f"That replica has no surface, since it {reason or 'is pending.'}")
        stored = {name: results[name].transpose("hat", ...).values for name in _HATS}
        return rebuild(target["arguments"]["over"], stored | {"bias": results["bias"].values})


def _select(results: xr.Dataset, dim: str, label: Any) -> xr.Dataset:
    labels = np.atleast_1d(results[dim].values).tolist()
    if label is None:
        found = [0] if len(labels) == 1 else []
    elif dim == "accuracy" and isinstance(label, float):
        found = [i for i, each in enumerate(labels) if math.isclose(each, label, rel_tol=1e-6)]
    else:
        found = [i for i, each in enumerate(labels) if each == label]
    if not found:
        problem = f"Give `{dim}`." if label is None else f"The results have no {dim} {label!r}."
        choices = ", ".join(map(repr, labels[:12])) + ", …" * (len(labels) > 12)
        raise InputError(f"{problem} Choose from: {choices}.")
    return results.isel({dim: found[0]}, missing_dims="ignore")


def to_unit(over: Box, points: Floats) -> Floats:
    """(point, parameter) from the box into the unit cube."""
    low, high = np.array(list(over.values())).T
    return np.clip((points - low) / (high - low), 0.0, 1.0)


def from_unit(over: Box, points: Floats) -> Floats:
    """The inverse of `to_unit`, which hits both ends exactly."""
    low, high = np.array(list(over.values())).T
    return low * (1 - points) + high * points


def hats(over: Box, patches: Sequence[Patch]) -> dict[str, Extra]:
    """Patches as the variables that a store keeps: one hat function for each of their nodes."""
    low, high = np.array(list(over.values())).T
    counts = [len(patch.nodes) for patch in patches]
    levels = np.repeat([patch.levels for patch in patches], counts, axis=0)
    centres = np.concatenate([positions(patch.levels, patch.nodes) for patch in patches])
    columns = (
        from_unit(over, centres),
        np.where(levels > 0, (high - low) * 0.5**levels, np.inf),
        np.concatenate([patch.values for patch in patches]),
        np.concatenate([patch.stderr for patch in patches]),
        np.repeat(np.arange(len(patches), dtype=float), counts),
    )
    return {
        name: Extra(("hat", "parameter")[: values.ndim], values)
        for name, values in zip(_HATS, columns, strict=True)
    }


def rebuild(over: Box, stored: Mapping[str, Any]) -> Surface:
    """The inverse of `hats`, for values that may be padded with NaN."""
    centre, width, height, stderr, group = (np.asarray(stored[name]) for name in _HATS)
    low, high = np.array(list(over.values())).T
    patches = []
    for number in np.unique(group[~np.isnan(group)]):
        members = np.flatnonzero(group == number)
        cells = np.rint((high - low) / width[members[0]]).astype(int)
        levels = tuple(max(int(count).bit_length() - 1, 0) for count in cells)
        steps = np.rint(to_unit(over, centre[members]) * cells).astype(np.intp)
        nodes = np.asarray(np.ravel_multi_index(tuple(steps.T), shape_of(levels)))
        patches.append(Patch(levels, nodes, height[members], stderr[members]))
    return Surface(over, patches, float(np.sqrt(np.mean(np.square(stored["bias"])))))


def surface_of(over: Box, outcome: Outcome) -> Surface:
    """The surface in the outcome of a method for `Function` targets."""
    return rebuild(over, {name: extra.values for name, extra in outcome.extras.items()})

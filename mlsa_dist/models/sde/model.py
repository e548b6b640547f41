"""The model of an SDE, as its user states it."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from mlsa_dist.errors import InputError, suggest
from mlsa_dist.kernels.compiler.usercode import Reach
from mlsa_dist.kernels.once import compiled_property
from mlsa_dist.models.base import EXACT, MAX_RESOLUTION, Function, Leg, Model, check_function
from mlsa_dist.models.params import Params
from mlsa_dist.models.records import recorded_params
from mlsa_dist.models.sde.dynamics import FromArray
from mlsa_dist.models.sde.grid import SAME_TIME
from mlsa_dist.models.sde.integrand import PayoffProgram
from mlsa_dist.models.sde.program import common_resolution
from mlsa_dist.models.sde.schemes import SCHEMES
from mlsa_dist.models.sde.survey import Survey
from mlsa_dist.path import Tracked, read_dates

_surveys: dict[str, Survey] = {}
_KEPT_SURVEYS = 256
_NEARBY = 1 / 37
"""An unknown is moved by this share, to see whether a feature in time moves with it."""


@dataclass(frozen=True, eq=False)
class SDEModel(Model):
    """The state at `horizon` of dX = drift(t, X, p) dt + diffusion(t, X, p) dW.

    In one dimension the state, the drift and the diffusion are floats. In several, the state and
    the drift are tuples, and the diffusion is a tuple of rows with one column for each independent
    Brownian motion; correlation goes into those rows. `initial` is a value or a function of `p`.
    `scheme` is "euler", "tamed", "implicit" or "milstein", which needs scalar, diagonal or
    otherwise commutative noise. `exact(z, p)` gives the state at the horizon from
    z = W(horizon)/√horizon. Cost is counted in time steps, fine and coarse alike.

    `dates` are times that every level's grid contains. With `track`, a list of things from
    `mlsa.path`, the output is a tuple: the state's coordinates, and then each tracked value.
    `smoothing=False` makes a mean draw its payoff as it is, with its jumps and its barriers.
    """

    drift: Function
    diffusion: Function
    initial: Any
    horizon: float
    params: Mapping[str, Any] = field(default_factory=dict)
    scheme: str = "euler"
    exact: Function | None = None
    dates: Sequence[float] = ()
    track: Sequence[Tracked] = ()
    smoothing: bool = True
    _overrides: tuple[Mapping[str, Any], ...] = field(default=({},), repr=False, kw_only=True)
    """Values of the varied parameters, for all of which the grid must be fit."""

    unit: ClassVar[str] = "time step"
    has_time_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_function("drift", self.drift, "t, x, p")
        check_function("diffusion", self.diffusion, "t, x, p")
        if self.exact is not None:
            check_function("exact", self.exact, "z, p")
        if callable(self.initial):
            check_function("initial", self.initial, "p")
        else:
            object.__setattr__(self, "initial", _initial_value(self.initial))
        number = isinstance(self.horizon, Real) and not isinstance(self.horizon, bool)
        if not (number and 0 < float(self.horizon) < math.inf):
            raise InputError(f"`horizon` must be a positive number, not {self.horizon!r}.")
        scheme = str(self.scheme).strip().lower().removesuffix("-euler").removesuffix("_euler")
        if scheme not in SCHEMES:
            raise InputError(f"There is no scheme {self.scheme!r}. {suggest(scheme, SCHEMES)}")
        if not isinstance(self.smoothing, bool):
            raise InputError(f"`smoothing` must be true or false, not {self.smoothing!r}.")
        object.__setattr__(self, "scheme", scheme)
        object.__setattr__(self, "params", Params(self.params))
        dates = () if self.dates is None else self.dates
        object.__setattr__(self, "dates", read_dates("`dates`", dates))
        object.__setattr__(self, "track", _tracked(self.track))
        self._check_path()

    def _check_path(self) -> None:
        owners = [("`dates`", self.dates), *((type(t).__name__, t.dates) for t in self.track)]
        for owner, dates in owners:
            if dates and dates[-1] > self.horizon * (1 + SAME_TIME):
                raise InputError(
                    f"The time {dates[-1]:g} in {owner} is after the horizon, {self.horizon:g}."
                )
        if self.track and self.exact is not None:
            raise InputError(
                "A model with `track` cannot have `exact`, which gives only the last state."
            )

    def __getstate__(self) -> dict[str, Any]:
        """A survey holds compiled code, which stays in its process."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    @property
    def functions(self) -> dict[str, Function]:
        roles = ("drift", "diffusion", "initial", "exact")
        return {role: getattr(self, role) for role in roles if callable(getattr(self, role))}

    @property
    def structure(self) -> dict[str, Any]:
        """Arguments that keep their defaults are left out, as stores of version 0.1 have them."""
        structure: dict[str, Any] = {"horizon": float(self.horizon), "scheme": self.scheme}
        if not callable(self.initial):
            structure["initial"] = self.initial
        if self.dates:
            structure["dates"] = self.dates
        if self.track:
            structure["track"] = [each.settings() for each in self.track]
        return structure if self.smoothing else structure | {"smoothing": False}

    @property
    def all_dates(self) -> list[float]:
        dates = [*self.dates, *(date for each in self.track for date in each.dates or ())]
        return [min(date, self.horizon) for date in dates]

    @property
    def uses_ranges(self) -> bool:
        """Whether the scheme must know how far each coordinate typically moves."""
        return self.scheme in ("tamed", "implicit")

    @compiled_property
    def survey(self) -> Survey:
        """Shared by equal models, since a study or a cluster makes many copies of each."""
        overrides = [recorded_params(each) for each in self._overrides]
        facts = self.structure, recorded_params(self.values), overrides
        if (key := Reach(self.functions).digest + json.dumps(facts)) not in _surveys:
            if len(_surveys) >= _KEPT_SURVEYS:
                del _surveys[next(iter(_surveys))]
            _surveys[key] = Survey(self)
        return _surveys[key]

    def variants(self, dynamics: bool = False) -> list[Self]:
        """The model at some values of its varied parameters: if `dynamics`, those that it reads."""
        names = Reach(self.functions).names if dynamics else set(self.params)
        chosen = [{k: v for k, v in each.items() if k in names} for each in self._overrides]
        distinct = {json.dumps(recorded_params(each)): each for each in chosen}
        return [self.with_params(each) if each else self for each in distinct.values()]

    def varying(
        self, names: tuple[str, ...], box: Mapping[str, Sequence[float]] | None = None
    ) -> Self:
        model = super().varying(names)
        if box is None:
            values = {name: model.params[name] for name in names}
            moved = {k: v + _NEARBY * (v + (v == 0) * self.horizon) for k, v in values.items()}
            finite = all(np.isfinite(value).all() for value in moved.values())
            return dataclasses.replace(model, _overrides=({}, moved) if finite else ({},))
        middle = {name: (low + high) / 2 for name, (low, high) in box.items()}
        corners = [{name: ends[end] for name, ends in box.items()} for end in (0, 1)]
        faces = [middle | {name: end} for name, ends in box.items() for end in ends]
        return dataclasses.replace(model, _overrides=(middle, *corners, *faces))

    @property
    def coarsest(self) -> tuple[int, str]:
        return self.survey.coarsest

    @property
    def revision(self) -> int:
        """2 if the paths differ from those of version 0.1, in their taming or their grid."""
        return 2 if self.scheme == "tamed" or self.survey.features.times else 1

    @property
    def strong_order(self) -> float:
        return 2.0 if self.scheme == "milstein" else 1.0

    @property
    def span(self) -> float:
        return self.survey.grid.longest

    def work(self, legs: Sequence[Leg]) -> float:
        cells = self.survey.grid.cells
        return float(sum(1 if leg.resolution == EXACT else leg.resolution * cells for leg in legs))

    def check_legs(self, legs: Sequence[Leg]) -> None:
        cells = self.survey.grid.cells
        super().check_legs([leg._replace(resolution=leg.resolution * cells) for leg in legs])
        if any(leg.skip for leg in legs):
            raise InputError("Antithetic coupling needs a nested model.")
        if common_resolution(legs) * cells > MAX_RESOLUTION:
            raise InputError(f"These time grids share none of under {MAX_RESOLUTION:,} steps.")

    def program(self, payoff: Function | None = None, role: str = "payoff") -> PayoffProgram:
        self.__dict__.pop("survey", None)  # a global that the functions read may have changed
        return PayoffProgram(self, payoff, role)


def _initial_value(value: Any) -> float | tuple[float, ...]:
    try:
        state = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        state = np.array(np.nan)
    if state.ndim > 1 or state.size == 0 or not np.isfinite(state).all():
        raise InputError(f"`initial` must be a float, a tuple or a function of p, not {value!r}.")
    kind = FromArray if isinstance(value, (np.ndarray, FromArray)) else tuple
    return kind(state.tolist()) if state.ndim else float(state)


def _tracked(track: Any) -> tuple[Tracked, ...]:
    listed = () if track is None else track if isinstance(track, list | tuple) else [track]
    for each in listed:
        if not isinstance(each, Tracked):
            uncalled = isinstance(each, type) and issubclass(each, Tracked)
            hint = f" Call it: {each.__name__}(...)." if uncalled else ""
            raise InputError(
                "`track` must be a list of things from mlsa.path, such as [mlsa.path.Minimum()], "
                f"but holds {each!r}.{hint}"
            )
    return tuple(listed)

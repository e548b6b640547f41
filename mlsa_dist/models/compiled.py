"""Programs: the lane maps of a model whose functions are compiled."""

from __future__ import annotations

import traceback
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist.errors import ModelError
from mlsa_dist.kernels.compiler import faults, records
from mlsa_dist.kernels.compiler.groups import compile_lanes
from mlsa_dist.kernels.compiler.kinds import FixedArray
from mlsa_dist.kernels.compiler.lanes import Lane, LaneMap, Value, nest, size_of
from mlsa_dist.kernels.compiler.translate import locate
from mlsa_dist.kernels.compiler.usercode import Reach, is_installed, plain
from mlsa_dist.kernels.memory import ROW
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.kernels.sampling import blocks
from mlsa_dist.models import params
from mlsa_dist.models.base import Function, Leg, Model, Program, Sampler, Varied
from mlsa_dist.models.points import RANDOM, Points
from mlsa_dist.models.sampler import CompiledSampler
from mlsa_dist.outcome import Floats

_maps: dict[tuple[Any, ...], list[LaneMap]] = {}
_MISTAKES = (IndexError, NameError, AttributeError, TypeError)
_PROBES = 48
_PROBED_NORMALS = 100_000
"""Wide samples get fewer probes, so that Python loops over about so many normals in all."""


def where_raised(error: BaseException) -> str:
    """The last line of the user's own code that an exception passed through."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [f for f in frames if not is_installed(f.filename) and f.filename != records.__file__]
    return "".join(f"\n  at {locate(f.filename, f.lineno or 0)}" for f in (own or frames)[-1:])


class Stage(NamedTuple):
    """A lane map, with what is needed to run one of its samples again in Python."""

    role: str
    function: Function | None
    lanes: LaneMap
    rows: Any = None
    """The numba type of its first argument, if that comes from an earlier stage."""
    normals: int = 0


class Layout(NamedTuple):
    """The tables and sizes of a `DRAW` record that depend on the legs."""

    leg_table: list[int]
    parts: int
    part_table: list[int]
    states: int
    sums: int
    normals: float
    """Roughly the normals' worth of work in one sample."""
    steps: int = 0
    times: Floats | None = None
    """The `steps + 1` times of the fine grid, if it is not uniform."""


class CompiledProgram(Program):
    model: Model
    stages: dict[int, Stage]
    fields: dict[str, float]
    """The fields of a `DRAW` record that do not depend on the legs."""
    block_normals: int
    """The most work in one block, which bounds the wait for an interruption."""

    def __init__(self, model: Model) -> None:
        self.model, self.stages = model, {}
        self.record = model.values.record()
        self._layouts: dict[tuple[Any, ...], tuple[Layout, float]] = {}

    @abstractmethod
    def layout(self, legs: Sequence[Leg], sets: int) -> Layout: ...

    @property
    def is_narrow(self) -> bool:
        """Whether `Points.narrow` applies. It is for models whose stages pass no arrays."""
        results = (stage.lanes.result for stage in self.stages.values())
        return not any(isinstance(kind, FixedArray) for kind in results)

    def one_lane_fields(self, legs: Sequence[Leg]) -> dict[str, int]:
        """What differs from `fields` for a sampler that draws its samples one by one."""
        return {}

    def build(
        self,
        functions: dict[str, Function],
        shape: Any,
        body: Callable[[Lane], Value],
        serial: bool = False,
    ) -> LaneMap:
        """Compile a lane map, once a process. `shape` is all else that `body` depends on."""
        key = (Reach(functions).digest, shape, self.record.dtype, serial)

        varied = self.model.values.varied

        def fits(lanes: LaneMap) -> bool:
            pinned = lanes.pinned.items()
            return all(name not in varied and self.record[name].item() == x for name, x in pinned)

        with global_compiler_lock:
            if (lanes := next(filter(fits, _maps.setdefault(key, [])), None)) is None:
                _maps[key].append(lanes := compile_lanes(body, self.record, serial, varied))
        self.notices = tuple(dict.fromkeys([*self.notices, *lanes.notices]))
        return lanes

    def add_stage(
        self, stage: int, role: str, function: Function, rows: Any = None, normals: int = 0
    ) -> LaneMap:
        def body(lane: Lane) -> Value:
            given = [] if rows is None else [lane.rows(rows)]
            value = lane.call(role, function, *given, *([lane.normals(normals)] * (normals > 0)))
            return lane.accumulated(value) if stage == blocks.ADVANCE else value

        lanes = self.build({role: function}, (stage, rows, normals), body)
        self.stages[stage] = Stage(role, function, lanes, rows, normals)
        return lanes

    def finish(self, kind: Any, count: int, payoff: Function | None, role: str) -> None:
        """Add the payoff of an output of `count` floats and this numba type."""
        self.outputs = count
        if payoff is not None:
            self.outputs = self.add_stage(blocks.FINISH, role, payoff, kind).outputs

    def attempt(self, role: str, function: Function, *arguments: Any) -> Any:
        """One probe. A domain error is left to the run, where it fails only the task it is in."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return plain(function)(*arguments, self.model.values.attributes())
        except _MISTAKES as error:
            if "complex" in str(error) or isinstance(error, UnboundLocalError):  # as from (-1)**0.5
                return None
            sizes = ", ".join(f"{k} = {v}" for k, v in self.model.structure.items() if "_dim" in k)
            hint = f" ({sizes})" if sizes and isinstance(error, IndexError) else ""
            raise ModelError(
                f"`{role}` raised {type(error).__name__}: {error}{hint}{where_raised(error)}"
            ) from None
        except Exception:
            return None

    @staticmethod
    def probe_normals(name: str, count: int) -> Floats:
        """Normals of growing spread, which reach into rare branches."""
        probes = min(_PROBES, max(_PROBED_NORMALS // max(count, 1), 1))
        spread = np.linspace(0.5, 4.0, probes)[:, None]
        return spread * Stream.named("probe", name).generator().standard_normal((probes, count))

    def sampler(
        self,
        legs: Sequence[Leg],
        stream: Stream,
        varied: Varied | None = None,
        lanes: int = 0,
        points: Points = RANDOM,
    ) -> Sampler:
        return self.compiled_sampler(legs, stream, varied, lanes, points)

    def compiled_sampler(
        self,
        legs: Sequence[Leg],
        stream: Stream,
        varied: Varied | None = None,
        lanes: int = 0,
        points: Points = RANDOM,
    ) -> CompiledSampler:
        sets = 1 + max(leg.row for leg in legs)
        if (known := self._layouts.get(key := tuple(legs))) is None:
            self.model.check_legs(legs)
            known = self.layout(legs, sets), self.model.work(legs)
            if len(legs) <= 64:
                self._layouts[key] = known
        sampler = CompiledSampler(self, legs, stream, sets, *known, lanes, points)
        sampler.vary(varied or {})
        return sampler

    def attributes(self, record: Any) -> params.Attributes:
        """The `p` that uncompiled code is given for one record of parameters."""
        return params.Attributes(records.values_in(record))

    def explain(self, failed: int, draw: Any, p: params.Attributes) -> str:
        """Why a stage failed, from the fault that its loop noted in the `DRAW` record."""
        stage, fault, lane = self.stages[failed], None, 0
        codes = records.at_address(draw["params"], self.record.dtype, draw["sets"])[faults.FAULT]
        if codes.any():
            (fault, lane), codes[:] = faults.decode(int(codes.max())), 0
        if stage.function is None or (fault and fault.place.role != stage.role):
            return f"`{fault.place.role}` {fault}\n{stage.role}" if fault else stage.role

        def table(address: int, rows: int, stride: int) -> Floats:
            """What the lane map was given or wrote, as (sample, entry)."""
            memory = records.at_address(address, float, (rows - 1) * stride + draw["fault_lanes"])
            return np.lib.stride_tricks.sliding_window_view(memory, draw["fault_lanes"])[::stride].T

        outputs = table(draw["fault_out"], stage.lanes.outputs, ROW)
        lane = lane if fault else int(np.argmin(np.isfinite(outputs).all(axis=1)))
        arguments: list[Any] = []
        if stage.rows is not None:
            entries = table(draw["fault_rows"], size_of(stage.rows), ROW)[lane]
            arguments.append(nest(stage.rows, iter(entries)))
        if stage.normals:
            arguments.append(table(draw["fault_normals"], stage.normals, draw["fault_lanes"])[lane])
        with np.printoptions(precision=6, threshold=8, legacy="1.25"):
            shown = f"{stage.role}({''.join(f'{argument}, ' for argument in arguments)}p)"
        try:
            with np.errstate(all="ignore"):
                plain(stage.function)(*arguments, p)
        except Exception as error:
            cause = f"raised {type(error).__name__}: {error}{where_raised(error)}"
        else:
            cause = str(fault or f"returned {', '.join(map(str, outputs[lane][:8]))}")
        return f"A sample is not finite: {shown} {cause}"

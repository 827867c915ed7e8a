"""Evaluate a potential from its traced program, once the work repays that, and only while it agrees with the model.

There are three paths for points: the plain model, its program run by torch, and its program as native code. A fourth
takes expectations by the program's factors. Costs are reckoned, not timed, and a path is taken at the same moment
whether or not it is ready. So a seed always takes the same path.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import torch
from torch import Tensor

from ..._base import costs
from ..._base.batching import gathered, is_out_of_memory
from ..._base.compiled import is_importable
from ..._base.errors import PerformanceWarning, first_line, warn
from ..._base.switches import fast_paths_enabled
from ..._base.threads import torch_threads
from ..._compiler.program.form import Call, Program, UntraceableError
from ..._compiler.program.rewriting import expanded, with_parameters
from .agreement import Outputs, disagreement, disagreement_beyond, finite_rows, parameters_disagreement
from .distributed import Ranks

if TYPE_CHECKING:
    from ..._compiler.native.kernel import Kernel

PLAIN, TORCH, NATIVE, FACTORS = PATHS = ("plain", "torch", "native", "factors")
# At which a path is compared with the plain model. Each is a plain run, so large models take the second number.
CHECKED_POINTS, FEWEST_POINTS = 8, 4
SINGLE = torch.finfo(torch.float32).eps
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Evaluation:
    """How a result's model was evaluated."""

    path: str
    """The fastest that was used: "plain" runs of the model, or its trace in "torch", "native" code or "factors"."""
    reason: str = ""
    """Why not a faster one. Empty if there is none."""

    def __str__(self) -> str:
        return f"{self.path}, because {self.reason}" if self.reason else self.path


class _DoubtError(UntraceableError):
    """The fault may lie with the points at which the check was made."""


class Model(Protocol):
    dtype: torch.dtype
    differentiable: bool
    ranks: Ranks

    @property
    def size(self) -> costs.Size: ...
    def plain(self, points: Tensor, gradient: bool) -> Outputs: ...
    def parameters(self) -> Tensor: ...

    def plain_by_parameters(self, points: Tensor, weights: Tensor) -> Tensor: ...

    def microseconds(self, points: int) -> float: ...
    def trace(self, point: Tensor) -> Program: ...


class Evaluator(Protocol):
    """A program in torch, a native kernel, or factors."""

    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def chunk(self) -> int: ...
    def __call__(self, points: Tensor) -> dict[str, Tensor]: ...


Reading = TypeVar("Reading", bound=Evaluator)


class FastPath:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.credit = 0.0
        """The work that the fit did. A later task starts as if it had done that too."""
        self.evaluation = Evaluation(PLAIN, "the model may change from one step to the next")
        """Of the last task."""
        self._program: Program | None = None
        self._unchecked: Program | None = None
        self._eps = 0.0
        self._evaluators: dict[tuple[str, bool], Evaluator] = {}
        self._points = torch.empty(0, device="cpu")
        self._expected: dict[bool, Outputs] = {}
        self._obstacles: dict[str, str] = {}
        self._reading: object = None
        self._doubted: set[str] = set()
        self._active, self._spent, self._path = False, 0.0, PLAIN
        self._on_values = 0.0
        self._used: dict[bool, Evaluator] = {}
        self._factors: Evaluator | None = None
        """Those that the task has used."""

    def run(
        self, task: Callable[[], Outcome], draws: Callable[[Outcome], Tensor | None], spent: float | None = None
    ) -> Outcome:
        """Do a task during which φ stays the same function. `spent` is the work that has gone before, in microseconds.

        What the task used is checked again at `draws` from its answer. If that fails, the task is done again, plainly.
        Each rank checks its own shard, and all do it again if one must.
        """
        if self._active:
            return task()
        if not fast_paths_enabled():
            self.evaluation = Evaluation(PLAIN, "fast paths are switched off")
            return task()
        self._active, self._spent, self._path, self._used = True, self.credit if spent is None else spent, PLAIN, {}
        self._factors, self._on_values = None, 0.0
        try:
            outcome = task()
        finally:
            self._active, self.evaluation = False, self._evaluation()
        if (points := draws(outcome)) is None:
            return outcome
        points = self._as_the_model_sees(points[: CHECKED_POINTS if self._factors is None else FEWEST_POINTS])
        used = [*self._used.items(), *([] if self._factors is None else [(True, self._factors)])]
        expected = {kind: self.model.plain(points, kind) for kind in {kind for kind, _ in used}}
        if fault := next(filter(None, (self._fault(each, points, expected[kind]) for kind, each in used)), None):
            self._obstacles = dict.fromkeys(PATHS[1:], f"at the answer, its trace {fault}")
            warn(f"The work is done again with plain runs of the model: {self._obstacles[TORCH]}.", PerformanceWarning)
        return self.run(task, draws, spent) if any(self.model.ranks.gather(bool(fault))) else outcome

    def _as_the_model_sees(self, points: Tensor) -> Tensor:
        """Factors work in float64, and would otherwise be compared with the model at other points than theirs."""
        return points.to(self.model.dtype).to(points.dtype)

    @property
    def is_running(self) -> bool:
        return self._active

    @property
    def has_factors(self) -> bool:
        return (FACTORS, True) in self._evaluators and FACTORS not in self._obstacles

    @property
    def spent(self) -> float:
        """The task's work so far, in microseconds of the plain model."""
        return self._spent

    def keep_credit(self) -> None:
        self.credit = self._spent

    def expect(self, calls: int, points: int) -> None:
        """Count work that is certain to come, so that a faster path is taken at its start."""
        self._spent += calls * self.model.microseconds(points)

    def evaluate(self, points: Tensor, gradient: bool) -> Outputs:
        evaluator = self._evaluator(points, gradient) if self._active and len(points) else None
        if evaluator is None:
            return self.model.plain(points, gradient)
        self._used[gradient] = evaluator
        try:
            outputs, holds, _ = self._outputs(evaluator, points, gradient)
        except (RuntimeError, ValueError) as error:  # From a call to torch. The plain model knows what to make of it.
            if is_out_of_memory(error):
                raise
            return self.model.plain(points, gradient)
        if holds is not None and not bool(holds.all()):
            for output, plain in zip(outputs, self.model.plain(points[~holds], gradient), strict=True):
                output[~holds] = plain
        return outputs

    def by_parameters(self, points: Tensor, weights: Tensor) -> Tensor:
        if (evaluator := self._evaluator(points, True) if self._active else None) is not None:
            self._used[True] = evaluator
            _, holds, slopes = self._outputs(evaluator, points, True)
            if holds is None or bool(holds.all()):
                return weights @ slopes
        return self.model.plain_by_parameters(points, weights)

    def microseconds(self, points: int) -> float:
        """What gradients at this many points cost, roughly, on the path that the task is on."""
        if (kernel := self.kernel()) is None or kernel.calls_torch:
            return self.model.microseconds(points)
        return costs.native_gradients(kernel.cycles(points))

    def kernel(self) -> Kernel | None:
        """The native kernel for this rank's φ and ∇φ, if that is the path that the task is on."""
        return cast("Kernel | None", self._used.get(True)) if self._active and self._path == NATIVE else None

    def factors(
        self, probes: Iterable[Tensor], read: Callable[[Program], Reading], key: object = None
    ) -> Reading | None:
        """What `read` makes of the program, if that agrees with the model at the first finite set of `probes`.

        It is kept for as long as the `key` stays the same.
        """
        if key != self._reading:
            self._reading = key
            self._obstacles.pop(FACTORS, None)
            self._evaluators.pop((FACTORS, True), None)
        if not fast_paths_enabled() or not self.model.differentiable:
            return None
        if FACTORS not in self._obstacles and (FACTORS, True) not in self._evaluators:
            with self._noting_obstacles(FACTORS):
                if self._program is None and not any(self._trace(points, True) for points in probes):
                    raise _DoubtError("it is not finite around its start")
                assert self._program is not None
                self._evaluators[FACTORS, True] = self._agreeing(read(self._program), True)
        self._factors = None if FACTORS in self._obstacles else self._evaluators[FACTORS, True]
        return cast("Reading | None", self._factors)

    def program(self, point: Tensor) -> Program:
        """The model's trace: the one that is in use, or else one at this point. Its user must check what it makes.

        The parameters are constants in it.
        """
        if (obstacle := self.obstacle(TORCH)) is not None:
            raise UntraceableError(obstacle)
        if self._unchecked is None:
            with self._noting_obstacles(TORCH):
                self._unchecked = self._program or self.model.trace(point)
        if self._unchecked is None:
            raise UntraceableError(self._obstacles[TORCH])
        return with_parameters(self._unchecked, self.model.parameters())

    def release_factors(self) -> None:
        """The task's answer does not rest on them."""
        self._factors = None

    def refuse(self, path: str, reason: str) -> None:
        self._obstacles[path] = reason

    def reconsider(self) -> None:
        """The points have moved far. A path that failed only its check, perhaps by rounding there, is tried again."""
        if self._doubted:
            self._obstacles = {path: why for path, why in self._obstacles.items() if path not in self._doubted}
            self._program, self._doubted = None, set()

    def obstacle(self, path: str) -> str | None:
        return self._obstacles.get(path) if fast_paths_enabled() else "fast paths are switched off"

    def _price(self, path: str) -> float:
        """The work after which a path is taken."""
        worth = costs.worth_tracing if path == TORCH else costs.worth_compiling
        return worth(self.model.size, self.model.microseconds(CHECKED_POINTS))

    def _evaluator(self, points: Tensor, gradient: bool) -> Evaluator | None:
        self._spent += self.model.microseconds(len(points))
        if self._path != NATIVE and len(points) >= FEWEST_POINTS:
            for path in (NATIVE, TORCH)[: 1 if self._path == TORCH else 2]:
                if self._spent > self._price(path) and self._serving(path, gradient, points) is not None:
                    self._path = path
                    break
        if self._path == PLAIN:
            return None
        return self._serving(self._path, gradient, points)

    def _serving(self, path: str, gradient: bool, points: Tensor) -> Evaluator | None:
        """The kernel for gradients gives values too, until the task has asked for so many that they repay their own."""
        if path != NATIVE or gradient or not self.model.differentiable:
            return self._prepared(path, gradient, points)
        if (kernel := cast("Kernel | None", self._prepared(path, True, points))) is None:
            return None
        self._on_values += costs.native_gradients(kernel.cycles(len(points)))
        if kernel.calls_torch or (self._on_values > costs.compiling(size := self.model.size) and not size.is_huge):
            return self._prepared(path, False, points)
        return kernel

    def _prepared(self, path: str, gradient: bool, points: Tensor) -> Evaluator | None:
        if path in self._obstacles:
            return None
        if (path, gradient) not in self._evaluators:
            with self._noting_obstacles(path):
                if self._program is None and not self._trace(points, gradient):
                    self._spent /= 2  # Too few of these points are finite. Try again later.
                    return None
                self._evaluators[path, gradient] = self._checked(path, gradient)
        return self._evaluators.get((path, gradient))

    @contextmanager
    def _noting_obstacles(self, path: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            reason = str(error) if isinstance(error, UntraceableError) else f"preparing it failed: {first_line(error)}"
            paths = PATHS[1:] if self._program is None else (path,)
            self._obstacles.update(dict.fromkeys(paths, reason))
            self._doubted.update(paths if isinstance(error, _DoubtError) else ())

    def _trace(self, points: Tensor, gradient: bool) -> bool:
        points = points[:: max(1, len(points) // CHECKED_POINTS)][:CHECKED_POINTS].detach().clone()
        points = self._as_the_model_sees(points)
        expected = self.model.plain(points, gradient)
        if int((finite := finite_rows(expected)).sum()) < FEWEST_POINTS:
            return False
        self._points, self._expected = points, {gradient: expected}
        program = self.model.trace(points[expected[0].where(finite, torch.inf).argmin()])
        if "violations" in program.outputs:
            others = ~self._outputs(_compiled(program, TORCH, False), points, False)[1] & finite  # type: ignore[operator]
            if 2 * int(others.sum()) > len(points):  # Most points take another branch.
                program = self.model.trace(points[others][0])
        self._program, self._eps = program, program.eps
        return True

    def _checked(self, path: str, gradient: bool) -> Evaluator:
        assert self._program is not None
        return self._agreeing(_compiled(self._program, path, gradient), gradient)

    def _agreeing(self, evaluator: Evaluator, gradient: bool) -> Evaluator:
        if gradient not in self._expected or len(self.model.parameters()):  # Those may have moved.
            self._expected[gradient] = self.model.plain(self._points, gradient)
        if fault := self._fault(evaluator, self._points, self._expected[gradient], FEWEST_POINTS - 1):
            raise _DoubtError(f"its trace {fault}")
        return evaluator

    def _fault(self, evaluator: Evaluator, points: Tensor, expected: Outputs, fewest: int = 0) -> str | None:
        gradient = len(expected) > 1
        found, holds, slopes = self._outputs(evaluator, points, gradient)
        eps = max(self._eps, torch.finfo(self.model.dtype).eps)
        if slopes.numel() and (rows := finite_rows(expected) & (True if holds is None else holds)).any():
            total = self.model.plain_by_parameters(points[rows], points.new_ones(int(rows.sum())))
            if fault := parameters_disagreement(slopes[rows], total, eps):
                return fault
        if holds is not None:
            if int(holds.sum()) < max(fewest, 1):
                return "holds at few points, since it branches on the unknowns" if fewest else None
            found, expected, points = tuple(x[holds] for x in found), tuple(x[holds] for x in expected), points[holds]
        plain = partial(self.model.plain, gradient=gradient)
        if (
            (fault := disagreement(found, expected, points, plain, eps)) is None
            or eps < SINGLE
            or self._program is None
        ):
            return fault
        # If the trace gives the model's numbers in the model's own type, then in float64 it shows their rounding.
        in_own_type, in_double = (
            self._outputs(_compiled(program, TORCH, gradient), points, gradient)[0]
            for program in (self._program, expanded(self._program, smooth=True))
        )
        if disagreement(in_own_type, expected, points, plain, eps) is not None:
            return fault
        return disagreement_beyond(found, expected, in_double, points, eps)

    def _outputs(self, evaluator: Evaluator, points: Tensor, gradient: bool) -> tuple[Outputs, Tensor | None, Tensor]:
        """Also the points at which the program holds, unless that is everywhere; and ∂φ/∂θ at each."""
        inputs, parameters = points.detach().to(evaluator.dtype), self.model.parameters()
        if len(parameters):
            inputs = torch.cat([inputs, parameters.to(inputs).expand(len(inputs), -1)], 1)
        elements = min(len(points), evaluator.chunk) * self.model.size.usual_tensor
        with torch_threads(elements if self._path == TORCH else 0):
            if len(points) <= evaluator.chunk:
                found = evaluator(inputs)
            else:
                found = gathered(map(evaluator, inputs.split(evaluator.chunk)), len(points))
        values, holds = found["value"][:, 0], found["violations"][:, 0] == 0 if "violations" in found else None
        if not gradient:
            return (values,), holds, values[:0]
        by_unknowns, by_parameters = found["gradient"].to(points.dtype).tensor_split([points.shape[1]], 1)
        return (values, by_unknowns), holds, by_parameters

    def _evaluation(self) -> Evaluation:
        if self._factors is not None and FACTORS not in self._obstacles:
            return Evaluation(FACTORS)
        path = self._path if self._used else PLAIN
        if path == NATIVE:
            nodes = (node for kernel in self._used.values() for node in getattr(kernel, "calls_torch", ()))
            names = sorted({node.name for node in nodes if isinstance(node, Call)})
            unread = self._obstacles.get(FACTORS, "")
            return Evaluation(path, f"torch computes its {', '.join(names)}" if names else unread)
        obstacle = self._obstacles.get(PATHS[PATHS.index(path) + 1])
        return Evaluation(path, obstacle or "the work was too short to repay a faster one")


def compiled_values(program: Program) -> Evaluator:
    """By the fastest path that there is."""
    is_native = program.device.type == "cpu" and is_importable("llvmlite.binding")
    return _compiled(program, NATIVE if is_native else TORCH, False)


def _compiled(program: Program, path: str, gradient: bool) -> Evaluator:
    from ..._compiler.program.eager import Eager
    from ..._compiler.program.gradient import differentiated
    from ..._compiler.program.merging import merged

    if path == TORCH:
        return Eager(differentiated(program) if gradient else program)
    if program.device.type != "cpu":
        raise UntraceableError("native code runs only on the CPU")
    if not is_importable("llvmlite.binding"):
        raise UntraceableError("llvmlite cannot be imported")
    from ..._compiler.native.kernel import Kernel

    program = merged(expanded(program))
    return Kernel(differentiated(program) if gradient else program)

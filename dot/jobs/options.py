"""The options that the jobs share, checked before any work."""

import math
import numbers
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dot.devices import CPU, GPU, Device, gpu_memory
from dot.errors import InputError, require_choice, suggestion
from dot.geometry.survey import Survey
from dot.locations import absolute
from dot.runtime.driver import Limits
from dot.runtime.executor import Executor, Worker
from dot.runtime.layout import Machines
from dot.solvers.catalog import BARYCENTER_METHODS, TRANSPORT_METHODS, Choice
from dot.solvers.schedule import Goal

MAX_ITER, RTOL = 100_000, 0.01
_TOL = {"barycenter": 1e-5, "transport": 1e-6, "pairwise": 1e-6}
_DEBIASED_TOL = 1e-4  # debiasing is a deconvolution, whose last digits come slowly


class _UnknownOption(InputError, TypeError):
    """Also what Python itself raises for a wrong keyword."""


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> Any:
    """A plain Python number; None stays None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        kind = "a whole number" if whole else "a finite number"
        raise InputError(f"Expected {name} to be {kind} {'of at least' if zero else 'above'} 0, but got {value!r}.")
    return int(value) if whole else float(value)


@dataclass
class Running:
    """What every solver takes, the general ones too."""

    max_iter: int | None = None
    max_time: float | None = None
    store: Any = None
    overwrite: bool = False
    checkpoint_every: float | None = None
    progress: Any = None
    began: float = field(default_factory=time.time, init=False)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Any:
        known = [each.name for each in fields(cls) if each.init]
        for name in given:
            if name not in known:
                raise _UnknownOption(f"Unknown option {name!r}. {suggestion(name, known)}")
        return cls(**given)

    def __post_init__(self) -> None:
        self.max_iter = check_number("max_iter", self.max_iter, whole=True)
        self.max_time = check_number("max_time", None if self.max_time == math.inf else self.max_time, zero=True)
        self.checkpoint_every = check_number("checkpoint_every", self.checkpoint_every)
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise InputError(f"Expected progress to be True, False or a function, but got {self.progress!r}.")
        if not isinstance(self.overwrite, bool | np.bool_):
            raise InputError(f"Expected overwrite to be True or False, but got {self.overwrite!r}.")
        if self.overwrite and self.store is None:
            raise InputError("The option overwrite replaces a store, but none is given. Give one, or leave it out.")
        self.store = None if self.store is None else absolute(self.store)

    @property
    def limits(self) -> Limits:
        deadline = math.inf if self.max_time is None else self.began + self.max_time
        return Limits(self.max_iter or MAX_ITER, deadline, self.checkpoint_every)


@dataclass
class Options(Running):
    """docs/api.md explains each."""

    reg: float | None = None
    tol: float | None = None
    rtol: float | None = None
    atol: float | None = None
    method: str = "auto"
    anneal: bool | None = None
    recipe: bool = False
    prox_weight: float | None = None
    cost: Any = None
    client: Any = None
    worker_timeout: float | None = None
    device: Any = "cpu"
    dtype: Any = "float64"
    chunks: Any = None
    memory_limit: Any = None
    dry_run: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("reg", "tol", "prox_weight", "worker_timeout", "rtol", "atol"):
            setattr(self, name, check_number(name, getattr(self, name), zero=name in ("rtol", "atol")))
        if self.wants_gap and (self.reg is not None or self.tol is not None):
            raise InputError(
                "Give either reg and tol, for the regularised problem, or rtol and atol, for the unregularised "
                "one; not both."
            )
        if self.wants_gap and not (self.rtol or self.atol):
            raise InputError("Expected rtol or atol to be above 0: no solver can close the gap wholly.")
        if not isinstance(self.device, Device):
            require_choice("device", self.device, ("cpu", "gpu", "auto"))
        try:
            self.dtype = np.dtype(self.dtype).name
        except TypeError:
            self.dtype = str(self.dtype)
        require_choice("dtype", self.dtype, ("float64", "float32"))
        self.memory_limit = check_number("memory_limit", byte_count(self.memory_limit))

    @property
    def wants_gap(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def chunk_sizes(self, meaning: str, most: int) -> tuple[int | None, ...]:
        """`chunks` as up to `most` numbers, each perhaps None."""
        given = (
            self.chunks if isinstance(self.chunks, list | tuple) else [None if self.chunks == "auto" else self.chunks]
        )
        if len(given) > most:
            raise InputError(f"Expected chunks to be {meaning}, but got {self.chunks!r}.")
        return (*(check_number("chunks", size, whole=True) for size in given), *[None] * (most - len(given)))

    def choice(self, kind: str, debias: bool = False, **more: Any) -> Choice:
        """A `reg` or `atol` that depends on the costs is NaN until `scaled` is called."""
        is_barycenter = kind == "barycenter"
        if self.wants_gap or (self.reg is None and not is_barycenter):
            if self.tol is not None:
                raise InputError("The option tol belongs to reg. Give reg too, or ask for an accuracy with rtol.")
            goal = Goal(
                rtol=self.rtol or 0.0 if self.wants_gap else RTOL, atol=math.nan if self.atol is None else self.atol
            )
        else:
            goal = Goal(self.reg or math.nan, self.tol or (_DEBIASED_TOL if is_barycenter and debias else _TOL[kind]))
        if self.anneal is False and goal.reg is None and not self.recipe:
            raise InputError("Solving to rtol or atol needs annealing. Give reg, or leave anneal out.")
        as_published = is_barycenter and self.method in ("ibp", "aam", "aam-backtracking")
        anneal = not as_published if self.anneal is None else bool(self.anneal)
        device = self.device if isinstance(self.device, Device) else GPU if self.device == "gpu" else CPU
        choice = Choice(
            self.method, goal, anneal, bool(self.recipe), self.prox_weight, self.dtype, device=device, **more
        )
        choice.check(BARYCENTER_METHODS if is_barycenter else TRANSPORT_METHODS)
        return choice

    def machines(self, executor: Executor, choice: Choice) -> tuple[Machines, Choice]:
        """The workers that are there now. They, and not the client, say whether there are GPUs."""
        workers = executor.workers()
        if self.device == "gpu" or (self.device == "auto" and choice.runs_on_gpu):
            gpus = executor.on_each(gpu_memory)
            lacking = [f"{address}: {reason}" for address, (memory, reason) in gpus.items() if not memory]
            if lacking and self.device == "gpu":
                raise InputError(
                    f"device='gpu' needs a GPU on every worker, but on {lacking[0]}. Use device='cpu', or start GPU "
                    "workers with the extra [cuda12] or [cuda13]. `dask-ot doctor` shows what each worker has."
                )
            choice = replace(choice, device=CPU if lacking else GPU)
            if not lacking:
                workers = [Worker(address, 1, 0.7 * memory) for address, (memory, _) in gpus.items()]
        workers = [replace(worker, memory=min(worker.memory, self.memory_limit or math.inf)) for worker in workers]
        return Machines(workers, executor.task_seconds), choice


def byte_count(size: Any) -> Any:
    if not isinstance(size, str):
        return size
    from dask.utils import parse_bytes

    try:
        return parse_bytes(size)
    except ValueError:
        raise InputError(f"Expected memory_limit to be a size such as '4GB', but got {size!r}.") from None


def scaled(choice: Choice, survey: Survey, default_reg: float = math.nan) -> Choice:
    goal = choice.goal
    if goal.reg is not None and math.isnan(goal.reg):
        goal = replace(goal, reg=default_reg)
    if goal.reg is not None and choice.regularizer is None and goal.reg < 1e-15 * survey.cell:
        raise InputError(
            f"reg={goal.reg:g} is below the rounding of these costs. For the unregularised problem, give rtol."
        )
    # Tiny beside the range of the costs, but not swayed by a few huge entries.
    tiny = float(np.clip(1e-9 * survey.span, 1e-6 * survey.cell, 1e-3 * survey.cell))
    return replace(choice, goal=replace(goal, atol=tiny) if math.isnan(goal.atol) else goal)


def settings(choice: Choice, **more: Any) -> dict[str, Any]:
    """What makes two jobs the same, for a choice that is not yet scaled. None means chosen from the costs."""
    goal, is_gap = choice.goal, choice.goal.reg is None
    numbers = {"rtol": goal.rtol, "atol": goal.atol} if is_gap else {"reg": goal.reg, "tol": goal.tol}
    given = dict.fromkeys(("reg", "tol", "rtol", "atol")) | {
        name: value for name, value in numbers.items() if value == value
    }
    return (
        given | {name: getattr(choice, name) for name in ("method", "anneal", "recipe", "prox_weight", "mass")} | more
    )

"""The options that the jobs share, in four groups, checked before any work. `dot.api.shared` explains each."""

import math
import numbers
import time
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from typing import Any, Self, cast

import numpy as np

from dot.arrays.devices import CPU, GPU
from dot.errors import InputError, require_choice
from dot.geometry.costs import OnGpu, plainly
from dot.io.locations import absolute
from dot.problems.request import MAX_ITER, Goal, Request

RTOL = 0.01


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> Any:
    """A plain Python number; None stays None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        kind = "a whole number" if whole else "a finite number"
        raise InputError(f"Expected {name} to be {kind} {'of at least' if zero else 'above'} 0, but got {value!r}.")
    return int(value) if whole else float(value)


@cache
def _keywords(kind: Any) -> tuple[str, ...]:
    return tuple(each.name for each in fields(kind) if each.init)


class _Group:
    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """From those entries of `given`, such as a call's arguments, that belong here."""
        return cls(**{name: given[name] for name in _keywords(cast(type, cls)) if name in given})

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {each.name: each.default for each in fields(cls) if each.init}  # type: ignore[arg-type]


@dataclass
class Accuracy(_Group):
    """How close the answer must be, and by which method."""

    reg: float | None = None
    tol: float | None = None
    rtol: float | None = None
    atol: float | None = None
    method: str = "auto"
    anneal: bool | None = None
    recipe: bool = False
    prox_weight: float | None = None
    dtype: Any = None

    def __post_init__(self) -> None:
        for name in ("reg", "tol", "prox_weight", "rtol", "atol"):
            setattr(self, name, check_number(name, getattr(self, name), zero=name in ("rtol", "atol")))
        if self.wants_gap and (self.reg is not None or self.tol is not None):
            raise InputError(
                "Give either reg and tol, for the regularised problem, or rtol and atol, for the unregularised "
                "one; not both."
            )
        if self.rtol == 0 and not self.atol:
            raise InputError("Expected rtol or atol to be above 0: no solver can close the gap wholly.")
        if self.dtype is None:
            return
        try:
            self.dtype = np.dtype(self.dtype).name
        except TypeError:
            self.dtype = str(self.dtype)
        require_choice("dtype", self.dtype, ("float64", "float32"))

    @property
    def wants_gap(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def goal(self, default_tol: float, blurs_by_default: bool = False) -> Goal:
        if not self.wants_gap and (self.reg is not None or blurs_by_default):
            return Goal(reg=self.reg or math.nan, tol=self.tol or default_tol)
        if self.tol is not None:
            raise InputError("The option tol belongs to reg. Give reg too, or ask for an accuracy with rtol.")
        return Goal(rtol=self.rtol or (0.0 if self.atol else RTOL), atol=self.atol)


@dataclass
class Limits(_Group):
    """When to stop short of that."""

    max_iter: int | None = None
    max_time: float | None = None
    began: float = field(default_factory=time.time, init=False)

    def __post_init__(self) -> None:
        self.max_iter = check_number("max_iter", self.max_iter, whole=True)
        self.max_time = check_number("max_time", None if self.max_time == math.inf else self.max_time, zero=True)

    @property
    def most_iterations(self) -> int:
        return self.max_iter or MAX_ITER

    @property
    def ends(self) -> float:
        """When `max_time` is up, on the clock of time.time."""
        return self.began + (math.inf if self.max_time is None else self.max_time)


@dataclass
class Resources(_Group):
    """Where the job runs, and in which pieces."""

    client: Any = None
    worker_timeout: float | None = None
    device: Any = "cpu"
    chunks: Any = None
    memory_limit: Any = None
    parts: int | None = field(default=None, init=False)  # of each measure, from ``chunks={"bins": parts}``

    def __post_init__(self) -> None:
        self.worker_timeout = check_number("worker_timeout", self.worker_timeout)
        require_choice("device", self.device, ("cpu", "gpu", "auto"))
        self.memory_limit = check_number("memory_limit", byte_count(self.memory_limit))
        if isinstance(self.chunks, list) and len(self.chunks) == 1:  # as a flag gives it
            (self.chunks,) = self.chunks
        if isinstance(self.chunks, Mapping):
            for name in self.chunks:
                require_choice("key of chunks", name, ("bins", "measures"))
            self.parts = check_number("chunks['bins']", self.chunks.get("bins"), whole=True)
            self.chunks = self.chunks.get("measures")

    def chunk_sizes(self, meaning: str, most: int, may_split: bool = False) -> tuple[int | None, ...]:
        """`chunks` as up to `most` numbers, each perhaps None."""
        if self.parts is not None and not may_split:
            raise InputError(f"Only a transport or a barycenter on a grid can be split. Here chunks is {meaning}.")
        given = (
            self.chunks if isinstance(self.chunks, list | tuple) else [None if self.chunks == "auto" else self.chunks]
        )
        if len(given) > most:
            raise InputError(f"Expected chunks to be {meaning}, but got {self.chunks!r}.")
        return (*(check_number("chunks", size, whole=True) for size in given), *[None] * (most - len(given)))


@dataclass
class Storage(_Group):
    """Where its work is kept."""

    store: Any = None
    overwrite: bool = False
    checkpoint_every: float | None = None

    def __post_init__(self) -> None:
        self.checkpoint_every = check_number("checkpoint_every", self.checkpoint_every)
        if not isinstance(self.overwrite, bool | np.bool_):
            raise InputError(f"Expected overwrite to be True or False, but got {self.overwrite!r}.")
        if self.overwrite and self.store is None:
            raise InputError("The option overwrite replaces a store, but none is given. Give one, or leave it out.")
        self.store = None if self.store is None else absolute(self.store)


@dataclass
class Options:
    """The four groups; what changes the problem itself; and how the job reports."""

    accuracy: Accuracy = field(default_factory=Accuracy)
    limits: Limits = field(default_factory=Limits)
    resources: Resources = field(default_factory=Resources)
    storage: Storage = field(default_factory=Storage)
    cost: Any = None
    channels: Any = None
    debias: bool = False
    density: bool | None = None
    unbalanced: Any = None
    progress: Any = None
    dry_run: bool = False

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Of all keywords."""
        own = {each.name: each.default for each in fields(cls) if each.default is not MISSING}
        return own | Accuracy.defaults() | Limits.defaults() | Resources.defaults() | Storage.defaults()

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """From those entries of `given`, such as a call's arguments, that are options."""
        own = {name: given[name] for name in _keywords(cast(type, cls)) if name in given}
        return cls(Accuracy.among(given), Limits.among(given), Resources.among(given), Storage.among(given), **own)

    def __post_init__(self) -> None:
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise InputError(f"Expected progress to be True, False or a function, but got {self.progress!r}.")
        if not isinstance(self.density, bool | np.bool_ | None):
            raise InputError(f"Expected density to be True or False, but got {self.density!r}.")
        self.cost = plainly(self.cost)
        if self.resources.device == "gpu" and callable(self.cost) and not isinstance(self.cost, OnGpu):
            self.cost = OnGpu(self.cost)
        self.unbalanced = None if self.unbalanced is None else _penalties(self.unbalanced)

    def request(self, goal: Goal, anneals_by_default: bool = True, **more: Any) -> Request:
        """With ``device="auto"`` it is for the CPU, until the workers have been asked."""
        accuracy = self.accuracy
        if accuracy.anneal is False and goal.reg is None and not accuracy.recipe:
            raise InputError("Solving to rtol or atol needs annealing. Give reg, or leave anneal out.")
        if self.unbalanced and more.get("mass") is not None:
            raise InputError("The options unbalanced and mass are two ways to say how much mass moves. Leave one out.")
        if self.unbalanced and self.debias and self.unbalanced[0] != self.unbalanced[1]:
            raise InputError(
                "debias=True needs one rho for both sides. With two, the cost from a to b is not that from b to a, "
                "and the costs of each with itself do not take out its bias."
            )
        if self.unbalanced and min(self.unbalanced) == math.inf:
            raise InputError(
                "With rho infinite on both sides, nothing is unbalanced. Leave the option out; or give mass, "
                "to keep the masses as they are."
            )
        return Request(
            unbalanced=self.unbalanced,
            method=accuracy.method,
            goal=goal,
            anneal=anneals_by_default if accuracy.anneal is None else bool(accuracy.anneal),
            recipe=bool(accuracy.recipe),
            prox_weight=accuracy.prox_weight,
            dtype=accuracy.dtype or "auto",
            device=GPU if self.resources.device == "gpu" else CPU,
            debias=bool(self.debias),
            density=bool(self.density),
            max_iter=self.limits.max_iter,
            **more,
        )


def _penalties(given: Any) -> tuple[float, float]:
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(values) not in (1, 2):
        raise InputError(f"Expected unbalanced to be one rho, or one for each side, but got {given!r}.")
    rows, columns = (
        rho if rho == math.inf else check_number("unbalanced", rho or 0) for rho in (values[0], values[-1])
    )
    return float(rows), float(columns)


def byte_count(size: Any) -> Any:
    if not isinstance(size, str):
        return size
    from dask.utils import parse_bytes

    try:
        return parse_bytes(size)
    except ValueError:
        raise InputError(f"Expected memory_limit to be a size such as '4GB', but got {size!r}.") from None

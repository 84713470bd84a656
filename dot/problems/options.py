"""The options that the jobs share. Each is declared once, here, and checked before any work.

Its entry in the docstrings, its flag and its key in a job file all follow from that declaration. The command's help
imports this module, so the numerical libraries are imported only where they are needed.
"""

import math
import numbers
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, NamedTuple, Self

from dot.errors import InputError, require_choice

SOLVES = ("barycenter", "transport", "pairwise", "paired")
PLANNED = (*SOLVES, "nearest")  # the jobs that have one plan
COMPOSITE = ("kmeans", "embed")  # the jobs that are made of those
JOBS = PLANNED + COMPOSITE


class Declaration(NamedTuple):
    """What users are told of an option, and where they can give it."""

    type: str  # as a docstring names it
    text: str  # its first sentence is also the help of the flag
    section: str | None = None  # of a job file; None if the command has no such key
    kind: Any = None  # what the flag parses: see `cli.keys.Key`
    jobs: tuple[str, ...] = JOBS


def option(default: Any, *declaration: Any) -> Any:
    """Return a field that is a keyword of the public calls."""
    return field(default=default, metadata={"declaration": Declaration(*declaration)})


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> Any:
    """Return a positive number as a plain Python one, or raise an error. None stays None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        kind = "a whole number" if whole else "a finite number"
        raise InputError(f"Expected {name} to be {kind} {'of at least' if zero else 'above'} 0, but got {value!r}.")
    return int(value) if whole else float(value)


def check_flag(name: str, value: Any) -> None:
    if type(value).__name__ != "bool":  # which is also the name of NumPy's type
        raise InputError(f"Expected {name} to be True or False, but got {value!r}.")


@cache
def _declared(kind: Any) -> dict[str, Any]:
    return {each.name: each for each in fields(kind) if each.metadata}


def _among(kind: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in _declared(kind) if name in given}


class _Group:
    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Return the group made from those entries of `given`, such as a call's arguments, that belong to it."""
        return cls(**_among(cls, given))


@dataclass
class Accuracy(_Group):
    """How close the answer must be, and by which method."""

    reg: float | None = option(
        None, "float, optional", "Solve the regularised problem instead, with this weight in units of the cost.",
        "solver", float, SOLVES,
    )  # fmt: skip
    tol: float | None = option(
        None, "float, optional", "With `reg`, the L1 error of the marginals at which to stop.", "solver", float, SOLVES
    )
    rtol: float | None = option(
        None, "float, optional", "Solve the unregularised problem until ``cost - lower <= atol + rtol * abs(cost)``.",
        "solver", float,
    )  # fmt: skip
    atol: float | None = option(
        None, "float, optional", "The gap that is allowed beside `rtol`, in units of the cost.",
        "solver", float, PLANNED,
    )  # fmt: skip
    method: str = option("auto", "str", "The name of a method, or auto for the fastest.", "solver", str, PLANNED)
    anneal: bool | None = option(
        None, "bool, optional", "With `reg`, whether to come down to it in stages.", "solver", bool, SOLVES
    )
    recipe: bool = option(False, "bool", "Follow the method's paper to the accuracy `atol`.", "solver", bool, SOLVES)
    prox_weight: float | None = option(
        None, "float, optional", "A fixed L for the proximal methods.", "solver", float, SOLVES
    )
    dtype: Any = option(
        None, '{"float64", "float32"}, optional',
        "The precision of the iterations, float64 or float32. By default the solver chooses the least that still "
        "makes progress. The bounds are always evaluated in float64.",
        "solver", str, SOLVES,
    )  # fmt: skip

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
        import numpy as np

        try:
            self.dtype = np.dtype(self.dtype).name
        except TypeError:
            self.dtype = str(self.dtype)
        require_choice("dtype", self.dtype, ("float64", "float32"))

    @property
    def wants_gap(self) -> bool:
        return self.rtol is not None or self.atol is not None


@dataclass
class Limits(_Group):
    """When to stop short of that accuracy."""

    max_iter: int | None = option(
        None, "int, optional",
        "Stop after this many iterations. The default is 100,000, and they add up over the runs on a store.",
        "solver", int, (*PLANNED, "kmeans"),
    )  # fmt: skip
    max_time: float | None = option(
        None, "float, optional",
        "Stop after this many seconds of this call. Compiling does not count, and a store is saved in any case.",
        "solver", float,
    )  # fmt: skip
    began: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        self.max_iter = check_number("max_iter", self.max_iter, whole=True)
        self.max_time = check_number("max_time", None if self.max_time == math.inf else self.max_time, zero=True)

    @property
    def ends(self) -> float:
        """When `max_time` is up, on the clock of time.time."""
        return self.began + (math.inf if self.max_time is None else self.max_time)


@dataclass
class Resources(_Group):
    """Where the job runs, and in which pieces."""

    client: Any = option(
        None, "distributed.Client or str, optional",
        "A client or a scheduler's address. By default the current client, or threads in this process.",
    )  # fmt: skip
    worker_timeout: float | None = option(
        None, "float, optional", "Seconds to wait for a cluster that has too few workers.", "cluster", float
    )
    device: Any = option(
        "cpu", '{"cpu", "gpu", "auto"}',
        'Where to solve: on the cpu, which is the default, on a gpu, or auto. "gpu" needs a GPU on every worker, and '
        '"auto" takes GPUs if every worker has one and they can pay. With either, a solver of the host\'s still runs '
        "where it is the quicker one.",
        "solver", str, (*PLANNED, "kmeans"),
    )  # fmt: skip
    chunks: Any = option(
        None, "int, optional",
        "Override the planner's chunks; bins=4 splits each measure on a grid into four parts.",
        "solver", "chunks", PLANNED,
    )  # fmt: skip
    memory_limit: Any = option(
        None, "float or str, optional",
        'The memory of each worker, in bytes or as a size such as "2GB". It is for the job\'s arrays. On a cluster it '
        "sizes the chunks, and the worker's own limit says when they are spilled.",
        "cluster", str, (*JOBS, "scaling"),
    )  # fmt: skip
    study: Any = option(
        None, "xarray.Dataset, str or path, optional",
        "What `scaling_study` measured for such measures, or its store. The planner then goes by those speeds.",
        "cluster", "path", SOLVES,
    )  # fmt: skip
    parts: int | None = None  # of each measure, from ``chunks={"bins": parts}``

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
        """Return `chunks` as `most` numbers, each perhaps None. `meaning` says what they are, for an error."""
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

    store: Any = option(
        None, "str or path, optional",
        "A Zarr store for checkpoints and the result, which the same job resumes, or returns once it is finished.",
        "output", "path", (*JOBS, "scaling"),
    )  # fmt: skip
    overwrite: bool = option(
        False, "bool", "Start the store anew, whatever job it holds.", "output", bool, (*JOBS, "scaling")
    )
    checkpoint_every: float | None = option(
        None, "float, optional",
        "Seconds between checkpoints, by default 60. On a cluster without a store, the most work that a lost worker "
        "may have to repeat, by default 120.",
        "output", float, ("barycenter", "transport"),
    )  # fmt: skip

    def __post_init__(self) -> None:
        self.checkpoint_every = check_number("checkpoint_every", self.checkpoint_every)
        check_flag("overwrite", self.overwrite)
        if self.overwrite and self.store is None:
            raise InputError("The option overwrite replaces a store, but none is given. Give one, or leave it out.")
        if self.store is not None:
            from dot.io.locations import absolute

            self.store = absolute(self.store)


@dataclass
class Options:
    """The four groups; what changes the problem itself; and how the job reports."""

    accuracy: Accuracy = field(default_factory=Accuracy)
    limits: Limits = field(default_factory=Limits)
    resources: Resources = field(default_factory=Resources)
    storage: Storage = field(default_factory=Storage)
    cost: Any = option(
        None, "str, Minkowski or callable, optional",
        "The ground cost: sqeuclidean (the default), euclidean, cityblock, chebyshev or minkowski(P,POWER), and "
        "between points also cosine, greatcircle or sqgreatcircle. It is that between clouds, or on the default grid. "
        "Between points it may also be a function of two blocks of them. Latitudes and longitudes have sqgreatcircle "
        "by default.",
        "space", str,
    )  # fmt: skip
    channels: Any = option(
        None, "int or str, optional",
        "The axis of a measure that holds colours, such as -1, each of which is solved by itself. The cost is their "
        "mean by mass; with `unbalanced`, their sum. Pictures in files are then read in colour.",
        "space", int, PLANNED,
    )  # fmt: skip
    signed: bool = option(
        False, "bool",
        "Take values of both signs, and solve the positive and the negative parts each by themselves. The cost is "
        "their mean by mass; with `unbalanced`, their sum.",
        "space", bool, PLANNED,
    )  # fmt: skip
    debias: bool = option(False, "bool", "Take out the bias of the regularisation.", "solver", bool, SOLVES)
    density: bool | None = option(
        None, "bool, optional",
        "Whether the values are per area, as a field on a globe or a map on a surface usually is. A barycenter comes "
        "back so. By default they are for a dataset on the globe, unless its `cell_methods` says that they are sums "
        "over the area.",
        "space", bool,
    )  # fmt: skip
    unbalanced: Any = option(
        None, "float or pair of float, optional",
        "Take the masses as given, and let a plan's sums differ from them at the price rho, or at one for each side. "
        "The problem gains the terms ``rho * KL(row sums | a) + rho * KL(column sums | b)``, and `cost` and `lower` "
        "include them. rho is in units of the cost, and inf keeps a side exact.",
        "solver", "floats", PLANNED,
    )  # fmt: skip
    alpha: float | None = option(
        None, "float, optional",
        "For shapes with features, the weight of their inner distances, from 0 to 1 and by default 0.5. The features "
        "have the weight ``1 - alpha``.",
        "solver", float, ("transport", "pairwise", "nearest"),
    )  # fmt: skip
    progress: Any = option(
        None, "bool or callable, optional",
        "True for a bar or log lines, or a function that gets each report as a dict: of `iteration`, `seconds`, "
        "`reg`, `marginal_error`, `cost` and `lower`; for many pairs, of `done`, `total`, `seconds`, `rate` and "
        "`seconds_left`.",
    )  # fmt: skip
    dry_run: bool = option(
        False, "bool", "Solve nothing, and return the plan: the solver, the chunks and the memory that they need."
    )

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Return the options among the entries of `given`, such as a call's arguments."""
        groups = Accuracy.among(given), Limits.among(given), Resources.among(given), Storage.among(given)
        return cls(*groups, **_among(cls, given))

    def __post_init__(self) -> None:
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise InputError(f"Expected progress to be True, False or a function, but got {self.progress!r}.")
        check_flag("signed", self.signed)
        self.alpha = check_number("alpha", self.alpha, zero=True)
        if self.alpha is not None and self.alpha > 1:
            raise InputError(f"Expected alpha to lie between 0 and 1, but got {self.alpha:g}.")
        if self.density is not None:
            check_flag("density", self.density)
        self.unbalanced = None if self.unbalanced is None else _penalties(self.unbalanced)
        if self.cost is not None:
            from dot.geometry.costs import OnGpu, plainly

            self.cost = plainly(self.cost)
            if self.resources.device == "gpu" and callable(self.cost) and not isinstance(self.cost, OnGpu):
                self.cost = OnGpu(self.cost)

    def inner(self, name: str | None = None) -> "Options":
        """Return the options of a job within this one. With a `name`, it has that folder of the store as its own."""
        storage = Storage()
        if name is not None:
            store = self.storage.store and f"{self.storage.store}/{name}"
            storage = Storage(store, checkpoint_every=self.storage.checkpoint_every)
        return replace(self, storage=storage, progress=None, dry_run=False)

    def in_a_task(self) -> "Options":
        """Return the options of a job that is one of this one's tasks, and so has no cluster."""
        return replace(self.inner(), resources=replace(self.resources, client=None, worker_timeout=None))


_FIELDS = {
    name: own for kind in (Options, Accuracy, Limits, Storage, Resources) for name, own in _declared(kind).items()
}
DEFAULTS = {name: own.default for name, own in _FIELDS.items()}
DECLARATIONS: dict[str, Declaration] = {name: own.metadata["declaration"] for name, own in _FIELDS.items()}


def _penalties(given: Any) -> tuple[float, float]:
    values = list(given) if isinstance(given, list | tuple) or getattr(given, "shape", None) else [given]
    if len(values) not in (1, 2):
        raise InputError(f"Expected unbalanced to be one rho, or one for each side, but got {given!r}.")
    rows, columns = (
        rho if rho == math.inf else check_number("unbalanced", rho or 0) for rho in (values[0], values[-1])
    )
    return float(rows), float(columns)


def byte_count(size: Any) -> Any:
    """Return a size such as "4GB" in bytes, and any other value as it is."""
    if not isinstance(size, str):
        return size
    from dask.utils import parse_bytes

    try:
        return parse_bytes(size)
    except ValueError:
        raise InputError(f"Expected memory_limit to be a size such as '4GB', but got {size!r}.") from None

"""What the public calls share: the types of their options, the text that explains those, and their checks."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Protocol, TypeAlias, TypedDict, TypeVar

from numpy.typing import DTypeLike

from dot.errors import InputError, JobError, suggestion
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Cloud, Numbers
from dot.io.collection import Collection

if TYPE_CHECKING:
    import pandas

P = ParamSpec("P")
R = TypeVar("R")


class _DaskClient(Protocol):
    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


Location: TypeAlias = str | os.PathLike[str]
Client: TypeAlias = _DaskClient | str
Listener: TypeAlias = Callable[[dict[str, float]], object]
Measure: TypeAlias = Numbers | Cloud | Collection | Location | Mapping[Any, float]
Measures: TypeAlias = "Numbers | Collection | Location | Sequence[Measure] | Mapping[Any, Measure] | pandas.DataFrame"
DeviceName: TypeAlias = Literal["cpu", "gpu", "auto"]


class JobOptions(TypedDict, total=False):
    """For the overloads that tell a dry run from a solve. The calls themselves spell these out."""

    debias: bool
    unbalanced: float | tuple[float, float] | None
    cost: str | Minkowski | CostFunction | None
    channels: int | str | None
    density: bool | None
    rtol: float | None
    atol: float | None
    reg: float | None
    tol: float | None
    method: str
    anneal: bool | None
    recipe: bool
    prox_weight: float | None
    max_iter: int | None
    max_time: float | None
    store: Location | None
    overwrite: bool
    checkpoint_every: float | None
    progress: bool | Listener | None
    client: Client | None
    worker_timeout: float | None
    device: DeviceName
    dtype: DTypeLike | None
    chunks: int | Sequence[int | None] | Mapping[str, int] | Literal["auto"] | None
    memory_limit: float | str | None


_EXPLAINED = {
    "cost": """str, Minkowski or callable, optional
    The ground cost between clouds, or on the default grid: "sqeuclidean" (the default), "euclidean",
    "cityblock", "chebyshev" or a `Minkowski`; between points also "cosine", "greatcircle", "sqgreatcircle", or a
    function of two blocks of points. Latitudes and longitudes have "sqgreatcircle" by default.""",
    "channels": """int or str, optional
    The axis of a measure that holds colours, such as -1. Each channel is solved by itself, and the cost is their
    mean by mass; with `unbalanced`, their sum. Pictures in files are then read in colour.""",
    "density": """bool, optional
    The values are per area, as a field on a globe or a map on a surface usually is. A barycenter comes back so.
    By default they are for a dataset on the globe, unless its `cell_methods` says that they are sums over the area.""",
    "unbalanced": """float or pair of float, optional
    Take the masses as given, and let a plan's sums differ from them: the problem gains the terms
    ``rho * KL(row sums | a) + rho * KL(column sums | b)``, and `cost` and `lower` include them. One rho for both
    sides or one for each, in units of the cost; inf keeps a side exact.""",
    "rtol": """float, optional
    Solve the unregularised problem until ``cost - lower <= atol + rtol * abs(cost)``.""",
    "atol": """float, optional
    See `rtol`. In units of the cost.""",
    "reg": """float, optional
    Solve the regularised problem instead. In units of the cost.""",
    "tol": """float, optional
    With `reg`, the L1 error of the marginals at which to stop.""",
    "anneal": """bool, optional
    With `reg`, whether to come down to it in stages.""",
    "recipe": """bool
    Follow the method's paper to the accuracy `atol`.""",
    "prox_weight": """float, optional
    A fixed L for the proximal methods.""",
    "max_iter": """int, optional
    Stop after this many iterations, by default 100,000. They add up over the runs on a store.""",
    "max_time": """float, optional
    Stop after this many seconds of this call. Compiling does not count, and a store is saved in any case.""",
    "store": """str or path, optional
    A Zarr store for checkpoints and the result. The same call resumes it, or returns it once finished.""",
    "overwrite": """bool
    Start the store anew, whatever job it holds.""",
    "checkpoint_every": """float, optional
    Seconds between checkpoints, by default 60. On a cluster without a store, the most work that a lost worker
    may have to repeat, by default 120.""",
    "progress": """bool or callable, optional
    True for a bar or log lines, or a function that gets each report as a dict: of `iteration`, `seconds`, `reg`,
    `marginal_error`, `cost` and `lower`; for many pairs, of `done`, `total`, `seconds`, `rate` and `seconds_left`.""",
    "client": """distributed.Client or str, optional
    A client or a scheduler's address. By default the current client, or threads in this process.""",
    "worker_timeout": """float, optional
    Seconds to wait for a cluster that has too few workers.""",
    "device": """{"cpu", "gpu", "auto"}
    "gpu" needs a GPU on every worker, and "auto" takes GPUs if every worker has one and they can pay. With either,
    a solver of the host's still runs where it is the quicker one.""",
    "dtype": """{"float64", "float32"}, optional
    The precision of the iterations. By default the solver chooses the least that still makes progress. The bounds
    are always evaluated in float64.""",
    "memory_limit": """float or str, optional
    For the job's arrays on each worker: bytes, or a size such as "2GB". On a cluster it sizes the chunks, and the
    worker's own limit says when they are spilled.""",
    "dry_run": """bool
    Solve nothing, and return the plan: the solver, the chunks and the memory that they need.""",
}


class _UnknownOption(InputError, TypeError):
    """Also what Python itself raises for a wrong keyword."""


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Add the shared options to a call's docstring, and have it answer a misspelt one with the nearest name."""
    parameters = inspect.signature(function).parameters
    text = inspect.cleandoc(function.__doc__ or "")
    explained = {
        name.strip() for line in text.splitlines() if " : " in line for name in line.split(" : ")[0].split(",")
    }
    if shared := [name for name in parameters if name in _EXPLAINED and name not in explained]:
        entries = "\n".join(f"{name} : {_EXPLAINED[name]}" for name in shared)
        text = text.replace("\n\nReturns\n", f"\n{entries}\n\nReturns\n", 1)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in parameters:
                raise _UnknownOption(f"Unknown option {name!r}. {suggestion(name, parameters)}")
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            raise JobError(
                f"The GPU's memory is full: {error} Free some, or give a lower memory_limit. What was stored is kept."
            ) from None

    checked.__doc__ = text
    return checked


def require_result(init: object, kind: type[R], call: str) -> R:
    if not isinstance(init, kind):
        raise InputError(f"Expected init to be the result of an earlier {call}, but got {type(init).__name__}.")
    return init

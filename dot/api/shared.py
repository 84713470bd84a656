"""What the public calls share: the types of their options, the text that explains those, and their checks."""

import functools
import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Protocol, TypeAlias, TypedDict, TypeVar

from numpy.typing import DTypeLike

from dot.errors import InputError, JobError, suggestion
from dot.execution.dispatch import answer
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Cloud, Numbers
from dot.io.collection import Collection, has_shapes
from dot.problems.channels import ChannelProblem, Channels
from dot.problems.options import DECLARATIONS, Options
from dot.problems.shapes import ShapesProblem, ShapeTransport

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
    signed: bool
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
    study: Any


class _UnknownOption(InputError, TypeError):
    """Also what Python itself raises for a wrong keyword."""


def _entry(name: str) -> str:
    declared = DECLARATIONS[name]
    text = textwrap.fill(declared.text, 116, initial_indent="    ", subsequent_indent="    ")
    return f"{name} : {declared.type}\n{text}"


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Add the shared options to a call's docstring, and have it answer a misspelt one with the nearest name."""
    parameters = inspect.signature(function).parameters
    text = inspect.cleandoc(function.__doc__ or "")
    explained = {
        name.strip() for line in text.splitlines() if " : " in line for name in line.split(" : ")[0].split(",")
    }
    if shared := [name for name in parameters if name in DECLARATIONS and name not in explained]:
        entries = "\n".join(map(_entry, shared))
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


def answered(problem: Any, options: Options) -> Any:
    """Return the result of a public call's problem, or its plan, and warn the caller if it stopped short."""
    result = answer(problem, options)
    if not options.dry_run:
        result._warn_if_short(stacklevel=4)
    return result


def problem_of(
    kind: str, make: Callable[..., Any], sides: list[Collection], space: Any, options: Options, **keywords: Any
) -> Any:
    """Return ``make(sides, space, options, **keywords)``, or that for each channel or sign."""
    if any(map(has_shapes, sides)):
        return (ShapeTransport if kind == "transport" else ShapesProblem).of_shapes(sides, space, options, **keywords)
    if options.channels is None and not options.signed:
        return make(sides, space, options, **keywords)
    if options.channels is not None and options.signed:
        raise InputError(f"A {kind} job takes channels or signed. For both, use dot.paired or dot.pairwise.")
    channels = Channels.of_signs(sides) if options.signed else Channels.of(sides, options.channels)
    options = replace(options, signed=False)
    if keywords.get("mass") is not None:
        raise InputError(
            "The option mass does not say how much of each channel or sign to move. Solve them one by one."
        )
    init, k = keywords.pop("init", None), keywords.pop("k", None)
    starts = getattr(init, "channels", None)
    if init is not None and len(starts or ()) != channels.count:
        raise InputError(f"Expected init to be the result of a job with {channels.count} channels.")
    return ChannelProblem(kind, channels, make, space, options.in_a_task(), keywords, k, starts)


def require_result(init: object, kind: type[R], call: str) -> R:
    if not isinstance(init, kind):
        raise InputError(f"Expected init to be the result of an earlier {call}, but got {type(init).__name__}.")
    return init

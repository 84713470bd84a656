"""A batch of transports as a loss, for the wrappers of PyTorch and JAX."""

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dot.api.transport import transport
from dot.arrays.devices import CPU, GPU, gpu_memory
from dot.arrays.functions import namespace, on_gpu, to_device_of, to_host
from dot.errors import ConvergenceWarning, InputError, suggestion
from dot.execution.losses import Losses
from dot.geometry.costs import Cost, cost_for
from dot.problems.options import Options
from dot.problems.transport import TransportProblem
from dot.solvers.batch.losses import Clouds

_NOT_FOR_A_LOSS = {"a", "b", "space", "init", "alpha", "channels", "signed", "density", "dry_run"}
_OPTIONS = [name for name in inspect.signature(transport).parameters if name not in _NOT_FOR_A_LOSS]

_LARGEST = 1e100  # of a coordinate

Shape = tuple[int, ...]


def common_shapes(given: Sequence[Shape | None], options: dict[str, Any]) -> list[Shape]:
    """Return the shapes to which x, y, a and b broadcast. Refuse shapes that do not fit, and unknown options."""
    for name in options.keys() - _OPTIONS:
        raise InputError(f"A loss has no option {name!r}. {suggestion(name, _OPTIONS)}")
    x, y = (tuple(shape or ()) for shape in given[:2])
    if min(len(x), len(y)) < 2 or x[-1] != y[-1] or 0 in (*x[-2:], y[-2]):
        raise InputError(
            f"Expected points x and y of shapes (..., n, d) and (..., k, d), but their shapes are {x} and {y}."
        )
    leading = [x[:-2], y[:-2]]
    for name, shape, points in zip("ab", given[2:], (x, y), strict=True):
        if shape is not None and tuple(shape[-1:]) != points[-2:-1]:
            raise InputError(
                f"Expected the weights {name} to have shape (..., {points[-2]}), with one for each point, but their "
                f"shape is {tuple(shape)}."
            )
        leading += [] if shape is None else [tuple(shape[:-1])]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        raise InputError(f"The batch dimensions do not broadcast: they are {', '.join(map(str, leading))}.") from None
    return [batch + x[-2:], batch + y[-2:], batch + x[-2:-1], batch + y[-2:-1]]


def _checked(points: Any, weights: Any, cost: Cost, names: str, batch: Shape) -> Clouds:
    """Return one side as a flat batch. Padding that has no cost, such as NaN, moves onto a point that has weight."""
    xp = namespace(points)
    points = points.reshape(-1, *points.shape[-2:])
    count, size = points.shape[:2]
    weights = xp.full((count, size), 1 / size) if weights is None else weights.reshape(count, size)
    with np.errstate(all="ignore"):
        is_usable = (xp.abs(cost.embedded(points)) < _LARGEST).all(axis=2)
    faults = {
        f"The weights {names[1]} must be finite and not negative": ~((weights >= 0) & (weights < math.inf)).all(axis=1),
        f"The weights {names[1]} must not all be zero": ~weights.any(axis=1),
        f"The points {names[0]} must be below 1e100, and not 0 for a cosine": (~is_usable & (weights > 0)).any(axis=1),
    }
    for message, is_wrong in zip(faults, to_host(xp.stack(list(faults.values()))), strict=True):
        if is_wrong.any():
            place = [int(index) for index in np.unravel_index(is_wrong.argmax(), batch)]
            raise InputError(f"{message}." + f" See the entry {place} of the batch." * bool(batch))
    heaviest = points[xp.arange(count), weights.argmax(axis=1)]
    points = xp.where(is_usable[:, :, None], points, heaviest[:, None])
    if count:
        cost.check(points.reshape(-1, points.shape[2]))
    return Clouds(points, weights)


def values_and_gradients(arrays: Sequence[Any], wanted: Sequence[bool], given: dict[str, Any]) -> list[Any]:
    """Return the values, and then the gradients in x, y, a and b, of which those that are not `wanted` are None.

    `arrays` have the `common_shapes` and are float64, of NumPy or CuPy. The weights may be None. The results are on
    their device.
    """
    like = arrays[0]
    batch = like.shape[:-2]
    options = Options.among({"device": "gpu" if on_gpu(like) else "cpu"} | given)
    if options.storage.store is not None and batch:
        raise InputError("A store holds one transport, so a batch of losses cannot have one. Use dot.paired.")
    request = TransportProblem.request_of(options, given.get("mass"), given.get("regularizer", "entropy"))
    if request.debias and (request.mass is not None or request.regularizer is not None):
        raise InputError("debias=True needs entropic transport of all the mass. Leave out mass and regularizer.")
    if options.resources.device == "gpu" and not (found := gpu_memory())[0]:
        raise InputError(f"device='gpu' needs a GPU, but {found[1]}.")
    device = GPU if options.resources.device != "cpu" and (on_gpu(like) or request.device == GPU) else CPU
    x, y, a, b = (None if each is None else GPU.put(each) if device == GPU else to_host(each) for each in arrays)
    cost = cost_for(options.cost)
    sides = _checked(x, a, cost, "xa", batch), _checked(y, b, cost, "yb", batch)
    values, gradients, converged = Losses(replace(request, device=device), options, cost, tuple(wanted)).solve(sides)
    if not converged:
        message = "A transport of the loss stopped before its accuracy, so the value and its gradient are approximate."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return [
        None if each is None else to_device_of(each.reshape(batch + each.shape[1:]), like)
        for each in (values, *gradients)
    ]

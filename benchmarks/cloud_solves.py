"""A whole solve between two 3-D clouds, against GeomLoss. Accuracy is that of the regularised value."""

import contextlib
import io
import math
from functools import partial

import dot
from benchmarks.common import SEED, say, timed
from dot.io.samples import clouds

_SIZE, _REG = 10_000, 1e-3


def _ours(a, b, dtype, tol):
    """GeomLoss measures entropy from the product of the masses, which adds a constant."""
    return dot.transport(a, b, reg=_REG, tol=tol, dtype=dtype).objective + 2 * _REG * math.log(_SIZE)


def _geomloss(a, b, backend, scaling):
    """Its cost is half the squared distance, and its regularisation is blur**2. It runs in float32."""
    import torch
    from geomloss import SamplesLoss

    loss = SamplesLoss("sinkhorn", blur=math.sqrt(_REG / 2), scaling=scaling, debias=False, backend=backend)
    with contextlib.redirect_stdout(io.StringIO()):
        return 2 * float(loss(*(torch.from_numpy(cloud.points.astype("float32")) for cloud in (a, b))))


def _cheapest(solve, efforts, reference, accuracies):
    """For each accuracy, the time at the least effort that reaches it."""
    found = {}
    for effort in efforts:
        seconds, value = timed(partial(solve, effort), 2)
        found = {accuracy: seconds for accuracy in accuracies if abs(value / reference - 1) <= accuracy} | found
        if len(found) == len(accuracies) or seconds > 60:
            break
    return ", ".join(
        f"{accuracy:.1%}: {found[accuracy]:.2f} s" if accuracy in found else f"{accuracy:.1%}: over {seconds:.0f} s"
        for accuracy in accuracies
    )


def cloud_solve():
    a, b = clouds(2 * SEED + 2, _SIZE)[-2:]
    reference, accuracies, small = _ours(a, b, "float64", 1e-6), (1e-2, 1e-3), clouds(2, 3000)
    for dtype in ("float64", "float32"):
        _ours(*small, dtype, 0.1)  # Numba compiles
        say(f"dask-ot, {dtype}", _cheapest(partial(_ours, a, b, dtype), (1, 0.3, 0.1, 0.03), reference, accuracies))
    for backend in ("multiscale", "online", "tensorized"):
        _geomloss(*small, backend, 0.1)  # KeOps compiles
        scalings = 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9
        say(f"GeomLoss, {backend}", _cheapest(partial(_geomloss, a, b, backend), scalings, reference, accuracies))

"""python -m benchmarks.gpu [SHRINK]: the GPU path against the CPU path and GeomLoss, on this machine's GPU."""

import sys
from functools import partial

import numpy as np

import dot
from benchmarks.common import digits, say, timed
from benchmarks.inputs import photographs, samples
from dot.arrays.devices import gpu_memory

REG = 1e-3


def _on_both(name, solve):
    """Results come to the host, so each time includes the wait for the device."""
    for device, dtype in (("cpu", "float64"), ("gpu", "float64"), ("gpu", "float32")):
        solve(device=device, dtype=dtype, max_iter=3)  # compiles
        seconds, result = timed(partial(solve, device=device, dtype=dtype))
        say(
            f"{name}: {device}, {dtype}",
            f"{seconds:.3g} s, {result.iterations} passes, cost {np.mean(result.cost):.6g}",
        )
    return result


def _geomloss(x, y, wanted):
    """With the least effort that brings its value within 0.1% of ours."""
    import torch
    from geomloss import SamplesLoss

    where = "cuda" if torch.cuda.is_available() else "cpu"
    clouds = [torch.as_tensor(points, dtype=torch.float32, device=where) for points in (x, y)]
    for backend in ("tensorized",) if len(x) <= 5000 else ("online", "multiscale") if x.shape[1] <= 3 else ("online",):
        for scaling in (0.5, 0.7, 0.9, 0.95, 0.99):
            loss = SamplesLoss(blur=np.sqrt(REG / 2), scaling=scaling, debias=False, backend=backend)
            loss(*clouds)
            seconds, value = timed(lambda loss=loss: 2 * loss(*clouds).item())
            if (error := abs(value / wanted - 1)) <= 1e-3:
                break
        say(f"  GeomLoss on {where}, {backend}, float32", f"{seconds:.3g} s, off by {error:.2%}")


def main(shrink=1):
    memory, name = gpu_memory()
    if not memory:
        sys.exit(f"This needs a GPU, but {name}.")
    say("device", name)
    _on_both("4 photographs", partial(dot.barycenter, photographs(1024 // shrink)))
    _on_both("digits", partial(dot.barycenter, digits(5000 // shrink**2)))
    _on_both("pairs of digits", partial(dot.pairwise, digits(max(2, 64 // shrink)), reg=2, tol=1e-3))
    for count, dimensions in ((50_000, 3), (20_000, 64)):
        x, y = (points / np.sqrt(dimensions) for points in samples(count // shrink**2, dimensions))
        result = _on_both(
            f"{len(x):,} points in {dimensions}-D",
            partial(dot.transport, dot.Cloud(x), dot.Cloud(y), reg=REG, tol=1e-3),
        )
        # GeomLoss halves the cost, and takes the entropy relative to the product of the measures.
        _geomloss(x, y, result.objective + 2 * REG * np.log(len(x)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Timing on a GPU. A public call brings its result to the host, so its time includes the wait for the device."""

from functools import partial

import numpy as np

from benchmarks.common import say, timed


def on_gpu(name, call, repeats=3):
    """Time a public call, after a first one that compiles."""
    call = partial(call, device="gpu")
    seconds, result = timed(call, 1)
    if seconds < 20:
        seconds, result = timed(call, repeats if seconds < 3 else 1)
    gap = np.nanmax(1 - np.asarray(result.lower) / np.maximum(result.cost, 1e-300), where=result.cost > 0, initial=0)
    state = "" if result.converged else ", NOT CONVERGED"
    say(name, f"{seconds:.3g} s, {result.iterations} iterations of {result.solver}, gap {gap:.1e}{state}")
    return seconds, result


def device_seconds(action, repeats=10):
    """The median time of work that stays on the device."""
    from cupyx.profiler import benchmark

    return float(np.median(benchmark(action, n_repeat=repeats, n_warmup=2).gpu_times))

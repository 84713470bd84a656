"""The elementwise parts of a step, each written for NumPy and as one launch on the GPU."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.binwise import per_bin
from dot.arrays.blockwise import is_chunked, map_blocks
from dot.arrays.functions import finite_or, namespace, on_host
from dot.kernels import simd
from dot.kernels.jit import kernel as compiled
from dot.kernels.powers import LOG2_E, exp2
from dot.kernels.team import Team, bins_of, held, pieces_of, takes_piece, together

_FEWEST_BINS = 256  # for which calling a kernel pays
_DEBIAS_REACH = 0.3  # how far mixing may take ln d from the plain step
LOG_ZERO = -1e300  # stands for the logarithm of zero where a difference must stay a number


@compiled
def _exp(team: Team, values: HostArray, out: HostArray) -> None:
    while takes_piece(team, pieces_of(len(values))):
        low, high = bins_of(held(team), len(values))
        for start in range(low, high, simd.lanes(values)):
            simd.store_first(out, start, high - start, exp2(simd.load_first(values, start, high - start, 0) * LOG2_E))


def exp(values: Any) -> Any:
    """For logarithms of masses. NumPy's own is not vectorised on most processors, and slow where it underflows."""
    if is_chunked(values):
        return map_blocks(exp, values)
    if not on_host(values) or values.ndim == 0 or values.shape[-1] < _FEWEST_BINS or values.dtype != np.float64:
        return namespace(values).exp(values)
    out = np.empty(values.shape)
    together(_exp, values.size, values.ravel(), out.reshape(-1))
    return out


def _fused(expression: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`expression` is the function in C, with the same names."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def kernel() -> Any:
            import cupy

            names = function.__code__.co_varnames[: function.__code__.co_argcount]
            arguments = ", ".join(f"float64 {name}" for name in names)
            return cupy.ElementwiseKernel(arguments, "float64 result", f"result = {expression}", function.__name__)

        @per_bin
        @wraps(function)
        def run(*args: Any) -> Any:
            return function(*args) if on_host(args[0]) else kernel()(*args)

        return run

    return decorate


@_fused(f"log_mass - fmax(log_sums, {LOG_ZERO})")
def quotient(log_mass: Any, log_sums: Any) -> Any:
    """ln(mass / sums)."""
    return log_mass - np.maximum(log_sums, LOG_ZERO)


@_fused("values + factor * (isfinite(term) ? term : 0.0)")
def plus_finite(values: Any, term: Any, factor: float) -> Any:
    term = finite_or(term, 0.0)
    term *= factor
    term += values
    return term


@_fused("damping * (mass - (mass > 0 ? exp(fmin(log_mass - step, 50.0)) : 0.0))")
def lack(step: Any, mass: Any, log_mass: Any, damping: float) -> Any:
    """What the sums lack that `step` would bring to `mass`."""
    with np.errstate(invalid="ignore"):  # empty bins
        sums = log_mass - step
    sums = exp(np.fmin(sums, np.where(mass > 0, 50.0, -np.inf), out=sums))
    np.subtract(mass, sums, out=sums)
    sums *= damping
    return sums


@_fused(f"fmin(fmax(mixed, plain - {_DEBIAS_REACH}), plain + {_DEBIAS_REACH})")
def within_reach(mixed: Any, plain: Any) -> Any:
    return np.clip(mixed, plain - _DEBIAS_REACH, plain + _DEBIAS_REACH)


@_fused("is_kept ? old : values - log_total")
def kept_or_normalised(values: Any, log_total: Any, is_kept: Any, old: Any) -> Any:
    return old if is_kept else values - log_total


@_fused("isfinite(log_q - log_d - blurred) ? (log_q - log_d - blurred) / 2 : 0.0")
def debias_step(log_q: Any, log_d: Any, blurred: Any) -> Any:
    with np.errstate(invalid="ignore"):  # closed bins
        return finite_or((log_q - log_d - blurred) / 2, 0.0)


@_fused("fabs(exp(fmin(log_d + blurred, 50.0)) - exp(fmin(log_q, 50.0)))")
def debias_errors(log_q: Any, log_d: Any, blurred: Any) -> Any:
    return np.abs(exp(np.minimum(log_d + blurred, 50.0)) - exp(np.minimum(log_q, 50.0)))

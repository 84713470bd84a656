"""Choosing Anderson's mix on the GPU, from sums that never leave it."""

from typing import Any

from dot.kernels.gpu.history import Sums
from dot.kernels.gpu.launch import WARP, as_struct, launch

_NO_TERM = None, None, 0, 0, 0.0


def _fields(sums: Sums | None, count: int) -> list[Any]:
    terms = [(runs, weights, len(runs), runs.shape[-1], factor) for runs, weights, factor in sums.terms] if sums else []
    return [field for term in (*terms, *[_NO_TERM] * (count - len(terms))) for field in term]


def choose(
    mixing: Any,
    depth: int,
    sums: tuple[Sums, Sums, Sums | None],
    slots: range,
    rounding: tuple[float, float],
    passes: int,
    is_guarded: bool,
) -> None:
    """Enter a pass in `mixing`. `sums` are its merit, the products of the steps in `slots`, and perhaps a log total."""
    merit, products, log_total = sums
    seen = as_struct(
        *_fields(merit, 2), *_fields(products, 2), *_fields(log_total, 1), slots.start, len(slots), *rounding
    )
    threads = WARP * min(len(slots) * depth, WARP)
    launch("anderson.cu", "choose", 1, mixing, seen, passes, int(is_guarded), threads=threads, DEPTH=depth)

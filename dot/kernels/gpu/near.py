"""A k-d tree on the GPU, and the pass over points of few dimensions that skips tiles along it."""

from typing import Any

from dot.kernels.formulas import Formula
from dot.kernels.gpu.launch import THREADS, WARP, card, launch, macros_of
from dot.kernels.gpu.pairs import CHEAPEST, Reductions, slack_for

MOST_DIMENSIONS = 7
_GROUP = WARP * WARP  # points
_WARPS_EACH = 64  # that keep a processor busy


def spatial_order(points: Any, leaf: int) -> Any:
    """Return an order of the points (d, n) in which each aligned run of leaf, 2 * leaf, ... points is a compact box."""
    import cupy

    count = points.shape[1]
    order = cupy.arange(count)
    length = leaf << ((count - 1) // leaf).bit_length()
    while length > leaf:
        boxes = -(-count // length)
        padded = cupy.minimum(cupy.arange(boxes * length), count - 1)
        own = points[:, order[padded]].reshape(len(points), boxes, length)
        lows = own.min(axis=2)
        widths = own.max(axis=2) - lows
        widest, numbers = widths.argmax(axis=0), cupy.arange(boxes)
        # One sort serves all boxes: a key is the box's number, plus the place along its widest side.
        places = (own[widest, numbers] - lows[widest, numbers, None]) / (2 * widths[widest, numbers, None] + 1e-300)
        order = order[cupy.argsort((places + numbers[:, None]).ravel()[:count])]
        length //= 2
    return order


class SortedPoints:
    """Points (d, n) in the order of their tree, filled up to whole groups, with the boxes of their tiles and groups."""

    def __init__(self, points: Any, order: Any) -> None:
        import cupy

        dimensions, self.count = points.shape
        self.order = order
        self.groups = -(-self.count // _GROUP)
        padded = cupy.minimum(cupy.arange(self.groups * _GROUP), self.count - 1)
        self.points = cupy.ascontiguousarray(points[:, order[padded]])
        runs = (self.points.reshape(dimensions, -1, length) for length in (WARP, _GROUP))
        boxes = [cupy.concatenate([own.min(axis=2), own.max(axis=2)]) for own in runs]
        self.boxes = cupy.ascontiguousarray(cupy.concatenate(boxes, axis=1).T)


def over_points(
    kind: Formula, mode: int, x: SortedPoints, y: SortedPoints, values: Any, reg: float, slack: float = 0.0
) -> Any:
    """As that of `pairs`. The `slack` is for CHEAPEST, as in `Operator.cheapest`."""
    import cupy

    rows, dtype, dimensions = len(values), x.points.dtype, len(x.points)
    warps = rows * -(-x.count // WARP)
    splits = max(1, min(_WARPS_EACH * card().processors // warps, y.count // (4 * WARP), WARP))
    parts = Reductions(mode, dtype.name, rows, x.count, splits)
    macros = parts.macros | macros_of(kind) | {"AXES": dimensions}
    input_bytes = -(-(dimensions + 1) * dtype.itemsize // 16) * 16
    inputs = cupy.empty(rows * y.groups * (_GROUP + WARP + 1) * input_bytes, "uint8")
    arguments = y.points, y.order, cupy.ascontiguousarray(values, dtype="float64"), y.count, y.groups, inputs
    launch("near.cu", "pack", rows * y.groups, *arguments, threads=_GROUP, **macros)
    launch(
        "near.cu", "sweep_near", -(-warps * splits * WARP // THREADS),
        x.points, x.points.shape[1], x.boxes, inputs, y.boxes, rows, x.count, y.groups, 1 / reg,
        float(slack) if mode == CHEAPEST else slack_for(mode, dtype.name, y.count), *parts.arguments, **macros,
    )  # fmt: skip
    return parts.merged(x.order, y.order)

"""The smoother of multigrid on a globe, as `gpu/rings.cu`.

Near the poles a ring's cells are far closer to each other than to the next ring's, so each step solves along whole
rings. A closed ring's system is tridiagonal but for two corners, which the formula of Sherman and Morrison takes in.
"""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel
from dot.kernels.team import PIECE, Team, held, takes_piece, together

_DAMPING = 0.8


@inlined
def _solve_ring(own: HostArray, east: HostArray, values: HostArray, corner: HostArray) -> None:
    """Turn the sources in `values` into the answer. A cell has the diagonal `own`, and joins the next by `east`."""
    last = len(values) - 1
    closing = east[last]
    own[0] -= closing
    own[last] -= closing
    corner[:] = 0.0
    corner[0] += 1.0
    corner[last] -= 1.0
    own[0] = 1 / own[0]
    for j in range(1, last + 1):
        share = east[j - 1] * own[j - 1]
        own[j] = 1 / (own[j] - share * east[j - 1])
        values[j] += share * values[j - 1]
        corner[j] += share * corner[j - 1]
    for j in range(last, -1, -1):
        values[j] = (values[j] + (east[j] * values[j + 1] if j < last else 0.0)) * own[j]
        corner[j] = (corner[j] + (east[j] * corner[j + 1] if j < last else 0.0)) * own[j]
    weight = closing * (values[0] - values[last]) / (1 + closing * (corner[0] - corner[last]))
    for j in range(last + 1):
        values[j] -= weight * corner[j]


@kernel
def _smooth(
    team: Team, mass: HostArray, variances: HostArray, wraps: bool, leak: float, sources: HostArray, x: HostArray,
    solves: bool, out: HostArray,
) -> None:  # fmt: skip
    """`out` gets what is left of the sources by `x`; or if it `solves`, the next x. All are (rings, width)."""
    rings, width = mass.shape
    own, east, corner = np.empty(width), np.empty(width), np.empty(width)
    at_once = max(1, PIECE // (4 * width))
    while takes_piece(team, -(-len(out) // at_once)):
        for line in range(held(team) * at_once, min((held(team) + 1) * at_once, len(out))):
            ring = line % rings
            here, weights, left = x[line], mass[ring], out[line]
            for j in range(width):
                own[j] = leak * weights[j]
                left[j] = sources[line, j] - own[j] * here[j]
            for step in (-1, 1):
                if 0 <= ring + step < rings:
                    half = variances[min(ring, ring + step), 0] / 2
                    for j in range(width):
                        conductance = (weights[j] + mass[ring + step, j]) * half
                        own[j] += conductance
                        left[j] += conductance * (x[line + step, j] - here[j])
            east[width - 1] = 0.0
            for j in range(width if wraps and width > 1 else width - 1):
                other = j + 1 if j + 1 < width else 0
                east[j] = (weights[j] + weights[other]) * variances[ring, 1] / 2
                flow = east[j] * (here[other] - here[j])
                own[j], own[other] = own[j] + east[j], own[other] + east[j]
                left[j], left[other] = left[j] + flow, left[other] - flow
            if solves:
                _solve_ring(own, east, left, corner)
                for j in range(width):
                    left[j] = here[j] + _DAMPING * left[j]


class RingSmoother:
    """The operator on one level. `variances` has, for each ring, the blur towards the next ring and along itself."""

    def __init__(self, shape: tuple[int, ...], mass: HostArray, variances: HostArray, wraps: bool, leak: float) -> None:
        self._width = shape[1]
        self._arguments = np.array(mass).reshape(shape), np.ascontiguousarray(variances), bool(wraps), float(leak)

    def _run(self, sources: HostArray, x: HostArray, solves: bool) -> HostArray:
        out = np.empty(sources.shape)
        given, start, goal = (
            np.require(each, float, ("C", "W")).reshape(-1, self._width) for each in (sources, x, out)
        )
        together(_smooth, sources.size, *self._arguments, given, start, solves, goal, effort=4)
        return out

    def residual(self, sources: HostArray, x: HostArray) -> HostArray:
        return self._run(sources, x, solves=False)

    def step(self, sources: HostArray, x: HostArray | None = None) -> HostArray:
        """Return a better answer than `x`, which is zero by default."""
        return self._run(sources, np.zeros(sources.shape) if x is None else x, solves=True)

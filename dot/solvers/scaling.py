"""One pass of matrix scaling on a batch of rows, shared by Sinkhorn's method and IBP.

Potentials are in units of the regularisation. A pass starts from ``v = offset - sums``, where `sums`
are the log column sums of the pass before. It fits u to the row masses and sums the columns again.
With Anderson mixing (Anderson, 1965), v comes from a mix of the last few passes instead.
"""

from collections.abc import Callable

import numpy as np

from dot.arrays import Array, beside, expectation, log, namespace
from dot.geometry.operator import Operator
from dot.geometry.survey import Survey
from dot.kernels import anderson, scaling
from dot.kernels.scaling import Target
from dot.solvers.problem import take
from dot.state import State

ERROR, MERIT, PRODUCTS = 0, 1, slice(2, None)  # the columns of a pass's report


def target_for(mass: Array) -> Target:
    return Target(mass, log(mass), namespace(mass).sqrt(mass))


def new_rows(like: Array, columns: int, depth: int) -> State:
    xp, shape = namespace(like), (like.shape[0], columns)
    rings = [xp.zeros((depth, *shape), dtype=xp.float32, device=like.device) for _ in range(2)]
    sums = xp.zeros(shape, dtype=xp.float64, device=like.device)
    return State(sums=sums, steps=rings[0], residuals=rings[1], earlier=None, u=None, v=None)


def _soft(operator: Operator, h: Array, regs: Array, axis: int, dtype: str) -> Array:
    if len(regs) == 1 or (regs == regs[0]).all():
        return operator.soft(h, float(regs[0]), axis, dtype)
    groups = [np.flatnonzero(regs == reg) for reg in np.unique(regs)]
    parts = [operator.select(rows).soft(take(h, rows), float(regs[rows[0]]), axis, dtype) for rows in groups]
    return take(namespace(h).concat(parts), np.argsort(np.concatenate(groups)))


def sweep(
    operator: Operator, rows: State, masses: tuple[Array, Array], target: Target, offset: Array,
    regs: Array, mixing: tuple[Array, int], dtype: str, clip: Callable[[Array, int], Array] | None = None,
) -> tuple[Array, Array]:  # fmt: skip
    """`masses` are the row masses and their logs; `mixing` is the steps' weights and the slot to fill.

    Returns the report of the pass, and the new log column sums with their -inf.
    """
    weights, slot = mixing
    rows.v = scaling.extrapolate(offset, rows.sums, rows.steps, weights)
    row_sums = _soft(operator, rows.v, regs, 1, dtype)
    rows.u, merit = scaling.fit_rows(*masses, clip(row_sums, 0) if clip else row_sums)
    sums = _soft(operator, rows.u, regs, 0, dtype)
    sums = clip(sums, 1) if clip else sums
    report = scaling.record(sums, rows.sums, rows.v, target, rows.steps, rows.residuals, slot)
    report[:, MERIT] = merit - report[:, MERIT]  # the dual objective, with u eliminated
    return report, sums


def moved(sums: Array, earlier: Array | None, mass: Array, regs: Array) -> tuple[Array, Array]:
    """Carry log sums from one regularisation to the next. `regs` has rows: earlier, current, next.

    Potentials in units of the cost are close to linear in the regularisation, so the last two
    stages predict the next. Returns the new sums, and the potentials to remember.
    """
    before, now, after = regs
    potential = (sums - expectation(sums, mass)[:, None]) * beside(now[:, None], sums)
    slope = np.divide(now - after, before - now, out=np.zeros(len(now)), where=before > now)
    ahead = (
        potential
        if earlier is None
        else potential + beside(np.minimum(slope, 1)[:, None], sums) * (potential - earlier)
    )
    return ahead / beside(after[:, None], sums), potential


def precision(wanted: str, survey: Survey, regs: Array, errors: Array) -> str:
    """Single precision serves only while the error is above what its rounding causes."""
    if wanted == "float64":
        return wanted
    return wanted if np.all(errors > 2e-6 + 3e-8 * (survey.span + survey.size) / regs) else "float64"


def new_mixer(count: int, depth: int) -> State:
    """What Anderson mixing keeps on the driver for `count` problems."""
    mixer = State(
        gram=np.zeros((count, depth, depth)), memory=np.zeros((count, 3)), weights=np.zeros((count, depth)), slot=0
    )
    forget(mixer, slice(None))
    return mixer


def forget(mixer: State, problems: Array) -> None:
    mixer.memory[problems] = 0, 0, anderson.FIRST_RADIUS
    mixer.weights[problems] = 0


def mix(mixer: State, report: Array, dtype: str, is_objective: bool = True) -> None:
    """Choose the next weights. Where the merit is no objective, the error stands in, and may double."""
    depth = mixer.weights.shape[1]
    if depth == 0:
        return
    products = np.ascontiguousarray(report[:, PRODUCTS])
    merit = report[:, MERIT if is_objective else ERROR].copy()
    allowance = (np.abs(merit) + 10) * np.finfo(dtype).eps * 8 if is_objective else merit
    anderson.next_weights(mixer.gram, mixer.memory, products, merit, allowance, mixer.slot, mixer.weights)
    mixer.slot = (mixer.slot + 1) % depth

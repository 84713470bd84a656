"""From an entropic plan to one that meets the marginals exactly, and its cost, in O(n) memory.

Rows and columns that are too heavy are scaled down, and what is then missing is added as a product
(Altschuler, Weed and Rigollet, 2017). That product sends mass across the whole space. Where this meets a
forbidden move, or one far dearer than those of the plan, the simplex routes the missing mass instead.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import per_bin
from dot.arrays.blockwise import persisted
from dot.arrays.functions import difference, log, namespace, off_device, size_of, to_device_of, to_host, total
from dot.geometry.build import is_on_a_grid
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import Operator
from dot.kernels.elementwise import exp
from dot.parallel import limits
from dot.solvers.bounds import lower
from dot.solvers.network.routing import MOST_CHECKED, route
from dot.solvers.problem import Certificate, Entries, Transport, TransportPlan

_FAR = 1e3  # times the plan's mean move
_MOST_NOISE = 1e-6  # of the mass; beyond it, what is missing cannot be told from rounding


@dataclass
class Rounded:
    """Vectors are on the device; the numbers, one per problem, on the host."""

    u: Any
    v: Any
    patch_rows: Any
    patch_columns: Any
    entries: list[Entries]
    cost: HostArray
    repair: HostArray
    error: HostArray
    objective: HostArray
    certified: HostArray
    noise: HostArray


@per_bin
def _marginal(potential: Array, sums: Array) -> Array:
    return exp(namespace(potential).minimum(potential + sums, 50.0))


def marginal(potential: Array, log_sums: Array) -> Array:
    """Of a plan, from one of its potentials and its log sums without that."""
    return persisted(_marginal(potential, log_sums))


@per_bin
def _scaled(values: Array, factors: Array) -> Array:
    return values * factors


def _with_total(room: Array, mass: Any) -> Array:
    sums = total(room := persisted(room))
    return _scaled(room, (mass / namespace(sums).clip(sums, 1e-300, None))[:, None])


def _has_time_to_route(operator: Operator) -> bool:
    """Where costs must be searched for, that takes longer than all the passes; on many bins, longer than several."""
    is_late = math.prod(operator.shape) > MOST_CHECKED and limits.current().is_up()
    return not (operator.searches or is_late)


def is_far(kept: HostArray, patch: HostArray, missing: HostArray, reg: Any, costs: CostRange) -> HostArray:
    """Return where the product that adds the `missing` mass makes moves far dearer than the plan's own."""
    moves = np.abs(kept - costs.low) + reg
    return (patch - missing * costs.low > 0.01 * moves) & (patch - missing * costs.low > _FAR * moves * missing)


def totalled(
    kept: HostArray, patch: HostArray, missing: HostArray, noise: HostArray, reg: Any, costs: CostRange
) -> tuple[HostArray, HostArray, HostArray]:
    """Return a rounded plan's cost, the part of its gap that is due to the repair, and the cost of its `noise`."""
    # Mass that rounding misplaces goes about as far as the rest, unless the potentials have lost their digits.
    noise = noise * np.where(noise < 1e-9, np.abs(kept) + reg, costs.size)
    cost = kept + patch + noise
    return cost, np.abs(patch - missing * cost) + missing * np.abs(cost - costs.low), noise


def round_plans(problem: Transport, u: Array, v: Array, reg: float, column_sums: Array | None = None) -> Rounded:
    """`column_sums`, if given, are the log column sums without v, for a u that fits the rows to their masses."""
    operator = problem.operator
    xp = namespace(u)
    error: Any = 0.0
    if column_sums is None:
        row_sums = operator.logsumexp(v, reg)
        error = problem.rows.error(marginal(u, row_sums))
        u = problem.rows.trim(u, row_sums)
        column_sums = operator.logsumexp(u, reg, axis=0)
    u = persisted(u)
    columns = marginal(v, column_sums)
    error = error + problem.columns.error(columns)
    # The dual value, whose error is of second order.
    objective = reg * (problem.rows.dual(u, reg) + problem.columns.dual(v, reg) + 1 - to_host(total(columns)))

    v = problem.columns.trim(v, column_sums)
    v = persisted(difference(v, xp.log(xp.clip(total(_marginal(v, column_sums)), 1.0, None))[:, None]))
    kept = operator.plan_cost(u, v, reg)
    columns = marginal(v, column_sums)
    rows = marginal(u, operator.logsumexp(v, reg))
    missing = xp.clip(1 - total(columns), 0.0, None)
    # Potentials are rounded, and so are the marginals that follow from them.
    noise = lower.ROUNDING * (1 + size_of(u, rows) + size_of(v, columns))
    patch_rows = _with_total(problem.rows.room(rows), missing)
    patch_columns = _with_total(problem.columns.room(columns), 1.0)
    patch = operator.product_cost(patch_rows, patch_columns)
    kept, patch, missing, noise, error = map(to_host, (kept, patch, missing, noise, error))

    costs = problem.cost_range
    is_grid = is_on_a_grid(operator)
    if is_grid:  # a plan that moves nothing has only rounding to send across the grid
        stays = (kept <= 1e-13 * costs.least) & (missing <= 4 * noise)
        patch = np.where(stays, 0.0, patch)
    may_route = not is_grid and _has_time_to_route(operator)
    is_routed = costs.forbidden | (is_far(kept, patch, missing, reg, costs) & may_route)
    entries = [Entries.none()] * len(kept)
    certified = ~(is_routed & (noise > _MOST_NOISE)) | (not costs.forbidden)
    is_routed &= noise <= _MOST_NOISE
    share = np.ones(len(kept))
    for number in np.flatnonzero(is_routed):
        carried = to_host(rows[int(number), :]), to_host(columns[int(number), :])
        routed = route(problem.select(np.array([number])), *carried, noise[number])
        certified[number] = routed is not None
        if routed is not None:
            share[number], entries[number], patch[number] = routed
    if is_routed.any() or costs.forbidden:
        patch_rows = patch_rows * to_device_of(~(is_routed | costs.forbidden)[:, None] * 1.0, patch_rows)
        u = u + to_device_of(log(share)[:, None], u)
        kept = kept * share
        missing = 1 - share * (1 - missing)
    cost, repair, noise = totalled(kept, patch, missing, noise, reg, costs)
    return Rounded(u, v, patch_rows, patch_columns, entries, cost, repair, error, objective, certified, noise)


def certify(
    problem: Transport,
    u: Array,
    v: Array,
    reg: float,
    column_sums: Array | None = None,
    guess: Array | None = None,
) -> list[Certificate]:
    """Both bounds for each problem of a batch, from any potentials (in units of `reg`).

    `guess` is another column potential, in units of the cost, which may give a better lower bound.
    """
    rounded = round_plans(problem, u, v, reg, column_sums)
    bound = lower.transport_bound(problem, reg * v)
    if guess is not None:
        other = lower.transport_bound(problem, guess)
        is_better = other.value > bound.value
        masks = is_better, is_better, is_better[:, None], is_better[:, None]
        bound = lower.Bound(*map(np.where, masks, other, bound))
    bounds, sizes, f, g = bound
    vectors = [off_device(part) for part in (rounded.u, rounded.v, rounded.patch_rows, rounded.patch_columns)]
    u = off_device(u)
    v = off_device(v)
    return [
        Certificate(
            cost=lower.not_below(rounded.cost[row], bounds[row], rounded.certified[row], sizes[row]),
            lower=float(bounds[row]),
            repair=float(rounded.repair[row]),
            error=float(rounded.error[row]),
            reg=reg,
            certified=bool(rounded.certified[row]),
            objective=float(rounded.objective[row]),
            noise=float(rounded.noise[row]),
            plan=TransportPlan(rounded.entries[row], reg, *(vector[row] for vector in vectors)),
            potentials=(reg * u[row], reg * v[row]),
            feasible_potentials=(f[row], g[row]),
        )
        for row in range(len(bounds))
    ]

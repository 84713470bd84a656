"""From an entropic plan to one that meets the marginals exactly, and its cost, in O(n) memory.

Rows and columns that are too heavy are scaled down, and what is then missing is added as a product
(Altschuler, Weed and Rigollet, 2017). Where that product could cross a forbidden move, the missing
mass is routed by the network simplex instead.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dot.arrays import Array, expectation, finite_or, log, namespace, to_host
from dot.solvers import lower
from dot.solvers.network import route
from dot.solvers.problem import Certificate, Entries, Plan, Transport


@dataclass
class Rounded:
    """Vectors are on the device; the numbers, one per problem, on the host."""

    u: Array
    v: Array
    patch_rows: Array
    patch_columns: Array
    entries: list[Entries]
    cost: Array
    repair: Array
    error: Array
    objective: Array
    certified: Array
    noise: Array


def _capped(potential: Array, sums: Array, mass: Array) -> Array:
    xp = namespace(potential)
    return xp.where(mass > 0, xp.minimum(potential, log(mass) - finite_or(sums, -1e300)), -np.inf)


def _marginal(potential: Array, sums: Array) -> Array:
    xp = namespace(potential)
    return xp.exp(xp.clip(potential + sums, None, 50.0))


def round_plans(problem: Transport, u: Array, v: Array, reg: float, sums: tuple[Array, Array] | None = None) -> Rounded:
    """`sums`, if given, are ``soft(v)`` and ``soft(u, axis=0)`` for a u that makes no row too heavy."""
    operator, a, b, xp = problem.operator, problem.a, problem.b, namespace(u)
    total = partial(xp.sum, axis=1)
    row_sums = operator.soft(v, reg) if sums is None else sums[0]
    rows = _marginal(u, row_sums)
    if sums is None:
        u = _capped(u, row_sums, a)
    column_sums = operator.soft(u, reg, axis=0) if sums is None else sums[1]
    columns = _marginal(v, column_sums)
    if problem.partial:
        error = total(xp.clip(rows - a, 0.0, None)) + total(xp.clip(columns - b, 0.0, None)) + xp.abs(total(rows) - 1)
        objective = reg * (expectation(u, rows) + expectation(v, columns))
    else:
        error = total(xp.abs(rows - a)) + total(xp.abs(columns - b))
        objective = reg * (expectation(u, a) + expectation(v, b) + 1 - total(columns))  # the dual: second order

    v = _capped(v, column_sums, b)
    v = v - xp.log(xp.clip(total(_marginal(v, column_sums)), 1.0, None))[:, None]
    rows, columns = _marginal(u, operator.soft(v, reg)), _marginal(v, column_sums)
    room_rows, room_columns = xp.clip(a - rows, 0.0, None), xp.clip(b - columns, 0.0, None)
    missing = xp.clip(1 - total(columns), 0.0, None)
    patch_rows = room_rows / xp.clip(total(room_rows), 1e-300, None)[:, None] * missing[:, None]
    patch_columns = room_columns / xp.clip(total(room_columns), 1e-300, None)[:, None]
    # Potentials are rounded, and so are the marginals that follow from them.
    noise = lower.ROUNDING * (1 + expectation(xp.abs(u), rows) + expectation(xp.abs(v), columns))
    kept, patch = operator.plan_cost(u, v, reg), operator.product_cost(patch_rows, patch_columns)
    kept, patch, missing, noise, error, objective = map(to_host, (kept, patch, missing, noise, error, objective))

    entries, certified = [Entries.none()] * len(kept), np.ones(len(kept), bool)
    if problem.survey.forbidden:
        patch_rows, patch_columns, share = patch_rows * 0, patch_columns * 0, np.ones(len(kept))
        for number in range(len(kept)):
            carried = to_host(rows[number, :]), to_host(columns[number, :])
            routed = route(problem.select(np.array([number])), *carried)
            certified[number] = routed is not None
            if routed is not None:
                share[number], entries[number], patch[number] = routed
        u = u + xp.asarray(log(share)[:, None], device=u.device)
        kept, missing = kept * share, 1 - share * (1 - missing)
    noise = noise * problem.survey.size
    cost = kept + patch + noise
    repair = np.abs(patch - missing * cost) + missing * np.abs(cost - problem.survey.low)
    return Rounded(u, v, patch_rows, patch_columns, entries, cost, repair, error, objective, certified, noise)


def certify(
    problem: Transport,
    u: Array,
    v: Array,
    reg: float,
    sums: tuple[Array, Array] | None = None,
    guess: Array | None = None,
) -> list[Certificate]:
    """Both bounds for each problem of a batch, from any potentials (in units of `reg`).

    `guess` is another column potential, in units of the cost, which may give a better lower bound.
    """
    rounded = round_plans(problem, u, v, reg, sums)
    bounds, f, g = lower.transport_bound(problem, reg * v)
    if guess is not None:
        other = lower.transport_bound(problem, guess)
        better = other[0] > bounds
        bounds[better], f[better], g[better] = (part[better] for part in other)
    vectors = [to_host(part) for part in (rounded.u, rounded.v, rounded.patch_rows, rounded.patch_columns)]
    u, v = to_host(u), to_host(v)
    return [
        Certificate(
            cost=lower.not_below(rounded.cost[row], bounds[row], rounded.certified[row], problem.survey),
            lower=float(bounds[row]),
            repair=float(rounded.repair[row]),
            error=float(rounded.error[row]),
            reg=reg,
            certified=bool(rounded.certified[row]),
            objective=float(rounded.objective[row]),
            noise=float(rounded.noise[row]),
            plan=Plan(rounded.entries[row], reg, *(vector[row] for vector in vectors)),
            potentials=(reg * u[row], reg * v[row]),
            feasible_potentials=(f[row], g[row]),
        )
        for row in range(len(bounds))
    ]

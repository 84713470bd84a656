"""Lower bounds from feasible dual points."""

from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.binwise import per_bin
from dot.arrays.functions import finite_or, namespace, off_device, size_of, to_device_of, total
from dot.errors import JobError
from dot.geometry.build import restricted
from dot.geometry.cost_range import CostRange
from dot.geometry.operator import ALL, Operator
from dot.solvers.problem import Transport

ROUNDING = 2e-15  # of a sum, relative to the size of its terms


class Bound(NamedTuple):
    """For each problem of a batch, on the host."""

    value: Any
    size: Any  # of its terms
    f: HostArray
    g: HostArray


def beside_zero(cost: Any, bound: Any, costs: CostRange) -> Any:
    """The bound to report. A plan that costs nothing needs none, and its potentials may be as large as any cost."""
    return np.where((cost == 0) & (bound <= 1e-13 * costs.high), np.minimum(bound, 0.0), bound)


def not_below(cost: Any, bound: Any, certified: Any, size: Any) -> Any:
    """The costs to report. Rounding may put one just below its bound; more than that is a fault, and must show.

    `size` is that of the bound's terms. The range of the costs would not do, since one huge cost hides all.
    """
    if isinstance(cost, float) and bound <= cost:
        return float(cost)
    with np.errstate(invalid="ignore"):
        is_crossed = certified & (bound - cost > 1e-7 * (np.abs(cost) + np.abs(bound)) + 1e-9 * size)
    if np.any(is_crossed):
        cost, bound = (np.ravel(values)[np.argmax(is_crossed)] for values in (cost, bound))
        raise JobError(f"A plan costs {cost:.9g}, below the bound {bound:.9g}. That is a fault in dask-ot: report it.")
    return np.maximum(cost, bound) if np.ndim(cost) else float(max(cost, bound))


@per_bin
def _on_support(potential: Array, mass: Array) -> Array:
    return namespace(potential).where(mass > 0, potential, -np.inf)


def transforms(operator: Operator, g: Array, a: Array) -> tuple[Array, Array]:
    """A pair with f[i] + g[j] <= C[i, j] for every row with mass, and no worse than the given g."""
    f = operator.c_transform(g)
    # A row that reaches no column with a potential is free to choose any.
    return f, operator.c_transform(_on_support(finite_or(f, 0.0), a), axis=0)


def transport_bound(problem: Transport, g: Array) -> Bound:
    """From any column potential."""
    return _bound(problem, *map(off_device, transforms(problem.operator, _on_support(g, problem.b), problem.a)))


def one_pass_bound(problem: Transport, g: Any, f: Any = None) -> Bound:
    """For one problem whose passes are dear, and whose costs are not negative. An `f` must be feasible beside `g`."""
    g = _on_support(g, problem.b)
    if f is None:
        rows = np.flatnonzero(problem.a[0])
        f = np.full(problem.a.shape, -g.max())
        f[:, rows] = finite_or(restricted(problem.operator, rows, ALL).c_transform(g), 0.0)
    return _bound(problem, f, finite_or(g, -f.max()))


def _bound(problem: Transport, f: Any, g: Any) -> Bound:
    a = off_device(problem.a)
    b = off_device(problem.b)
    f = finite_or(f, 0.0)
    dual = problem.rows.dual(to_device_of(f, problem.a)) + problem.columns.dual(to_device_of(g, problem.b))
    size = size_of(f, a) / total(a) + size_of(g, b) / total(b)
    return Bound(np.maximum(dual - ROUNDING * size, problem.cost_range.low), size, f, g)

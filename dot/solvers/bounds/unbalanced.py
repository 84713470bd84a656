"""From bounds on plans of mass one to those of the unbalanced problem.

With totals P and Q, a plan of mass M costs ``M * E + rho_a * kl(M | P) + rho_b * kl(M | Q)``, where E is what
the same plan costs at mass one, with its penalties. That grows with E, and the best M has a closed form.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import expectation, finite_or, log
from dot.kernels import cheapest
from dot.problems.marginals import Equal, Penalised
from dot.solvers.bounds import lower
from dot.solvers.bounds.rounding import Rounded, round_plans
from dot.solvers.problem import Certificate, Entries, Transport, TransportPlan


def _excess(log_ratio: Any) -> Any:
    """kl(x | 1), from ln x."""
    log_ratio = np.clip(log_ratio, -1e3, 600.0)
    small = log_ratio**2 * (1 / 2 + log_ratio * (1 / 3 + log_ratio / 8))
    return np.where(np.abs(log_ratio) < 1e-4, small, log_ratio * np.exp(log_ratio) - np.expm1(log_ratio))


def _priced(rho: float, amount: Any) -> Any:
    return rho * amount if rho < math.inf else np.zeros_like(amount)


class Masses(NamedTuple):
    """The choice of M for a batch."""

    rho: tuple[float, float]
    totals: tuple[Any, Any]
    log_ratios: tuple[Any, Any]  # of M to the totals

    @classmethod
    def best(cls, rho: tuple[float, float], totals: tuple[Any, Any], value: Any, reg: Any = 0.0) -> "Masses":
        """For plans whose E is `value`. With `reg`, they also pay ``reg * M * (ln M - 1)``."""
        logs = np.log(totals[0]), np.log(totals[1])
        apart = (
            np.log1p((totals[1] - totals[0]) / totals[0]) if np.all(abs(logs[1] - logs[0]) < 1) else logs[1] - logs[0]
        )
        if math.inf in rho:
            return cls(rho, totals, (0 * apart, -apart) if rho[0] == math.inf else (apart, 0 * apart))
        whole = sum(rho) + reg
        ratios = (rho[1] * apart - value - reg * logs[0]) / whole, (-rho[0] * apart - value - reg * logs[1]) / whole
        return cls(rho, totals, ratios)

    @property
    def log_mass(self) -> Any:
        return np.log(self.totals[0]) + self.log_ratios[0]

    def cost(self, value: Any) -> Any:
        prices = (_priced(rho, total * _excess(ratio)) for rho, total, ratio in zip(*self, strict=True))
        return np.exp(self.log_mass) * value + sum(prices)


class Scaled(NamedTuple):
    """The numbers of the unbalanced problem itself, with the masses that they are for."""

    cost: HostArray
    lower: HostArray
    objective: HostArray
    chosen: Masses
    lowest: Masses
    smooth: Masses

    @classmethod
    def of(
        cls,
        rho: tuple[float, float],
        totals: tuple[Any, Any],
        value: HostArray,
        least: HostArray,
        objective: HostArray,
        reg: Any,
        is_regularised: bool,
    ) -> "Scaled":
        """From a plan's E, a lower bound on E, and the regularised dual, all at mass one."""
        smooth = Masses.best(rho, totals, objective, reg)
        chosen = smooth if is_regularised else Masses.best(rho, totals, value)
        lowest = Masses.best(rho, totals, least)
        costs = chosen.cost(value) * (1 + 8 * lower.ROUNDING)
        bounds = lowest.cost(least) * (1 - 8 * lower.ROUNDING)
        return cls(costs, bounds, smooth.cost(objective + reg * (smooth.log_mass - 1)), chosen, lowest, smooth)


def _sides(problem: Transport) -> tuple[Penalised, Penalised]:
    assert isinstance(problem.rows, Penalised) and isinstance(problem.columns, Penalised)
    return problem.rows, problem.columns


def _can_move(problem: Transport) -> list[HostArray]:
    """For each side, the bins that have an allowed move to a bin with mass."""
    others = zip((problem.columns, problem.rows), (1, 0), strict=True)
    return [np.isfinite(problem.operator.c_transform(side.log_mass, axis)) for side, axis in others]


def infeasibility(problem: Transport) -> str | None:
    for side, can_move, name in zip(_sides(problem), _can_move(problem), "ab", strict=True):
        if side.rho == math.inf and (stuck := np.flatnonzero(side.mass * ~can_move)).size:
            return f"bin {stuck[0]} of {name} has no allowed move, and its side is exact"
    return None


def standstill(problem: Transport, reg: float) -> Certificate | None:
    """Return the answer if no move is allowed between the bins that have mass, so that all of it is paid for."""
    sides = _sides(problem)
    if not problem.cost_range.forbidden or (sides[0].mass * _can_move(problem)[0]).any():
        return None
    cost = float(sum(side.rho * side.totals[0] for side in sides))
    f, g = (np.where(side.mass[0] > 0, np.inf, -np.inf) for side in sides)
    plan = TransportPlan(Entries.none())
    return Certificate(
        cost, cost, 0.0, 0.0, reg, objective=cost, plan=plan, potentials=(f, g), feasible_potentials=(f, g)
    )


def free_match(problem: Transport) -> Certificate | None:
    """Return the answer if each bin has a free move to one of the same mass. No entropic plan would cost nothing."""
    a, b = (side.mass[0] * side.totals[0] for side in _sides(problem))
    rows = np.flatnonzero(a)
    ordered = np.sort(a[rows]), np.sort(b[b > 0])
    if problem.cost_range.low < 0 or len(rows) != len(ordered[1]) or not np.allclose(*ordered, 1e-14, 0):
        return None
    moves = problem.operator.cheapest(np.where(b > 0, 0.0, -np.inf), 1)[:, rows, 0]
    if moves[cheapest.REDUCED].any():
        return None
    columns = moves[cheapest.INPUT].astype(int)
    if not np.allclose(np.bincount(columns, a[rows], len(b)), b, 1e-14, 0):
        return None
    plan, zeros = TransportPlan(Entries(rows, columns, a[rows])), (np.zeros(len(a)), np.zeros(len(b)))
    return Certificate(0.0, 0.0, 0.0, 0.0, 0.0, objective=0.0, plan=plan, feasible_potentials=zeros)


def cost_of_error(error: Any, value: Any, rho: tuple[float, float], span: float) -> Any:
    """Return about how much of a plan's E is due to its marginal error. Near an optimum of zero, that is quadratic."""
    return error * np.minimum(np.maximum(np.abs(value), np.minimum(2 * min(rho) * error, span)), min(rho))


def reachable(problem: Transport) -> Transport:
    """Without the mass that has no allowed move. All plans pay the same for that."""
    if not problem.cost_range.forbidden:
        return problem
    rows, columns = (
        Penalised.of(side.mass * side.totals[:, None] * can_move, side.rho)
        for side, can_move in zip(_sides(problem), _can_move(problem), strict=True)
    )
    return replace(problem, rows=rows, columns=columns)


class Upper(NamedTuple):
    """For plans of mass one."""

    rounded: Rounded
    value: HostArray  # their E
    error: HostArray
    objective: HostArray  # the regularised dual


def upper(problem: Transport, u: Any, v: Any, reg: float) -> Upper:
    """For a u that is fitted to v.

    Any sums are feasible. But a large rho makes a small error dear, and then it is cheaper to move the plan to
    the column sums that v asks for.
    """
    rows, columns = _sides(problem)
    regs = np.array([reg])
    column_sums: Any = problem.operator.logsumexp(u, reg, axis=0)
    found = np.exp(v + column_sums)
    fitted = columns.fit(column_sums, regs)
    log_ratios = columns.log_ratios(fitted, reg)
    wanted = columns.mass * np.exp(log_ratios)
    error = np.abs(found - wanted).sum(axis=1)
    row_ratios = rows.log_ratios(u, reg)
    objective = reg * (rows.dual(u, reg) + columns.dual(v, reg))

    def rounded_to(targets: HostArray, ratios: HostArray) -> tuple[Rounded, HostArray]:
        balanced = Transport(
            problem.operator, Equal(rows.mass * np.exp(row_ratios)), Equal(targets), problem.cost_range
        )
        rounded = round_plans(balanced, u, v, reg)
        prices = (
            _priced(side.rho, expectation(_excess(own), side.mass))
            for side, own in ((rows, row_ratios), (columns, ratios))
        )
        return rounded, rounded.cost + sum(prices)

    if columns.rho < math.inf:
        own_ratios = np.where(
            columns.mass > 0, np.maximum(finite_or(log(found), -700.0) - finite_or(columns.log_mass, 0.0), -700), 0
        )
        surcharge = columns.rho * expectation(_excess(own_ratios) - _excess(log_ratios), columns.mass)
        stays = ((surcharge < error * problem.cost_range.span / 20) | problem.cost_range.forbidden)[:, None]
        wanted = np.where(stays, found, wanted)
        log_ratios = np.where(stays, own_ratios, log_ratios)
    return Upper(*rounded_to(wanted, log_ratios), error, objective)


def dual_point(problem: Transport, g: HostArray) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    """From any column potential: a feasible pair, the lower bound on E that it gives, and that bound's size."""
    rows, columns = _sides(problem)
    f, g = map(np.asarray, lower.transforms(problem.operator, np.where(columns.mass > 0, g, -np.inf), rows.mass))
    if problem.cost_range.forbidden:  # a column that no mass can reach would take any potential
        g = np.where(g < np.inf, g, np.max(g, 1, keepdims=True, where=g < np.inf, initial=0.0) + 50 * columns.rho)
    size: Any = sum(
        expectation(np.abs(own), side.sums_at(own, np.ones(1))[0]) for side, own in ((rows, f), (columns, g))
    )
    return f, g, np.maximum(rows.dual(f) + columns.dual(g) - 4 * lower.ROUNDING * size, problem.cost_range.low), size


def _shifted(sides: tuple[Penalised, Penalised], f: Any, g: Any, masses: Masses, more: Any) -> tuple[Any, Any]:
    """Potentials of the unbalanced problem itself, whose sums are the masses times ``exp(-potential / rho)``."""
    side = 1 if sides[1].rho < math.inf else 0
    own, other = (g, f) if side else (f, g)
    shift = (sides[side].dual(own) + sides[side].rho * masses.log_ratios[side])[:, None]
    pair = other + shift + np.reshape(more, (-1, 1)), own - shift
    return pair if side else pair[::-1]


def certify(
    whole: Transport, problem: Transport, u: Any, v: Any, reg: float, is_regularised: bool
) -> list[Certificate]:
    """`problem` is the `reachable` part of the `whole`. The entropy is ``sum(X ln X - X)``."""
    sides = _sides(problem)
    rho = sides[0].rho, sides[1].rho
    totals = sides[0].totals, sides[1].totals
    stuck = sum(
        _priced(side.rho, all_of_it.totals - side.totals) for side, all_of_it in zip(sides, _sides(whole), strict=True)
    )
    rounded, value, error, objective = upper(problem, u, v, reg)
    f, g, least, size = dual_point(problem, reg * v)

    *numbers, chosen, lowest, smooth = Scaled.of(rho, totals, value, least, objective, reg, is_regularised)
    costs, bounds, objectives = (each + stuck for each in numbers)
    mass = np.exp(chosen.log_mass)
    potentials = _shifted(sides, reg * u, reg * v, smooth, reg * smooth.log_mass)
    feasible = _shifted(sides, f, g, lowest, 0.0)
    errors = cost_of_error(error, value, rho, problem.cost_range.span)
    found = []
    for row, entries in enumerate(rounded.entries):
        vectors = rounded.u[row] + chosen.log_mass[row], rounded.v[row], rounded.patch_rows[row] * mass[row]
        plan = TransportPlan(
            entries._replace(masses=entries.masses * mass[row]), reg, *vectors, rounded.patch_columns[row]
        )
        found.append(
            Certificate(
                cost=lower.not_below(costs[row], bounds[row], rounded.certified[row], mass[row] * size[row]),
                mass=float(mass[row]),
                lower=float(bounds[row]),
                repair=float(mass[row] * max(rounded.repair[row], errors[row])),
                error=float(error[row]),
                reg=reg,
                certified=bool(rounded.certified[row]),
                objective=float(objectives[row]),
                noise=float(mass[row] * rounded.noise[row]),
                plan=plan,
                potentials=(potentials[0][row], potentials[1][row]),
                feasible_potentials=(feasible[0][row], feasible[1][row]),
            )
        )
    return found

"""A chunk of a barycenter's measures with their potentials. It stays where it was loaded.

Each method takes and returns O(n) numbers on the host, which add up over chunks.
"""

from collections.abc import Callable

import numpy as np

from dot.arrays import Array, beside, expectation, finite_or, log, namespace, to_host
from dot.geometry.operator import Operator
from dot.geometry.survey import Survey
from dot.kernels.scaling import Target, extrapolate
from dot.solvers import lower, scaling
from dot.solvers.problem import Transport
from dot.solvers.rounding import round_plans
from dot.state import State


class Measures:
    """Rows `first` onwards of the measures. `own` is the cost within the barycenter's support, in one chunk only."""

    def __init__(
        self, first: int, mass: Array, weights: Array, operator: Operator, own: Operator | None = None
    ) -> None:
        self.first, self.mass, self.operator, self.own = first, mass, operator, own
        self.log_mass, self.counts = log(mass), weights > 0
        self.weights = beside(weights, mass)
        self.rows = State()

    def mean(self, values: Array) -> Array:
        """This chunk's part of the weighted mean. A measure of no weight may hold infinities."""
        if not self.counts.all():
            values = namespace(values).where(self.weights[:, None] > 0, values, 0.0)
        with np.errstate(invalid="ignore"):  # BLAS raises the flag for -inf
            return to_host(self.weights @ values)

    def closed_columns(self) -> Array:
        """inf where some measure can send no mass, else finite."""
        return self.mean(self.operator.hard(self.log_mass, axis=0))

    def stuck(self, closed: Array) -> list[int]:
        """The measures with mass that can reach no open column."""
        reach = to_host(self.operator.hard(beside(np.where(np.isfinite(closed), 0.0, -np.inf)[None], self.mass)))
        return list(self.first + np.flatnonzero((np.isinf(reach) & (to_host(self.mass) > 0)).any(axis=1)))

    def reset(self, depth: int) -> None:
        self.rows = scaling.new_rows(self.mass, self.operator.shape[1], depth)

    def _step_weights(self, weights: Array) -> Array:
        # The mix is tuned to the measures that count; for the others it could diverge.
        return self.counts[:, None] * weights

    def blurred(self, log_debias: Array | None, reg: float) -> Array:
        if log_debias is None or self.own is None:
            return 0.0
        return to_host(self.own.soft(beside(log_debias[None], self.mass), reg))[0]

    def sweep(
        self,
        offset: Array,
        log_target: Array,
        log_debias: Array | None,
        reg: float,
        mixing: tuple[Array, int],
        dtype: str,
    ) -> tuple[Array, Array, Array]:
        xp, log_target = namespace(self.mass), beside(log_target[None], self.mass)
        root = xp.exp(log_target / 2)
        report, sums = scaling.sweep(
            self.operator, self.rows, (self.mass, self.log_mass), Target(root * root, log_target, root),
            beside(offset[None], self.mass), np.array([reg]), (self._step_weights(mixing[0]), mixing[1]), dtype,
        )  # fmt: skip
        self.rows.levels = sums
        return self.mean(report), self.mean(sums), self.blurred(log_debias, reg)

    def move(self, barycenter: Array, regs: Array, predict: bool) -> None:
        rows = self.rows
        rows.sums, potential = scaling.moved(rows.sums, rows.earlier, beside(barycenter, self.mass), regs)
        rows.earlier = potential if predict else None

    def columns(self) -> Array:
        return self.mean(namespace(self.mass).exp(self.rows.levels + self.rows.v))

    def certify(
        self, barycenter: Array, log_debias: Array, reg: float, survey: Survey, exact_sums: bool
    ) -> tuple[Array, Array, list[Array]]:
        """Weighted sums of the numbers that `Barycenter.certify` unpacks; the bound's column term; the costs."""
        rows, xp = self.rows, namespace(self.mass)
        target = xp.broadcast_to(beside(barycenter[None], self.mass), rows.v.shape)
        known = finite_or(self.log_mass, 0.0) - finite_or(rows.u, 0.0), rows.levels
        rounded = round_plans(
            Transport(self.operator, self.mass, target, survey), rows.u, rows.v, reg, known if exact_sums else None
        )
        f, g = lower.transforms(self.operator, reg * (rows.v - beside(log_debias, self.mass)), self.mass)
        f = finite_or(f, 0.0)
        size = expectation(xp.abs(f), self.mass) + expectation(xp.abs(finite_or(g, 0.0)), target)
        numbers = [
            rounded.error,
            rounded.repair,
            to_host(expectation(f, self.mass)),
            to_host(size),
            ~rounded.certified,
            rounded.noise,
        ]
        return np.array(numbers) @ to_host(self.weights), self.mean(g), [rounded.cost]

    def save(self, write: Callable[[int, Array], None], weights: Array) -> None:
        """Write the sums that the next pass would start from."""
        rows = self.rows
        write(
            self.first, -to_host(extrapolate(rows.sums[:1, :] * 0, rows.sums, rows.steps, self._step_weights(weights)))
        )

    def load(self, read: Callable[[int, int], Array], depth: int) -> None:
        self.reset(depth)
        self.rows.sums = beside(read(self.first, self.first + len(self.counts)), self.mass)

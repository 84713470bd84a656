"""The general methods of `dot.optimize`, run by the driver.

Each takes `max_iter`, `max_time`, `progress`, `store`, `overwrite` and `checkpoint_every`, as the jobs do.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import Array
from dot.errors import InputError
from dot.jobs import inputs, keeping
from dot.jobs.minimize_result import Solution
from dot.jobs.options import Running, check_number
from dot.optimize.alternating import Alternating
from dot.optimize.constrained import Constrained, finite_vector
from dot.optimize.gradient import AdaptiveGradient, FastGradient, Method
from dot.optimize.model import Model, ModelGradient
from dot.optimize.problem import Problem, Smooth
from dot.optimize.setups import Euclidean, MaxNorm, Setup
from dot.optimize.solvers import General, Minimization, ModelDescent, PrimalDual
from dot.runtime.driver import Work

Function = Callable[[Array], tuple[float, Array]]
Tolerance = float | Sequence[float]


def _run(
    name: str, solver: General, probe: Callable[[Array], Sequence[Any]], options: dict[str, Any], **settings: Any
) -> Solution:
    """A function cannot be hashed, so a store tells problems apart by what `probe` finds at the start."""
    given, work, described = Running.of(options), Work(), {"method": name, **settings}
    keeping.check_store(given)
    work.solver, axes = solver, [f"axis_{number}" for number in range(solver.first.ndim)]
    layout = {"dimensions": {"x": axes, "average": axes, "multipliers": ["constraint"]}}

    def job() -> dict[str, Any]:
        found = [np.float32(values) for values in probe(solver.first)]  # sums may differ in their last digits
        return {
            "kind": "optimize",
            "settings": described,
            "fingerprint": {"problem": inputs.digest(solver.first, *found)},
            "layout": layout,
        }

    result = Solution(keeping.run(work, given, job, partial(Solution._dimensions, layout)), described, layout)
    keeping.warn_if_short(result.converged, result._shortfall(), depth=5)
    return result


def _probe(problem: Problem, start: Array) -> list[Any]:
    points = start, problem.project(start * (1 + 1e-3 * np.cos(np.arange(start.size)).reshape(start.shape)) + 1e-3)
    return [part for point in points for found in [problem.evaluate(point)] for part in (found.value, found.gradient)]


def _primal_dual(
    name: str, problem: Constrained, method: Method, tol: Tolerance, restart: bool, options: dict[str, Any]
) -> Solution:
    if np.shape(tol) not in ((), (3,)):
        raise InputError(
            f"Expected tol to be one number, or three: for the gap, the equalities and the inequalities. Got {tol!r}."
        )
    tols = [check_number("tol", part, zero=True) for part in np.broadcast_to(tol, 3).tolist()]
    return _run(
        name,
        PrimalDual(problem, method, tuple(tols), restart),
        partial(_probe, problem),
        options,
        tol=tols,
        restart=restart,
    )


def _minimization(
    name: str, problem: Problem, method: Method, x0: Array, tol: float, restart: bool, options: dict[str, Any]
) -> Solution:
    tol = check_number("tol", tol, zero=True)
    solver = Minimization(problem, method, finite_vector(x0, "x0"), tol, restart)
    return _run(name, solver, partial(_probe, problem), options, tol=tol, restart=restart)


def fgm(
    problem: Constrained,
    *,
    lipschitz: float | None = None,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    **options: Any,
) -> Solution:
    """The fast primal-dual gradient method of Chernov, Dvurechensky and Gasnikov (2016).

    It stops when the duality gap, the error of the equalities and that of the inequalities are each at
    most `tol`: one number, or three. `lipschitz` is computed from the constraints by default.
    `restart` drops the momentum when it overshoots, which is often far faster but outside the theorem.
    """
    method = FastGradient(problem, check_number("lipschitz", lipschitz) or problem.lipschitz())
    return _primal_dual("fgm", problem, method, tol, restart, options)


def apdagd(
    problem: Constrained, *, lipschitz: float = 1.0, tol: Tolerance = 1e-6, restart: bool = False, **options: Any
) -> Solution:
    """APDAGD of Dvurechensky, Gasnikov and Kroshnin (2018). `lipschitz` is a first guess; the rest is as in `fgm`."""
    method = AdaptiveGradient(problem, Euclidean(problem.project), check_number("lipschitz", lipschitz))
    return _primal_dual("apdagd", problem, method, tol, restart, options)


def apdamd(
    problem: Constrained,
    *,
    mirror: Setup | None = None,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    **options: Any,
) -> Solution:
    """APDAMD of Lin, Ho and Jordan (2019): as `apdagd`, with the line search in the norm of `mirror`.

    By default that is the paper's ``MaxNorm``. Another must keep the multipliers of inequalities at or above zero.
    """
    method = AdaptiveGradient(
        problem, mirror or MaxNorm(problem.size, problem.project), check_number("lipschitz", lipschitz)
    )
    return _primal_dual("apdamd", problem, method, tol, restart, options)


def primal_dual_aam(
    problem: Constrained, *, backtracking: bool = False, tol: Tolerance = 1e-6, restart: bool = False, **options: Any
) -> Solution:
    """Algorithm 2 of Guminov et al. (2021), for equalities alone. The problem needs `blocks` and `block_minimum`."""
    if problem.equalities < problem.size or not problem.blocks:
        raise InputError(
            "Primal-dual AAM needs `blocks` and `block_minimum`, and cannot keep inequalities. Use apdagd."
        )
    name = "primal-dual aam" + "-backtracking" * backtracking
    return _primal_dual(name, problem, Alternating(problem, backtracking), tol, restart, options)


def accelerated_gradient(
    function: Function,
    x0: Array,
    *,
    setup: Setup | None = None,
    lipschitz: float = 1.0,
    tol: float = 1e-6,
    restart: bool = False,
    **options: Any,
) -> Solution:
    """Adaptive accelerated gradient descent (Dvurechensky, Gasnikov and Kroshnin, 2018) for a smooth convex function.

    ``function(x)`` returns the value and the gradient. `setup` gives the feasible set and its geometry.
    It stops when the projected gradient is at most `tol` long.
    """
    problem = Smooth(function)
    method = AdaptiveGradient(problem, setup or Euclidean(), check_number("lipschitz", lipschitz))
    return _minimization("accelerated gradient", problem, method, x0, tol, restart, options)


def aam(problem: Problem, x0: Array, *, backtracking: bool = False, tol: float = 1e-6, **options: Any) -> Solution:
    """Accelerated alternating minimisation (Guminov et al., 2021), for any number of blocks, convex or not.

    `problem` is a `Smooth` with `blocks` and `block_minimum`. It stops when the gradient is at most `tol` long.
    """
    if not getattr(problem, "blocks", ()):
        raise InputError("AAM needs a Smooth problem with `blocks` and `block_minimum`.")
    return _minimization(
        "aam" + "-backtracking" * backtracking, problem, Alternating(problem, backtracking), x0, tol, False, options
    )


def model_gradient(
    model: Model, x0: Array, *, lipschitz: float = 1.0, adaptive: bool = True, modulus: float = 0.0, delta: float = 0.0,
    tol: float = 1e-6, **options: Any,
) -> Solution:  # fmt: skip
    """The gradient method for an inexact model (Stonyakin et al., 2019).

    With ``adaptive=False``, `lipschitz` is the model's L; otherwise a first guess, and `delta` is the
    model's error. `modulus` is its strong convexity, if any. It stops when L times the step is at most `tol`.
    """
    numbers = {
        name: check_number(name, value, zero=True)
        for name, value in {"modulus": modulus, "delta": delta, "tol": tol}.items()
    }
    if delta and not adaptive:
        raise InputError("Only the adaptive method uses delta, in its test of L.")
    if check_number("lipschitz", lipschitz) < modulus:
        raise InputError(f"Expected lipschitz to be at least the modulus, {modulus:g}, but got {lipschitz:g}.")
    solver = ModelDescent(ModelGradient(model, lipschitz, adaptive, modulus, delta), finite_vector(x0, "x0"), tol)

    def probe(start: Array) -> list[Any]:
        return [model.value(start), model.step(start, lipschitz)]

    return _run(
        "model gradient", solver, probe, options, lipschitz=float(lipschitz), adaptive=bool(adaptive), **numbers
    )

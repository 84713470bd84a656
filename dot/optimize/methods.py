"""The papers' general methods, run by the driver."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dot.api.shared import Listener, Location, public
from dot.arrays import HostArray
from dot.errors import InputError
from dot.execution.general import GeneralJob
from dot.problems.options import Limits, Options, Storage, check_number
from dot.results.solution import Solution
from dot.solvers.first_order.alternating import Alternating
from dot.solvers.first_order.constrained import Constrained, finite_vector
from dot.solvers.first_order.gradient import AdaptiveGradient, FastGradient, GradientMethod
from dot.solvers.first_order.model import Model, ModelGradient
from dot.solvers.first_order.problem import Problem, Smooth
from dot.solvers.first_order.setups import Euclidean, MaxNorm, Setup
from dot.solvers.first_order.stopping import Minimization, ModelDescent, PrimalDual

Tolerance: TypeAlias = float | Sequence[float]


def _solve(job: GeneralJob, arguments: dict[str, Any]) -> Solution:
    options = Options(limits=Limits.among(arguments), storage=Storage.among(arguments), progress=arguments["progress"])
    result = job.solve(options)
    result._warn_if_short(stacklevel=4)
    return result


def _probe(problem: Problem, start: HostArray) -> list[Any]:
    points = start, problem.project(start * (1 + 1e-3 * np.cos(np.arange(start.size)).reshape(start.shape)) + 1e-3)
    return [part for point in points for found in [problem.evaluate(point)] for part in (found.value, found.gradient)]


def _primal_dual(name: str, problem: Constrained, method: GradientMethod, tol: Tolerance, restart: bool) -> GeneralJob:
    if np.shape(tol) not in ((), (3,)):
        raise InputError(
            f"Expected tol to be one number, or three: for the gap, the equalities and the inequalities. Got {tol!r}."
        )
    tols = [check_number("tol", part, zero=True) for part in np.broadcast_to(tol, 3).tolist()]
    solver = PrimalDual(problem, method, tuple(tols), restart)
    return GeneralJob(name, solver, partial(_probe, problem), tol=tols, restart=restart)


def _minimization(
    name: str, problem: Problem, method: GradientMethod, x0: ArrayLike, tol: float, restart: bool
) -> GeneralJob:
    tol = check_number("tol", tol, zero=True)
    solver = Minimization(problem, method, finite_vector(x0, "x0"), tol, restart)
    return GeneralJob(name, solver, partial(_probe, problem), tol=tol, restart=restart)


@public
def fgm(
    problem: Constrained,
    *,
    lipschitz: float | None = None,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """The fast primal-dual gradient method of Chernov, Dvurechensky and Gasnikov (2016).

    The problem is to minimise a strongly convex objective subject to ``A_eq @ x == b_eq`` and ``A_ub @ x <= b_ub``.

    Parameters
    ----------
    problem : Constrained
    lipschitz : float, optional
        Of the dual's gradient. By default it is computed from the constraints.
    tol : float, or three
        Stop when the duality gap, the error of the equalities and that of the inequalities are each at most this.
    restart : bool
        Drop the momentum when it overshoots. That is often far faster, but outside the theorem.

    Returns
    -------
    Solution
        With `x`, `value` and `history`, and the `multipliers`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> class Square:
    ...     modulus, norm = 1.0, 2
    ...     value = staticmethod(lambda x: x @ x / 2)
    ...     argmin = staticmethod(lambda slope: -slope)
    >>> fgm(Constrained(Square(), A_eq=[[1, 1]], b_eq=[2]), restart=True).x.round(4).tolist()
    [1.0, 1.0]
    """
    method = FastGradient(problem, check_number("lipschitz", lipschitz) or problem.lipschitz())
    return _solve(_primal_dual("fgm", problem, method, tol, restart), locals())


@public
def apdagd(
    problem: Constrained,
    *,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Adaptive primal-dual accelerated gradient descent (Dvurechensky, Gasnikov and Kroshnin, 2018).

    The problem is to minimise a strongly convex objective subject to ``A_eq @ x == b_eq`` and ``A_ub @ x <= b_ub``.

    Parameters
    ----------
    problem : Constrained
    lipschitz : float
        A first guess at that of the dual's gradient.
    tol : float, or three
        Stop when the duality gap, the error of the equalities and that of the inequalities are each at most this.
    restart : bool
        Drop the momentum when it overshoots. That is often far faster, but outside the theorem.

    Returns
    -------
    Solution
        With `x`, `value` and `history`, and the `multipliers`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> class Square:
    ...     modulus, norm = 1.0, 2
    ...     value = staticmethod(lambda x: x @ x / 2)
    ...     argmin = staticmethod(lambda slope: -slope)
    >>> apdagd(Constrained(Square(), A_eq=[[1, 1]], b_eq=[2]), restart=True).x.round(4).tolist()
    [1.0, 1.0]
    """
    method = AdaptiveGradient(problem, Euclidean(problem.project), check_number("lipschitz", lipschitz))
    return _solve(_primal_dual("apdagd", problem, method, tol, restart), locals())


@public
def apdamd(
    problem: Constrained,
    *,
    mirror: Setup | None = None,
    lipschitz: float = 1.0,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Adaptive primal-dual accelerated mirror descent (Lin, Ho and Jordan, 2019).

    The problem is to minimise a strongly convex objective subject to ``A_eq @ x == b_eq`` and ``A_ub @ x <= b_ub``.

    Parameters
    ----------
    problem : Constrained
    mirror : Setup, optional
        By default the paper's ``MaxNorm``. Another must keep the multipliers of inequalities at or above zero.
    lipschitz : float
        A first guess at that of the dual's gradient, in the norm of `mirror`.
    tol : float, or three
        Stop when the duality gap, the error of the equalities and that of the inequalities are each at most this.
    restart : bool
        Drop the momentum when it overshoots. That is often far faster, but outside the theorem.

    Returns
    -------
    Solution
        With `x`, `value` and `history`, and the `multipliers`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> class Square:
    ...     modulus, norm = 1.0, 2
    ...     value = staticmethod(lambda x: x @ x / 2)
    ...     argmin = staticmethod(lambda slope: -slope)
    >>> apdamd(Constrained(Square(), A_eq=[[1, 1]], b_eq=[2]), restart=True).x.round(4).tolist()
    [1.0, 1.0]
    """
    mirror = mirror or MaxNorm(problem.size, problem.project)
    method = AdaptiveGradient(problem, mirror, check_number("lipschitz", lipschitz))
    return _solve(_primal_dual("apdamd", problem, method, tol, restart), locals())


@public
def primal_dual_aam(
    problem: Constrained,
    *,
    backtracking: bool = False,
    tol: Tolerance = 1e-6,
    restart: bool = False,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Primal-dual accelerated alternating minimisation: Algorithm 2 of Guminov et al. (2021).

    The problem is to minimise a strongly convex objective subject to ``A_eq @ x == b_eq``.

    Parameters
    ----------
    problem : Constrained
        With `blocks` and `block_minimum`, and no inequalities.
    backtracking : bool
        Search for the Lipschitz constant in place of the line search.
    tol : float, or three
        Stop when the duality gap, the error of the equalities and that of the inequalities are each at most this.
    restart : bool
        Drop the momentum when it overshoots. That is often far faster, but outside the theorem.

    Returns
    -------
    Solution
        With `x`, `value` and `history`, and the `multipliers`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> class Square:
    ...     modulus, norm = 1.0, 2
    ...     value = staticmethod(lambda x: x @ x / 2)
    ...     argmin = staticmethod(lambda slope: -slope)
    >>> def best(y, block):
    ...     return -(3 + y[1 - block]) / 2
    >>> problem = Constrained(Square(), A_eq=[[1, 1, 0], [0, 1, 1]], b_eq=[3, 3], blocks=[0, 1], block_minimum=best)
    >>> primal_dual_aam(problem, tol=1e-2).x.round(1).tolist()
    [1.0, 2.0, 1.0]
    """
    if problem.equalities < problem.size or not problem.blocks:
        raise InputError(
            "Primal-dual AAM needs `blocks` and `block_minimum`, and cannot keep inequalities. Use apdagd."
        )
    name = "primal-dual aam" + "-backtracking" * backtracking
    return _solve(_primal_dual(name, problem, Alternating(problem, backtracking), tol, restart), locals())


@public
def accelerated_gradient(
    function: Callable[[HostArray], tuple[float, HostArray]],
    x0: ArrayLike,
    *,
    setup: Setup | None = None,
    lipschitz: float = 1.0,
    tol: float = 1e-6,
    restart: bool = False,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Minimise a smooth convex function by adaptive accelerated gradient descent (Dvurechensky et al., 2018).

    Parameters
    ----------
    function : callable
        ``function(x)`` returns the value and the gradient.
    x0 : array
    setup : Setup, optional
        The feasible set and its geometry. By default the whole Euclidean space.
    lipschitz : float
        A first guess at that of the gradient.
    tol : float
        Stop when the projected gradient is at most this long.
    restart : bool
        Drop the momentum when it overshoots.

    Returns
    -------
    Solution
        With `x`, `value` and `history`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> accelerated_gradient(lambda x: ((x - 3) @ (x - 3), 2 * (x - 3)), [0.0]).x.round(4).tolist()
    [3.0]
    """
    problem = Smooth(function)
    method = AdaptiveGradient(problem, setup or Euclidean(), check_number("lipschitz", lipschitz))
    return _solve(_minimization("accelerated gradient", problem, method, x0, tol, restart), locals())


@public
def aam(
    problem: Problem,
    x0: ArrayLike,
    *,
    backtracking: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Minimise a smooth function, convex or not, by accelerated alternating minimisation (Guminov et al., 2021).

    Parameters
    ----------
    problem : Smooth
        With any number of `blocks`, and `block_minimum`.
    x0 : array
    backtracking : bool
        Search for the Lipschitz constant in place of the line search.
    tol : float
        Stop when the gradient is at most this long.

    Returns
    -------
    Solution
        With `x`, `value` and `history`.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> bowl = Smooth(lambda x: (x @ x, 2 * x), blocks=[0, 1], block_minimum=lambda x, block: 0.0)
    >>> aam(bowl, [1.0, 2.0]).value < 1e-12
    True
    """
    if not getattr(problem, "blocks", ()):
        raise InputError("AAM needs a Smooth problem with `blocks` and `block_minimum`.")
    name = "aam" + "-backtracking" * backtracking
    return _solve(_minimization(name, problem, Alternating(problem, backtracking), x0, tol, False), locals())


@public
def model_gradient(
    model: Model,
    x0: ArrayLike,
    *,
    lipschitz: float = 1.0,
    adaptive: bool = True,
    modulus: float = 0.0,
    delta: float = 0.0,
    tol: float = 1e-6,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    progress: bool | Listener | None = None,
) -> Solution:
    """Minimise a function of which an inexact model is known, by the gradient method of Stonyakin et al. (2019).

    Parameters
    ----------
    model : Model
    x0 : array
    lipschitz : float
        The model's L; if `adaptive`, a first guess.
    adaptive : bool
    modulus : float
        The model's strong convexity, if any.
    delta : float
        The model's error, for the adaptive method's test of L.
    tol : float
        Stop when L times the step is at most this.

    Returns
    -------
    Solution
        With `x`, `value` and `history`, and the `average` of the iterates.

    Raises
    ------
    InputError
        If the problem, the options or the store cannot be used.
    JobError
        If a line search fails, or the function is not finite.

    Examples
    --------
    >>> from dot.optimize import LinearModel
    >>> model_gradient(LinearModel(lambda x: ((x - 3) @ (x - 3), 2 * (x - 3))), [0.0]).x.round(4).tolist()
    [3.0]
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

    def probe(start: HostArray) -> list[Any]:
        return [model.value(start), model.step(start, lipschitz)]

    job = GeneralJob("model gradient", solver, probe, lipschitz=float(lipschitz), adaptive=bool(adaptive), **numbers)
    return _solve(job, locals())

"""The transport methods against the bounds and recipes of their papers."""

import numpy as np
import ot
import pytest
from scipy.special import logsumexp, xlogy

import dot
from dot.geometry.build import operator_for
from dot.geometry.cost_range import range_of
from dot.problems.marginals import Equal
from dot.solvers.dual.method import METHODS
from dot.solvers.dual.smooth import EntropicDual
from dot.solvers.problem import Transport
from tests.oracles import assert_brackets, dense, histograms, lp_barycenter, lp_transport

N, SPACE = 12, dot.Grid((3, 4), 0.25, "cityblock")
COSTS, (A, B) = dense(SPACE), histograms(np.random.default_rng(0), 2, N, empty=0)
cut_short = pytest.mark.filterwarnings("ignore::dot.errors.ConvergenceWarning")


def greedy_errors(reg):
    """Greenkhorn as Lin et al. print it, on the dense plan: the marginal error after every 2 N updates."""
    plan, wanted = np.exp(-COSTS / reg), np.r_[A, B]
    while True:
        for _ in range(2 * N):
            sums = np.r_[plan.sum(axis=1), plan.sum(axis=0)]
            place = np.argmax(sums - wanted + xlogy(wanted, wanted / sums))
            (plan if place < N else plan.T)[place % N] *= wanted[place] / sums[place]
        yield np.abs(np.r_[plan.sum(axis=1), plan.sum(axis=0)] - wanted).sum()


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3])
def test_sinkhorn_meets_its_iteration_bound(tol):
    reg, smallest = 0.05, min(A.min(), B.min())
    result = dot.transport(A, B, SPACE, reg=reg, tol=tol, method="sinkhorn", anneal=False)
    # Dvurechensky et al., Theorem 1, counts half passes.
    assert 2 * result.iterations <= 2 + 4 * (COSTS.max() / reg - np.log(smallest)) / tol


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3])
def test_greenkhorn_makes_the_updates_of_the_paper_and_no_more(tol):
    """The paper's bound is thousands of times the true count, so the count itself is the bound here."""
    result = dot.transport(A, B, SPACE, reg=0.05, tol=tol, method="greenkhorn", anneal=False)
    expected = np.fromiter(greedy_errors(0.05), float, 100)
    np.testing.assert_allclose(result.history["marginal_error"], expected[: result.iterations], rtol=1e-6)
    # The result's error is taken after trimming the rows, which at most doubles it; the target then halves once.
    assert np.argmax(expected <= tol) < result.iterations <= 1 + np.argmax(expected <= tol / 3)


@cut_short
@pytest.mark.parametrize(
    ("method", "factor"), [("fgm", 2), ("apdagd", 4), ("apdamd", 8), ("aam", 4), ("aam-backtracking", 8)]
)
def test_the_dual_falls_at_the_accelerated_rate(method, factor):
    reg, operator = 0.05, operator_for(SPACE)
    log = ot.sinkhorn(A, B, COSTS, reg, method="sinkhorn_log", stopThr=1e-14, numItermax=10**5, log=True)[1]
    best = reg * np.r_[log["log_u"] - log["log_u"].mean(), log["log_v"] - log["log_v"].mean()]

    def dual(point):
        return reg * logsumexp((point[:N, None] + point[N:] - COSTS) / reg) - point @ np.r_[A, B]

    run = METHODS[method](EntropicDual(Transport(operator, Equal(A[None]), Equal(B[None]), range_of(operator)), reg))
    state = run.start(np.zeros(2 * N))
    for k in range(1, 150):
        run.step(state)
        assert dual(state.point) - dual(best) <= factor * (2 / reg) * (best @ best) / k**2


@pytest.mark.parametrize(
    ("method", "divisor"),
    [("sinkhorn", 4), ("greenkhorn", 4), ("apdamd", 4), ("apdagd", 5), ("aam", 5), ("prox-sinkhorn", 4)],
)
def test_a_recipe_gives_its_accuracy_at_its_regularisation(method, divisor):
    a = np.where(np.arange(N) == 3, 0, A)
    result = dot.transport(a, B, SPACE, atol=0.1, recipe=True, method=method)
    assert_brackets(result, optimum := lp_transport(a, B, COSTS))
    assert result.cost <= optimum + 0.1
    assert result.reg == pytest.approx(0.1 / (divisor * np.log(N)), rel=0.02)
    np.testing.assert_allclose(result.plan.sum(axis=1).compute(), a / a.sum(), atol=1e-12)


@pytest.mark.parametrize("method", ["ibp", "aam", "prox-ibp"])
def test_a_barycenter_recipe_gives_its_accuracy(method):
    result = dot.barycenter([A, B], SPACE, atol=0.2, recipe=True, method=method)
    assert_brackets(result, optimum := lp_barycenter([A, B], [COSTS] * 2, [0.5, 0.5]))
    assert result.cost <= optimum + 0.2


class ProximalPlans:
    """The exact model of the transport cost, with the Kullback-Leibler divergence, on dense plans."""

    def value(self, plan):
        return np.vdot(COSTS, plan)

    def step(self, centre, lipschitz):
        return ot.sinkhorn(A, B, COSTS - lipschitz * np.log(centre), lipschitz, method="sinkhorn_log", stopThr=1e-13)


@cut_short
def test_proximal_sinkhorn_has_the_iterates_of_the_general_method_and_its_rate():
    general = dot.optimize.model_gradient(ProximalPlans(), np.outer(A, B), lipschitz=0.5, adaptive=False, max_iter=8)
    result = dot.transport(A, B, SPACE, method="prox-sinkhorn", prox_weight=0.5, reg=0.5 / 8, tol=1e-10)
    np.testing.assert_allclose(np.unique(result.history["reg"])[::-1], 0.5 / np.arange(1, 9))
    np.testing.assert_allclose(result.plan.compute(), general.x, atol=1e-8)
    assert result.cost - lp_transport(A, B, COSTS) <= 0.5 * 2 * np.log(N) / 8  # Theorem 3, with R**2 <= 2 ln n


def test_the_adaptive_weight_halves_while_inner_problems_are_easy():
    regs = np.unique(dot.barycenter([A, B], SPACE, method="prox-ibp", reg=0.05).history["reg"])[::-1]
    np.testing.assert_allclose(1 / np.diff(1 / regs)[:3], COSTS.max() / np.array([2, 4, 8]))

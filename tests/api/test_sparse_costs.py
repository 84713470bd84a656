"""A sparse cost, in which what is not stored is forbidden."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import dot
from dot.solvers.network import routing
from tests.oracles import assert_brackets, lp_barycenter, lp_transport

RANDOM = np.random.default_rng(0)
STEPS = np.abs(np.arange(14)[:, None] - np.arange(14))
DENSE = np.where(STEPS <= 5, STEPS * (1 + RANDOM.random(STEPS.shape)), np.inf)
SPARSE = sparse.coo_array((DENSE[STEPS <= 5], np.nonzero(STEPS <= 5)))  # with its zeros
MEASURES = RANDOM.dirichlet(np.full(14, 5.0), 3)


@pytest.mark.parametrize("form", [sparse.coo_array, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("options", [{}, {"reg": 0.3}, {"mass": 0.8}, {"method": "sinkhorn"}, {"method": "exact"}])
def test_transport(form, options):
    a, b, _ = MEASURES
    result = dot.transport(a, b, dot.Matrix(form(SPARSE)), **options)
    assert result.converged
    assert_brackets(result, lp_transport(a, b, DENSE, options.get("mass")))
    assert not np.asarray(result.plan)[STEPS > 5].any()


def test_barycenter_and_pairwise(client):
    space = dot.Matrix(SPARSE)
    assert_brackets(dot.barycenter(MEASURES, space, client=client), lp_barycenter(MEASURES, [DENSE] * 3, [1 / 3] * 3))
    costs = dot.pairwise(MEASURES, space=space, client=client).cost
    assert costs[2, 0] == pytest.approx(lp_transport(MEASURES[2], MEASURES[0], DENSE))


def test_memory_is_in_proportion_to_the_entries():
    size = 20_000
    rows = np.arange(size).repeat(2)
    columns = (rows + np.tile([0, 1], size)) % size
    space = dot.Matrix(sparse.coo_array((np.tile([0.0, 2.0], size), (rows, columns))))
    a = np.tile([3.0, 1.0], size // 2)
    dot.transport(*MEASURES[:2], dot.Matrix(SPARSE))  # compiles
    tracemalloc.start()
    try:
        result = dot.transport(a, np.ones(size), space)
        assert tracemalloc.get_traced_memory()[1] < 2000 * size
    finally:
        tracemalloc.stop()
    assert result.cost == pytest.approx(0.5)


def test_a_store_tells_sparse_costs_apart(tmp_path):
    dot.transport(*MEASURES[:2], dot.Matrix(SPARSE), store=tmp_path / "out.zarr")
    with pytest.raises(dot.InputError, match="another job"):
        dot.transport(*MEASURES[:2], dot.Matrix(SPARSE * 2), store=tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        (sparse.coo_array(([1.0, np.nan], ([0, 1], [0, 1]))), "NaN in the cost at row 1, column 1"),
        (sparse.coo_array(([1.0, 1.0, 1.0], ([0, 0, 1], [0, 0, 1]))), "more than once"),
        (sparse.eye_array(2), "DIA"),
        (sparse.csr_array((2, 2)), "infeasible"),
        (sparse.eye_array(2).tocsr(), "infeasible"),
    ],
)
def test_bad_costs(costs, message):
    with pytest.raises(dot.InputError, match=message):
        dot.transport([1, 2], [2, 1], dot.Matrix(costs))


@pytest.mark.parametrize("costs", [DENSE, SPARSE])
def test_forbidden_moves_are_solved_once(costs, monkeypatch):
    monkeypatch.delattr(routing, "_cheapest_plan")
    assert dot.transport(*MEASURES[:2], dot.Matrix(costs)).converged

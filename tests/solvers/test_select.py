"""What `auto` chooses, and that it says so everywhere."""

import json
import re

import numpy as np
import pytest

import dot
from dot.geometry.build import operator_for
from dot.geometry.cost_range import range_of
from dot.geometry.costs import NAMED, Cost
from dot.problems.request import Goal, Request
from dot.solvers.entropic.coarse import ANDERSON
from dot.solvers.prepared import PreparedTransport
from tests.oracles import assert_brackets, dense, histograms, lp_barycenter, lp_transport

RANDOM = np.random.default_rng(0)
SMALL, LARGE = RANDOM.random((2, 5, 5)), RANDOM.random((2, 90, 90))


@pytest.mark.parametrize(
    ("pair", "options", "solver"),
    [
        (SMALL, {}, "simplex"),
        (SMALL[:, 0], {}, "line"),
        (LARGE[[0, 0]], {}, "identity"),
        (LARGE, {}, "sinkhorn-multigrid"),
        (LARGE, {"cost": "cityblock"}, "sinkhorn-anderson"),
        (LARGE, {"cost": "euclidean"}, "sparse-simplex"),
        (SMALL, {"reg": 1}, "sinkhorn-anderson"),
        (SMALL, {"dtype": "float32"}, "sinkhorn-anderson"),
        (SMALL, {"chunks": 5}, "sinkhorn-anderson"),
        (SMALL, {"regularizer": "l2"}, "lbfgs"),
        (SMALL, {"regularizer": "l2", "mass": 1}, "apdagd"),
        (SMALL, {"method": "aam"}, "aam"),
    ],
)
def test_the_choice(pair, options, solver):
    plan = dot.transport(*pair, dry_run=True, **options)
    assert plan.solver == solver and f"solver: {solver} ({plan.reason})" in str(plan)


@pytest.mark.parametrize("job", ["barycenter", "pairwise", "transport"])
def test_it_is_shown_and_stored(job, cli):
    command = job, *["sample:rings"] * (2 if job == "transport" else 1), "--resize", 6
    planned = json.loads(cli(*command, "--dry-run", "--json")[1])
    assert planned["solver"] != "auto" and planned["reason"]
    for text in (cli(*command, "-o", "out.zarr")[1], cli("show", "out.zarr")[1], repr(dot.open("out.zarr"))):
        assert planned["solver"] in text and planned["reason"] in text
    assert dot.open("out.zarr").method == "auto"


def test_a_prepared_solver_is_called_again_from_its_last_answer():
    grid = dot.Grid((6, 6))
    operator = operator_for(grid)
    prepared = PreparedTransport(ANDERSON, operator, range_of(operator), Request("auto", Goal(rtol=0.01)))
    a, b, noise = histograms(np.random.default_rng(1), 3, 36, empty=0)
    first = prepared.solve(a, b)
    second = prepared.solve(0.999 * a + 0.001 * noise, b, first.bounds.warm_start())
    assert_brackets(first.bounds, lp_transport(a, b, dense(grid)))
    assert_brackets(second.bounds, lp_transport(0.999 * a + 0.001 * noise, b, dense(grid)))
    assert second.iterations < first.iterations / 2


def test_a_new_cost_needs_only_its_class(monkeypatch):
    monkeypatch.setitem(NAMED, "quartic", None)  # so that it is taken out again

    class Quartic(Cost):
        name, power, on_grids = "quartic", 4, True

        def between(self, x, y):
            return ((x[:, None, :] - y[None, :, :]) ** 2).sum(axis=2) ** 2

    measures, costs = histograms(np.random.default_rng(2), 2, 12), dense(dot.Grid((3, 4))) ** 2
    grid = dot.Grid((3, 4), cost="quartic")
    assert_brackets(dot.transport(*measures, grid), optimum := lp_transport(*measures, costs))
    assert dot.pairwise(measures, grid).cost[0, 1] == pytest.approx(optimum)
    assert_brackets(dot.barycenter(measures, grid, rtol=0.05), lp_barycenter(measures, [costs] * 2, [0.5, 0.5]))


def test_the_simplex_gets_all_the_memory_that_is_left_and_a_lack_is_told():
    clouds = list(map(dot.Cloud, np.random.default_rng(3).random((2, 100_000, 3))))
    roomy = dot.transport(*clouds, memory_limit=300e6, dry_run=True)
    assert roomy.solver == "sparse-simplex" and 250e6 < roomy.memory_per_worker < 300e6
    tight = dot.transport(*clouds, memory_limit=200e6, dry_run=True)
    assert tight.solver == "sinkhorn-anderson"
    lacking = int(re.fullmatch(r"sparse-simplex should be quicker, but a solve lacks (\d+) MB .*", tight.reason)[1])
    for more, solver in ((lacking - 1, tight.solver), (lacking, roomy.solver)):
        assert dot.transport(*clouds, memory_limit=200e6 + 1e6 * more, dry_run=True).solver == solver

import numpy as np
import pytest

import dot
from tests.oracles import assert_brackets, histograms, lp_transport


@pytest.mark.parametrize("seed", range(60))
def test_degenerate_and_forbidden_problems_reach_the_lp_optimum(seed):
    random = np.random.default_rng(seed)
    n, k = random.integers(1, 25, 2)
    costs = random.integers(-2, 3, (n, k)).astype(float) if seed % 2 else random.random((n, k))
    a, b = (np.ones(n), np.ones(k)) if seed % 3 else (histograms(random, 1, n)[0], histograms(random, 1, k)[0])
    if seed % 4 == 0:
        costs[random.random((n, k)) < 0.6] = np.inf
    if (optimum := lp_transport(a, b, costs)) == np.inf:
        with pytest.raises(dot.InputError, match="infeasible"):
            dot.transport(a, b, dot.Matrix(costs))
        return
    for result in (
        dot.transport(a, b, dot.Matrix(costs), rtol=1e-10, atol=1e-12),
        dot.transport(a, b, dot.Matrix(costs)),
    ):
        assert_brackets(result, optimum)
        assert result.cost == pytest.approx(optimum, abs=1e-9)
    in_loop = dot.pairwise([a], dot.Matrix(costs), others=[b])
    assert in_loop.cost[0, 0] == pytest.approx(optimum, abs=1e-9) == in_loop.lower[0, 0]

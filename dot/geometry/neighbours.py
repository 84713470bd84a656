"""The nearest neighbours of points, and diffusion along the graph that they form."""

from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import through_host, to_host
from dot.kernels.paths import Arcs
from dot.kernels.triangular import SIDES, solve_ldl
from dot.parallel import limits

_NEIGHBOURS = 8
MOST_FACTORED = 20_000  # bins. Beyond, factors take gigabytes, and minutes in which no limit is heeded.


class Neighbours(NamedTuple):
    """For each point, nearest first."""

    numbers: HostArray  # (n, count)
    steps: HostArray  # (n, count, d): the way there
    weights: HostArray  # a Gaussian as wide as the nearer half of them; they sum to one


def nearest(among: HostArray, points: HostArray, count: int) -> Neighbours:
    """Both sets are (d, n)."""
    from scipy.spatial import KDTree

    distances, numbers = KDTree(among.T).query(points.T, range(1, min(count, among.shape[1]) + 1))
    variance = np.mean(distances**2, axis=1, keepdims=True) / 2
    weights = np.exp(-(distances**2) / np.maximum(variance, 1e-300))
    return Neighbours(numbers, among.T[numbers] - points.T[:, None], weights / weights.sum(axis=1, keepdims=True))


def among_points(points: HostArray, variance: float) -> Any:
    """The conductances for unit mass on points (d, n), which may lie on a curve or a surface.

    Along its arcs, each point sees a smooth function's gradient through the covariance of those arcs.
    Dividing by a typical eigenvalue of that needs neither the points' density nor their dimension.
    """
    from scipy import sparse

    numbers, steps, weights = nearest(points, points, _NEIGHBOURS)
    spread = np.einsum("nk,nkd,nke->nde", weights, steps, steps)
    eigenvalue = np.einsum("nde,nde->n", spread, spread) / np.maximum(np.einsum("ndd->n", spread), 1e-300)
    conductances = weights / np.maximum(eigenvalue, 1e-6 * variance)[:, None]
    firsts = np.arange(0, numbers.size + 1, numbers.shape[1])
    return sparse.csr_array((conductances.ravel(), numbers.ravel(), firsts), shape=(len(numbers),) * 2)


def along_edges(near: Arcs, dimensions: int, step: float) -> Any:
    """The same for edges that lead evenly in all directions."""
    from scipy import sparse

    degrees = np.diff(near.firsts)
    conductances = dimensions / (degrees.repeat(degrees) * np.maximum(near.lengths, 0.01 * step) ** 2)
    return sparse.csr_array((conductances, near.targets, near.firsts), shape=(len(degrees),) * 2)


def inverse_diffusion(conductances: Any, mass: HostArray, variance: float, width: float) -> "Factors | Cycle":
    """The inverse of ``-div(mass * variance * grad)``, on a space that is `width` across."""
    from scipy import sparse

    mass = to_host(mass)
    arcs = sparse.diags_array(mass * variance) @ conductances
    arcs = arcs + arcs.T
    # A leak, as weak as diffusion across all of the points, keeps the parts of a split graph from drifting.
    leak = mass * variance / width**2 / 10
    laplacian = sparse.diags_array(arcs.sum(axis=1) + leak) - arcs
    return Factors(laplacian) if len(mass) <= MOST_FACTORED else Cycle(laplacian)


class Cycle:
    """One cycle of algebraic multigrid (Ruge and Stüben, 1987). Its time and memory grow only as the bins do."""

    def __init__(self, laplacian: Any) -> None:
        import pyamg
        from scipy.sparse import csr_array

        rows = laplacian.tocsr()
        rows = csr_array((rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape)
        self._cycle = pyamg.ruge_stuben_solver(rows, max_coarse=200, coarse_solver="splu").aspreconditioner()

    def solve(self, sources: HostArray) -> HostArray:
        return through_host(lambda rows: np.array([self._cycle @ row for row in limits.heeded(rows)]), sources)


class Factors:
    def __init__(self, laplacian: Any) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        factors = splu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        # Without pivoting these are L and D L'. SuperLU's own solve takes ten times as long for many rows.
        self._lower = sparse.tril(factors.L, -1, format="csc")
        self._diagonal = factors.U.diagonal()
        self._places = factors.perm_c

    def solve(self, sources: HostArray) -> HostArray:
        return through_host(self._solve, sources)

    def _solve(self, sources: HostArray) -> HostArray:
        lower = self._lower
        found = np.empty(sources.shape)
        for first in range(0, len(sources), SIDES):
            some = sources[first : first + SIDES]
            x = np.zeros((some.shape[1], SIDES))
            x[self._places, : len(some)] = some.T
            solve_ldl(lower.indptr, lower.indices, lower.data, self._diagonal, x)
            found[first : first + SIDES] = x[self._places, : len(some)].T
        return found

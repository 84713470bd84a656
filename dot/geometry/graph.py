"""`dot.Graph`."""

from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError, require_choice
from dot.geometry.bins import Bins
from dot.geometry.domain import Domain
from dot.geometry.names import Names, names_along, order_for
from dot.geometry.paths import arcs_of, sources_of
from dot.geometry.values import numbers
from dot.kernels.paths import Arcs


class Graph(Domain):
    """Bins at the nodes of an undirected graph. Mass moves along shortest paths.

    Parameters
    ----------
    lengths : SciPy sparse array of shape (n, n)
        The length of each edge, in either direction or both. A stored zero is an edge of no length. In a dense
        array, 0 and inf mean that there is no edge. The labels of a data frame or an xarray are matched with the
        names of the measures' bins.
    cost : {"sqgeodesic", "geodesic"}
        The squared length of the shortest path, or that length.

    Examples
    --------
    >>> import dot
    >>> road = Graph([[0, 2, 0], [0, 0, 3], [0, 0, 0]], cost="geodesic")
    >>> round(dot.transport([1, 0, 0], [0, 0, 1], road).cost, 6)
    5.0
    """

    kind = "graph"

    def __init__(self, lengths: Any, cost: str = "sqgeodesic") -> None:
        from scipy import sparse

        require_choice("cost on a graph", cost, ("sqgeodesic", "geodesic"))
        given = lengths if sparse.issparse(lengths) else numbers(lengths, "the lengths of the edges", masked=0.0)
        if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
            raise InputError(f"Expected the lengths of the edges to have shape (n, n), but the shape is {given.shape}.")
        self._names = (names_along(lengths, 0),) * 2
        if (order := order_for(names_along(lengths, 1), self._names[0], "the graph's rows and columns")) is not None:
            given = given[:, order]
        edges = sparse.coo_array(given)
        values = numbers(edges.data, "the lengths of the edges")
        rows, columns, values = (part[values != np.inf] for part in (edges.row, edges.col, values))
        if (bad := np.flatnonzero(~((values >= 0) & (values < 1e130)))).size:
            raise InputError(
                f"The edge from node {rows[bad[0]]} to node {columns[bad[0]]} has the length {values[bad[0]]:g}. "
                "Lengths must be numbers from 0 to 1e130."
            )
        self.shape = (int(given.shape[0]),)
        self.cost = cost
        self._edges = arcs_of(self.shape[0], rows, columns, values)
        longest = -arcs_of(self.shape[0], rows, columns, -values).lengths
        if (bad := np.flatnonzero(longest > self._edges.lengths * (1 + 1e-9))).size:
            raise InputError(
                f"The edge between nodes {sources_of(self._edges)[bad[0]]} and {self._edges.targets[bad[0]]} has two "
                f"lengths, {self._edges.lengths[bad[0]]:g} and {longest[bad[0]]:g}. A graph is undirected: keep one. "
                "For moves that cost more one way, give a dot.Matrix."
            )

    @classmethod
    def from_arrays(cls, firsts: HostArray, targets: HostArray, lengths: HostArray, cost: str) -> "Graph":
        """From what a store holds."""
        from scipy.sparse import csr_array

        return cls(csr_array((lengths, targets, firsts), shape=(len(firsts) - 1,) * 2), cost)

    def aligned(self, bins: Bins, rows: Names | None, columns: Names | None) -> "Graph":
        if (order := order_for(self._names[0], rows or columns, "the bins and of the graph's nodes")) is None:
            return self
        numbers = np.argsort(order)
        edges = arcs_of(len(order), numbers[sources_of(self._edges)], numbers[self._edges.targets], self._edges.lengths)
        return Graph.from_arrays(*edges, self.cost)

    def __repr__(self) -> str:
        return f"Graph({self.shape[0]} nodes, {len(self._edges.targets) // 2} edges, cost={self.cost!r})"

    @property
    def arrays(self) -> dict[str, HostArray]:
        return self._edges._asdict()

    @property
    def is_open(self) -> HostArray:
        return np.ones(self.shape, bool)

    @property
    def near(self) -> Arcs:
        return self._edges

    def _arcs(self) -> Arcs:
        return self._edges

    def place(self, number: int) -> str:
        return f"node {number}"

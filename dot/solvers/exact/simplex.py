"""The network simplex on a dense block of costs."""

from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.exact.vertex import certify_arcs
from dot.solvers.network.dense import MOST_ENTRIES, Network
from dot.solvers.problem import Certificate
from dot.solvers.state import Progress, record, stored

_ENTRY_SECONDS = 4e-8
_DOUBLES_AT = 500  # bins a side, as the passes grow in number


@record("simplex")
class SimplexState(Progress):
    tree: HostArray = stored("tree")
    flow: HostArray = stored("flow")
    price: HostArray = stored("price")

    @property
    def basis(self) -> tuple[HostArray, HostArray, HostArray]:
        return self.tree, self.flow, self.price


class Simplex:
    """An iteration is one pass over the costs."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._bounds: tuple[int, Certificate] | None = None

    @cached_property
    def network(self) -> Network:
        return Network.of(self.instance.problem)

    def start(self) -> SimplexState:
        tree, flow, price = self.network.first_tree()
        return SimplexState(tree=tree, flow=flow, price=price)

    def step(self, state: SimplexState) -> None:
        cost, bound, is_final = self.network.improve(state.basis)
        state.iterations += 1
        state.report = {"reg": 0.0, "marginal_error": 0.0, "cost": cost, "lower": min(bound, cost)}
        if is_final:
            state.status = self.finish(state).verdict(self.instance.request.goal)

    def finish(self, state: SimplexState) -> Certificate:
        if self._bounds is None or self._bounds[0] != state.iterations:
            prices = -state.price[len(self.network.a) :]
            arcs = self.network.tree_arcs(state.basis)
            self._bounds = state.iterations, certify_arcs(self.instance.problem, self.network, arcs, prices)
        return self._bounds[1]


def _seconds(outline: Outline) -> Any:
    if outline.geometry.stored_entries is not None:
        return np.inf
    entries = outline.entries
    per_entry = _ENTRY_SECONDS * (1 + np.sqrt(entries) / _DOUBLES_AT) + 1e-10 * outline.geometry.dimensions
    return np.where(entries <= MOST_ENTRIES, 1e-5 + entries * per_entry, np.inf)


SIMPLEX = Candidate(
    name="simplex",
    build=Simplex,
    resumes=lambda state: isinstance(state, SimplexState),
    seconds=_seconds,
    dense_bytes=lambda outline: 24 * outline.entries,
    takes_reg=False,
    takes_start=False,
)

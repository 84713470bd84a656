"""The network simplex on a dense block of costs."""

from functools import cached_property
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.solvers.candidate import Candidate, Instance, Outline
from dot.solvers.exact.vertex import certify_arcs
from dot.solvers.network.dense import MOST_ENTRIES, Network
from dot.solvers.problem import Certificate
from dot.state import Progress, record, stored

_ENTRY_SECONDS = 6e-8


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
        prices = -state.price[len(self.network.a) :]
        return certify_arcs(self.instance.problem, self.network, self.network.tree_arcs(state.basis), prices)


def _seconds(outline: Outline) -> Any:
    return np.where(outline.entries <= MOST_ENTRIES, 1e-5 + outline.entries * _ENTRY_SECONDS, np.inf)


SIMPLEX = Candidate(
    name="simplex",
    build=Simplex,
    resumes=lambda state: isinstance(state, SimplexState),
    seconds=_seconds,
    dense_bytes=lambda outline: 24 * outline.entries,
    takes_reg=False,
    takes_start=False,
)

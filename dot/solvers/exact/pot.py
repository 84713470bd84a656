"""POT's network simplex, as ``method="exact"``: a second opinion."""

import warnings
from dataclasses import replace

import numpy as np

from dot.errors import InputError, JobError
from dot.solvers.bounds.sparse_rounding import round_entries
from dot.solvers.candidate import Candidate
from dot.solvers.exact.vertex import OneStep, certify_arcs
from dot.solvers.network.dense import Network
from dot.solvers.problem import Certificate, Entries, TransportPlan
from dot.solvers.state import Progress, Status

_OPTIMAL = 1
_OUT_OF_PIVOTS = 3


class Pot(OneStep):
    """The user's max_iter counts pivots."""

    is_optimal = False

    def solve(self) -> Certificate:
        try:
            import ot
        except ImportError:
            raise InputError('method="exact" needs POT: install dask-ot with the extra [exact].') from None

        network = Network.of(self.problem)
        most_pivots = min(self.instance.request.max_iter or 2**62, 2**62)
        # POT's tolerances are absolute, and it takes no negative costs well.
        low = network.cost.min()
        unit = np.ptp(network.cost) or 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status is checked below
            plan, log = ot.emd(network.a, network.b, (network.cost - low) / unit, most_pivots, log=True)
        if log["result_code"] not in (_OPTIMAL, _OUT_OF_PIVOTS):
            raise JobError(f"POT's network simplex failed: {log['warning']}")
        self.is_optimal = log["result_code"] == _OPTIMAL
        found = certify_arcs(self.problem, network, Entries.of(plan), log["v"] * unit, self.is_optimal)
        if self.is_optimal:
            return found
        assert found.plan is not None
        entries, cost, certified, _ = round_entries(self.problem, found.plan.entries)  # it may lack mass
        return replace(found, cost=cost, objective=cost, certified=certified, plan=TransportPlan(entries))

    def step(self, state: Progress) -> None:
        super().step(state)
        if not self.is_optimal and state.status != Status.CONVERGED:
            state.status = Status.MAX_ITER


EXACT = Candidate(
    name="exact",
    method="exact",
    build=Pot,
    resumes=Pot.resumes,
    seconds=lambda outline: 1e-3 + 1e-7 * outline.entries,
    dense_bytes=lambda outline: 48 * outline.entries,
    takes_reg=False,
    takes_start=False,
)

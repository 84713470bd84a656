"""One solver with all that ties it to its workers and its store. `driver.py` makes a job of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from dot.execution.workers.executor import Executor
from dot.solvers.state import Progress, Solver

if TYPE_CHECKING:
    from dot.store.checkpoint import Slot
    from dot.store.root import Store

Variables: TypeAlias = dict[str, Any]


class Solve(ABC):
    """This base runs wholly in the driver's process."""

    kind: str
    solver: Solver
    executor: Executor
    has_sequel = False  # more solves follow, so even a state that has converged is worth saving
    workers_write = False  # to the store, so they must see it
    keeps_potentials = False  # in the store, for a later job to start from
    is_split = False  # its vectors are Dask arrays

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """Its `settings`, `layout`, `solver` and `reason`, as a result and a store hold them."""

    @abstractmethod
    def fingerprint(self) -> Mapping[str, Any]:
        """What tells its input from any other."""

    def confirms(self, variables: Variables) -> bool:
        """Whether a user's function, which no hash can identify, gives at a stored solution what it gave then."""
        return True

    def is_answered_by(self, variables: Variables) -> bool:
        """For a finished store of format 1, whose `converged` could rest on an allowance that was far too wide."""
        return True

    def place(self) -> None:  # noqa: B027
        """Load the problem on the workers that are there now."""

    def ask_for_workers(self) -> None:  # noqa: B027
        """Tell a cluster that adapts how many would help."""

    def stepped(self, state: Progress) -> Progress:
        self.solver.step(state)
        return state

    def result(self, state: Progress) -> Variables:
        """The variables of the result, beyond those that the driver knows."""
        return dict(self.solver.finish(state))

    def so_far(self, state: Progress | None) -> Variables:
        """What is known without another pass, if the last one was given up. `state` may be half way through that."""
        raise NotImplementedError("nothing that this job runs can be given up")

    def delivered(self, variables: Variables, store: "Store | None") -> Variables:
        """With those that are still on the workers brought to the store, or else here."""
        return variables

    def completed(self, variables: Variables) -> Variables:
        """With what takes further solves."""
        return variables

    def save(self, state: Any, slot: "Slot") -> Progress:
        """Have the workers write their part to `slot`, and return the part that the driver writes."""
        return state

    def load(self, saved: Any, slot: "Slot") -> Progress:
        return saved

    def save_potentials(self, slot: "Slot") -> None:  # noqa: B027
        """For a job that `keeps_potentials`."""

"""`dot.open`."""

from typing import Any

from dot.jobs.barycenter_result import BarycenterResult
from dot.jobs.keeping import stored_variables
from dot.jobs.minimize_result import Solution
from dot.jobs.pairwise_store import stored_result
from dot.jobs.results import Path
from dot.jobs.scaling import as_dataset
from dot.jobs.transport_result import TransportResult
from dot.store.root import Store


def open(store: Path) -> Any:
    """The result that a job stored, finished or not. A job may still be running on the store.

    A barycenter or transport job that is not finished shows the last result that it saved; before the first,
    its numbers are NaN and its arrays None. The matrices of a pairwise job are read on first use.
    """
    opened = Store(store)
    kind = opened.attributes["kind"]
    if kind == "pairwise":
        return stored_result(opened)
    if kind == "scaling":
        return as_dataset(stored_variables(opened))
    result = {"barycenter": BarycenterResult, "transport": TransportResult, "optimize": Solution}[kind]
    return result(stored_variables(opened), opened.attributes["settings"], opened.attributes["layout"])

"""`dot.open`."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dot.api.scaling import as_dataset
from dot.api.shared import Location
from dot.errors import InputError
from dot.problems.shapes import COST_NAME
from dot.results.barycenter import BarycenterResult
from dot.results.channels import folder_of, joined
from dot.results.embedding import EmbeddingResult
from dot.results.groups import GroupsResult
from dot.results.kmeans import KMeansResult
from dot.results.labelled import LabelledBarycenterResult, LabelledDistanceResult
from dot.results.nearest import NearestResult
from dot.results.pairwise import PairwiseResult
from dot.results.shapes import ShapeResult
from dot.results.solution import Solution
from dot.results.transport import TransportResult
from dot.store.checkpoint import stored_variables
from dot.store.released import study_of_today
from dot.store.root import Store, attributes

if TYPE_CHECKING:
    import xarray

    Stored: TypeAlias = (
        BarycenterResult
        | GroupsResult
        | LabelledBarycenterResult
        | LabelledDistanceResult
        | TransportResult
        | PairwiseResult
        | NearestResult
        | KMeansResult
        | EmbeddingResult
        | Solution
        | xarray.Dataset
    )


def open(
    store: Location,
) -> "Stored":
    """The result that a job stored, finished or not. A job may still be running on the store.

    Parameters
    ----------
    store : str or path

    Returns
    -------
    The result of the call that made the store
        A barycenter or transport that is not finished shows the last result that it saved; before the first,
        its numbers are NaN and its arrays None. The matrices of a pairwise job are read on first use.

    Raises
    ------
    InputError
        If there is no store of ours, or it is damaged, or of a later format.

    Examples
    --------
    >>> import tempfile, dot
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dot.transport([1, 0], [0, 1], store=folder)
    ...     round(dot.open(folder).cost, 6)
    1.0
    """
    opened = Store(store)
    kind = opened.attributes["kind"]
    if kind == "pairwise":
        return PairwiseResult.in_store(opened)
    if kind == "nearest":
        return NearestResult.in_store(opened)
    for labelled in (LabelledBarycenterResult, LabelledDistanceResult):
        if kind == labelled._kind:
            return labelled.in_store(opened)
    variables = stored_variables(opened)
    if kind == "channels":
        shares = [variables[name] for name in sorted(variables)]
        present = np.flatnonzero(shares[0][0] if shares else [1]).tolist()
        stores = [f"{opened.location}/{folder_of(number)}" for number in present]
        if not all(map(attributes, stores)):
            raise InputError("This job has not reached all its channels yet. Try again later, or run it again.")
        return joined(opened.attributes["settings"], shares, list(map(open, stores)))
    if kind in ("groups", "kmeans"):
        return (GroupsResult if kind == "groups" else KMeansResult).of(variables, opened.attributes)
    if kind == "embedding":
        return EmbeddingResult(variables, {"layout": {"dimensions": {}}} | opened.attributes)
    if kind == "scaling":
        return as_dataset(study_of_today(variables) if variables else variables)
    if kind == "barycenter":
        return BarycenterResult.in_store(variables, opened)
    if kind == "transport" and opened.attributes["settings"]["cost"] == COST_NAME:
        return ShapeResult(variables, opened.attributes)
    return (TransportResult if kind == "transport" else Solution)(variables, opened.attributes)

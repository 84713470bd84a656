"""`dot.embed`."""

import os
from typing import Any

from dot.api.open import open as open_store
from dot.api.shared import Client, Listener, Location, Measure, Measures, answered, public
from dot.geometry.spaces import Space
from dot.problems.batch import Embedding, Reference
from dot.problems.measures import measure_from, measures_from
from dot.problems.options import Options
from dot.results.barycenter import BarycenterResult
from dot.results.embedding import EmbeddingResult


def _reference(given: Any) -> Reference:
    if isinstance(given, str | os.PathLike):
        from dot.store.root import attributes

        if (attributes(os.fspath(given)) or {}).get("kind") in ("embedding", "barycenter"):
            given = open_store(given)
    if isinstance(given, EmbeddingResult | BarycenterResult):
        return given._as_reference()
    return Reference(measure_from(given, "the reference"))


@public
def embed(
    measures: Measures,
    space: Space | None = None,
    *,
    reference: "Measure | EmbeddingResult | None" = None,
    cost: str | None = None,
    density: bool | None = None,
    rtol: float | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    progress: bool | Listener | None = None,
    client: Client | None = None,
    worker_timeout: float | None = None,
    memory_limit: float | str | None = None,
) -> EmbeddingResult:
    """A vector for each measure, such that their Euclidean distances approach the Wasserstein distances W2.

    This is linearised transport (Wang et al., 2013): one solve from a reference to each measure, in place of one for
    each pair. It is an approximation, with no bounds, so its error is measured on the pairs of 20 of the measures.
    A space that is not flat is first laid out in a flat one, which adds to that error.

    Parameters
    ----------
    measures : array of shape (m, ...), list, or path
        As for `barycenter`.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie. Its cost must be a squared distance. By default it follows from the measures.
    reference : measure, EmbeddingResult or path, optional
        By default the barycenter of up to 500 of the measures. Give an earlier result, or its store, to place new
        measures beside its own.
    cost : str, optional
        Between clouds, or on the default grid: "sqeuclidean" (the default), "cosine" or "sqgreatcircle".
    rtol : float, optional
        The accuracy of each solve, by default 0.01.

    Returns
    -------
    EmbeddingResult
        With `vectors`, `reference` and `error`.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed. What was stored is kept.

    Warns
    -----
    ConvergenceWarning
        If some solve stopped short.

    Examples
    --------
    >>> vectors = embed([[1, 0, 0, 0], [0, 0, 0, 1]]).vectors
    >>> round(float(((vectors[0] - vectors[1]) ** 2).sum() ** 0.5), 6)
    3.0
    """
    options = Options.among(locals())
    given = None if reference is None else _reference(reference)
    return answered(Embedding.of(measures_from(measures), space, options, given), options)

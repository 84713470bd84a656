"""`dot.kmeans`."""

from dot.api.shared import Client, DeviceName, Listener, Location, Measures, answered, public
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Space
from dot.problems.batch import Clustering
from dot.problems.measures import measures_from
from dot.problems.options import Options
from dot.results.kmeans import KMeansResult

_RTOL = 0.005


@public
def kmeans(
    measures: Measures,
    space: Space | None = None,
    *,
    k: int,
    seed: int = 0,
    cost: str | Minkowski | CostFunction | None = None,
    density: bool | None = None,
    rtol: float = _RTOL,
    max_iter: int | None = None,
    max_time: float | None = None,
    store: Location | None = None,
    overwrite: bool = False,
    progress: bool | Listener | None = None,
    client: Client | None = None,
    worker_timeout: float | None = None,
    device: DeviceName = "cpu",
    memory_limit: float | str | None = None,
) -> KMeansResult:
    """Clusters of measures, each around its barycenter.

    The problem is to minimise the mean cost from each measure to the nearest of k centres. Each round moves the
    centres to barycenters, and then finds the nearest as `nearest` does, so lower bounds skip most pairs. A round
    that would raise the cost is not taken, and no cluster is left empty. The optimum is a local one.

    Parameters
    ----------
    measures : array of shape (m, ...), list, or path
        As for `barycenter`. The centres of Clouds are on free points, and so need the squared cost.
    space : Grid, Points, Matrix, Globe, Mesh or Graph, optional
        Where the bins lie, and so the costs C. By default that follows from the measures. Clouds need none.
    k : int
    seed : int
        Of the k-means++ start. It gives the same answer on any number of workers.
    rtol : float
        The accuracy of each cost. The job ends once a round lowers their mean by less than this share.
    max_iter : int, optional
        Stop after this many rounds, by default 100.

    Returns
    -------
    KMeansResult
        With `assignment`, `barycenter` and `cost`.

    Raises
    ------
    InputError
        If the input, the options or the store cannot be used. Nothing was changed.
    JobError
        If the cluster, the disk or the numbers failed, or `max_time` ran out before the first assignment.

    Warns
    -----
    ConvergenceWarning
        If a limit stopped it.

    Examples
    --------
    >>> found = kmeans([[9, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 9]], k=2).assignment
    >>> bool(found[0] == found[1] != found[2] == found[3])
    True
    """
    options = Options.among(locals())
    return answered(Clustering.of(measures_from(measures), space, options, k, seed), options)

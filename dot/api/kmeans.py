"""`dot.kmeans`."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dot.api import composite
from dot.api.barycenter import barycenter
from dot.api.composite import Piece
from dot.api.groups import barycenters
from dot.api.nearest import nearest
from dot.api.pairwise import pairwise
from dot.api.shared import Client, DeviceName, Listener, Location, Measures, public
from dot.arrays import HostArray
from dot.arrays.functions import to_host
from dot.errors import InputError, JobError, quietly
from dot.execution.deadline import Deadline
from dot.execution.persistence import check_store
from dot.execution.progress import listening
from dot.execution.record import Recording, recording
from dot.geometry.costs import CostFunction, Minkowski
from dot.geometry.spaces import Cloud, Space
from dot.geometry.values import is_missing, masses_in
from dot.io.collection import Collection, at_hand, has_clouds, taken
from dot.problems.measures import labels_of, measures_from, without_dust
from dot.problems.options import Options, check_number
from dot.problems.pairwise import PairwiseProblem
from dot.results import domains
from dot.results.barycenter import BarycenterResult
from dot.results.kmeans import KMeansResult
from dot.solvers.state import Status

_RTOL = 0.005
_ROUNDS = 100
_BLUR = 0.15  # of a cluster's mean cost: the regularisation of its barycenter
_MOST_PASSES = 300
_ROUGH = 3e-3  # its marginal error. The next assignment measures what the centre is worth.


class _Unfinished(Exception):
    pass


class _Clustering(NamedTuple):
    centres: list[Any]  # arrays or Clouds
    assignment: HostArray
    costs: HostArray
    lowers: HostArray


def _as_a_start(centre: Cloud, size: int) -> BarycenterResult:
    """For the next centre, which has so many points of equal mass. On bins, a warm start saves no passes."""
    shares = np.cumsum(centre.weights) / centre.weights.sum()
    support = centre.points[np.searchsorted(shares, (np.arange(size) + 0.5) / size)]
    return BarycenterResult({"support": support}, {"settings": {}, "layout": {}})


class _Lloyd:
    def __init__(self, measures: Collection, space: Space | None, options: Options) -> None:
        self.measures = at_hand(measures)
        self.options = options
        self.problem = {"space": space, "cost": options.cost, "density": options.density}
        self.space = PairwiseProblem.of(measures, space, options).space
        self.deadline = Deadline.of(options.limits)
        self.solves = 0

    def _against(self, job: Any, centres: list[Any], **more: Any) -> Any:
        others = replace(self.measures, _data=centres if has_clouds(self.measures) else np.array(centres), labels=None)
        more |= composite.resources_of(self.options.resources) | {"max_time": composite.seconds_left(self.deadline)}
        more["device"] = self.options.resources.device
        with quietly():
            result = job(self.measures, others=others, rtol=self.options.accuracy.rtol, **self.problem, **more)
        if np.isnan(result.cost).any() or (not result.converged and self.deadline.has_passed()):
            raise _Unfinished
        return result

    def _measure(self, number: int) -> Any:
        """In the form and scale of a barycenter."""
        (found,) = taken(self.measures, np.array([number])).load()
        if isinstance(found, Cloud):
            return Cloud(found.points, found.weights / found.weights.sum())
        values = to_host(masses_in(found, "a measure"))
        values = np.where(is_missing(values), 0.0, values)
        (masses,) = (
            PairwiseProblem.of(replace(self.measures, _data=values[None]), self.space, self._plain).sides[0].load()
        )
        return values / masses.sum()

    @property
    def _plain(self) -> Options:
        return Options(density=self.options.density)

    def seeded(self, k: int, seed: int) -> _Clustering:
        """By k-means++ (Arthur and Vassilvitskii, 2007)."""
        random = np.random.default_rng(seed)
        count = len(self.measures)
        chosen: list[int] = []
        found = _Clustering([], np.zeros(count, np.int64), np.full(count, np.inf), np.full(count, np.inf))
        for number in range(k):
            odds = np.isinf(found.costs) * 1.0 if np.isinf(found.costs).any() else np.maximum(found.costs, 1e-300)
            odds[chosen] = 0
            chosen.append(int(random.choice(count, p=odds / odds.sum())))
            found.centres.append(self._measure(chosen[-1]))
            column = self._against(pairwise, found.centres[-1:])
            is_nearer = column.cost[:, 0] < found.costs
            is_nearer[chosen] = False
            is_nearer[chosen[-1]] = True
            found.assignment[is_nearer] = number
            found.costs[is_nearer] = column.cost[is_nearer, 0]
            found.lowers[is_nearer] = column.lower[is_nearer, 0]
        self.solves += k * count
        return found

    def _centres(self, last: _Clustering, moved: list[int]) -> list[Any]:
        """The barycenters of the clusters that have `moved`."""
        centres = list(last.centres)
        work = []
        for number in moved:
            members = np.flatnonzero(last.assignment == number)
            own = taken(self.measures, members)
            if len(members) == 1:
                centres[number] = self._measure(members[0])
            elif has_clouds(own):
                size = int(np.median([len(each.points) for each in own._data]))
                work.append(Piece(number, own, {"support": size, "init": _as_a_start(centres[number], size)}))
            elif 0 < (cost := last.lowers[members].mean()) < math.inf:
                work.append(Piece(number, own, {"reg": _BLUR * cost, "tol": _ROUGH, "max_iter": _MOST_PASSES}))
        work.sort(key=lambda piece: -len(piece.measures))
        device = "cpu" if has_clouds(self.measures) else self.options.resources.device  # free supports are the host's
        options = replace(self.options, resources=replace(self.options.resources, device=device))
        for number, (found, _) in barycenters(
            barycenter, self.problem | {"device": device}, work, options, spreads=False
        ):
            centre = found["barycenter"]
            centres[number] = (
                Cloud(found["support"], centre) if has_clouds(self.measures) else without_dust(centre, self.space)
            )
        return centres

    def improved(self, last: _Clustering, moved: list[int]) -> _Clustering:
        centres = self._centres(last, moved)
        search = self._against(nearest, centres, k=1)
        self.solves += search.solves
        found = _Clustering(centres, *(table[:, 0].copy() for table in (search.indices, search.cost, search.lower)))
        for number in np.setdiff1d(np.arange(len(centres)), found.assignment):  # an empty one takes the dearest measure
            can_leave = np.bincount(found.assignment)[found.assignment] > 1
            dearest = int(np.argmax(np.where(can_leave, found.costs, -np.inf)))
            centres[number] = self._measure(dearest)
            own = taken(self.measures, np.array([dearest]))
            with quietly():
                itself = pairwise(own, others=own, rtol=self.options.accuracy.rtol, **self.problem)
            found.assignment[dearest], found.costs[dearest], found.lowers[dearest] = (
                number,
                itself.cost[0, 0],
                itself.lower[0, 0],
            )
        return found


def _variables(found: _Clustering, measures: Collection) -> dict[str, HostArray]:
    variables = {"assignment": found.assignment, "costs": found.costs, "lowers": found.lowers}
    if not has_clouds(measures):
        return variables | {"barycenter": np.array(found.centres)}
    size = max(len(cloud.points) for cloud in measures._data)
    masses = [np.pad(each.weights, (0, size - len(each.weights))) for each in found.centres]
    points = [np.resize(each.points, (size, each.points.shape[1])) for each in found.centres]
    return variables | {"barycenter": np.array(masses), "support": np.array(points)}


def _keep(record: Recording, found: _Clustering, lloyd: _Lloyd, moved: list[int], began: float) -> None:
    """Two copies take turns, so that a kill leaves the last round whole."""
    layout = record.description.get("layout", {"costs": [], "seconds": [], "solves": 0})
    variables = _variables(found, lloyd.measures)
    if not record.variables:
        space = lloyd.space
        dimensions = {name: ["copy", "measure"] for name in ("assignment", "costs", "lowers")} | domains.dimensions_of(
            space
        )
        dimensions["barycenter"] = [
            "copy",
            "cluster",
            *(f"axis_{axis}" for axis in range(variables["barycenter"].ndim - 1)),
        ]
        dimensions |= {"support": ["copy", "cluster", "axis_0", "coordinate"], "label": ["measure"], "status": ["job"]}
        layout = layout | {"dimensions": dimensions}
        own = {"label": labels_of(lloyd.measures), "status": np.zeros(1, np.uint8)} | domains.variables_of(space)
        record.add({name: np.array([values] * 2) for name, values in variables.items()} | own, layout=layout)
    for name, values in variables.items():
        record.put(name, len(layout["costs"]) % 2, values)
    more = {
        "costs": [*layout["costs"], float(found.costs.mean())],
        "seconds": [*layout["seconds"], time.time() - began],
    }
    record.save(layout=layout | more | {"moved": moved, "solves": layout["solves"] + lloyd.solves})
    lloyd.solves = 0


def _iterate(record: Recording, lloyd: _Lloyd, k: int, seed: int, listener: Listener | None) -> Status:
    options = lloyd.options
    if not record.description.get("layout", {}).get("costs"):
        _keep(record, lloyd.seeded(k, seed), lloyd, list(range(k)), options.limits.began)
    while True:
        result = KMeansResult.of(record.variables, record.description)
        last = _Clustering(result.centres, result.assignment.copy(), result.costs.copy(), result._array("lowers"))
        if listener is not None:
            listener(
                {"iteration": result.iterations, "seconds": time.time() - options.limits.began, "cost": result.cost}
            )
        if not (moved := record.description["layout"]["moved"]):
            return Status.CONVERGED
        if result.iterations >= (options.limits.max_iter or _ROUNDS):
            return Status.MAX_ITER
        found = lloyd.improved(last, moved)
        if not (gain := result.cost - found.costs.mean()) > 0:
            return Status.CONVERGED
        has_moved = (found.assignment != last.assignment) & (gain > (options.accuracy.rtol or 0) * result.cost)
        moved = np.union1d(found.assignment[has_moved], last.assignment[has_moved]).tolist()
        _keep(record, found, lloyd, moved, options.limits.began)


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
    placement = composite.placement_of(measures_from(measures), space, options)
    (collection,) = placement.sides
    if has_clouds(collection):
        options.cost = placement.cost
    k, seed = check_number("k", k or 0, whole=True), check_number("seed", seed, zero=True, whole=True) or 0
    if k > len(collection):
        raise InputError(f"Expected k to be at most {len(collection):,}, the number of measures, but got {k:,}.")
    if has_clouds(collection) and options.cost not in (None, "sqeuclidean"):
        raise InputError("The centres of clouds are on free points, which need cost='sqeuclidean'.")
    lloyd = _Lloyd(collection, space, options)
    check_store(options.storage)
    settings = {"k": k, "seed": seed, "rtol": options.accuracy.rtol, "method": "auto"}
    identity = composite.identity_of("kmeans", collection, space, options, settings)
    with recording(options.storage, identity) as record, listening(progress) as listener:
        if record.open_pieces(1):
            try:
                status = _iterate(record, lloyd, k, seed, listener)
            except _Unfinished:
                status = Status.MAX_TIME
            if not record.variables:
                raise JobError("The max_time ran out before every measure had a cluster. Raise it.")
            record.put("status", 0, status)
    result = KMeansResult.of(record.variables, record.description)
    result._warn_if_short(stacklevel=3)
    return result

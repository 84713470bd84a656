"""Every job on every space, with each pair of options: it brackets an independent answer, or is refused for a reason.

`make test` takes one space for each job and pair, and `make test-slow` the others.
"""

import inspect
import itertools
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import dot
from tests.oracles import convex_optimum, dense, histograms, lp_barycenter, lp_transport

COUNT = 4
NAMES = list("uvwxyz")
PLACES = np.random.default_rng(0).random((6, 2)) * 3


class Ground(NamedTuple):
    """A space, and what is known of it without the code under test."""

    space: Any
    costs: np.ndarray
    coordinates: dict
    areas: Any = None
    is_open: Any = True


def _graph(*edges):
    lengths = np.zeros((6, 6))
    lengths[tuple(np.array(edges).T)] = 1 + np.arange(len(edges)) / 4
    costs = shortest_path(lengths, directed=False) ** 2
    return Ground(dot.Graph(pd.DataFrame(lengths, NAMES, NAMES)), costs, {"bin": NAMES})


def _grid(**options):
    grid = dot.Grid((2, 3), (1.0, 0.5), **options)
    return Ground(grid, dense(grid), {"y": [0.0, 1.0], "x": [0.0, 0.5, 1.0]}, 0.5)


def _mask():
    mask = np.arange(9).reshape(3, 3) != 4
    places = np.argwhere(np.ones((3, 3)))
    costs = shortest_path((cdist(places, places, "cityblock") == 1) * np.outer(mask, mask))
    axes = {"y": [0.0, 1, 2], "x": [0.0, 1, 2]}
    return Ground(dot.Grid((3, 3), cost="cityblock", mask=xr.DataArray(mask, axes)), costs, axes, 1.0, mask.ravel())


def _globe():
    axes = {"lat": [-40.0, 0.0, 40.0], "lon": [0.0, 120.0, 240.0]}
    points = np.array(list(itertools.product(*axes.values())))
    areas = np.diff(np.sin(np.radians([-60, -20, 20, 60]))).repeat(3) * 2 * np.pi / 3 * 6371.0088**2
    return Ground(None, dense(dot.Points(points, cost="sqgreatcircle")), axes, areas)


SQUARES = cdist(PLACES, PLACES, "sqeuclidean")
GROUNDS = {
    "line": lambda: Ground(None, dense(dot.Grid(6, 0.5)), {"x": np.arange(6) / 2}, 0.5),
    "grid": _grid,
    "torus": lambda: _grid(periodic=True),
    "points": lambda: Ground(dot.Points(pd.DataFrame(PLACES, NAMES)), SQUARES, {"bin": NAMES}),
    "matrix": lambda: Ground(dot.Matrix(pd.DataFrame(SQUARES, NAMES, NAMES)), SQUARES, {"bin": NAMES}),
    "graph": lambda: _graph((0, 1), (1, 2), (2, 3), (1, 4), (4, 5)),
    "parts": lambda: _graph((0, 1), (1, 2), (3, 4), (4, 5)),
    "mask": _mask,
    "globe": _globe,
    "clouds": lambda: Ground(None, SQUARES, {"bin": NAMES}),
}
JOBS = ["barycenter", "transport", "pairwise", "nearest", "kmeans", "embed"]
KEYWORDS = [
    "rtol",
    "reg",
    "debias",
    "unbalanced",
    "mass",
    "density",
    "channels",
    "groups",
    "weights",
    "dtype",
    "chunks",
]
HABITS = ["shuffled", "lazy", "stopped"]


def reason_to_refuse(job, ground, asked):
    reasons = {
        "rtol and reg ask for two problems": {"rtol", "reg"} <= asked,
        "both say how much mass moves": {"mass", "unbalanced"} <= asked,
        "a partial plan has no divergence": {"mass", "debias"} <= asked,
        "the mass of each channel is not said": {"mass", "channels"} <= asked,
        "the bins have no area": "density" in asked and ground in ("points", "matrix", "graph", "parts", "clouds"),
        "clouds have no axes": ground == "clouds" and "channels" in asked,
        "vectors stand for a squared distance": job == "embed" and ground == "mask",
        "a path is searched for on the whole graph": job == "transport"
        and "chunks" in asked
        and ground in ("graph", "parts", "mask"),
        "a chunk of measures shares one space": job == "barycenter" and ground == "clouds" and "chunks" in asked,
        "the barycenter of an unbalanced problem needs float64": job == "barycenter"
        and {"dtype", "unbalanced"} <= asked,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


class Case:
    def __init__(self, job, ground, asked):
        self.job, self.name, self.asked = job, ground, asked
        self.ground = GROUNDS[ground]()
        self.random = random = np.random.default_rng(zlib.crc32(repr((job, ground, sorted(asked))).encode()))
        size, layers = len(self.ground.costs), 2 if "channels" in asked else 1
        values = histograms(random, COUNT * layers, size) + 0.02 * (np.arange(size) % 3 == 0)
        values *= self.ground.is_open
        if ground == "parts" and "unbalanced" not in asked:
            values = (values.reshape(-1, 2, 3) / values.reshape(-1, 2, 3).sum(axis=2, keepdims=True)).reshape(-1, 6)
        values *= random.uniform(1, 3, (len(values), 1)) / values.sum(axis=1, keepdims=True)
        self.masses = values.reshape(COUNT, layers, size)
        is_per_area = ("density" in asked or ground == "globe") and self.ground.areas is not None
        self.areas = self.ground.areas if is_per_area else 1.0
        self.scale = np.median(self.ground.costs[np.isfinite(self.ground.costs)])
        self.weights = random.uniform(1, 2, COUNT) if "weights" in asked else np.ones(COUNT)

    def measures(self, numbers, is_shuffled=False):
        """As a user would have them, perhaps with their bins in another order."""
        axes = self.ground.coordinates
        if self.name == "clouds":
            order = self.random.permutation(6) if is_shuffled else slice(None)
            frame = pd.DataFrame(PLACES, NAMES, ["p", "q"]).iloc[order, :: -1 if is_shuffled else 1]
            return [dot.Cloud(frame, pd.Series(self.masses[number, 0], NAMES)) for number in numbers]
        values = (self.masses[numbers] / self.areas).reshape(len(numbers), -1, *map(len, axes.values()))
        array = xr.DataArray(values, axes, ["sample", "colour", *axes])
        array = array if "channels" in self.asked else array.isel(colour=0)
        if is_shuffled:
            array = array.isel({next(iter(axes)): [2, 0, 5, 1, 4, 3] if "bin" in axes else slice(None, None, -1)})
        return array.chunk(sample=1) if "lazy" in self.asked else array

    def options(self):
        known = {
            "rtol": 1e-3,
            "reg": 0.1 * self.scale,
            "debias": True,
            "unbalanced": 2 * self.scale,
            "mass": 0.5,
            "density": True,
            "channels": 0,
            "groups": {3: "b", 2: "a", 1: "a", 0: "b"},
            "weights": pd.Series(self.weights)[::-1],
            "dtype": "float32",
            "chunks": 3,
        }
        return {name: known[name] for name in self.asked & set(known)}

    def call(self):
        """The job, to be called with any more options."""
        is_shuffled, everything = "shuffled" in self.asked, list(range(COUNT))
        # With a space that has names, any order is the same problem. Else the first side sets the order.
        first = self.measures(everything, is_shuffled and self.name in ("points", "matrix", "graph", "parts"))
        second = self.measures(everything, is_shuffled)
        self.given = first
        arguments, own = (first, self.ground.space), {}
        if self.job == "transport":
            arguments = first[0], second[1], self.ground.space
        elif self.job == "barycenter" and self.name == "clouds":
            own = {"support": PLACES}
        elif self.job in ("pairwise", "nearest") and is_shuffled:
            own = {"others": second}
        elif self.job == "embed" and is_shuffled:
            own = {"reference": second[0]}
        own |= {"k": 2} if self.job in ("nearest", "kmeans") else {}
        return lambda **more: getattr(dot, self.job)(*arguments, **own, **self.options(), **more)

    def optimum(self, members, target=None):
        """Of the barycenter of some measures, or of the transport from one to a `target`."""
        masses, costs = self.masses[members], self.ground.costs / self.scale
        weights = self.weights[members] / self.weights[members].sum()
        shares = weights @ (masses.sum(axis=2) / masses.sum(axis=(1, 2))[:, None])
        shares = shares if target is None else (shares + target.sum(axis=1) / target.sum()) / 2
        total = 0.0
        for layer, share in enumerate(shares):
            own, other = masses[:, layer], None if target is None else target[layer]
            if "unbalanced" in self.asked:
                total += convex_optimum(own, costs, (2, 2), weights, other)
            elif target is None:
                total += share * lp_barycenter(own / own.sum(axis=1, keepdims=True), [costs] * len(own), weights)
            else:
                total += share * lp_transport(own[0], other, costs, 0.5 if "mass" in self.asked else None)
        return total * self.scale

    def matrix(self):
        return np.array([[self.optimum([row], target) for target in self.masses] for row in range(COUNT)])

    def as_masses(self, measure):
        """Return a result's measure, which is in the order of the input, as masses in that of the costs."""
        like = self.given[0].copy(data=measure).reindex(self.ground.coordinates)
        return like.values.reshape(-1, len(self.ground.costs)) * self.areas

    def assert_brackets(self, lower, cost, optimum):
        slack = (1e-5 if "unbalanced" in self.asked else 1e-8) * self.scale  # the accuracy of the other solver
        is_solved = ~np.isnan(cost)
        assert np.all(((lower <= optimum + slack) & (optimum <= cost + slack))[is_solved])

    def check(self, result, is_final):
        assert result.converged or not is_final
        if self.job == "transport":
            self.assert_brackets(result.lower, np.array(result.cost), self.optimum([0], self.masses[1]))
        elif self.job == "barycenter":
            groups = [[1, 2], [0, 3]] if "groups" in self.asked else [list(range(COUNT))]
            self.assert_brackets(result.lower, np.ravel(result.cost), np.array(list(map(self.optimum, groups))))
            found = result.barycenter.reshape(len(groups), -1, len(self.ground.costs))[~np.isnan(np.ravel(result.cost))]
            assert not (found * ~np.array(self.ground.is_open)).any()
            if "unbalanced" not in self.asked:
                np.testing.assert_allclose((found * self.areas).sum(axis=(1, 2)), 1)
        elif self.job == "pairwise":
            self.assert_brackets(result.lower, result.cost, self.matrix())
        elif self.job == "nearest":
            matrix = self.matrix()
            self.assert_brackets(result.lower, result.cost, np.take_along_axis(matrix, result.indices, 1))
            matrix += np.diag(np.full(COUNT, 0 if "shuffled" in self.asked else np.inf))
            assert not is_final or np.all(result.lower <= np.sort(matrix)[:, :2] * 1.011 + 1e-5 * self.scale)
        elif self.job == "kmeans" and self.name != "clouds":
            centres = list(map(self.as_masses, result.centres))
            least = [min(self.optimum([row], centre) for centre in centres) for row in range(COUNT)]
            self.assert_brackets(result.lower, np.array(result.cost), np.mean(least))
        elif self.job == "embed" and is_final:
            assert np.isfinite(result.vectors).all() and len(result.errors) == 6
            assert "shuffled" not in self.asked or np.abs(result.vectors[0]).max() < 1e-6 * np.sqrt(self.scale)


def combinations():
    for job in JOBS:
        keywords = [name for name in KEYWORDS if name in inspect.signature(getattr(dot, job)).parameters]
        for number, pair in enumerate(itertools.combinations(keywords + HABITS, 2)):
            for turn, ground in enumerate(GROUNDS):
                is_quick = turn == (3 * number + len(job)) % len(GROUNDS)
                name = "-".join((job, ground, *pair))
                yield pytest.param(job, ground, set(pair), id=name, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("job", "ground", "asked"), list(combinations()))
def test_a_combination_is_right_or_refused(job, ground, asked, tmp_path):
    case, store = Case(job, ground, asked), tmp_path / "out.zarr"
    if reason_to_refuse(job, ground, asked):
        with pytest.raises(dot.InputError):
            case.call()(store=store)
        assert not store.exists()
        return
    call = case.call()
    if "stopped" not in asked:
        case.check(call(), is_final=True)
        return
    with warnings.catch_warnings(action="ignore", category=dot.ConvergenceWarning):
        case.check(call(store=store, **{"max_time": 0} if job == "embed" else {"max_iter": 1}), is_final=False)
    case.check(call(store=store), is_final=True)
    case.check(dot.open(store), is_final=True)

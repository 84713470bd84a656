"""Features that once failed only in pairs, each with its right value. `test_every_combination.py` has the rest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import dot
import dot.execution.channels
from dot.parallel import limits
from tests.oracles import assert_brackets, histograms

RANDOM = np.random.default_rng(0)
NAMES = list("abcde")
FRAME = pd.DataFrame(histograms(RANDOM, 6, 5, 0), columns=NAMES)
ROAD = dot.Matrix(pd.DataFrame(np.subtract.outer([0.0, 1, 3, 4, 9], [0.0, 1, 3, 4, 9]) ** 2, NAMES, NAMES))


def graph(size, *edges):
    return dot.Graph(sparse.coo_array((np.ones(len(edges)), tuple(np.array(edges).T)), shape=(size, size)))


@pytest.mark.parametrize("space", [ROAD, None], ids=["labelled", "by position"])
@pytest.mark.parametrize(
    ("job", "own"), [("barycenter", {}), ("barycenter", {"groups": [0, 1] * 3}), ("kmeans", {"k": 2})]
)
def test_a_store_refuses_the_same_values_under_other_names(job, own, space, tmp_path):
    getattr(dot, job)(FRAME, space, store=tmp_path, **own)
    with pytest.raises(dot.InputError, match="belongs to another job"):
        getattr(dot, job)(FRAME.set_axis(list("baced"), axis=1), space, store=tmp_path, **own)


@pytest.mark.parametrize("source", ["result", "store", "barycenter"])
def test_new_measures_are_put_in_the_order_of_the_reference(source, tmp_path):
    axes = {"lat": [-30.0, 0, 30, 60], "lon": [0.0, 20, 40]}
    fields = xr.DataArray(RANDOM.random((3, 4, 3)), axes, ["time", *axes])
    for given, turned, space in ((FRAME, FRAME[list("ecabd")], ROAD), (fields, fields[:, ::-1], None)):
        start = dot.barycenter(given, space) if source == "barycenter" else None
        first = dot.embed(given, space, reference=start, store=tmp_path, overwrite=True)
        reference = {"result": first, "store": tmp_path, "barycenter": start}[source]
        again = dot.embed(turned, space, reference=reference)
        np.testing.assert_allclose(again.vectors, first.vectors, atol=1e-6 * np.abs(first.vectors).max())


def test_a_reference_from_another_space_is_refused():
    images = RANDOM.random((3, 4, 4))
    with pytest.raises(dot.InputError, match="spacing"):
        dot.embed(images, dot.Grid((4, 4), 2.0), reference=dot.embed(images))
    placed = xr.DataArray(images[:, 0], {"x": np.arange(4.0)}, ["sample", "x"])
    with pytest.raises(dot.InputError, match="coordinates"):
        dot.embed(placed.assign_coords(x=2 * placed.x), reference=dot.embed(placed))


def test_values_and_labels_go_with_their_bins_by_name():
    a, b = FRAME.iloc[0], FRAME.iloc[1][::-1]
    values, kinds = pd.Series([5.0, 1, 7, 2, 9], NAMES), pd.Series(list("xxyyz"), NAMES)
    shuffled = list("dbeac")
    result = dot.transport(a, b, ROAD)
    np.testing.assert_array_equal(result.pull(values[shuffled]), result.pull(values.to_numpy()[::-1]))
    np.testing.assert_array_equal(result.push(values[shuffled].to_dict()), result.push(values.to_numpy()))
    expected = result.transitions(kinds.to_numpy(), kinds.to_numpy()[::-1])
    pd.testing.assert_frame_equal(result.transitions(kinds[shuffled], kinds[shuffled]), expected)

    points = pd.DataFrame(RANDOM.random((5, 2)), NAMES)
    clouds = dot.transport(dot.Cloud(points), dot.Cloud(points + 1))
    np.testing.assert_allclose(clouds.pull(values[shuffled]), values)
    axes = {"y": [0.0, 1, 2], "x": [0.0, 1]}
    field, colours = (xr.DataArray(RANDOM.random((3, 2)), axes) for _ in range(2))
    np.testing.assert_allclose(dot.transport(field, field).pull(colours[::-1].T), colours)


def test_groups_and_weights_go_with_the_numbers_of_the_measures():
    found = dot.barycenter(np.eye(3), groups={2: "z", 1: "y", 0: "x"}, rtol=1e-9)
    np.testing.assert_allclose(found.barycenter, np.eye(3), atol=1e-9)
    assert dot.barycenter(np.eye(3), weights={2: 1, 1: 0, 0: 0}, rtol=1e-9).barycenter.argmax() == 2


def test_gaussians_are_embedded_at_their_distances():
    means = np.array([20, 40, 60, 80])
    bumps = np.exp(-((np.arange(100) - means[:, None]) ** 2) / 8)
    np.testing.assert_allclose(
        np.linalg.norm(dot.embed(bumps, reference=bumps[0]).vectors, axis=1), means - 20, atol=1e-6
    )


def test_an_embedding_keeps_no_reference_that_was_cut_short(tmp_path):
    images = RANDOM.random((5, 30, 30))
    with pytest.warns(dot.ConvergenceWarning):
        short = dot.embed(images, store=tmp_path, max_time=0)
    with pytest.raises(dot.InputError, match="no result yet"):
        _ = short.reference
    np.testing.assert_allclose(dot.embed(images, store=tmp_path).vectors, dot.embed(images).vectors, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"reg": 0.5}])
def test_mass_that_cannot_move_is_paid_for(options):
    apart = graph(3, (0, 1))
    result = dot.transport([1, 0, 0], [0, 0, 1], apart, unbalanced=1, **options)
    assert result.cost == result.lower == 2 and not result.sparse_plan.nnz
    assert result.interpolate(0.5).tolist() == [0.5, 0, 0.5]
    assert dot.pairwise(np.eye(3), apart, unbalanced=(1, 3), **options).cost[0, 2] == 4
    with pytest.raises(dot.InputError, match="infeasible"):
        dot.transport([1, 0, 0], [0, 0, 1], apart, unbalanced=(1, np.inf), **options)


@pytest.mark.parametrize("options", [{"reg": 1.0}, {"debias": True}])
def test_a_far_mask_leaves_an_unbalanced_barycenter_as_it_is(options):
    images = np.zeros((2, 12, 12))
    images[0, 5:7, 5:7], images[1, 7:9, 7:9] = 1, 2
    masks = None, np.arange(144).reshape(12, 12) > 0
    free, masked = (dot.barycenter(images, dot.Grid((12, 12), mask=own), unbalanced=5, **options) for own in masks)
    np.testing.assert_allclose(masked.barycenter, free.barycenter, atol=1e-3)


@pytest.mark.parametrize("distance", [10.0, 100.0])
def test_what_does_not_move_fades_where_it_is(distance):
    middle = dot.transport(dot.Cloud([0.0]), dot.Cloud([distance]), unbalanced=1).interpolate(0.5)
    assert (middle.points.ravel().tolist(), middle.weights.tolist()) == ([0, distance], [0.5, 0.5])


def test_an_exact_barycenter_on_two_paths():
    measures = [[3, 0, 0, 7, 0], [0, 3, 0, 7, 0], [0, 3, 0, 7, 0]]
    result = dot.barycenter(measures, graph(5, (0, 1), (1, 2), (3, 4)), rtol=1e-8)
    assert (result.cost, result.lower) == pytest.approx((0.1, 0.1))


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_iter": 1}, {"max_iter": 4}])
def test_a_barycenter_that_stops_short_has_no_mass_in_a_wall(limit):
    mask = np.ones((60, 60), bool)
    mask[27:33, :40] = False
    with pytest.warns(dot.ConvergenceWarning):
        result = dot.barycenter(RANDOM.random((2, 60, 60)) * mask, dot.Grid(mask.shape, mask=mask), **limit)
    assert not result.barycenter[~mask].any() and result.barycenter.sum() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (1, 4, 1)])
def test_a_row_is_a_line_under_any_cost(shape):
    ends = np.eye(4)[[0, 3]].reshape(2, *shape)
    cost = dot.Minkowski(2, 3)
    assert [dot.transport(*ends, cost=cost).cost, dot.pairwise(ends, cost=cost).cost[0, 1]] == pytest.approx([27, 27])
    assert_brackets(dot.barycenter(ends, cost=cost, rtol=1e-6), 4.5)


@pytest.mark.parametrize("job", ["barycenter", "transport", "pairwise", "nearest"])
def test_no_channel_is_begun_once_the_time_is_up(job, monkeypatch):
    begun = []
    real = dot.execution.channels.ChannelsJob._result_of
    monkeypatch.setattr("dot.execution.channels.ChannelsJob._result_of", lambda *own: begun.append(1) or real(*own))
    cubes = RANDOM.random((2, 6, 6, 50))
    arguments, own = cubes if job == "transport" else [cubes], {"k": 1} if job == "nearest" else {}
    with pytest.warns(dot.ConvergenceWarning):
        short = getattr(dot, job)(*arguments, channels=-1, max_time=0, **own)
    assert len(begun) == 1 and not short.converged
    if job in ("barycenter", "transport"):
        assert short.lower <= getattr(dot, job)(*arguments, channels=-1).lower <= short.cost


def test_the_tiles_of_a_star_heed_the_limits():
    star = graph(20_000, *((0, leaf) for leaf in range(1, 20_000)))
    looks = []
    with (
        limits.watching(limits.Watch(must_stop=lambda: looks.append(1) or len(looks) > 20)),
        pytest.raises(limits.Stopped),
    ):
        _ = star.paths.tiles


def test_a_wide_gap_takes_no_more_iterations_than_a_tight_one():
    images = 1 + 1e-3 * np.random.default_rng(0).random((3, 5, 5))
    assert dot.barycenter(images, rtol=0.01).iterations <= dot.barycenter(images, rtol=1e-6).iterations


def test_an_error_quotes_the_value_that_was_given():
    globe = dot.Globe([-30, 30], [0, 120, 240])
    with pytest.raises(dot.InputError, match=r"\(-1\)"):
        dot.barycenter([np.zeros((2, 3)) - 1], globe, density=True)


def test_channels_on_a_globe_are_weighed_by_their_masses():
    globe = dot.Globe([0, 80], [0, 120, 240])
    a, b = RANDOM.random((2, 2, 3, 2)) * np.eye(2)[:, None] + 0.01
    masses = [own * globe.areas.reshape(2, 3, 1) for own in (a, b)]
    expected = dot.transport(*masses, globe, channels=-1, rtol=1e-9)
    assert_brackets(dot.transport(a, b, globe, channels=-1, density=True), expected.cost)


TOO_LARGE = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
import numpy as np, pytest, dot
line = np.arange(10**5)
for call in (
    lambda: dot.nearest(np.ones((10**6, 2)), k=10**5),
    lambda: dot.barycenter(np.ones((2, 1000, 1000)), weights=np.ones((10**5, 2))),
    lambda: dot.barycenter([dot.Cloud([0, 1])], support=10**9),
    lambda: dot.Globe(np.arange(-90, 90, 0.001), np.arange(0, 360, 0.001)),
    lambda: dot.transport(dot.Cloud(line), dot.Cloud(line + 1)).transitions(line, line),
    lambda: dot.pairwise(np.ones((10**5, 2))),
):
    with pytest.raises(dot.InputError, match="of memory"):
        call()
"""


def test_sizes_that_cannot_fit_are_refused_under_a_cap_on_memory(python):
    assert python("-c", TOO_LARGE + "print('refused')").strip() == "refused"

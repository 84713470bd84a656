"""Groups, clusters, embeddings, frames, transitions and growing matrices."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy.spatial.distance import pdist

import dot
from tests.api.test_domains import SPACES, measures_on, walled

RANDOM = np.random.default_rng(0)
IMAGES = RANDOM.random((9, 6, 7)) ** 4
KINDS = ["b", "a", "c", "a", "b", "a", "c", "b", "a"]


def blobs(centres, side=16):
    y, x = np.indices((side, side))
    return np.array([np.maximum(5 - (y - at[0]) ** 2 - (x - at[1]) ** 2, 0.0) for at in centres])


def three_kinds(count=18):
    kinds = np.arange(count) % 3
    return blobs(
        np.array([[4, 4], [4, 11], [11, 8]])[kinds] + np.random.default_rng(1).uniform(-1, 1, (count, 2))
    ), kinds


def stopping_after(count):
    reports = []

    def listen(report):
        reports.append(report)
        if len(reports) == count:
            raise KeyboardInterrupt

    return listen


def test_each_group_has_the_barycenter_of_its_own_call(client, tmp_path):
    weights = RANDOM.random(9)
    for options in ({}, {"client": client, "store": tmp_path / "s"}, {"store": tmp_path / "t", "checkpoint_every": 9}):
        result = dot.barycenter(da.from_array(IMAGES, 4), groups=KINDS, weights=weights, **options)
        assert result.groups.tolist() == ["a", "b", "c"] and result.converged
        for number, name in enumerate("abc"):
            own = np.array(KINDS) == name
            alone = dot.barycenter(IMAGES[own], weights=weights[own])
            np.testing.assert_allclose(result.barycenter[number], alone.barycenter, atol=1e-5)
            np.testing.assert_allclose([result.cost[number], *result.costs[own]], [alone.cost, *alone.costs], rtol=1e-3)
    again = dot.open(tmp_path / "s")
    assert (
        again["b"].lower == pytest.approx(result.lower[1], rel=1e-3) and again.to_xarray().barycenter.dims[0] == "group"
    )
    again.plot(tmp_path / "groups.png"), again["b"].plot(tmp_path / "b.png")
    with pytest.raises(dot.InputError, match="another job"):
        dot.barycenter(IMAGES, groups=KINDS, store=tmp_path / "s")


def test_rows_of_weights():
    result = dot.barycenter(np.eye(5)[[0, 4]], weights=[[1, 0], [1, 1], [1, 3]], rtol=1e-6)
    assert result.barycenter.argmax(axis=1).tolist() == [0, 2, 3]
    np.testing.assert_allclose(result.cost, [0, 4, 3], atol=1e-9)
    np.testing.assert_allclose(result.costs, [[0, 16], [4, 4], [9, 1]], atol=1e-9)


def test_groups_by_name(cli):
    rows, names = IMAGES[:, 0], [f"m{number}" for number in range(9)]
    expected = dot.barycenter(rows, groups=KINDS).barycenter
    frame = pd.DataFrame(rows, names, list("suvwpqr"))
    frame.assign(kind=KINDS).to_csv("table.csv", index_label="name")
    dataset = xr.DataArray(rows, {"kind": ("measure", KINDS)}, ("measure", "bin"))
    for measures, groups in (
        (frame, pd.Series(KINDS, names)[::-1]),
        (frame.assign(kind=KINDS), "kind"),
        ("table.csv", "kind"),
        (dataset, "kind"),
    ):
        np.testing.assert_allclose(dot.barycenter(measures, groups=groups).barycenter, expected, atol=1e-9)
    assert cli("barycenter", "table.csv", "--groups", "kind", "-o", "q.zarr", "--export", "q.npy")[0] == 0
    np.testing.assert_allclose(np.load("q.npy"), expected, atol=1e-9)
    assert cli("show", "q.zarr", "--plot", "q.png")[0] == 0


def test_groups_of_clouds_and_colours(tmp_path):
    clouds = [dot.Cloud([[at, 0], [at, 1]]) for at in (0, 2, 10, 20)]
    result = dot.barycenter(clouds, groups=[1, 1, 2, 2], support=2)
    np.testing.assert_allclose(result.support[..., 0], [[1, 1], [15, 15]])
    result.plot(tmp_path / "clouds.png")
    assert dot.barycenter(IMAGES[..., :3], groups=KINDS, channels=-1).barycenter.shape == (3, 6, 3)


@pytest.mark.parametrize(
    ("job", "array"),
    [
        (lambda measures, **options: dot.barycenter(measures, groups=np.arange(18) % 6, **options), "barycenter"),
        (lambda measures, **options: dot.kmeans(measures, k=3, **options), "barycenter"),
        (dot.embed, "vectors"),
    ],
)
def test_a_store_resumes(job, array, tmp_path):
    measures = three_kinds()[0]
    with pytest.raises(KeyboardInterrupt):
        job(measures, store=tmp_path / "s", progress=stopping_after(2))
    assert not dot.open(tmp_path / "s").converged
    reports, whole = [], []
    result = job(measures, store=tmp_path / "s", progress=reports.append)
    np.testing.assert_allclose(getattr(result, array), getattr(job(measures, progress=whole.append), array), atol=1e-9)
    assert len(reports) < len(whole) and dot.open(tmp_path / "s").converged
    np.testing.assert_array_equal(getattr(job(measures, store=tmp_path / "s"), array), getattr(result, array))
    dot.open(tmp_path / "s").plot(tmp_path / "s.png")
    assert dot.open(tmp_path / "s").to_xarray()[array].shape == getattr(result, array).shape


def test_kmeans_finds_the_kinds_on_any_number_of_workers(client):
    measures, kinds = three_kinds()
    result = dot.kmeans(measures, k=3, seed=1)
    assert len(set(zip(result.assignment, kinds, strict=True))) == 3
    assert (np.diff(result.history["cost"]) < 0).all() and result.solves < 18 * 3 * (result.iterations + 1)
    costs = dot.pairwise(measures, others=result.barycenter).cost
    np.testing.assert_allclose(result.costs, costs.min(axis=1))
    there = dot.kmeans(da.from_array(measures, 5), k=3, seed=1, client=client)
    assert there.assignment.tolist() == result.assignment.tolist() and there.cost == pytest.approx(
        result.cost, rel=1e-9
    )


@pytest.mark.parametrize("k", [1, 4, 6])
def test_no_cluster_is_empty_among_twins(k):
    result = dot.kmeans(IMAGES[[0, 0, 0, 0, 1, 1]], k=k)
    assert set(result.assignment) == set(range(k)) and (result.cost < 1e-12) == (k > 1)


def test_clouds_are_clustered_and_embedded(tmp_path):
    shape = RANDOM.normal(size=(12, 2))
    shifts = np.array([[0, 0], [1, 0], [20, 0], [20, 2.0]])
    clouds = [dot.Cloud(shape + shift) for shift in shifts]
    result = dot.kmeans(clouds, k=2, store=tmp_path / "s")
    assert result.cost == pytest.approx((0.25 + 1) / 2, rel=1e-3)
    result.plot(tmp_path / "s.png")
    np.testing.assert_allclose(pdist(dot.embed(clouds).vectors), pdist(shifts), rtol=1e-6)


@pytest.mark.parametrize("name", ["globe", "mesh", "graph", "mask"])
def test_on_every_space(name, tmp_path):
    space = SPACES[name]()
    measures = measures_on(space, 5)
    density = name != "graph"
    clusters = dot.kmeans(measures, space, k=2, density=density)
    expected = dot.pairwise(measures, space, others=clusters.barycenter, density=density).cost.min(axis=1)
    np.testing.assert_allclose(clusters.costs, expected)
    clusters.plot(tmp_path / "centres.png")
    embedding = dot.embed(measures, space, density=density)
    exact = dot.pairwise(measures, space, density=density).distance[np.triu_indices(5, 1)]
    np.testing.assert_allclose(embedding.errors, pdist(embedding.vectors) / exact - 1, atol=1e-9)
    assert dot.barycenter(measures, space, groups=[0, 0, 1, 1, 1]).barycenter.shape == (2, *space.shape)
    frames = dot.transport(*measures[:2], space).interpolate([0, 0.3, 1]).reshape(3, -1)
    np.testing.assert_allclose(frames[[0, 2]], [each.ravel() / each.sum() for each in measures[:2]])
    assert frames[1].sum() == pytest.approx(1) and not frames[1][measures[0].ravel() == 0].any()


def test_shifts_embed_exactly_and_new_measures_join(client, tmp_path, cli):
    centres = np.array([[4, 4], [4, 10], [9, 7], [12, 3], [8, 8]])
    first = dot.embed(blobs(centres[:3]), store=tmp_path / "s", client=client)
    later = dot.embed(blobs(centres[3:]), reference=tmp_path / "s")
    np.testing.assert_allclose(pdist(np.vstack([first.vectors, later.vectors])), pdist(centres), rtol=1e-6)
    assert first.error < 1e-6 and "error=0.0%" in repr(first)
    np.save("new.npy", blobs(centres[3:]))
    assert cli("embed", "new.npy", "--reference", "s", "--export", "v.npy", "--csv", "v.csv")[0] == 0
    np.testing.assert_allclose(np.load("v.npy"), later.vectors)
    assert cli("kmeans", "new.npy", "-k", 2, "--seed", 3, "--csv", "k.csv", "--json")[0] == 0
    assert sorted(pd.read_csv("k.csv")["assignment"]) == [0, 1]


@pytest.mark.parametrize("options", [{}, {"reg": 2.0, "tol": 1e-10}, {"method": "sinkhorn"}])
def test_a_shifted_image_moves_without_blur(options, tmp_path):
    picture = np.pad(RANDOM.random((5, 4)), ((1, 10), (1, 9)))
    a, middle, b = (np.roll(picture, (4 * step, 3 * step), (0, 1)) / picture.sum() for step in range(3))
    result = dot.transport(a, b, **options)
    np.testing.assert_allclose(result.interpolate([0, 0.5, 1]), [a, middle, b], atol=1e-8)
    if not options:
        result.export(tmp_path / "way.gif")
        assert Image.open(tmp_path / "way.gif").n_frames > 20


def test_the_way_between():
    assert dot.transport(*np.eye(8)[[7, 1]], dot.Grid(8, periodic=True)).interpolate(0.5)[0] == pytest.approx(1)
    east = dot.transport(dot.Cloud([[60, -90]]), dot.Cloud([[60, 90]]), cost="sqgreatcircle").interpolate(0.5)
    assert east.points[0, 0] == pytest.approx(90)
    a, b = np.zeros((2, 3, 8))
    a[1, 7] = b[1, 1] = 1
    assert dot.transport(a, b, dot.Globe([10, 0, -10], np.arange(8) * 45)).interpolate(0.5)[1, 0] == pytest.approx(1)
    a, b = np.zeros((2, 21, 21))
    a[2, 2] = b[2, 18] = 1
    middle = dot.transport(a, b, dot.Grid(a.shape, mask=walled(21))).interpolate(0.5)
    assert middle[13:16, 9:12].sum() == pytest.approx(1)


def test_masses_that_differ_go_evenly_from_one_to_the_other():
    a, b = dot.Cloud([0, 1, 90], [1, 1, 1]), dot.Cloud([2, 3], [3, 2])
    for options in ({"unbalanced": 5.0}, {"mass": 2}):
        frames = dot.transport(a, b, **options).interpolate([0, 0.25, 1])
        np.testing.assert_allclose([each.weights.sum() for each in frames], [3, 3.5, 5])
        np.testing.assert_array_equal(frames[2].points, b.points)


@pytest.mark.parametrize("options", [{}, {"reg": 0.5}, {"reg": 0.5, "unbalanced": 2.0}])
def test_push_pull_and_transitions_match_the_dense_plan(options):
    result = dot.transport(dot.Cloud(RANDOM.random((9, 2))), dot.Cloud(RANDOM.random((6, 2))), **options)
    plan, here, there = result.plan.compute(), RANDOM.normal(size=(9, 3)), RANDOM.normal(size=6)
    np.testing.assert_allclose(result.pull(there), plan @ there / plan.sum(axis=1))
    np.testing.assert_allclose(result.push(here), plan.T @ here / plan.sum(axis=0)[:, None])
    expected = pd.DataFrame(plan).groupby(KINDS).sum().T.groupby(np.array(KINDS[:6])).sum().T
    np.testing.assert_allclose(result.transitions(KINDS, KINDS[:6]), expected)


def test_cell_types_from_a_column(cli):
    import anndata

    cells = pd.DataFrame({"day": ["0", "0", "1", "1"], "type": ["stem", "stem", "skin", "blood"]}, list("abcd"))
    anndata.AnnData(np.array([[0.0], [5], [1], [6]]), cells).write_h5ad("cells.h5ad")
    table = dot.transport(*dot.read("cells.h5ad", group="day").load()).transitions("type", "type")
    assert table.to_dict("index") == {"stem": {"blood": 0.5, "skin": 0.5}}
    code, out, _ = cli(
        "transport", "cells.h5ad#0", "cells.h5ad#1", "--group", "day", "--transitions", "type", "-o", "c.gif"
    )
    assert code == 0 and out.split()[-3:] == ["stem", "0.5", "0.5"] and Image.open("c.gif").n_frames > 20


@pytest.mark.parametrize("has_others", [False, True])
def test_a_store_is_extended_by_the_new_pairs_alone(has_others, tmp_path, client):
    options = {"store": tmp_path / "s", "chunks": 2, "others": IMAGES[:2] if has_others else None}
    dot.pairwise(IMAGES[:5], **options)
    with pytest.raises(KeyboardInterrupt):
        dot.pairwise(IMAGES[:7], extend=True, progress=stopping_after(1), **options)
    assert np.isfinite(dot.open(tmp_path / "s").cost[:5, :5]).all()
    dot.pairwise(IMAGES[:7], extend=True, **options)
    reports = []
    result = dot.pairwise(IMAGES, extend=True, progress=reports.append, client=client, **options)
    np.testing.assert_allclose(result.cost, dot.pairwise(IMAGES, others=options["others"]).cost)
    assert round(reports[-1]["rate"] * reports[-1]["seconds"]) == (4 if has_others else 15)
    assert result.converged and xr.open_zarr(tmp_path / "s").row.size == 9
    changed = np.concatenate([IMAGES, IMAGES[:1]])
    changed[3, 0, 0] += 1
    with pytest.raises(dot.InputError, match=r"measure 3 \('3'\) has changed"):
        dot.pairwise(changed, extend=True, **options)
    with pytest.raises(dot.InputError, match="rtol is"):
        dot.pairwise(changed, extend=True, rtol=0.5, **options)
    assert dot.open(tmp_path / "s").converged


def test_extending_on_the_command_line(cli):
    np.save("all.npy", IMAGES)
    assert cli("pairwise", "all.npy", "--count", 4, "-o", "d.zarr")[0] == 0
    assert cli("pairwise", "all.npy", "-o", "d.zarr")[0] == 2
    assert cli("pairwise", "all.npy", "-o", "d.zarr", "--extend")[0] == 0 and dot.open("d.zarr").cost.shape == (9, 9)


def test_a_kill_before_there_is_room_loses_nothing(tmp_path, monkeypatch):
    first = dot.pairwise(IMAGES[:5], store=tmp_path / "s").cost
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dot.execution.pairwise.extension.make_room", lambda *_: stopping_after(1)(None))
        dot.pairwise(IMAGES, store=tmp_path / "s", extend=True)
    np.testing.assert_array_equal(dot.open(tmp_path / "s").cost, first)
    np.testing.assert_allclose(dot.pairwise(IMAGES, store=tmp_path / "s", extend=True).cost, dot.pairwise(IMAGES).cost)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: dot.barycenter(IMAGES, groups=KINDS[1:]), "9 labels"),
        (lambda: dot.barycenter(IMAGES, groups=[None, *KINDS[1:]]), "no label in groups for measure 0"),
        (lambda: dot.barycenter(IMAGES, groups=pd.Categorical(KINDS, list("abcd"))), "'d' has no measure"),
        (lambda: dot.barycenter(IMAGES[:2], weights=[[1, 1], [0, 0]]), "group 1 has no measure"),
        (lambda: dot.barycenter(IMAGES, groups="kind"), "no column"),
        (lambda: dot.kmeans(IMAGES, k=10), "at most 9"),
        (lambda: dot.embed(IMAGES, cost="euclidean"), "squared distance"),
        (lambda: dot.embed(IMAGES, reference=np.ones(5)), "like one of the measures"),
        (lambda: dot.transport(*IMAGES[:2]).interpolate(1.5), "from 0 to 1"),
        (lambda: dot.transport([1, 0], [0, 1], dot.Matrix(np.eye(2))).interpolate(0.5), "no places"),
        (lambda: dot.transport([1, 0], [0, 1]).transitions([1, 2], [1]), "labels_b to have 2"),
        (lambda: dot.pairwise(IMAGES, extend=True), "needs one"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(dot.InputError, match=said):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["WassersteinKMeans", "WassersteinEmbedding", "WassersteinNeighbors"])
def test_the_checks_of_scikit_learn(name):
    from sklearn.utils.estimator_checks import check_estimator

    estimator = getattr(dot.sklearn, name)(**{"n_clusters": 2} if "KMeans" in name else {})
    with warnings.catch_warnings(action="ignore"):
        refused = {"check_clustering": "its samples are negative", "check_estimators_dtypes": "a row has no mass"}
        check_estimator(estimator, expected_failed_checks=refused)


def test_estimators_in_pipelines():
    from sklearn.cluster import DBSCAN
    from sklearn.linear_model import LogisticRegression
    from sklearn.manifold import TSNE
    from sklearn.model_selection import GridSearchCV
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import make_pipeline

    images, kinds = three_kinds()
    rows, space = images.reshape(18, -1), dot.Grid((16, 16))
    graph = dot.sklearn.WassersteinNeighbors(8, space=space)
    classifier = make_pipeline(graph, KNeighborsClassifier(3, metric="precomputed"))
    assert (
        GridSearchCV(classifier, {"wassersteinneighbors__n_neighbors": [3, 4]}, cv=2).fit(rows, kinds).best_score_ == 1
    )
    for found in (
        make_pipeline(graph, DBSCAN(3.0, min_samples=3, metric="precomputed")).fit_predict(rows),
        dot.sklearn.WassersteinKMeans(3, space=space).fit(rows).predict(rows),
        make_pipeline(dot.sklearn.WassersteinEmbedding(space=space), LogisticRegression())
        .fit(rows, kinds)
        .predict(rows),
    ):
        assert len(set(zip(found, kinds, strict=True))) == len(set(found)) == 3
    layout = TSNE(perplexity=2, metric="precomputed", init="random", max_iter=250)
    assert make_pipeline(graph, layout).fit_transform(rows).shape == (18, 2)

import numpy as np
import pytest
import xarray as xr
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import dot
from tests.oracles import dense, histograms, spaces

DIGITS = dot.read("sample:mnist", count=60)


def assert_as_pairwise(measures, space=None, k=3, **options):
    result = dot.nearest(measures, space, k=k, **options)
    matrix = dot.pairwise(measures, space, **options).cost
    if "others" not in options:
        np.fill_diagonal(matrix, np.inf)
    np.testing.assert_allclose(result.cost, np.sort(matrix, axis=1)[:, :k], rtol=0.011, atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(matrix, result.indices, 1), result.cost, rtol=0.011, atol=1e-12)
    return result


@pytest.mark.parametrize("name", [*spaces(), "circle"])
def test_every_space(name):
    space, random = spaces().get(name, dot.Grid(9, periodic=True)), np.random.default_rng(0)
    left, right = (histograms(random, 25, size, 0.4 * (name != "forbidden")) for size in dense(space).shape)
    assert_as_pairwise(left[:4], space, others=right)
    if left.shape == right.shape:
        assert_as_pairwise(np.vstack([left, left[:1]]), space)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "chebyshev", "cosine", lambda x, y: np.abs(x @ y.T)])
def test_clouds(cost):
    random = np.random.default_rng(0)
    assert_as_pairwise(
        [dot.Cloud(random.normal(size=(5 + size, 3)) + 2 * random.normal(size=3)) for size in range(14)], cost=cost
    )


def test_digits_need_few_solves_and_feed_scikit_learn():
    result = assert_as_pairwise(DIGITS, k=2)
    assert result.solves < 60 * 59 / 2 / 3
    distances, indices = NearestNeighbors(n_neighbors=2, metric="precomputed").fit(result.graph).kneighbors()
    np.testing.assert_array_equal([distances, indices], [result.distance, result.indices])
    classes = np.array([label[0] for label in DIGITS.labels])
    model = KNeighborsClassifier(1, metric="precomputed").fit(result.graph, classes)
    assert list(model.predict(dot.nearest(DIGITS.load()[:5], others=DIGITS, k=1).graph)) == list(classes[:5])


def test_a_search_resumes_on_workers(client, tmp_path):
    def stop(report):
        if report["done"] >= 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dot.nearest(DIGITS, k=2, store=tmp_path, chunks=5, progress=stop)
    partial = dot.open(tmp_path)
    assert not partial.converged and ((partial.indices[:, 0] >= 0) == np.isfinite(partial.cost[:, 0])).all()
    reports = []
    result = dot.nearest(DIGITS, k=2, store=tmp_path, client=client, progress=reports.append)
    assert reports[0]["done"] > 20 and result.converged
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).indices, dot.nearest(DIGITS, k=2).indices)
    with pytest.raises(dot.InputError, match="k is 2 there and 3 here"):
        dot.nearest(DIGITS, k=3, store=tmp_path)


def test_the_command(cli, tmp_path):
    assert cli("nearest", "sample:mnist", "--count", 9, "-k", 2, "--csv", "out.csv", "--plot", "out.png")[0] == 0
    assert (tmp_path / "out.csv").read_text().startswith('"indices","neighbour 1"')
    assert "give -k" in cli("nearest", "sample:mnist")[2]
    assert "at most 8" in cli("nearest", "sample:mnist", "--count", 9, "-k", 9)[2]

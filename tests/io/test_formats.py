"""The field's formats and objects, written by their own libraries."""

import tracemalloc

import anndata
import h5py
import mrcfile
import nibabel
import numpy as np
import pandas as pd
import pyarrow
import pytest
import trimesh
import xarray as xr
from scipy import io, sparse

import dot

RNG = np.random.default_rng(0)
POINTS = RNG.integers(-9, 9, (5, 3)) / 4


def test_parquet_and_arrow(tmp_path):
    frame = pd.DataFrame({"cell": pd.Categorical(list("abab")), "x": [0, 1, 2, 3], "y": [0.5, 1, 2, 3]})
    frame.to_parquet(tmp_path / "a.parquet")
    for given in (tmp_path / "a.parquet", pyarrow.table(frame)):
        found = dot.read(given, group="cell")
        assert found.labels == ["a", "b"] and found.load()[1].points.tolist() == [[1, 1], [3, 3]]
    pd.DataFrame([[1, 2], [3, 4]], ["p", "q"], ["a", "b"]).to_parquet(tmp_path / "a.parquet")
    assert dot.read(tmp_path / "a.parquet").labels == ["p", "q"]


def test_cells_are_grouped_into_clouds(tmp_path):
    counts = sparse.random(6, 4, 0.9, "csr", random_state=0)
    cells = pd.DataFrame({"donor": pd.Categorical(list("pqpqqp"))}, index=pd.Index(list("abcdef"), dtype=object))
    data = anndata.AnnData(counts, cells, obsm={"X_pca": RNG.normal(size=(6, 2))})
    data.write_h5ad(tmp_path / "a.h5ad")
    for given in (data, tmp_path / "a.h5ad"):
        with pytest.raises(dot.InputError, match="--group"):
            dot.pairwise(given)
        with pytest.raises(dot.InputError, match=r"X, X_pca.*--variable"):
            dot.read(given, group="donor")
        found = dot.read(given, group="donor", variable="X_pca")
        assert found.labels == ["p", "q"]
        np.testing.assert_array_equal(found.load()[1].points, data.obsm["X_pca"][[1, 3, 4]])
        np.testing.assert_array_equal(dot.read(given, form="stack").load(), counts.toarray())


def test_sparse_measures_give_the_dense_answer(tmp_path, client):
    matrix = sparse.random(4, 30, 0.3, "csc", random_state=0)
    sparse.save_npz(tmp_path / "a.npz", matrix)
    io.savemat(tmp_path / "a.mat", {"m": matrix})
    expected = dot.pairwise(matrix.toarray()).cost
    for given in (matrix, tmp_path / "a.npz", tmp_path / "a.mat", list(matrix.tocsr())):
        np.testing.assert_allclose(dot.pairwise(given).cost, expected)
    np.testing.assert_allclose(dot.pairwise(matrix, client=client, chunks=2).cost, expected)
    np.testing.assert_allclose(dot.nearest(matrix, k=1).cost[:, 0], np.sort(expected)[:, 1])
    assert dot.barycenter(matrix).cost == pytest.approx(dot.barycenter(matrix.toarray()).cost)
    assert dot.transport(*list(matrix.tocsr())[:2]).cost == pytest.approx(expected[0, 1])


def test_sparse_measures_are_never_dense_all_at_once():
    count, bins = 1500, 20_000
    places = RNG.integers(bins, size=count)
    matrix = sparse.csr_array((np.ones(count), (np.arange(count), places)), (count, bins))
    dot.pairwise(matrix[:2])
    tracemalloc.start()
    costs = dot.pairwise(matrix, others=matrix[:2], memory_limit="100MB").cost
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count * bins / 2
    np.testing.assert_allclose(costs, np.subtract.outer(places, places[:2]) ** 2)


def rows(prefix="", suffix=""):
    return "".join(f"{prefix}{x} {y} {z}{suffix}\n" for x, y, z in POINTS)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.ply", trimesh.PointCloud(POINTS).export(file_type="ply")),
        ("a.ply", trimesh.Trimesh(POINTS, [[0, 1, 2]], process=False).export(file_type="ply", encoding="ascii")),
        ("a.obj", f"# a mesh\n{rows('v ')}vt 0 0\nvt 1 1\nvn 0 0 1\nf 1/1 2/1 3/1\nf 1/2 2/2 4/2\n".encode()),
        ("a.xyz", rows().encode()),
        ("a.xyz", rows(suffix=" 255 0 0").replace(" ", ",").encode()),
        ("a.xyz", f"5\na molecule\n{rows('C ')}".encode()),
    ],
    ids=range(6),
)
def test_points_of_meshes_scans_and_molecules(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    np.testing.assert_array_equal(dot.read(tmp_path / name).load()[0].points, POINTS)


def test_mrc_volumes_and_stacks(tmp_path):
    volume = RNG.random((3, 4, 5)).astype("float32")
    with mrcfile.new(path := tmp_path / "a.mrc", volume) as file:
        file.voxel_size = (0.7, 1, 2)
    found = dot.read(path)
    assert found.spacing == (2, 1, 0.7) and np.array_equal(found.load(), [volume])
    with mrcfile.open(path, "r+") as file:
        file.set_image_stack()
    assert np.array_equal(dot.read(path).load(), volume) and dot.read(path).spacing == (1, 0.7)


def test_matlab_files_of_both_kinds(tmp_path):
    stack = RNG.random((3, 4, 5))
    io.savemat(path := tmp_path / "a.mat", {"m": stack, "title": "text", "step": 2.0})
    np.testing.assert_array_equal(dot.read(path).load(), stack)
    np.testing.assert_array_equal(dot.read(path, along=-1).load(), np.moveaxis(stack, 2, 0))
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("m", data=stack.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(dot.read(path).load(), stack)


def test_python_objects():
    result = dot.pairwise({"p": [1, 0, 0], "q": np.ma.array([9, 0, 1], mask=[1, 0, 0])})
    assert result.labels == ["p", "q"] and result.cost[0, 1] == pytest.approx(4)
    assert dot.transport({"low": 1, "high": 0}, {"high": 0, "low": 1}).cost == 0
    assert dot.pairwise(pd.DataFrame({"name": ["p", "q"], "a": [1, 0], "b": [0, 1]})).labels == ["p", "q"]
    images = [nibabel.Nifti1Image(np.eye(8)[corner].reshape(2, 2, 2), np.diag([3, 1, 1, 1])) for corner in (0, 4)]
    assert dot.transport(*images).cost == dot.pairwise(images).cost[0, 1] == pytest.approx(9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((row for row in np.eye(2)), "got generator. Make a list"),
        (None, r"to be an array of shape \(m, \*shape\).*got NoneType"),
        ([[1, 2], object()], "got object. Pass a NumPy array"),
        (RNG.normal(size=(50, 2)), r"dot\.Cloud"),
    ],
)
def test_other_inputs_are_told_what_to_pass(given, message):
    with pytest.raises(dot.InputError, match=message):
        dot.pairwise(given)


def test_a_barycenter_goes_back_in_its_inputs_frame(tmp_path):
    affine = np.array([[0, -2, 0, 5], [1.5, 0, 0, -7], [0, 0, 1, 9], [0, 0, 0, 1]])
    nibabel.Nifti1Image(RNG.random((4, 6, 2, 2)), affine).to_filename(tmp_path / "in.nii")
    result = dot.barycenter(tmp_path / "in.nii", store=tmp_path / "a.zarr")
    dot.open(tmp_path / "a.zarr").export(tmp_path / "out.nii.gz")
    image = nibabel.load(tmp_path / "out.nii.gz")
    assert np.array_equal(image.affine, affine) and np.array_equal(image.get_fdata(), result.barycenter)
    dot.barycenter(dot.read(tmp_path / "in.nii", resize=(2, 3, 1))).export(tmp_path / "small.nii")
    np.testing.assert_allclose(nibabel.load(tmp_path / "small.nii").affine @ [0, 0, 0, 1], affine @ [0.5, 0.5, 0.5, 1])


def test_a_barycenter_goes_back_with_its_inputs_coordinates(tmp_path):
    coordinates = {"time": pd.date_range("2020-03-01", periods=3), "lat": [5.0, 4, 3, 2], "size": ["S", "M"]}
    field = xr.DataArray(RNG.random((2, 3, 4, 2)), coordinates, ("run", *coordinates))
    result = dot.barycenter(field)
    result.export(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as written:
        xr.testing.assert_equal(written.barycenter, field[0].copy(data=result.barycenter))
        assert written.lower == result.lower

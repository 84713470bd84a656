import zipfile

import h5py
import nibabel
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import dot
from dot.io.resize import resized

STACK = np.random.default_rng(0).random((3, 4, 5))
LABELLED = xr.DataArray(
    STACK, name="mass", coords={"who": ["a", "b", "c"], "y": np.arange(4) * 2.0, "x": np.arange(5)[::-1] / 10}
)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scans/mass"] = STACK


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, STACK)),
        ("fortran.npy", lambda path: np.save(path, np.asfortranarray(STACK, ">f8"))),
        ("a.npz", lambda path: np.savez_compressed(path, mass=STACK)),
        ("a.zarr", lambda path: zarr.create_array(path, data=STACK, chunks=(2, 3, 3))),
        ("two", lambda path: zarr.create_array(path, data=STACK, zarr_format=2)),
        ("group.zarr", lambda path: zarr.create_group(path).create_array("mass", data=STACK)),
        ("a.H5", save_hdf5),
    ],
)
def test_a_stack_in_every_format(name, save, tmp_path):
    save(tmp_path / name)
    np.testing.assert_array_equal(dot.read(tmp_path / name).load(), STACK)
    np.testing.assert_array_equal(dot.read(f"{tmp_path / name}#1").load(), STACK[1:2])
    np.testing.assert_array_equal(dot.read(tmp_path / name, form="single").load(), STACK[None])
    assert dot.barycenter(tmp_path / name, chunks=2).cost == pytest.approx(dot.barycenter(STACK).cost)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("four.nc", lambda path: LABELLED.to_netcdf(path, engine="h5netcdf")),
        ("three.nc", lambda path: LABELLED.to_netcdf(path, engine="scipy")),
        (
            "a.zarr",
            lambda path: LABELLED.assign_coords(who=LABELLED.who.astype(object)).to_zarr(path, consolidated=False),
        ),
    ],
)
def test_labels_and_spacing_come_from_coordinates(name, save, tmp_path):
    save(tmp_path / name)
    found = dot.read(tmp_path / name)
    assert found.labels == ["a", "b", "c"] and found.spacing == pytest.approx((2, 0.1))
    np.testing.assert_array_equal(found.load(), STACK)
    assert dot.read(tmp_path / name, resize=(2, 5)).spacing == pytest.approx((4, 0.1))


def test_several_arrays_in_one_file_need_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", images=STACK, other=STACK + 1)
    with pytest.raises(dot.InputError, match=r"images, other\. Name one with --variable"):
        dot.read(tmp_path / "a.npz")
    np.testing.assert_array_equal(dot.read(tmp_path / "a.npz", variable="other").load(), STACK + 1)


def test_nifti_volumes_bring_their_spacing(tmp_path):
    for name, place in (("a.nii.gz", 0), ("b.nii", 2)):
        volume = np.zeros((3, 4, 5), "float32")
        volume[1, 1, place] = 1
        nibabel.save(nibabel.Nifti1Image(volume, np.diag([1, 1, 2.5, 1])), tmp_path / name)
    result = dot.pairwise(tmp_path)
    assert result.labels == ["a", "b"] and result.distance[0, 1] == pytest.approx(5)
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), tmp_path / "c.nii")
    with pytest.raises(dot.InputError, match=r"c\.nii has spacing"):
        dot.read(tmp_path)
    nibabel.save(nibabel.Nifti1Image(np.stack([volume, 2 * volume], axis=3), np.eye(4)), tmp_path / "series.nii")
    np.testing.assert_array_equal(dot.read(tmp_path / "series.nii").load(), [volume, 2 * volume])


def test_arrays_of_points(tmp_path):
    np.save(tmp_path / "a.npy", [[0, 0], [1, 0]])
    np.save(tmp_path / "b.npy", [[0, 3], [1, 3], [0, 3], [1, 3]])
    assert dot.pairwise(dot.read(tmp_path, form="cloud")).distance[0, 1] == pytest.approx(3)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([{"a": 1}], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    pickled = zarr.create_array(
        tmp_path / "a.zarr", shape=(2, 2), dtype="f8", zarr_format=2, compressors=numcodecs.Pickle()
    )
    for source in (tmp_path / "a.npy", tmp_path / "a.npz", tmp_path / "a.zarr", pickled):
        with pytest.raises(dot.InputError, match="pickled"):
            dot.barycenter(source)


@pytest.mark.parametrize("shape", [(10**9, 10**9), (2, 10**5, 10**5), (1000, 100, 100)])
def test_a_header_that_claims_too_much_is_refused_unread(shape, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(1,) * len(shape), dtype="f8")
    for name in ("a.npy", "a.npz", "a.zarr"):
        with pytest.raises(dot.InputError, match="claims"):
            dot.read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.nc", "a.nii", "a.png", "a.tif", "a.xlsx", "a.csv", "a.docx"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 this is something else"])
def test_a_damaged_file_is_named(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(dot.InputError, match=name):
        dot.read(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.nii").touch()
    monkeypatch.setitem(__import__("sys").modules, "nibabel", None)
    with pytest.raises(dot.InputError, match=r"needs nibabel.*\[formats\]"):
        dot.read(tmp_path / "a.nii")


def test_resizing_keeps_mass_where_it_is():
    np.testing.assert_allclose(resized(np.array([[3.0, 6, 9]]), (2,)), [[6, 12]])
    np.testing.assert_allclose(resized(STACK, (7, 3)).sum(axis=(1, 2)), STACK.sum(axis=(1, 2)))


def test_samples():
    sevens = dot.read("sample:mnist", digit=7, count=3)
    assert sevens.labels == ["7-0", "7-1", "7-2"] and sevens.load().shape == (3, 28, 28)
    assert len(dot.read("sample:mnist", count=5000)) == 5000
    for options, message in (
        ({"digit": 7, "count": 501}, "has 500"),
        ({"digit": 11}, "0 to 9"),
        ({"invert": True}, "does not apply"),
    ):
        with pytest.raises(dot.InputError, match=message):
            dot.read("sample:mnist", **options)

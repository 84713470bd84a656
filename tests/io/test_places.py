"""Files whose own metadata say where their bins lie, and what is missing."""

import json
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr

import dot

RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def point(*place, shape=(6, 6, 6)):
    values = np.zeros(shape, np.float32)
    values[place] = 1
    return values


def mrc(name, values, **header):
    with mrcfile.new(name, values) as file:
        file.voxel_size = 5
        for key, value in header.items():
            file.header[key] = value
    return name


def test_an_mrc_volume_without_a_space_group():
    assert dot.transport(
        mrc("a.mrc", point(0, 0, 0), ispg=0), mrc("b.mrc", point(3, 0, 0), ispg=0)
    ).cost == pytest.approx(225)
    assert len(dot.read("a.mrc")) == 1
    assert (
        len(dot.read(mrc("c.mrcs", point(0, 0, 0), ispg=0)))
        == 6
        == len(dot.read(mrc("d.mrc", point(0, 0, 0), ispg=0, mz=1)))
    )
    with pytest.raises(dot.InputError, match="--form single or --form stack"):
        dot.read(mrc("e.mrc", point(0, 0, 0, shape=(4, 6, 6)), ispg=0))
    assert dot.read("e.mrc", form="stack").spacing == (5, 5)
    for name, header in (("f.mrc", {"nxstart": 10}), ("g.mrc", {"origin": (50, 0, 0)})):
        with pytest.raises(dot.InputError, match="lie 50 apart"):
            dot.transport("a.mrc", mrc(name, point(0, 0, 0), **header))


def nifti(name, values, affine):
    image = nibabel.Nifti1Image(values, np.eye(4))
    image.set_sform(affine, "mni")
    image.header.set_zooms((1, 1, 1))
    image.to_filename(name)
    return name


def test_nifti_goes_by_its_affine():
    affine = np.diag([2.0, 2, 2, 1])
    a, b = nifti("a.nii", point(0, 0, 0), affine), nifti("b.nii", point(3, 0, 0), affine)
    assert dot.transport(a, b).cost == pytest.approx(36)
    dot.barycenter([a, b]).export("mean.nii")
    mean = nibabel.load("mean.nii")
    assert mean.header["sform_code"] == 4 and np.array_equal(mean.affine, affine)
    affine[0, 3] = 50
    moved = nifti("moved.nii", point(0, 0, 0), affine)
    affine[0, 2] = 1
    sheared = nifti("sheared.nii", point(0, 0, 0), affine)
    for files, words in (((a, moved), "lie 50 apart"), ((sheared, sheared), "right angles")):
        for job in (dot.transport, lambda a, b, *space: dot.pairwise([a, b], *space)):
            with pytest.raises(dot.InputError, match=words):
                job(*files)
            assert np.all(job(*files, dot.Grid((6, 6, 6))).cost == 0)


def geotiff(name, values, scale, corner, model):
    keys = (1, 1, 0, 2, 1024, 0, 1, model, *((2048, 0, 1, 4326) if model == 2 else (3072, 0, 1, 32633)))
    tags = [(33550, "d", 3, (*scale, 0)), (33922, "d", 6, (0, 0, 0, *corner, 0)), (34735, "H", len(keys), keys)]
    tifffile.imwrite(name, values, extratags=tags)
    return name


def test_geotiff():
    a, b = point(1, 0, shape=(3, 4)), point(0, 3, shape=(3, 4))
    files = [geotiff(f"{number}.tif", each, (30, 20), (5e5, 4e6), 1) for number, each in enumerate((a, b))]
    assert dot.transport(*files).cost == pytest.approx(90**2 + 20**2)
    with pytest.raises(dot.InputError, match="lie 300 apart"):
        dot.transport(files[0], geotiff("east.tif", a, (30, 20), (5e5 + 300, 4e6), 1))
    files = [geotiff(f"{number}.tif", each, (90, 60), (-45, 90), 2) for number, each in enumerate((a, a[:, ::-1]))]
    assert dot.pairwise(files).distance[0, 1] == pytest.approx(10007.56)


def test_the_depth_of_a_microscope_stack():
    tifffile.imwrite("ij.tif", point(0, 0, 0), imagej=True, resolution=(2, 2), metadata={"unit": "um", "axes": "ZYX"})
    assert dot.read("ij.tif").spacing == (1, 0.5, 0.5)
    sizes = {
        "axes": "ZYX",
        "PhysicalSizeX": 90,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 90,
        "PhysicalSizeYUnit": "nm",
    }
    tifffile.imwrite("flat.ome.tif", point(0, 0, 0), metadata=sizes)
    with pytest.raises(dot.InputError, match="no spacing along Z"):
        dot.transport("flat.ome.tif", "flat.ome.tif")
    tifffile.imwrite("deep.ome.tif", point(0, 0, 0), metadata=sizes | {"PhysicalSizeZ": 0.3})
    assert dot.read("deep.ome.tif").spacing == (300, 90, 90)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(
    ("value", "white", "photometric"),
    [
        (np.int8(-1), 1, None),
        (np.uint32(3e9), 1, None),
        (np.uint8(9), 255, "miniswhite"),
        (np.uint16(9), 65535, "miniswhite"),
    ],
)
def test_a_tiff_is_read_as_stored(value, white, photometric, compression):
    tifffile.imwrite("a.tif", np.full((5, 6), value), photometric=photometric, compression=compression)
    assert np.array_equal(dot.read("a.tif").load(), np.full((1, 5, 6), value / white))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_it(orientation):
    from PIL import Image, ImageOps

    pixels = RANDOM.integers(255, size=(5, 6), dtype=np.uint8)
    tifffile.imwrite("a.tif", pixels, extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(pixels)
    image.getexif()[274] = orientation
    assert np.array_equal(dot.read("a.tif").load()[0], np.asarray(ImageOps.exif_transpose(image)) / 255)


@pytest.mark.parametrize("shape", [(32, 48), (32, 48, 3)])
def test_overviews_and_masks(shape):
    pixels, mask = RANDOM.integers(1, 255, shape, dtype=np.uint8), RANDOM.random((32, 48)) < 0.7
    tifffile.imwrite("plain.tif", pixels)
    for is_masked in (False, True):
        with tifffile.TiffWriter("a.tif") as file:
            for stride in (1, 2):
                file.write(pixels[::stride, ::stride], subfiletype=stride - 1, metadata=None)
                if is_masked:
                    file.write(mask[::stride, ::stride], subfiletype=3 + stride, photometric="mask", metadata=None)
        np.testing.assert_allclose(dot.read("a.tif").load(), dot.read("plain.tif").load() * (mask | (not is_masked)))


def test_compressed_bands_in_planes():
    bands = RANDOM.random((5, 8, 9)).astype(np.float32)
    tifffile.imwrite(
        "a.tif", bands, planarconfig="separate", photometric="minisblack", compression="lzw", metadata=None
    )
    assert np.array_equal(dot.read("a.tif", channel=0).load(), bands[:1])


SQUARE = dot.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 3], [1, 2, 3]])


def test_a_gifti_map_on_some_vertices():
    def image(vertices):
        listed = nibabel.gifti.GiftiDataArray(np.int32(vertices), "NIFTI_INTENT_NODE_INDEX")
        return nibabel.GiftiImage(darrays=[listed, nibabel.gifti.GiftiDataArray(np.float32([1, 0]))])

    image([2, 1]).to_filename("a.gii")
    image([0, 1]).to_filename("b.gii")
    assert dot.read("a.gii").load().tolist() == [[0, 0, 1]]
    assert dot.transport("a.gii", "b.gii", SQUARE).cost == pytest.approx(2)
    for both in (["a.gii", "b.gii"], [image([2, 1]), image([0, 1])]):
        assert dot.pairwise(both, SQUARE).cost[0, 1] == pytest.approx(2)
    with pytest.raises(dot.InputError, match="--mesh"):
        dot.pairwise(["a.gii", "b.gii"])


def test_cifti():
    left, right = (
        nibabel.cifti2.BrainModelAxis.from_surface([0, 2], 4, name) for name in ("CortexLeft", "CortexRight")
    )
    names = nibabel.cifti2.ScalarAxis(["early", "late"])
    nibabel.Cifti2Image(np.eye(2), (names, left)).to_filename("left.dscalar.nii")
    nibabel.Cifti2Image(np.eye(2, 4), (names, left + right)).to_filename("both.dscalar.nii")
    assert np.array_equal(dot.read("both.dscalar.nii").load(), np.eye(2, 4))
    for given in (
        "left.dscalar.nii",
        nibabel.load("left.dscalar.nii"),
        dot.read("both.dscalar.nii", variable="CORTEX_LEFT"),
    ):
        found = dot.pairwise(given, SQUARE)
        assert found.labels == ["early", "late"] and found.cost[0, 1] == pytest.approx(2)


@pytest.mark.parametrize(
    "faces", ["usemtl a\nf 1 2 4\nusemtl b\nf 2/1 3/2 4/1", "f -4 -3 -1\nf -3//1 -2//1 -1//1", "f 2 3 4 1"]
)
def test_an_obj_keeps_its_vertices(faces):
    Path("a.obj").write_text(f"v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 0\nvt 1 1\n{faces}\n")
    mesh = dot.Mesh.of("a.obj")
    assert np.array_equal(mesh.vertices, SQUARE.vertices) and mesh.areas.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("attrs", "encoding"),
    [
        ({"valid_min": 0.0, "valid_max": 10.0}, {}),
        ({"valid_range": np.float32([0, 10])}, {"dtype": "float32"}),
        ({"valid_range": np.int16([0, 100])}, {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -999}),
    ],
)
def test_values_outside_the_valid_range_are_missing(attrs, encoding):
    xr.DataArray([[0, 10, 25.4], [-1, 2, 3]], dims=("time", "x"), name="ice", attrs=attrs).to_netcdf(
        "a.nc", encoding={"ice": encoding}
    )
    for given in ("a.nc", xr.load_dataarray("a.nc")):
        np.testing.assert_allclose(dot.read(given, missing="zero").load(), [[0, 10, 0], [0, 2, 3]])
        with pytest.raises(dot.InputError, match="NaN"):
            dot.pairwise(given)
    assert dot.read(100 * xr.load_dataarray("a.nc")).load()[0, 1] == pytest.approx(1000)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("attrs", "label"),
    [
        ({"units": "days since 2000-02-28", "calendar": "365_day"}, "2000-03-01"),
        ({"units": "months since 1960-01-01"}, "1"),
    ],
)
def test_any_calendar(attrs, label, engine):
    xr.DataArray(np.eye(2), {"time": ("time", [0, 1], attrs)}, ("time", "x"), name="v").to_netcdf("a.nc", engine=engine)
    found = dot.pairwise("a.nc")
    assert found.labels[1].startswith(label) and found.cost[0, 1] == pytest.approx(1)


def test_zarr_2_with_a_fill_of_zero():
    group = zarr.open_group("a [1].zarr", mode="w", zarr_format=2)
    for name, values, dimensions in (("v", np.eye(2), ["time", "x"]), ("x", np.array([0.0, 3.0]), ["x"])):
        group.create_array(name, data=values, fill_value=0, attributes={"_ARRAY_DIMENSIONS": dimensions})
    assert dot.pairwise("a [1].zarr").cost[0, 1] == pytest.approx(9)


def test_anndata():
    import anndata

    points = RANDOM.random((4, 2)).astype(np.float32)
    with h5py.File("old.h5ad", "w") as file:  # as anndata 0.5 wrote it
        file["X"] = points
        file["obs"] = np.array([(b"c%d" % row, row // 2) for row in range(4)], [("index", "S2"), ("day", "i8")])
        file["var"] = np.array([(b"g0",), (b"g1",)], [("index", "S2")])
        file["obsm"] = np.array([(each,) for each in 2 * points], [("X_pca", "f4", (2,))])
    clouds = dot.read("old.h5ad", group="day", variable="X_pca").load()
    assert np.array_equal([each.points for each in clouds], 2 * points.reshape(2, 2, 2))
    data = anndata.AnnData(points)
    for job in (lambda: dot.transport(data, data), lambda: dot.pairwise([data, data])):
        with pytest.raises(dot.InputError, match="form='cloud'"):
            job()


def cost_of(cli, *arguments):
    code, out, err = cli("transport", *arguments, "--json")
    assert code == 0, err
    return json.loads(out)["cost"]


@pytest.mark.parametrize(
    ("nodes", "edges"),
    [
        ("cba", "from,to,km\na,b,1\nb,c,5"),
        ("cba", "A,B,1\nB,C,5"),
        (["30", "20", "10"], "length,u,v\n1,10,20\n5,20,30"),
    ],
)
def test_a_graph_with_named_nodes(nodes, edges, cli):
    Path("edges.csv").write_text(edges)
    pd.DataFrame([[0, 0, 1], [0, 1, 0]], pd.Index(["p", "q"], name="name"), list(nodes)).to_csv("m.csv")
    assert cost_of(cli, "m.csv#0", "m.csv#1", "--graph", "edges.csv") == pytest.approx(1)


def test_a_mask_closes_its_zeros_and_what_is_missing(cli):
    mask = np.ones((5, 5))
    mask[:4, 2] = 0
    a, b = point(0, 0, shape=(5, 5)), point(0, 4, shape=(5, 5))
    mask[4, 4] = a[4, 4] = np.nan
    expected = dot.transport(a, b, dot.Grid((5, 5), mask=mask == 1)).cost
    for name, values in {"a": a, "b": b, "mask": mask}.items():
        np.save(name, values)
    assert cost_of(cli, "a.npy", "b.npy", "--mask", "mask.npy") == pytest.approx(expected)
    assert cost_of(cli, "a.npy", "b.npy", "--mask", "a.npy") == pytest.approx(16)


def test_a_mask_in_a_file_is_aligned(cli):
    places = {"lat": [0.0, 10, 20], "lon": [0.0, 10, 20]}
    mask = np.array([[1, 0, 1], [1, 1, 1], [1, 1, 1]])
    a, b = point(0, 0, shape=(3, 3)), point(0, 2, shape=(3, 3))
    for name, values in {"a": a, "b": b, "mask": mask}.items():
        array = xr.DataArray(values, places, name=name)
        (array[::-1].T if name == "mask" else array).to_netcdf(f"{name}.nc")
    expected = dot.transport(a, b, dot.Globe(*places.values(), mask=mask)).cost
    assert cost_of(cli, "a.nc", "b.nc", "--mask", "mask.nc") == pytest.approx(expected)


def test_an_uneven_header_is_asked_about(cli):
    Path("a.csv").write_text("name,1,2,10\np,1,0,0\nq,0,0,1\n")
    with pytest.raises(dot.InputError, match="--places or --spacing 1"):
        dot.pairwise("a.csv")
    assert cost_of(cli, "a.csv#0", "a.csv#1", "--places") == pytest.approx(81)
    assert cost_of(cli, "a.csv#0", "a.csv#1", "--spacing", "1") == pytest.approx(4)


def test_groups_are_named(cli):
    Path("a.csv").write_text("name,site,low,high\np,NORTH,1,0\nq,north,0,1\n")
    code, out, err = cli("barycenter", "a.csv", "--groups", "site", "--rtol", "1e-6", "--export", "means.csv")
    assert code == 0 and "'north' and 'NORTH' kept apart" in out + err
    assert pd.read_csv("means.csv", index_col=0).round(6).to_dict() == {
        "low": {"NORTH": 1, "north": 0},
        "high": {"NORTH": 0, "north": 1},
    }

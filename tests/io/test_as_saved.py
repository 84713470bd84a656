"""Files as pandas, R, Excel, ImageJ and xarray save them."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image

import dot

RNG = np.random.default_rng(0)


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    """A file and the frame made from it are read alike."""

    def call(text, **options):
        (tmp_path / "table.csv").write_text(text := text.replace("|", "\n"))
        return dot.read(
            tmp_path / "table.csv" if request.param == "file" else pd.read_csv(io.StringIO(text)), **options
        )

    return call


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("country,2000,2010,2020|FR,1,2,3|DE,3,2,1", ["FR", "DE"]),
        ("sample_id,400,410,420|FR,1,2,3|DE,3,2,1", ["FR", "DE"]),
        ("wavenumber,4000,3998.1,3996|FR,1,2,3|DE,3,2,1", ["FR", "DE"]),
        ("CellID,a,b,c|7,1,2,3|9,3,2,1", ["7", "9"]),
        ("Unnamed: 0,a,b,c|0,1,2,3|1,3,2,1", ["0", "1"]),
        (",site,a,b,c|0,p,1,2,3|1,q,3,2,1", ["p", "q"]),
        ("age,a,b,c,All|20,1,2,3,6|30,3,2,1,6|All,4,4,4,12", ["20", "30"]),
        ("colour,1,2,3,All|red,1,2,3,6|blue,3,2,1,6|All,4,4,4,12", ["red", "blue"]),
        ("name,lower class,middle class,upper class|p,1,2,3|q,3,2,1", ["p", "q"]),
    ],
)
def test_headers_and_labels_are_no_mass(text, labels, read):
    found = read(text)
    assert (found.load().tolist(), found.labels) == ([[1, 2, 3], [3, 2, 1]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,young,middle,old|2019,5,3,1|2020,1,3,5", "--label 1 or --label none"),
        ("patient,a,b|17,5,3|4,1,3", "--label 1 or --label none"),
        ("tree,a,b|1,5,3|2,1,3|3,2,2", "--label 1 or --label none"),
        ("name,patient,a,b|p,17,5,3|q,4,1,3", "column 2.*--columns"),
        ("name,a,b,All|p,1,2,0.4|q,3,1,0.6", "column 4.*--columns"),
        ("wavelength,s,t|400,1,2|410,3,1", "--form columns"),
        ("wavelength,s,note|400,1,ok|410,3,ok", "--form columns --label 1 --columns 2"),
        ("name,w|u,#DIV/0!|v,4", "column 2.*'#DIV/0!' is not a number"),
        ("name,w|u,broken|v,4", "column 2.*'broken' is not a number"),
        ("a,b|0.3,-1.2|0.1,0.5", r"negative.*dot\.Cloud"),
    ],
)
def test_what_is_unclear_names_the_flag(text, message, read):
    with pytest.raises(dot.InputError, match=message):
        read(text)


@pytest.mark.parametrize("header", ["x,y,weight", "# x,y,weight", "x [nm],y [nm],mass", "Position X,Position Y,w"])
def test_coordinates_make_a_cloud(header, read):
    (cloud,) = read(f"{header}|0,1,3|2,5,1").load()
    assert (cloud.points.tolist(), cloud.weights.tolist()) == ([[0, 1], [2, 5]], [3, 1])


def test_chromosomes_are_no_coordinates(read):
    assert read("name,19,20,21,22,X,Y|p,1,2,3,4,5,6|q,2,1,3,1,1,1").load().shape == (2, 6)


def test_places_come_from_a_column_or_the_header(read):
    first = read("wavelength,intensity|400,1|410,0")
    assert dot.transport(first, read("intensity,wavelength|0,400|1,410")).cost == pytest.approx(100)
    columns = read("nm,s,t|400,1,0|410,0,0|450,0,1", form="columns")
    assert columns.labels == ["s", "t"] and dot.pairwise(columns).cost[0, 1] == pytest.approx(2500)
    rows = read("name,400,410,450|s,1,0,0|t,0,0,1", places=True)
    assert dot.pairwise(rows).cost[0, 1] == pytest.approx(2500)
    days = read("date,s,t|2020-01-01,1,0|2020-02-01,0,1", form="columns")
    assert dot.pairwise(days).cost[0, 1] == pytest.approx(31**2)


def test_missing_cells_may_have_no_mass(read):
    assert read("name,a,b|p,,2|q,1,NA", missing="zero").load().tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize(
    "text",
    ['"p" "q" "r"|"1" 5 1 0|"2" 0 1 5', "name,p,q,r|,g,mm,[s]|1,5,1,0|2,0,1,5", "id,p,q,r|unit,%,%,%|1,5,1,0|2,0,1,5"],
)
def test_row_names_of_r_and_a_row_of_units(text, tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.replace("|", "\n").encode()))
    found = dot.read(tmp_path / "a.csv.gz")
    assert (found.load().tolist(), found.labels, found._bins.names) == (
        [[5, 1, 0], [0, 1, 5]],
        ["1", "2"],
        {0: tuple("pqr")},
    )


@pytest.mark.parametrize("first", ["4000,3998,3996", "spectrum,4000,3998,3996"])
def test_a_first_row_that_stands_apart_may_be_a_header(first, tmp_path):
    label = "p," * (first.count(",") - 2)
    (tmp_path / "a.csv").write_text(f"{first}\n{label}1,2,3\n{label}3,1,1\n")
    with pytest.raises(dot.InputError, match="--header or --no-header"):
        dot.read(tmp_path / "a.csv")


def test_decimal_names_are_in_order(tmp_path):
    for name in (names := ["t0.125", "t0.25", "t0.5", "t2", "t10", "v1.2.9", "v1.2.10", "v1.10.0"]):
        np.save(tmp_path / f"{name}.npy", np.ones(2))
    assert dot.read(tmp_path).labels == names


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("dtype", ["float32", "float64", "int16", "uint16"])
def test_a_tiff_stack_has_its_values(count, dtype, tmp_path):
    stack = (1000 * RNG.random((count, 6, 8))).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack)
    np.testing.assert_allclose(dot.read(tmp_path / "a.tif").load(), stack / (65535 if dtype == "uint16" else 1))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_bands_are_chosen(count, tmp_path):
    bands = RNG.random((6, 8, count)).astype("float32")
    tifffile.imwrite(path := tmp_path / "a.tif", bands, photometric="minisblack", planarconfig="contig", metadata=None)
    with pytest.raises(dot.InputError, match="--channel 0 or --along S"):
        dot.read(path)
    np.testing.assert_array_equal(dot.read(path, channel=1).load(), [bands[..., 1]])
    np.testing.assert_array_equal(dot.read(path, along="S").load(), np.moveaxis(bands, 2, 0))


def test_a_lookup_table_and_nodata_are_no_mass(tmp_path):
    values = RNG.integers(1, 200, (6, 8), dtype="uint8")
    tifffile.imwrite(path := tmp_path / "a.tif", values, colormap=RNG.integers(0, 2**16, (3, 256), dtype="uint16"))
    np.testing.assert_allclose(dot.read(path).load(), [values / 255])
    values[0] = 255
    Image.fromarray(values).save(path, compression="tiff_lzw", tiffinfo={42113: "255"})
    with pytest.raises(dot.InputError, match="--missing zero"):
        dot.transport(path, path)
    np.testing.assert_allclose(dot.read(path, missing="zero").load(), [values % 255 / 255])


@pytest.mark.parametrize("kind", ["imagej", "truncated", "ome"])
def test_microscope_stacks_keep_axes_and_spacing(kind, tmp_path):
    stack = RNG.random((5, 4, 2, 6, 8)).astype("float32")
    if kind == "ome":
        options = {"ome": True, "metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2}}
    else:
        options = {"imagej": True, "truncate": kind == "truncated", "resolution": (2, 4)}
        options["metadata"] = {"spacing": 2, "unit": "um"}
    options["metadata"]["axes"] = "TZCYX"
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **options)
    with pytest.raises(dot.InputError, match="--channel"):
        dot.read(path)
    found = dot.read(path, channel=1)
    assert found.spacing == (2, 0.25, 0.5)
    np.testing.assert_array_equal(found.load(), stack[:, :, 1])
    np.testing.assert_array_equal(dot.read(f"{path}#3", channel=0).load(), stack[3:4, :, 0])
    options["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(path, stack[0, :, 0], photometric="minisblack", **options)
    np.testing.assert_array_equal(dot.read(path).load(), stack[:1, :, 0])
    assert dot.read(path, form="stack").spacing == (0.25, 0.5)


def test_netcdf_coordinates_survive_stacking_and_picking(tmp_path):
    for number, name in enumerate("ab"):
        xr.DataArray(np.eye(3)[[2 * number]], {"x": [0, 10, 20]}, ("s", "x"), "m").to_netcdf(tmp_path / f"{name}.nc")
    assert dot.pairwise(dot.read(tmp_path, form="stack")).cost[0, 1] == pytest.approx(400)
    xr.DataArray(np.eye(3)[::2], {"wl": [400, 410, 450]}, ("s", "wl"), "m").to_netcdf(path := tmp_path / "f.nc")
    assert dot.pairwise([f"{path}#0", f"{path}#1"]).cost[0, 1] == pytest.approx(2500)


def test_dates_have_their_true_steps():
    days = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    for given in (xr.DataArray(np.eye(3), {"time": days}, ("s", "time")), pd.DataFrame(np.eye(3), columns=days)):
        np.testing.assert_allclose(dot.pairwise(given).distance[1], [31, 0, 29])


@pytest.mark.parametrize("land", [np.nan, 9.969209968386869e36])
def test_an_ocean_field(land, tmp_path):
    values = RNG.random((4, 5, 3)).astype("float32")
    values[0, :2] = land
    coordinates = {"lat": np.arange(4.0), "lon": 2.0 * np.arange(5), "time": pd.date_range("2020", periods=3)}
    field = xr.DataArray(values, coordinates, name="heat")
    field.to_netcdf(path := tmp_path / "a.nc")
    for given in (path, field):
        with pytest.raises(dot.InputError, match="--along time"):
            dot.pairwise(given)
        with pytest.raises(dot.InputError, match="--missing zero"):
            dot.pairwise(dot.read(given, along="time"))
        found = dot.read(given, along="time", missing="zero")
        assert found.spacing == (1, 2) and found.labels[0] == "2020-01-01"
        np.testing.assert_array_equal(found.load(), np.moveaxis(np.where(values < 2, values, 0), 2, 0))


def test_longitudes_go_around():
    ring = xr.DataArray(np.eye(360)[[0, 359]], {"lon": np.arange(360)}, ("s", "lon"))
    assert dot.pairwise(ring).cost[0, 1] == pytest.approx(1)
    towns = [pd.DataFrame({"lon": [place], "lat": [0]}) for place in (0, 359)]
    assert dot.transport(*towns).distance == pytest.approx(111.2, rel=1e-3)
    assert dot.transport(*towns, cost="greatcircle").cost == pytest.approx(111.2, rel=1e-3)

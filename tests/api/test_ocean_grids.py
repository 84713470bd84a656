"""Curvilinear and unstructured grids, masks from missing values, and pictures on the user's Axes."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cartopy import crs
from matplotlib.figure import Figure

import dot
from dot.geometry.costs import EARTH

ROWS, COLUMNS = np.indices((21, 31))
LAT, LON = -10 + ROWS + 0.1 * (COLUMNS - 15), (165 + COLUMNS - 0.1 * (ROWS - 10) + 180) % 360 - 180


def ocean(wall=False, flat=False):
    """Two cells of mass, 20 columns apart across the dateline, and perhaps a wall of land between them."""
    values = np.zeros((2, *LAT.shape))
    values[0, 5, 5] = values[1, 5, 25] = 1
    values[:, :15, 15] = np.nan if wall else 0
    areas = ("j", "i"), 1e10 * (1 + COLUMNS / 30), {"units": "m2"}
    dataset = xr.Dataset(
        {"tos": (("time", "j", "i"), values, {"cell_measures": "area: areacello", "units": "K"}), "areacello": areas},
        {"nav_lat": (("j", "i"), LAT), "nav_lon": (("j", "i"), LON)},
    )
    return (
        dataset.stack(cell=("j", "i"), create_index=False).drop_vars(["i", "j"], errors="ignore") if flat else dataset
    )


def arc(one, other):
    (north, east), (far_north, far_east) = (np.radians([LAT[cell], LON[cell]]) for cell in (one, other))
    return EARTH * np.arccos(
        np.sin(north) * np.sin(far_north) + np.cos(north) * np.cos(far_north) * np.cos(east - far_east)
    )


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("wall", [False, True])
def test_mass_goes_by_great_circles_and_around_the_land(wall, flat, tmp_path):
    dataset = ocean(wall, flat)
    sea = dot.Globe.of(dataset)
    dot.transport(*dataset.tos, sea, rtol=1e-6, store=tmp_path / "out.zarr").plot(tmp_path / "moves.png")
    found = dot.open(tmp_path / "out.zarr").distance
    if wall:  # it passes between the last cell of land and the first of sea
        assert (
            arc((5, 5), (14, 15)) + arc((14, 15), (5, 25))
            < found
            < 1.02 * (arc((5, 5), (15, 15)) + arc((15, 15), (5, 25)))
        )
    else:
        assert found == pytest.approx(arc((5, 5), (5, 25)))
    dataset.to_netcdf(tmp_path / "sea.nc", engine="h5netcdf")
    mean = dot.barycenter(dot.read(tmp_path / "sea.nc", variable="tos"), dim="time", rescale=True, rtol=0.01)
    field = mean.to_xarray().barycenter
    assert field.isnull().sum() == 15 * wall and field.nav_lat.shape == field.shape
    assert (field * dataset.areacello).sum() == pytest.approx((dataset.tos * dataset.areacello).sum() / 2)
    assert np.nanargmax(field) % 31 in (14, 15, 16) and (np.nanargmax(field) // 31 >= 14) == wall
    mean.plot(tmp_path / "mean.png")


def test_cells_without_areas_must_hold_masses():
    dataset = ocean(True).drop_vars("areacello")
    with pytest.raises(dot.InputError, match="density=False"):
        dot.transport(*dataset.tos, dot.Globe.of(dataset))
    assert dot.barycenter(dataset.tos, dim="time", density=False).converged


def test_a_repeated_column_of_an_ocean_model_is_the_same_place():
    north, east = np.meshgrid(np.arange(-20, 21, 10.0), np.arange(-10, 361, 10.0), indexing="ij")
    values = np.zeros((2, *north.shape))
    values[0, 2, 0] = values[1, 2, 3] = 1
    values[:, :, 20] = np.nan
    fields = xr.DataArray(values, {"lat": (("y", "x"), north), "lon": (("y", "x"), east)}, ("time", "y", "x"))
    assert dot.transport(*fields, dot.Globe.of(fields), density=False).distance == pytest.approx(EARTH * np.pi / 6)


def test_the_mask_is_what_all_fields_lack(tmp_path):
    values = np.ones((3, 4, 6))
    values[0], values[:, 1, 2], values[1, 3, 3] = np.nan, np.nan, np.nan
    fields = xr.DataArray(values, {"lat": [0, 10, 20, 30], "lon": np.arange(6) * 10}, ("time", "lat", "lon"), "sst")
    fields.to_netcdf(tmp_path / "sst.nc", engine="h5netcdf")
    for given in (
        fields,
        fields.T.chunk(),
        fields.to_dataset().assign(basin=fields[2].fillna(1)),
        dot.read(tmp_path / "sst.nc"),
    ):
        assert np.argwhere(~dot.Globe.of(given).mask).tolist() == [[1, 2]]
    assert dot.Globe.of(fields, mask=False).mask is None
    with pytest.raises(dot.InputError, match="NaN in the measure at time 1"):
        dot.barycenter(fields, dim="time")


def test_cells_are_grouped_by_several_columns_on_leading_components():
    cells = pd.DataFrame({"donor": list("aabba"), "day": [1, 2, 1, 1, 1]}, list("vwxyz"))
    data = anndata.AnnData(obs=cells, obsm={"X_pca": np.arange(15.0).reshape(5, 3)})
    found = dot.read(data, group=["donor", "day"], components=2)
    assert found.labels == ["a, 1", "a, 2", "b, 1"] and found.load()[0].points.tolist() == [[0, 1], [12, 13]]
    with pytest.raises(dot.InputError, match="has only 3"):
        dot.read(data, group="donor", components=4)


IMAGES = dot.read("sample:rings", count=4, resize=12).load()
FIELDS = xr.DataArray(
    IMAGES + 0.01, {"lat": np.linspace(-55, 55, 12), "lon": np.arange(12) * 30}, ("member", "lat", "lon")
)
JOBS = {
    "barycenter": lambda given: dot.barycenter(given),
    "groups": lambda given: dot.barycenter(given, groups=[0, 0, 1, 1]),
    "signed": lambda given: dot.barycenter(given - given.mean(), signed=True),
    "transport": lambda given: dot.transport(*given[:2]),
    "signed transport": lambda given: dot.transport(*given[:2] - given.mean(), signed=True),
    "pairwise": lambda given: dot.pairwise(given),
    "paired": lambda given: dot.paired(given, given[:1] if given is IMAGES else given[0]),
    "nearest": lambda given: dot.nearest(given, k=1),
    "kmeans": lambda given: dot.kmeans(given, k=2),
    "embed": lambda given: dot.embed(given),
}


@pytest.mark.parametrize("given", [IMAGES, FIELDS], ids=["images", "fields"])
@pytest.mark.parametrize("job", JOBS)
def test_a_picture_goes_on_the_users_axes(job, given, tmp_path):
    result = JOBS[job](given)
    is_a_map = given is FIELDS and job not in ("pairwise", "paired", "nearest", "embed")
    axes, other = Figure().subplots(1, 2, subplot_kw={"projection": crs.Robinson()} if is_a_map else {})
    assert result.plot(tmp_path / "own.png", ax=axes) is axes.figure
    assert axes.has_data() and not other.has_data() and len(axes.figure.axes) <= 3
    result.plot(tmp_path / "whole.png")


def test_panels_share_one_diverging_scale_and_have_degrees_and_dates(tmp_path):
    anomalies = (FIELDS - FIELDS.mean()).expand_dims(time=pd.date_range("2001-03-04", periods=2)) * xr.DataArray(
        [1, 3], dims="time"
    )
    result = dot.barycenter(anomalies.assign_attrs(units="K"), dim="member", signed=True, rescale=True)
    *panels, bar = result.plot(tmp_path / "panels.png").axes
    top = np.abs(result.barycenter).max()
    assert [axes.collections[0].get_clim() for axes in panels] == [(-top, top)] * 2 and bar.get_ylabel() == "K"
    assert panels[1].get_title() == "2001-03-05" and "90°E" in [tick.get_text() for tick in panels[0].get_xticklabels()]

import csv

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import dot
from tests.oracles import bump, spaces

RINGS = dot.read("sample:rings", count=3, resize=12)
CLOUDS = [dot.Cloud(np.random.default_rng(seed).random((9, 2))) for seed in range(3)]
NASTY = ["=1+1", "$x_$ <b>", '@é,"q"']
RESULTS = {
    "curves": lambda **more: dot.barycenter(
        xr.DataArray([bump(0.2, 0.1)] * 3, coords={"who": NASTY, "x": np.arange(41)}), **more
    ),
    "images": lambda **more: dot.barycenter(RINGS, **more),
    "volumes": lambda **more: dot.barycenter(dot.read("sample:rings", count=2, resize=(6, 7, 8)), **more),
    "points": lambda **more: dot.barycenter(CLOUDS, support=CLOUDS[0].points, **more),
    "points on a line": lambda **more: dot.barycenter(
        [dot.Cloud([0, 2]), dot.Cloud([4])], support=np.arange(5), **more
    ),
    "rectangular": lambda **more: dot.barycenter(np.ones((2, 11)), spaces()["matrix"], **more),
    "plan": lambda **more: dot.transport(bump(0.2, 0.1), bump(0.7, 0.1), reg=2, **more),
    "moves": lambda **more: dot.transport(*CLOUDS[:2], **more),
    "moves on a grid": lambda **more: dot.transport(*RINGS.load()[:2], reg=1, debias=True, **more),
    "matrix plan": lambda **more: dot.transport(np.ones(11), np.ones(14), spaces()["matrix"], reg=1, **more),
    "matrix": lambda **more: dot.pairwise(xr.DataArray(np.eye(3), coords={"who": NASTY, "x": np.arange(3)}), **more),
    "solution": lambda **more: dot.optimize.entropy_linear([1, 2, 3], [[1, 0, 0]], [0.5], **more),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_shows_itself_and_comes_back_whole_from_its_store(name, tmp_path, recwarn):
    result = RESULTS[name](store=tmp_path / "out.zarr")
    reopened = dot.open(tmp_path / "out.zarr")
    assert repr(reopened) == repr(result) and "converged" in repr(result) and "<table>" in result._repr_html_()
    xr.testing.assert_equal(reopened.to_xarray(), result.to_xarray())
    plain = xr.open_zarr(tmp_path / "out.zarr")
    for variable, values in result.to_xarray().drop_vars("distance", errors="ignore").variables.items():
        np.testing.assert_array_equal(plain[variable].values.tolist(), values.values.tolist())
    reopened.plot(tmp_path / "out.png")
    assert np.asarray(Image.open(tmp_path / "out.png").convert("L")).std() > 10
    assert not [str(warning.message) for warning in recwarn]


def test_exports(tmp_path):
    result = RESULTS["images"]()
    for ending in (".npy", ".csv", ".png", ".tif"):
        result.export(tmp_path / f"out{ending}")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result.barycenter)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out.csv", delimiter=","), result.barycenter)
    np.testing.assert_allclose(Image.open(tmp_path / "out.tif"), result.barycenter, rtol=1e-6, atol=1e-30)
    np.testing.assert_allclose(
        np.array(Image.open(tmp_path / "out.png")) / 65535, result.barycenter / result.barycenter.max(), atol=1e-5
    )
    with pytest.raises(dot.InputError, match=r"Use \.npy"):
        RESULTS["volumes"]().export(tmp_path / "volume.png")
    assert len(list(tmp_path.iterdir())) == 4


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    RESULTS["matrix"]().export(tmp_path / "out.csv", "distance")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["distance", "'=1+1", "$x_$ <b>", '\'@é,"q"']
    assert rows[1][0] == "'=1+1" and float(rows[1][3]) == pytest.approx(2)
